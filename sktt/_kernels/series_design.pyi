from sktt._utils.typing import Cores, Floats

class SeriesDesign:
    """The least-squares problem of fitting ``root_weights * series`` to values at fixed samples.

    `features` has, for each core, its basis functions at the samples, of shape (n_samples, size).
    """

    n_threads: int
    root_weights: Floats

    def __init__(self, features: list[Floats], root_weights: Floats, n_threads: int) -> None: ...
    def load(self, cores: Cores) -> None: ...
    def set_core(self, k: int, core: Floats) -> None: ...
    def fitted(self) -> Floats:
        """Return the loaded series at the samples, times `root_weights`."""

    def normal_equations(self, first: int, last: int, values: Floats) -> tuple[Floats, Floats]:
        """Return the upper triangle of ``J.T @ J``, and ``J.T @ (values - fitted())``.

        J has a column for each coefficient of the cores ``first:last``, in the order of
        ``core.ravel()``, and a last one for a constant. `values` already includes `root_weights`.
        """
