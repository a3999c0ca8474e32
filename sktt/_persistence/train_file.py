"""The file that `TensorTrain.save` writes.

It is an archive of these arrays:

- ``format``: the string "sktt.TensorTrain".
- ``version``: the integer 1.
- ``shape``: the sizes of the d modes.
- ``core_0`` to ``core_{d-1}``: the cores, as float64 of shape (left rank, size, right rank).
"""

from __future__ import annotations

from sktt._persistence.archive import Archive, PathLike, write_archive
from sktt._utils.typing import Cores

# The string by which a train's file is told from any other archive.
_FORMAT = "sktt.TensorTrain"
# The version of the layout above. It is independent of the version of estimators' files.
_VERSION = 1


def save_cores(cores: Cores, path: PathLike) -> None:
    """Write the cores of a train to a file."""
    header = {"format": _FORMAT, "version": _VERSION, "shape": [core.shape[1] for core in cores]}
    named_cores = {f"core_{k}": core for k, core in enumerate(cores)}
    write_archive(path, header | named_cores)


def read_cores(archive: Archive) -> Cores:
    """Return the cores in a train's file. The caller must check that their ranks fit together."""
    if archive.format != _FORMAT:
        if str(archive.format).startswith("sktt."):
            raise ValueError(f"it holds a {archive.format}, which sktt.load opens")
        raise ValueError("it was written by another program")
    archive.require_version(oldest=1, newest=_VERSION)

    shape = archive.array("shape", dtype_kinds="iu").ravel()
    cores = [archive.array(f"core_{k}", dtype_kinds="f") for k in range(len(shape))]
    for core, size in zip(cores, shape):
        if core.ndim < 2 or core.shape[1] != size:
            raise ValueError("its cores do not have the shape that it states")
    return cores
