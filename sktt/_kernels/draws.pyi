from collections.abc import Sequence

from sktt._utils.typing import Floats, Ints

def evaluate_draws(
    deviations: Sequence[Floats],
    options: Ints,
    slices: Sequence[tuple[Ints, Floats]],
    indices: Ints,
    n_threads: int,
) -> Floats: ...
