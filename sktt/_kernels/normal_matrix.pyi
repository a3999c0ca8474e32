from sktt._utils.typing import Cores, Floats, Ints

def normal_matrix(cores: Cores, indices: Ints, weights: Floats | None, n_threads: int) -> Floats:
    """Return ``J.T @ diag(weights) @ J``, of which only the upper triangle is complete.

    The unknowns are ordered slice by slice. `indices` is C-contiguous int32, and is not checked.
    """
