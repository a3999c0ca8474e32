"""From any container of values to a NumPy array, which is masked where they were."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.lazy import in_memory


def _may_hold_a_mask(cells: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, cells))
    if kinds <= {list, tuple}:
        return any(map(_may_hold_a_mask, cells))
    return any(not issubclass(kind, int | float | str | np.generic | None) for kind in kinds)


def as_array(given: Any) -> NDArray[Any]:
    """Lazy arrays and those in files are read. NumPy itself would drop a mask on the way."""
    given = in_memory(given)[0]
    if hasattr(given, "coords") and hasattr(given, "dims"):
        given = given.data
    if isinstance(given, list | tuple) and _may_hold_a_mask(given):
        parts = [as_array(each) if hasattr(each, "__len__") else each for each in given]
        if any(map(np.ma.is_masked, parts)):
            masks = [np.ma.getmaskarray(each) for each in parts]
            return np.ma.masked_array([np.ma.getdata(each) for each in parts], masks)
        given = parts
    array = np.asanyarray(given)
    return array if np.ma.is_masked(array) else np.asarray(array)
