"""The file format of an estimator's `save`.

An archive of ``format`` (such as "sktt.TTRegressor"), ``version``, ``state`` (the bytes of a JSON
object with the parameters and the fitted attributes), and its arrays ``array_0``, ``array_1``, ...
"""

from __future__ import annotations

import json
from collections.abc import Collection
from typing import Any

import numpy as np

from sktt._persistence import format_1, format_2
from sktt._persistence.archive import Archive, PathLike, write_archive
from sktt._persistence.encoding import ARRAY_KINDS, decode, encode

#: Of pickles and files alike. Raise it, and add a migration, when what a release held changes.
VERSION = 3


def upgraded(state: dict[str, Any], version: int) -> dict[str, Any]:
    """From the plain state of any format to that of this one."""
    for migrate in (format_1.migrate, format_2.migrate)[version - 1 :]:
        state = migrate(state)
    return state


def save_state(
    name: str, state: dict[str, Any], parameters: Collection[str], path: PathLike
) -> None:
    arrays: list[Any] = []
    encoded = {}
    for key, value in state.items():
        try:
            encoded[key] = encode(value, arrays)
        except TypeError as error:
            if key in parameters:
                what = f"its parameter {key} holds"
                mend = f"Call set_params({key}=...) to replace it"
            else:
                what, mend = "it holds the label or name", "Convert these to strings before fit"
            raise TypeError(
                f"Cannot save this {name}: {what} {error}, which a file cannot. "
                f"{mend}, or use pickle."
            ) from None
    text = np.frombuffer(json.dumps(encoded).encode(), np.uint8)
    header = {"format": f"sktt.{name}", "version": VERSION, "state": text}
    write_archive(path, header | {f"array_{k}": each for k, each in enumerate(arrays)})


def read_state(archive: Archive) -> dict[str, Any]:
    version = archive.require_version(VERSION, oldest=2)
    encoded = json.loads(archive.array("state", "u").tobytes())
    state = {
        key: decode(value, lambda k: archive.array(f"array_{k}", ARRAY_KINDS))
        for key, value in encoded.items()
    }
    return upgraded(state, version)
