from collections.abc import Sequence

from sktt._utils.typing import Cores, Floats

def evaluate_series(
    cores: Cores,
    columns: Sequence[Floats | tuple[Floats, Floats, Floats]],
    n: int,
    n_threads: int,
) -> Floats: ...
