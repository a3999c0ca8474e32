"""The file format of `TensorTrain.save`.

An archive of ``format`` (the string "sktt.TensorTrain"), ``version`` (1), ``shape`` (d integers),
and ``core_0`` to ``core_{d-1}`` (float64).
"""

from __future__ import annotations

from sktt._persistence.archive import Archive, PathLike, write_archive
from sktt._utils.typing import Cores

FORMAT, VERSION = "sktt.TensorTrain", 1


def save_cores(cores: Cores, path: PathLike) -> None:
    header = {"format": FORMAT, "version": VERSION, "shape": [core.shape[1] for core in cores]}
    write_archive(path, header | {f"core_{k}": core for k, core in enumerate(cores)})


def read_cores(archive: Archive) -> Cores:
    if str(archive.format).startswith("sktt.") and archive.format != FORMAT:
        raise ValueError(f"it holds a {archive.format}, which sktt.load opens")
    if archive.format != FORMAT:
        raise ValueError("it was written by another program")
    archive.require_version(VERSION, oldest=1)
    shape = archive.array("shape", "iu").ravel()
    cores = [archive.array(f"core_{k}", "f") for k in range(len(shape))]
    if [core.shape[1:2] for core in cores] != [(n,) for n in shape]:
        raise ValueError("its cores do not have the shape that it states")
    return cores
