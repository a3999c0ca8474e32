"""Greedy cross interpolation (Savostyanov 2014), which builds a train from few entries of a tensor.

A *prefix* is an index of the first k modes, and a *suffix* one of the modes from k on. For each k
there is a list I_k of prefixes and an equally long list J_k of suffixes. A(I_k, :, J_{k+1}) are the
*fibres* of mode k: the entries of the tensor A at all levels of that mode, between each of these
prefixes and suffixes. The train

    A(I_0, :, J_1) inv(A(I_1, J_1)) A(I_1, :, J_2) inv(A(I_2, J_2)) ...

equals A on all fibres. For d modes of size n and the rank r, they have about d n r**2 entries.

Bond k joins the cores k and k + 1. Its *matrix* holds the entries A(I_k, :, :, J_{k+2}), with a row
for each prefix and level of mode k, and a column for each level of mode k + 1 and suffix. A *pivot*
is one entry of that matrix: its row joins I_{k+1} and its column J_{k+1}, which raises the rank of
the bond by one. Each round adds a pivot to some bonds, where the train is most wrong. The lists
only grow, so no fibre that has been paid for is ever given up.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sktt._utils.typing import Cores, Floats, Ints

# To find where the train is wrong, a round probes each bond's matrix at random entries. There is
# one probe for this many of its rows and columns. A pivot costs a whole row and column, so the
# probes add only a small share to that cost.
_ROWS_AND_COLUMNS_PER_PROBE = 16
# A small matrix still gets this many probes, since fewer would too easily miss its errors.
_MIN_PROBES = 8
# A bond gets a pivot only if its error is above this share of the worst bond's. Runs are then spent
# on the bonds that limit the accuracy, while one round can still serve several of them.
_MIN_SHARE_OF_WORST_ERROR = 0.1
# An error below this share of the entries' size is round-off. A pivot there would add nothing, and
# make the matrix A(I_k, J_k) singular.
_ROUND_OFF = 2e-14
# This is added to the leverages of rows, so that their sum can be divided by even if all are zero.
_TINY_LEVERAGE = 1e-300


class EntrySource(Protocol):
    """A tensor whose entries are costly. Indices come as arrays of shape (n_entries, n_modes)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each mode."""

    def entries(self, indices: Ints) -> Floats:
        """Return the entries, with NaN where there is no value. Asking again for one is free."""

    def is_affordable(self, indices: Ints) -> bool:
        """Return whether the budget covers these entries. Repeats and earlier requests are free.

        Even after True, `entries` may raise `BudgetSpent`, if unrelated runs in a log have used up
        the budget. The cross lets that pass to its caller.
        """


@dataclass(frozen=True)
class _BondMatrix:
    """The rows and columns of one bond's matrix, and the train's approximation of its entries."""

    #: The prefix that each row stands for, of shape (n_rows, k + 1) for bond k.
    prefixes: Ints
    #: The suffix that each column stands for, of shape (n_columns, n_modes - k - 1).
    suffixes: Ints
    #: Of shape (n_rows, rank). The train's values are ``left_factor @ right_factor``.
    left_factor: Floats
    #: Of shape (rank, n_columns).
    right_factor: Floats

    def indices_at(self, rows: Ints, columns: Ints) -> Ints:
        """Return the tensor's index for each entry ``(rows[i], columns[i])``."""
        return np.hstack([self.prefixes[rows], self.suffixes[columns]])

    def train_at(self, rows: Ints, columns: Ints) -> Floats:
        """Return the train's value for each entry ``(rows[i], columns[i])``."""
        return np.sum(self.left_factor[rows] * self.right_factor[:, columns].T, axis=1)

    def indices_of_column(self, column: int) -> Ints:
        return _all_pairs(self.prefixes, self.suffixes[[column]])

    def train_in_column(self, column: int) -> Floats:
        return self.left_factor @ self.right_factor[:, column]


class _Probes(NamedTuple):
    """Some entries of a bond's matrix. Both arrays have the shape (n_probes,)."""

    rows: Ints
    columns: Ints


