"""The type aliases of the whole package. They say nothing about shapes, which docstrings give."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: An array of floats. They are float64 unless a docstring says otherwise.
Floats = NDArray[np.floating[Any]]
#: An array of integers of any width, such as indices or row numbers.
Ints = NDArray[np.integer[Any]]
#: An array of booleans, such as a mask over the samples.
Flags = NDArray[np.bool_]
#: A tensor train as the list of its d cores, each of shape (left rank, size, right rank).
Cores = list[Floats]
#: What a user may pass as ``random_state``.
Seed = int | np.random.RandomState | np.random.Generator | None
#: How a kernel maps the numbers of a column to about [-1, 1]. The items are (logarithmic, shift,
#: half_width, lowest, highest), and `_kernels.basis` has the formula.
Scale = tuple[bool, float, float, float, float]
