from sktt._kernels.normal_operator import MergedTrainTables
from sktt._utils.typing import Floats, Ints

def float_row_width(rank: int) -> int:
    """Return the number of floats that a row of this rank is padded to."""

class NormalProduct:
    """The map ``v -> J.T @ diag(weights) @ J @ v``. Make one with `normal_operator`."""

    def __init__(
        self,
        tables: MergedTrainTables,
        indices: Ints,
        weights: Floats | None,
        max_kept_bytes: int,
        n_threads: int,
    ) -> None: ...
    def __call__(self, vector: Floats) -> Floats: ...
