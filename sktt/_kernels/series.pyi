from collections.abc import Sequence

from sktt._kernels.basis import CompiledBasis
from sktt._utils.typing import Cores, Floats, Ints

class CompiledSeries:
    """A train whose core k holds the coefficients of ``bases[k]``, in the column ``order[k]``."""

    def __init__(
        self, cores: Cores, bases: Sequence[CompiledBasis], order: Sequence[int] | Ints
    ) -> None: ...
    def values(self, points: Floats, n_threads: int) -> Floats:
        """Return the values at `points` of shape (n_points, d), in any memory order."""

    def gradients(self, points: Floats, n_threads: int) -> Floats:
        """Return the derivatives with respect to each column, in the shape of `points`."""
