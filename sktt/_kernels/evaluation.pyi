from sktt._utils.typing import Cores, Floats, Ints

def evaluate(cores: Cores, indices: Ints, n_threads: int, by_tables: bool = False) -> Floats:
    """Return the entries at C-contiguous int32 `indices` of shape (n_samples, d).

    Cores that do not match and indices outside the shape raise a ValueError. `by_tables` is faster
    for many samples, but the round-off of an entry then depends on their number.
    """
