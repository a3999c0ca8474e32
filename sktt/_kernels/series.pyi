from collections.abc import Iterable, Sequence

from sktt._kernels.functions import Functions
from sktt._utils.typing import Cores, Floats

class CompiledSeries:
    def __init__(
        self, cores: Cores, functions: Sequence[Functions], order: Iterable[int]
    ) -> None: ...
    def values(self, points: Floats, n_threads: int) -> Floats: ...
    def gradients(self, points: Floats, n_threads: int) -> Floats: ...
