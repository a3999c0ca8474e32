"""Versioned ``.npz`` files of plain arrays, written whole or not at all and read with suspicion."""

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
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sktt._utils.memory import TooLargeError, require_memory

PathLike = str | os.PathLike[str]

# Deflate cannot shrink anything further than this.
_MOST_COMPRESSION = 1100
_DAMAGE = (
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
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"Cannot save to {path}: it is not a regular file. Choose another name.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


class Archive:
    def __init__(self, entries: zipfile.ZipFile, file_size: int) -> None:
        self.entries, self.file_size = entries, file_size
        size = sum(each.file_size for each in entries.infolist())
        require_memory(2 * size, "This file", "It may be damaged.")
        self.format = self.array("format", "U").tolist()

    def require_version(self, newest: int, oldest: int) -> int:
        version = self.array("version", "iu").item()
        if not oldest <= version <= newest:
            raise ValueError(
                f"it has format version {version}, and this sktt reads {newest}; upgrade sktt"
            )
        return version

    def array(self, name: str, kinds: str) -> NDArray[Any]:
        try:
            entry = self.entries.getinfo(f"{name}.npy")
        except KeyError:
            raise ValueError(f"it has no array {name!r}") from None
        with self.entries.open(entry) as stream:
            is_first_version = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (
                npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            )(stream)
            declared = stream.tell() + math.prod(shape) * dtype.itemsize
            compression = 1 if entry.compress_type == zipfile.ZIP_STORED else _MOST_COMPRESSION
            if dtype.kind not in kinds:
                raise ValueError(f"its array {name!r} has the wrong type, {dtype}")
            if declared != entry.file_size or declared > self.file_size * compression:
                raise ValueError(
                    f"its array {name!r} declares the shape {shape}, which it does not hold"
                )
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)


@contextmanager
def open_archive(path: PathLike) -> Iterator[Archive]:
    """Whatever goes wrong within the context is put down to the file."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise ValueError(f"Cannot load {path}: it is not a regular file. Copy it to one first.")
    with open(os.fspath(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as entries:
                yield Archive(entries, os.fstat(file.fileno()).st_size)
        except TooLargeError:
            raise
        except _DAMAGE as error:
            raise ValueError(
                f"Cannot load {path}: {str(error).rstrip('.')}. It must be a whole file from "
                "save; a pickled estimator opens with pickle or joblib."
            ) from error
