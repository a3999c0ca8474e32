"""Convert any container of values to a NumPy array, without losing a mask on the way.

`np.asarray` drops the mask of a masked array, also of one inside a list, a Dask array or a netCDF
variable. The fill values behind the mask, such as -999, would then pass for measurements.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.lazy import in_memory
from sktt._input.libraries import is_xarray


def as_array(container: Any) -> NDArray[Any]:
    """Return a masked array if any value is masked, and otherwise a bare ndarray.

    Lazy arrays are computed, and arrays in files are read. The result may be the caller's own
    array, and not a copy.
    """
    container = in_memory(container)[0]
    if is_xarray(container):
        container = container.data
    if isinstance(container, list | tuple) and _may_hold_a_mask(container):
        items = [as_array(item) if hasattr(item, "__len__") else item for item in container]
        if any(np.ma.is_masked(item) for item in items):
            values = [np.ma.getdata(item) for item in items]
            masks = [np.ma.getmaskarray(item) for item in items]
            return np.ma.masked_array(values, masks)
        container = items
    array = np.asanyarray(container)
    return array if np.ma.is_masked(array) else np.asarray(array)


def _may_hold_a_mask(items: list[Any] | tuple[Any, ...]) -> bool:
    """Return False if nested lists hold only ordinary scalars, so that NumPy can take them whole.

    Only the distinct types are examined, which is far quicker than converting item by item.
    """
    item_types = set(map(type, items))
    if item_types <= {list, tuple}:
        return any(map(_may_hold_a_mask, items))
    scalar_types = int | float | str | np.generic | None
    return not all(issubclass(item_type, scalar_types) for item_type in item_types)
