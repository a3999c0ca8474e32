from typing import Any

from sktt._utils.typing import Floats, Ints

def float_width(rank: int) -> int: ...

class NormalProduct:
    def __init__(
        self, tables: Any, indices: Ints, weights: Floats | None, room: int, n_threads: int
    ) -> None: ...
    def __call__(self, vector: Floats) -> Floats: ...
