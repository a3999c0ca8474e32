"""The container of all of sktt's files: an ``.npz`` archive, or zip file of ``.npy`` arrays.

Every archive has an array ``format``, a string that says what it holds, and an integer ``version``.
It is written whole or not at all. It is read with suspicion, since it may be damaged or foreign:
nothing is unpickled, and no memory is allocated for an array before its size has been checked.

The messages of the errors about a file's contents are clauses, such as "it has no array 'shape'".
`open_archive` makes a sentence of them that names the file.
"""

from __future__ import annotations

import math
import os
import secrets
import stat
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sktt._utils.memory import TooLargeError, require_memory

PathLike = str | os.PathLike[str]

# Deflate cannot shrink anything by a larger factor than this. An array that claims to be so many
# times larger than the whole file is therefore not in it.
_MAX_COMPRESSION = 1100
# Loading needs this many times the size of the arrays, because a model may copy what it is given.
_COPIES_WHILE_LOADING = 2
# What zipfile, NumPy's parser of headers, and the building of a model may raise for a damaged file.
_ERRORS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write_archive(path: PathLike, arrays: dict[str, Any]) -> None:
    """Write named arrays to `path`, in such a way that a failure leaves an earlier file as it was.

    They go to a temporary file in the same folder, which then replaces the target in one atomic
    step. It takes over the permissions of a file that it replaces. A symbolic link is followed.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    if target.exists() and not target.is_file():
        error_class = IsADirectoryError if target.is_dir() else OSError
        raise error_class(f"Cannot save to {path}: it is not a regular file. Choose another name.")

    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            np.savez(file, **arrays)
            # The data must be on the disk before the name points to it, in case the power fails.
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class Archive:
    """An archive that is open for reading. `open_archive` makes one."""

    def __init__(self, zip_file: zipfile.ZipFile, file_size: int) -> None:
        self._zip_file = zip_file
        #: The size of the file on the disk, in bytes.
        self._file_size = file_size
        unpacked_size = sum(member.file_size for member in zip_file.infolist())
        require_memory(_COPIES_WHILE_LOADING * unpacked_size, "This file", "It may be damaged.")
        #: What the file says that it holds, such as "sktt.TensorTrain". In a foreign file this may
        #: be a list of strings.
        self.format = self.array("format", dtype_kinds="U").tolist()

    def require_version(self, *, oldest: int, newest: int) -> int:
        """Return the version of the file's format, or raise if it is outside of this range."""
        version = self.array("version", dtype_kinds="iu").item()
        if not oldest <= version <= newest:
            raise ValueError(
                f"it has format version {version}, and this sktt reads {newest}; upgrade sktt"
            )
        return version

    def array(self, name: str, dtype_kinds: str) -> NDArray[Any]:
        """Read the array of this name, after checking that its header can be believed.

        `dtype_kinds` has the letters that ``dtype.kind`` may be, such as "iu" for any integer.
        """
        try:
            member = self._zip_file.getinfo(f"{name}.npy")
        except KeyError:
            raise ValueError(f"it has no array {name!r}") from None

        with self._zip_file.open(member) as stream:
            shape, dtype = _read_header(stream)
            if dtype.kind not in dtype_kinds:
                raise ValueError(f"its array {name!r} has the wrong type, {dtype}")
            # NumPy allocates what the header declares before it reads any of the data.
            header_size = stream.tell()
            declared_size = header_size + math.prod(shape) * dtype.itemsize
            if not self._can_hold(member, declared_size):
                raise ValueError(
                    f"its array {name!r} declares the shape {shape}, which it does not hold"
                )
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    def _can_hold(self, member: zipfile.ZipInfo, n_bytes: int) -> bool:
        """Return whether a member of the zip file can really unpack to exactly `n_bytes`.

        The zip's directory must say so. That may be false too, so the size must also be possible
        for a file of this length.
        """
        is_compressed = member.compress_type != zipfile.ZIP_STORED
        compression = _MAX_COMPRESSION if is_compressed else 1
        return n_bytes == member.file_size and n_bytes <= self._file_size * compression


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and dtype that a ``.npy`` stream declares, and leave it at its data."""
    npy_version = npy.read_magic(stream)
    if npy_version == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy.read_array_header_2_0(stream)
    return shape, dtype


@contextmanager
def open_archive(path: PathLike) -> Iterator[Archive]:
    """Open an archive for reading, and blame the file for whatever goes wrong within the block.

    Such an error becomes a `ValueError` that names the file. So build and check the model within
    the block. A missing file and a lack of memory keep their own errors.
    """
    # Opening a pipe or a device could block for ever. For a folder, `open` has a clear error.
    is_file_or_folder = os.path.isfile(path) or os.path.isdir(path)
    if os.path.exists(path) and not is_file_or_folder:
        raise ValueError(f"Cannot load {path}: it is not a regular file. Copy it to one first.")
    with open(os.fspath(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as zip_file:
                yield Archive(zip_file, file_size=os.fstat(file.fileno()).st_size)
        except TooLargeError:  # This is a ValueError too, but no sign of damage.
            raise
        except _ERRORS_OF_DAMAGE as error:
            raise ValueError(
                f"Cannot load {path}: {str(error).rstrip('.')}. It must be a whole file from "
                "save; a pickled estimator opens with pickle or joblib."
            ) from error
