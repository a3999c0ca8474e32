"""Greedy cross interpolation (Savostyanov 2014), which needs about d n r**2 entries for rank r.

Bond k has a list of left indices I_k and one of right indices J_k, and the train

    A(I_0, :, J_1) inv(A(I_1, J_1)) A(I_1, :, J_2) inv(A(I_2, J_2)) ...

equals the tensor A on those fibres. A round adds a pivot to some bonds, where the train is most
wrong among the combinations of their neighbours' indices. No fibre is ever given up.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktt._utils.typing import Cores, Floats, Ints

_FEWEST_PROBES = 8
# A bond gets a pivot if its error is this share of the worst bond's, and above round-off.
_WORTH_A_PIVOT, _ROUND_OFF = 0.1, 2e-14


def _joined(left: Ints, right: Ints) -> Ints:
    """All pairs, the left varying slowest."""
    return np.hstack([np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))])


class _Bond(NamedTuple):
    """The matrix between the extended indices on both sides, and its present factors."""

    rows: Ints
    columns: Ints
    left: Floats
    right: Floats


class Cross:
    """`entries` gives NaN where it has no value, and `is_affordable` says if it may be asked."""

    def __init__(
        self,
        shape: tuple[int, ...],
        entries: Callable[[Ints], Floats],
        is_affordable: Callable[[Ints], bool],
        start: Ints,
        rng: np.random.Generator,
    ) -> None:
        self.entries, self.is_affordable, self.rng = entries, is_affordable, rng
        self.levels = [np.arange(n)[:, None] for n in shape]
        self.lefts = [start[None, :k] for k in range(len(shape) + 1)]
        self.rights = [start[None, k:] for k in range(len(shape) + 1)]
        #: Each pivot's row in the fibres to its left.
        self.pivots = [[int(level)] for level in start]
        self.fibres: Cores = []
        self.has_holes = False

    def _fibre_indices(self, lefts: list[Ints], rights: list[Ints]) -> list[Ints]:
        return [_joined(_joined(a, n), b) for a, n, b in zip(lefts, self.levels, rights[1:])]

    def _fetch(self, parts: list[Ints]) -> list[Floats]:
        return np.split(self.entries(np.vstack(parts)), np.cumsum(list(map(len, parts)))[:-1])

    def begin(self) -> None:
        """`fibres` stays empty if even rank 1 costs too much."""
        parts = self._fibre_indices(self.lefts, self.rights)
        if self.is_affordable(np.vstack(parts)):
            self._load(parts)

    def _load(self, parts: list[Ints]) -> None:
        found = self._fetch(parts)
        self.has_holes = any(np.isnan(each).any() for each in found)
        self.fibres = [
            each.reshape(len(a), len(n), -1) for each, a, n in zip(found, self.lefts, self.levels)
        ]

    def _interpolant(self, k: int) -> Floats:
        """Core k times the inverse at its right bond, by way of an orthonormal basis."""
        basis = np.linalg.qr(self.fibres[k].reshape(-1, self.fibres[k].shape[2]))[0]
        return np.linalg.lstsq(basis[self.pivots[k]].T, basis.T, None)[0].T

    def cores(self) -> Cores:
        first = [
            self._interpolant(k).reshape(each.shape) for k, each in enumerate(self.fibres[:-1])
        ]
        return [*first, self.fibres[-1]]

    def _bond(self, k: int) -> _Bond:
        rows = _joined(self.lefts[k], self.levels[k])
        columns = _joined(self.levels[k + 1], self.rights[k + 2])
        return _Bond(
            rows, columns, self._interpolant(k), self.fibres[k + 1].reshape(-1, len(columns))
        )

    def _probes(self, k: int, bond: _Bond) -> tuple[Ints, Ints]:
        """Away from the pivots' rows and columns, where there is no error to find."""
        known = set(map(bytes, self.rights[k + 1]))
        columns = [at for at, each in enumerate(bond.columns) if bytes(each) not in known]
        rows = np.setdiff1d(np.arange(len(bond.rows)), self.pivots[k])
        count = max(_FEWEST_PROBES, (len(rows) + len(columns)) // 16) * bool(len(rows) and columns)
        return self._pick(rows, bond.left, count), self._pick(
            np.array(columns, int), bond.right.T, count
        )

    def _pick(self, rows: Ints, factor: Floats, count: int) -> Ints:
        """Errors gather in a few rows unlike all others, which an even draw would miss."""
        if not count:
            return rows[:0]
        leverage = np.sum(np.linalg.qr(factor)[0][rows] ** 2, axis=1) + 1e-300
        return self.rng.choice(rows, count, p=(leverage / leverage.sum() + 1 / len(rows)) / 2)

    def grow(self) -> bool:
        """Return False if no pivot could be added."""
        bonds = [self._bond(k) for k in range(len(self.levels) - 1)]
        probes = [self._probes(*each) for each in enumerate(bonds)]
        parts = [np.hstack([b.rows[i], b.columns[j]]) for b, (i, j) in zip(bonds, probes)]
        if not bonds or not self.is_affordable(np.vstack(parts)):
            return False
        errors = [
            np.nan_to_num(np.abs(values - np.sum(b.left[i] * b.right[:, j].T, axis=1)))
            for values, b, (i, j) in zip(self._fetch(parts), bonds, probes)
        ]
        sizes = np.array([each.max(initial=0) for each in errors])
        floor = max(_WORTH_A_PIVOT * sizes.max(), _ROUND_OFF * np.abs(self.fibres[0]).max())
        chosen = {
            k: int(probes[k][1][errors[k].argmax()])
            for k in np.argsort(-sizes).tolist()
            if sizes[k] > floor
        }
        while chosen and not self._add(bonds, chosen):
            chosen.popitem()
        return bool(chosen)

    def _add(self, bonds: list[_Bond], columns: dict[int, int]) -> bool:
        """In each of these columns, the pivot is the row that is most wrong."""
        lefts, rights = list(self.lefts), list(self.rights)
        for k, column in columns.items():
            # Any new row costs the same, so one stands in until the right one is known.
            spare = np.setdiff1d(np.arange(len(bonds[k].rows)), self.pivots[k])[-1]
            lefts[k + 1] = np.vstack([lefts[k + 1], bonds[k].rows[spare]])
            rights[k + 1] = np.vstack([rights[k + 1], bonds[k].columns[column]])
        if not self.is_affordable(np.vstack(self._fibre_indices(lefts, rights))):
            return False
        found = self._fetch(
            [_joined(bonds[k].rows, bonds[k].columns[[j]]) for k, j in columns.items()]
        )
        pivots = [list(each) for each in self.pivots]
        for (k, column), values in zip(columns.items(), found):
            errors = np.nan_to_num(np.abs(values - bonds[k].left @ bonds[k].right[:, column]))
            errors[pivots[k]] = -1
            pivots[k].append(int(errors.argmax()))
            lefts[k + 1][-1] = bonds[k].rows[pivots[k][-1]]
        parts = self._fibre_indices(lefts, rights)
        if not self.is_affordable(np.vstack(parts)):
            return False
        self.lefts, self.rights, self.pivots = lefts, rights, pivots
        self._load(parts)
        return True
