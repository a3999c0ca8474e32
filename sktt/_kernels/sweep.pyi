from collections.abc import Sequence

from sktt._kernels.objective import Objective
from sktt._utils.typing import Cores

class Sweeper:
    def __init__(self, objective: Objective, cores: Cores) -> None: ...
    def move_centre(self, k: int) -> None: ...
    def sweep(
        self,
        order: Sequence[int],
        method: str,
        omega: float = ...,
        floor: float = ...,
        pooling: float = ...,
    ) -> float: ...
