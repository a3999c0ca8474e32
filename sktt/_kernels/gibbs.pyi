from collections.abc import Sequence

from sktt._utils.typing import Floats, Ints

class GibbsState:
    """The present draw of one Gibbs chain. ``gibbs.pyx`` describes its arguments and fields."""

    deviations: Floats
    rank_precisions: Floats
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
    ) -> Floats:
        """Redraw all cores with their priors, and return the new train's values at the samples."""
