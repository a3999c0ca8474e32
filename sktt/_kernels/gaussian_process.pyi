from collections.abc import Sequence

from sktt._kernels.basis import CompiledBasis
from sktt._utils.typing import Floats

class CompiledProcess:
    """A Gaussian process with a product covariance kernel, conditioned on n samples.

    The three sequences and the two kinds of weights have an item per column. A matrix has the shape
    (size, size) and a section (n, size), for a basis of that size. See ``gaussian_process.pyx``.
    """

    def __init__(
        self,
        bases: Sequence[CompiledBasis],
        column_matrices: Sequence[Floats],
        sample_sections: Sequence[Floats],
        product_weights: Floats,
        sum_weights: Floats,
        product_scale: float,
        lower_factor: Floats,
        dual_coefficients: Floats,
    ) -> None: ...
    def moments(self, points: Floats, n_threads: int) -> Floats:
        """Return the mean and the variance without noise, as an array of shape (2, n_points)."""
