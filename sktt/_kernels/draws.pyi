from collections.abc import Sequence

from sktt._utils.typing import Floats, Ints

def evaluate_draws(
    deviations: Sequence[Floats],
    kernel_choices: Ints,
    recipes: Sequence[tuple[Ints, Floats]],
    indices: Ints,
    n_threads: int,
) -> Floats:
    """Return the entry of each draw at each index, with the shape (n_draws, n_points).

    A core's recipe has the stored slices to copy, and the weights of those to mix: see
    ``draws.pyx``. Arguments that do not fit together raise a ValueError.
    """
