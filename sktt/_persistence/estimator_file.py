"""The file that an estimator's `save` writes, and the versions of an estimator's stored state.

The file is an archive of these arrays:

- ``format``: the estimator's class, such as "sktt.TTRegressor".
- ``version``: the integer `VERSION`.
- ``state``: the bytes of a JSON object with the parameters and the fitted attributes, each written
  as `encoding` describes.
- ``array_0``, ``array_1``, ...: the arrays, to which that JSON refers by their numbers.
"""

from __future__ import annotations

import json
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._persistence import format_1, format_2
from sktt._persistence.archive import Archive, PathLike, write_archive
from sktt._persistence.encoding import ARRAY_DTYPE_KINDS, decode, encode

#: The version of the state in both pickles and files. Raise it, and add a migration below, whenever
#: something changes that a release has stored.
VERSION = 3
# Version 1 had only pickles, so no file is older than this.
_OLDEST_FILE_VERSION = 2
# For each earlier version, the function that turns its state into that of the next.
_MIGRATIONS = {1: format_1.migrate, 2: format_2.migrate}


def upgraded(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the state in the present format, given one that was stored in this `version`."""
    for old_version, migrate in _MIGRATIONS.items():
        if old_version >= version:
            state = migrate(state)
    return state


def save_state(
    class_name: str, state: dict[str, Any], parameters: Collection[str], path: PathLike
) -> None:
    """Write the `state` of an estimator, its attributes as plain data, to a file.

    If it holds something that a file cannot, this raises a `TypeError` before anything is written.
    `parameters` names the attributes that are arguments of the constructor, for that message.
    """
    arrays: list[NDArray[Any]] = []
    encoded_state = {}
    for name, value in state.items():
        try:
            encoded_state[name] = encode(value, arrays)
        except TypeError as error:
            message = _cannot_save_message(class_name, name, parameters, culprit=str(error))
            raise TypeError(message) from None

    json_bytes = np.frombuffer(json.dumps(encoded_state).encode(), np.uint8)
    header = {"format": f"sktt.{class_name}", "version": VERSION, "state": json_bytes}
    named_arrays = {f"array_{number}": array for number, array in enumerate(arrays)}
    write_archive(path, header | named_arrays)


def _cannot_save_message(
    class_name: str, attribute: str, parameters: Collection[str], culprit: str
) -> str:
    """Say that an attribute holds a value that no file can, and what the user can do about it."""
    if attribute in parameters:
        subject = f"its parameter {attribute} holds"
        remedy = f"Call set_params({attribute}=...) to replace it"
    else:
        # The only objects of the user's that get into fitted attributes are labels and names.
        subject = "it holds the label or name"
        remedy = "Convert these to strings before fit"
    return (
        f"Cannot save this {class_name}: {subject} {culprit}, which a file cannot. "
        f"{remedy}, or use pickle."
    )


def read_state(archive: Archive) -> dict[str, Any]:
    """Return the state in an estimator's file, as plain data in the present format."""

    def read_array(number: int) -> NDArray[Any]:
        return archive.array(f"array_{number}", ARRAY_DTYPE_KINDS)

    version = archive.require_version(oldest=_OLDEST_FILE_VERSION, newest=VERSION)
    json_bytes = archive.array("state", dtype_kinds="u").tobytes()
    encoded_state = json.loads(json_bytes)
    state = {name: decode(value, read_array) for name, value in encoded_state.items()}
    return upgraded(state, version)
