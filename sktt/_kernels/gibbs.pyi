from collections.abc import Sequence

from sktt._utils.typing import Floats, Ints

class GibbsState:
    deviations: Floats
    scales: Floats  # SHIM
    rank_precisions: Floats
    options: Ints  # SHIM
    kernel_choices: Ints
    couplings: list[Floats | None]
    gamma_shapes: tuple[Floats, Floats]
    n_normals: int
    n_uniforms: int
    def __init__(
        self,
        indices: Ints,
        shape: Sequence[int],
        ranks: Sequence[int],
        base_kernels: Sequence[tuple[Floats, Floats] | None],
        hyperparameters: tuple[float, float, float],
        deviations: Floats,
    ) -> None: ...
    def sweep(
        self,
        forward: bool,
        values: Floats,
        precisions: Floats,
        normals: Floats,
        gammas: Floats,
        uniforms: Floats,
    ) -> Floats: ...
