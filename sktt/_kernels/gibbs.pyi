from sktt._kernels.objective import Objective
from sktt._utils.typing import Floats

def draw_core(
    objective: Objective,
    k: int,
    deviations: Floats,
    coupling: Floats | None,
    precisions: Floats,
    normals: Floats,
) -> None: ...
