"""Type aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Cores = list[Floats]
Seed = int | np.random.RandomState | np.random.Generator | None
Flags = NDArray[np.bool_]
#: How a kernel maps a column's numbers to points: see `_kernels.functions`.
Scale = tuple[bool, float, float, float, float]
