from collections.abc import Sequence

from sktt._kernels.objective import Objective
from sktt._utils.typing import Cores

class Sweeper:
    """Loads `cores` into `objective` and improves them there. Read them by `objective.cores()`."""

    def __init__(self, objective: Objective, cores: Cores) -> None: ...
    def move_centre(self, k: int) -> None:
        """Make all cores but core k orthonormal, under means over their slices."""

    def sweep(
        self,
        order: Sequence[int],
        method: str,
        alpha: float = ...,
        floor: float = ...,
        pooling: float = ...,
    ) -> float:
        """Update the cores in `order`, and return the loss without the penalty.

        `method` is "als", or "slice" or "block" for ADF with a step length per slice or per core.
        The last three arguments set the penalty of ``penalty.pyx``, which is off by default.
        """
