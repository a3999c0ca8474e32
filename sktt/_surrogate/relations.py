"""Linear relations that all rows obey, up to rounding: a fixed sum, or a quantity in two units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sktt._input.quantity import Quantity
from sktt._surrogate.columns import Columns
from sktt._utils.typing import Flags, Floats, Ints

# In the columns' deviations. Parts of a blend in whole per cents leave about 0.02.
_ROUNDING = 0.03
# How often few rows of independent columns may seem to obey one.
_CHANCE = 1e-3


def _simplest(row: Floats, points: Floats) -> Floats:
    """Without its needless columns, and with equal factors, if it then holds about as well."""
    spreads, misfit = points.std(axis=0), np.std(points @ row)
    sizes = np.abs(row) * spreads
    is_needed = sizes > 3 * misfit / np.sqrt(len(points)) + 1e-9 * sizes.max()
    for kept in sizes > _ROUNDING * sizes.max(), is_needed:
        for simple in np.sign(row) * kept * np.median(np.abs(row[kept])), row * kept:
            if np.std(points @ simple) <= 2 * misfit + 1e-9 * sizes.max():
                return simple / simple[kept][0]
    return row


def _roundest(sums: Floats) -> float:
    """Their median, with only as many digits as their scatter makes certain."""
    rounded = (float(f"{np.median(sums):.{digits}g}") for digits in range(1, 18))
    return next(each for each in rounded if abs(each - np.median(sums)) <= sums.std())


@dataclass(frozen=True)
class Relations:
    """``points @ factors.T == totals``, up to the `tolerances`."""

    #: Of shape (n_relations, d).
    factors: Floats
    totals: Floats
    tolerances: Floats
    #: Each column's deviation, or 1.
    spreads: Floats

    @classmethod
    def of(cls, columns: Columns, points: Floats) -> Relations:
        is_numeric = [isinstance(each, Quantity) for each in columns.readers]
        sizes = np.abs(points).max(axis=0) + 1e-300
        spreads = sizes * np.std(points / sizes, axis=0)
        used = np.flatnonzero(is_numeric & (spreads > 1e-12 * sizes))
        factors, n = np.zeros((0, len(columns))), len(points)
        if 1 < len(used) < n - 1:
            scaled = (points - points.mean(axis=0))[:, used] / spreads[used]
            _, misfits, vectors = np.linalg.svd(scaled / np.sqrt(n), full_matrices=False)
            n_spare = n - len(used)
            is_rare = n_spare * np.log(
                misfits * np.sqrt(np.e * n * len(used) / n_spare) + 1e-300
            ) < np.log(_CHANCE)
            if len(null := vectors[(misfits < _ROUNDING) & is_rare]):
                # Solved for one column each, they come apart into the user's own relations.
                pivots = scipy.linalg.qr(null, pivoting=True)[2][: len(null)]
                rows = np.linalg.solve(null[:, pivots], null) / spreads[used]
                factors = np.zeros((len(rows), len(columns)))
                factors[:, used] = [_simplest(each, points[:, used]) for each in rows]
        sums = points @ factors.T
        totals = np.array(list(map(_roundest, sums.T)))
        tolerances = np.abs(sums - totals).max(axis=0) + 1e-7 * np.abs(factors) @ spreads
        return cls(factors, totals, tolerances, np.where(spreads > 0, spreads, 1))

    def __len__(self) -> int:
        return len(self.totals)

    @property
    def columns(self) -> Ints:
        return np.flatnonzero(self.factors.any(axis=0))

    def hold(self, points: Floats) -> Flags:
        return np.all(np.abs(points @ self.factors.T - self.totals) <= self.tolerances, axis=1)

    def nearest(self, points: Floats, is_free: Flags, ends: Floats) -> Floats:
        """Move the free columns onto them. One that reaches its `ends` (2, d) stays there."""
        factors = self.factors * self.spreads
        norms = np.linalg.norm(factors, axis=1)
        factors, is_free = factors / norms[:, None], np.tile(is_free, (len(points), 1))
        for _ in self.columns:
            own = factors * is_free[:, None]
            misses = (points @ self.factors.T - self.totals) / norms
            pulls = np.linalg.solve(own @ factors.T + 1e-13 * np.eye(len(self)), misses[..., None])
            moved = points - np.sum(pulls * own, axis=1) * self.spreads
            points = np.where(is_free, np.clip(moved, *ends), points)
            if (points == moved).all():
                break
            is_free &= points == moved
        return points

    def text(self, columns: Columns) -> str:
        equations, names = [], columns.names or [f"x{k}" for k in range(len(columns))]
        for row, total, tolerance in zip(self.factors, self.totals, self.tolerances):
            terms = (
                f"{'+-'[int(row[k] < 0)]} {f'{abs(row[k]):.4g} '.removeprefix('1 ')}{names[k]}"
                for k in np.flatnonzero(row)
            )
            total = total if abs(total) > tolerance else 0
            equations.append(f"{' '.join(terms).removeprefix('+ ')} = {total:.4g}")
        return " and ".join(equations)
