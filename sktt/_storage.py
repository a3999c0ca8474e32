"""The file format of `TensorTrain.save`.

An ``.npz`` archive of plain arrays: ``format`` (the string "sktt.TensorTrain"), ``version`` (1),
``shape`` (d integers), and ``core_0`` to ``core_{d-1}`` (float64).
"""

from __future__ import annotations

import math
import os
import secrets
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sktt._memory import TooLargeError, require_memory
from sktt._typing import Cores

FORMAT, VERSION = "sktt.TensorTrain", 1
# Deflate cannot shrink anything further than this.
_MOST_COMPRESSION = 1100
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    ValueError,
    SyntaxError,
    RuntimeError,
    OverflowError,
    TypeError,
)


def save_cores(cores: Cores, path: str | os.PathLike[str]) -> None:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    arrays: dict[str, Any] = {f"core_{k}": core for k, core in enumerate(cores)}
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(
                file, format=FORMAT, version=VERSION, shape=[c.shape[1] for c in cores], **arrays
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _read_array(archive: zipfile.ZipFile, name: str, kinds: str, file_size: int) -> NDArray[Any]:
    try:
        entry = archive.getinfo(f"{name}.npy")
    except KeyError:
        raise ValueError(f"it has no array {name!r}") from None
    with archive.open(entry) as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (
            npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        )(stream)
        declared = stream.tell() + math.prod(shape) * dtype.itemsize
        most = file_size * (1 if entry.compress_type == zipfile.ZIP_STORED else _MOST_COMPRESSION)
        if dtype.kind not in kinds:
            raise ValueError(f"its array {name!r} has the wrong type, {dtype}")
        if declared != entry.file_size or declared > most:
            raise ValueError(
                f"its array {name!r} declares the shape {shape}, which it does not hold"
            )
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def _read_cores(archive: zipfile.ZipFile, file_size: int) -> Cores:
    require_memory(
        2 * sum(e.file_size for e in archive.infolist()), "This file", "It may be damaged."
    )
    if _read_array(archive, "format", "U", file_size).tolist() != FORMAT:
        raise ValueError("it was written by another program")
    version = _read_array(archive, "version", "iu", file_size).item()
    if version != VERSION:
        raise ValueError(
            f"it has format version {version}, and this sktt reads {VERSION}; upgrade sktt"
        )
    shape = _read_array(archive, "shape", "iu", file_size).ravel()
    cores = [_read_array(archive, f"core_{k}", "f", file_size) for k in range(len(shape))]
    if [core.shape[1:2] for core in cores] != [(n,) for n in shape]:
        raise ValueError("its cores do not have the shape that it states")
    return cores


def load_cores(path: str | os.PathLike[str]) -> Cores:
    with open(os.fspath(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_cores(archive, os.fstat(file.fileno()).st_size)
        except TooLargeError:
            raise
        except _DAMAGE as error:
            raise unreadable(path, error) from error


def unreadable(path: str | os.PathLike[str], cause: Exception) -> ValueError:
    return ValueError(
        f"Cannot load {path}: {str(cause).rstrip('.')}. It must be a whole file from "
        "TensorTrain.save; a pickled estimator opens with pickle or joblib."
    )
