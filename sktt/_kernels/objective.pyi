from collections.abc import Sequence
from enum import IntEnum

from sktt._utils.typing import Cores, Floats

def block_diagonals(blocks: Floats, left_rank: int, right_rank: int) -> Floats:
    """Return the diagonals of packed Gram blocks, of shape (n_blocks, left rank, right rank)."""

class Precision(IntEnum):
    """What is summed in single precision: nothing, only the Gram blocks, or everything."""

    DOUBLE = 0
    SINGLE_BLOCKS = 1
    SINGLE = 2

class Objective:
    """The weighted sum of squared residuals of the train that was last loaded.

    A "gradient" is minus half the derivative. A loss of -1 means that it is not known.
    """

    shape: tuple[int, ...]
    n_threads: int
    total_weight: float
    precision: Precision

    def __init__(self, shape: Sequence[int], total_weight: float, n_threads: int) -> None: ...
    def load(self, cores: Cores) -> None: ...
    def cores(self) -> Cores: ...
    def set_core(self, k: int, core: Floats) -> None: ...
    def slices(self, k: int) -> Floats:
        """Return a view of core k with the shape (size, left rank, right rank)."""

    def allow(self, precision: Precision) -> None:
        """Let the sums be as rough as this. The attribute `precision` says how rough they are."""

    def normal_equations(self, k: int, diagonal: bool = ...) -> tuple[Floats, Floats, float]:
        """Return core k's packed Gram blocks (or their diagonals), its gradient, and the loss."""

    # Subclasses supply these three. They write slice by slice to the start of flat arrays.
    def gradient(self, k: int, out: Floats) -> float:
        """Write the gradient for core k, and return the loss."""

    def curvature(self, k: int, direction: Floats, out: Floats) -> int:
        """Write ``direction[j] @ Gram[j] @ direction[j]`` for each slice j, and return 0."""

    def gram(self, k: int, first: int, last: int, blocks: Floats, gradient: Floats) -> float:
        """Write Gram blocks and gradients of the slices ``first:last``, and return their loss."""
