from collections.abc import Sequence

from sktt._kernels.functions import Functions
from sktt._utils.typing import Floats

class CompiledProcess:
    def __init__(
        self,
        functions: Sequence[Functions],
        matrices: Sequence[Floats],
        sections: Sequence[Floats],
        in_product: Floats,
        in_sum: Floats,
        scale: float,
        factor: Floats,
        dual: Floats,
    ) -> None: ...
    def moments(self, points: Floats, n_threads: int) -> Floats: ...
