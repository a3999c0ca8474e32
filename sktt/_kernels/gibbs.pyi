from collections.abc import Sequence

from sktt._utils.typing import Floats, Ints

class GibbsState:
    deviations: Floats
    scales: Floats
    options: Ints
    couplings: list[Floats | None]
    gamma_shapes: tuple[Floats, Floats]
    n_normals: int
    n_uniforms: int
    def __init__(
        self,
        indices: Ints,
        shape: Sequence[int],
        bonds: Sequence[int],
        priors: Sequence[tuple[Floats, Floats] | None],
        hyper: tuple[float, float, float],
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
