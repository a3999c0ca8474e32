from collections.abc import Sequence

from sktt._utils.typing import Floats

class BlockSolver:
    """The inverse of ``blockdiag(Gram blocks of all slices) + diag(shift)``, as a function.

    `grams` has each core's packed blocks, as `Objective.normal_equations` returns them, and `ranks`
    the d + 1 ranks. `shift` and all vectors have an entry per unknown, ordered slice by slice.
    """

    def __init__(
        self, grams: Sequence[Floats], ranks: Sequence[int], shift: Floats, n_threads: int
    ) -> None: ...
    def __call__(self, vector: Floats) -> Floats: ...