class CrossInterpolation:
    """A train that interpolates a tensor, and grows by pivots from rank 1 at the index `start`.

    Call `begin` once, and then `grow` for each round. Neither exceeds the source's budget.
    """

    def __init__(self, source: EntrySource, start: Ints, rng: np.random.Generator) -> None:
        self._source = source
        self._rng = rng
        n_modes = len(source.shape)
        #: For each mode, its levels as indices of that one mode, in an array of shape (size, 1).
        self._levels = [np.arange(size)[:, None] for size in source.shape]
        #: I_0 to I_d. Item k has the shape (rank, k), so I_0 holds one empty prefix.
        self._prefixes = [start[None, :k] for k in range(n_modes + 1)]
        #: J_0 to J_d. Item k has the shape (rank, n_modes - k), so J_d holds one empty suffix.
        self._suffixes = [start[None, k:] for k in range(n_modes + 1)]
        #: For each bond, the rows of its matrix that hold its pivots. These positions stay
        #: valid, since the prefix varies slowest and so a new one only adds rows at the end.
        self._pivot_rows = [[int(level)] for level in start[:-1]]
        #: The fibres of each mode, in the shape of a core: (left rank, size, right rank).
        self._fibres: Cores = []
        #: Whether an entry of the fibres has no value. There is then no train, and no way on.
        self.has_missing_entries = False

    def begin(self) -> bool:
        """Fetch the fibres through the first index. Return False if even these cost too much."""
        fibre_indices = self._fibre_indices(self._prefixes, self._suffixes)
        if not self._is_affordable(fibre_indices):
            return False
        self._load_fibres(fibre_indices)
        return True

    def cores(self) -> Cores:
        """Return the train, with each inverse multiplied into the core on its left."""
        *leading_fibres, last_fibres = self._fibres
        cores = [
            self._interpolation_matrix(k).reshape(fibres.shape)
            for k, fibres in enumerate(leading_fibres)
        ]
        return [*cores, last_fibres]

    def grow(self) -> bool:
        """Add a pivot to each bond that is worth one. Return False if none could be added."""
        bonds = [self._bond_matrix(k) for k in range(len(self._pivot_rows))]
        if not bonds:
            return False

        # 1. Measure the train's error at a few random entries of each bond's matrix.
        probes = [self._draw_probes(k, bond) for k, bond in enumerate(bonds)]
        probe_indices = [bond.indices_at(*probe) for bond, probe in zip(bonds, probes)]
        if not self._is_affordable(probe_indices):
            return False
        errors = [
            _absolute_errors(entries, bond.train_at(*probe))
            for entries, bond, probe in zip(self._fetch(probe_indices), bonds, probes)
        ]

        # 2. The worst probe of a bond gives the column of its pivot.
        column_of_bond = self._choose_columns(probes, errors)

        # 3. Add the pivots. While that costs too much, leave out the bond with the least error.
        while column_of_bond:
            if self._add_pivots(bonds, column_of_bond):
                return True
            column_of_bond.popitem()
        return False

    def _fibre_indices(self, prefixes: list[Ints], suffixes: list[Ints]) -> list[Ints]:
        """Return for each mode k the indices of A(I_k, :, J_{k+1}), in the order of a core."""
        return [
            _all_pairs(_all_pairs(prefixes[k], levels), suffixes[k + 1])
            for k, levels in enumerate(self._levels)
        ]

    def _is_affordable(self, index_groups: list[Ints]) -> bool:
        return self._source.is_affordable(np.vstack(index_groups))

    def _fetch(self, index_groups: list[Ints]) -> list[Floats]:
        """Return the entries for each group of indices. One request lets them run in parallel."""
        entries = self._source.entries(np.vstack(index_groups))
        group_ends = np.cumsum([len(group) for group in index_groups])
        return np.split(entries, group_ends[:-1])

    def _load_fibres(self, fibre_indices: list[Ints]) -> None:
        """Fetch the fibres of the present prefixes and suffixes, whose indices are given."""
        entries_by_mode = self._fetch(fibre_indices)
        self.has_missing_entries = any(np.isnan(entries).any() for entries in entries_by_mode)
        self._fibres = [
            entries.reshape(len(self._prefixes[k]), len(self._levels[k]), -1)
            for k, entries in enumerate(entries_by_mode)
        ]

    def _interpolation_matrix(self, k: int) -> Floats:
        """Return A(I_k, :, J_{k+1}) inv(A(I_{k+1}, J_{k+1})), of shape (left rank * size, rank).

        With the fibres as a matrix F, this is F inv(F[pivot rows]). The matrix to invert grows
        ill-conditioned as the train converges. Any basis Q of the columns of F gives the same
        product, as Q inv(Q[pivot rows]), and an orthonormal one gives it stably. Unlike `solve`,
        `lstsq` also answers if Q[pivot rows] is singular, as it can be if the first pivot is 0.
        """
        fibres = self._fibres[k]
        basis, _ = np.linalg.qr(fibres.reshape(-1, fibres.shape[2]))
        basis_at_pivots = basis[self._pivot_rows[k]]
        transposed = np.linalg.lstsq(basis_at_pivots.T, basis.T, rcond=None)[0]
        return transposed.T

    def _bond_matrix(self, k: int) -> _BondMatrix:
        suffixes = _all_pairs(self._levels[k + 1], self._suffixes[k + 2])
        return _BondMatrix(
            prefixes=_all_pairs(self._prefixes[k], self._levels[k]),
            suffixes=suffixes,
            left_factor=self._interpolation_matrix(k),
            right_factor=self._fibres[k + 1].reshape(-1, len(suffixes)),
        )

    def _rows_without_pivot(self, k: int, bond: _BondMatrix) -> Ints:
        return np.setdiff1d(np.arange(len(bond.prefixes)), self._pivot_rows[k])

    def _columns_without_pivot(self, k: int, bond: _BondMatrix) -> Ints:
        """Find these by their suffixes, since a column's position changes as J_{k+2} grows."""
        pivot_suffixes = {suffix.tobytes() for suffix in self._suffixes[k + 1]}
        return np.flatnonzero([suffix.tobytes() not in pivot_suffixes for suffix in bond.suffixes])

    def _draw_probes(self, k: int, bond: _BondMatrix) -> _Probes:
        """Draw entries of bond k, but none in a pivot's row or column: the train is exact there."""
        rows = self._rows_without_pivot(k, bond)
        columns = self._columns_without_pivot(k, bond)
        if not len(rows) or not len(columns):  # The bond has its full rank.
            return _Probes(rows[:0], columns[:0])
        count = max(_MIN_PROBES, (len(rows) + len(columns)) // _ROWS_AND_COLUMNS_PER_PROBE)
        probe_rows = self._draw_by_leverage(rows, bond.left_factor, count)
        probe_columns = self._draw_by_leverage(columns, bond.right_factor.T, count)
        return _Probes(probe_rows, probe_columns)

    def _draw_by_leverage(self, rows: Ints, factor: Floats, count: int) -> Ints:
        """Draw `count` of these `rows` of `factor`, half evenly and half by their leverage.

        A row's leverage is its squared norm in an orthonormal basis of the columns, and is high if
        it is unlike all others. Errors gather in a few such rows, which an even draw would miss.
        """
        basis, _ = np.linalg.qr(factor)
        leverages = np.sum(basis[rows] ** 2, axis=1) + _TINY_LEVERAGE
        probabilities = (leverages / leverages.sum() + 1 / len(rows)) / 2
        return self._rng.choice(rows, count, p=probabilities)

    def _choose_columns(self, probes: list[_Probes], errors: list[Floats]) -> dict[int, int]:
        """Map each bond that is worth a pivot to its worst probe's column, the worst bond first."""
        worst_errors = np.array([bond_errors.max(initial=0) for bond_errors in errors])
        # The first mode's fibres stand for the size of all entries. They include that at `start`.
        round_off = _ROUND_OFF * np.abs(self._fibres[0]).max()
        threshold = max(_MIN_SHARE_OF_WORST_ERROR * worst_errors.max(), round_off)
        column_of_bond = {}
        for k in np.argsort(-worst_errors).tolist():
            if worst_errors[k] > threshold:
                column_of_bond[k] = int(probes[k].columns[errors[k].argmax()])
        return column_of_bond

    def _add_pivots(self, bonds: list[_BondMatrix], column_of_bond: dict[int, int]) -> bool:
        """Add a pivot in each of these columns, in the row where the train is most wrong.

        If the new fibres cost too much, return False and leave the train as it is.
        """
        # 1. Check the price before anything is run. Any new row of a bond costs about the same, so
        # one stands in until the right one is known.
        prefixes = list(self._prefixes)
        suffixes = list(self._suffixes)
        for k, column in column_of_bond.items():
            stand_in_row = self._rows_without_pivot(k, bonds[k])[-1]
            prefixes[k + 1] = np.vstack([prefixes[k + 1], bonds[k].prefixes[stand_in_row]])
            suffixes[k + 1] = np.vstack([suffixes[k + 1], bonds[k].suffixes[column]])
        if not self._is_affordable(self._fibre_indices(prefixes, suffixes)):
            return False

        # 2. Fetch the whole columns, which will be fibres anyway, and find their worst rows.
        column_indices = [
            bonds[k].indices_of_column(column) for k, column in column_of_bond.items()
        ]
        pivot_rows = [list(rows) for rows in self._pivot_rows]
        for (k, column), entries in zip(column_of_bond.items(), self._fetch(column_indices)):
            errors = _absolute_errors(entries, bonds[k].train_in_column(column))
            errors[pivot_rows[k]] = -1  # A row cannot hold two pivots.
            worst_row = int(errors.argmax())
            pivot_rows[k].append(worst_row)
            prefixes[k + 1][-1] = bonds[k].prefixes[worst_row]

        # 3. Fetch the other new fibres. Their price is checked again, since more of a stand-in's
        # entries than of the true row's may have been known already.
        fibre_indices = self._fibre_indices(prefixes, suffixes)
        if not self._is_affordable(fibre_indices):
            return False
        self._prefixes = prefixes
        self._suffixes = suffixes
        self._pivot_rows = pivot_rows
        self._load_fibres(fibre_indices)
        return True


def _all_pairs(left: Ints, right: Ints) -> Ints:
    """Return each row of `left` joined to each row of `right`, with the left varying slowest."""
    return np.hstack([np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))])


def _absolute_errors(entries: Floats, approximations: Floats) -> Floats:
    """Return the size of each error, and 0 for a missing entry, which would make a poor pivot."""
    return np.nan_to_num(np.abs(entries - approximations))
