"""What a step costs, estimated from sizes alone so that choices based on it are reproducible.

The unit is about a nanosecond on one core with AVX-512; only ratios are used.
"""

from __future__ import annotations

from collections.abc import Sequence

from sktt._kernels.dispatch import row_width
from sktt._kernels.layout import split_modes

_TYPICAL_CG_STEPS = 25
_LARGEST_DENSE_MODEL = 5000


class Costs:
    """Samples that are not `local` never get a dense step, whose matrix would have to travel."""

    def __init__(
        self, shape: Sequence[int], ranks: Sequence[int], n_samples: int, local: bool = True
    ) -> None:
        bonds = [1, *ranks, 1]
        sizes = [left * right for left, right in zip(bonds, bonds[1:])]
        inner, tail = split_modes(shape, n_samples)
        unknowns = sum(n * size for n, size in zip(shape, sizes))
        visits = [(25 + 0.45 * size) * n_samples for size in sizes[inner:tail]]
        grams = sum((12 + size**2 / 40) * n_samples for size in sizes[inner:tail])
        solves = sum(n * (200 + size**3 / 30 + 3 * size**2) for n, size in zip(shape, sizes))
        squares = [n * size**2 / 4 for n, size in zip(shape, sizes)]
        self.adf = sum(visits) + max(visits) + 5e3 * len(shape)
        self.als = self.adf + grams + solves
        self._per_cg_step = 0.45 * sum(visits) + 6e4 + 2 * sum(squares)
        self._preconditioner = 4 * solves
        padded = sum(-(-size // 8) * 8 for size in sizes)
        self._dense = n_samples * (padded**2 / 10 + 20 * len(shape) ** 2) + unknowns**3 / 40
        if unknowns > _LARGEST_DENSE_MODEL or not local:
            self._dense = float("inf")
        self.gauss_newton = 2 * self.als + min(self._dense, self._iterative(_TYPICAL_CG_STEPS))

    def _iterative(self, n_cg_steps: int) -> float:
        return self._preconditioner + n_cg_steps * self._per_cg_step

    def in_sweeps(self, n_cg_steps: int) -> int:
        """A whole step, in ADF sweeps."""
        return round((2 * self.als + self._iterative(n_cg_steps)) / self.adf)

    def prefers_dense(self, n_cg_steps: int = _TYPICAL_CG_STEPS) -> bool:
        """An exact step goes further, and the next one would take more CG steps than the last."""
        return self._dense < 2 * self._iterative(n_cg_steps)


def working_memory(
    shape: Sequence[int], ranks: Sequence[int], n_samples: int, n_solves: int
) -> int:
    """Bytes for a fit that factorises `n_solves` slices at a time; 0 for ADF."""
    bonds = [1, *ranks, 1]
    rank, width = max(bonds), row_width(max(bonds))
    inner, tail = split_modes(shape, n_samples)
    total = n_samples * (12 * len(shape) + 120 + 24 * (tail - inner))
    total += 8 * width * n_samples * (tail - inner - 1)
    for end in (shape[:inner], shape[tail:][::-1]):
        combinations = 1
        for n in end:
            combinations *= n
            total += 8 * width * (rank + 2) * combinations
    for n, left, right in zip(shape, bonds, bonds[1:]):
        total += 8 * n * 6 * left * right
    total += 16 * max(n * max(a, b) for n, a, b in zip(shape, bonds, bonds[1:])) * width
    if n_solves:
        largest = max(left * right for left, right in zip(bonds, bonds[1:]))
        total += 8 * largest**2 * (2 * n_solves + 16)
    return total
