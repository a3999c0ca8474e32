"""Reordering the modes of a train, by exchanging neighbours. Norms are as in `algebra`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats, Ints
from sktt._utils.warnings import warn

_FURTHEST_MOVE, _MOST_PASSES = 10, 2
_HIGHEST_RANK = 64
_WORTH_CHANGING = 0.85


@dataclass(frozen=True)
class Arrangement:
    """Core k is that of mode ``order[k]``, and all cores are right-orthogonal but the first."""

    order: list[int]
    cores: Cores
    spectra: list[Floats]

    @classmethod
    def of(cls, cores: Cores, order: list[int]) -> Arrangement:
        mirrored, spectra = algebra.truncate(algebra.mirror(cores))
        return cls(order, algebra.mirror(mirrored), spectra[::-1])

    def exchanged(self, k: int, floor: float) -> Arrangement:
        """Exchange modes k and k + 1, and drop the singular values between them below `floor`."""
        (left, m, bond), (_, n, right) = self.cores[k].shape, self.cores[k + 1].shape
        pair = algebra.absorb(self.cores[k].reshape(-1, bond), self.cores[k + 1])
        pair = pair.reshape(left, m, n, right).swapaxes(1, 2).copy()
        weighted = pair * self.spectra[k - 1][:, None, None, None] if k else pair
        _, values, vt = algebra.svd(weighted.reshape(left * n, m * right) / (n * m) ** 0.5)
        rank = min(max(int(np.count_nonzero(values > floor)), 1), _HIGHEST_RANK)
        first = pair.reshape(left * n, -1) @ vt[:rank].T / m**0.5
        order, cores, spectra = list(self.order), list(self.cores), list(self.spectra)
        order[k], order[k + 1], spectra[k] = order[k + 1], order[k], values[:rank]
        cores[k : k + 2] = first.reshape(left, n, rank), vt[:rank].reshape(rank, m, -1) * m**0.5
        return Arrangement(order, cores, spectra)

    def moves(self, mode: int, floor: float) -> Iterator[Arrangement]:
        start = self.order.index(mode)
        for bonds in range(start)[::-1], range(start, len(self.order) - 1):
            moved = self
            for k in bonds[:_FURTHEST_MOVE]:
                moved = moved.exchanged(k, floor)
                yield moved

    def reversals(self, mode: int, floor: float) -> Iterator[Arrangement]:
        """Of the runs of modes that start at this one."""
        start, moved = self.order.index(mode), self
        for end in range(start + 1, min(len(self.order), start + _FURTHEST_MOVE)):
            for k in range(start, end)[::-1]:
                moved = moved.exchanged(k, floor)
            yield moved

    def complexity(self, error: float) -> float:
        """Roughly the digits that the bonds must carry, beyond those of a product."""
        beyond = np.concatenate([[], *(values[1:] for values in self.spectra)])
        return float(np.log1p((beyond / error) ** 2).sum())


def simplest_order(cores: Cores, error: float, thorough: bool = False) -> tuple[list[int], Cores]:
    """Move one mode at a time to where the ranks are least, for a train known up to `error`.

    A `thorough` search also reverses runs of modes, and takes any gain.
    """
    best = first = Arrangement.of(cores, list(range(len(cores))))
    for _ in range(_MOST_PASSES + thorough):
        before = best
        for mode in first.order:
            moves = chain(
                best.moves(mode, error / 10), best.reversals(mode, error / 10) if thorough else ()
            )
            rival = min(moves, key=lambda each: each.complexity(error), default=best)
            if rival.complexity(error) < best.complexity(error) - 1:
                best = rival
        if best is before:
            break
    if not thorough and best.complexity(error) > _WORTH_CHANGING * first.complexity(error):
        return first.order, cores
    return best.order, best.cores


def in_natural_order(cores: Cores, order: Ints) -> Cores:
    """Sort a train whose core k is that of mode ``order[k]``."""
    if (np.diff(order) > 0).all():
        return cores
    present = Arrangement.of(cores, order.tolist())
    floor = 1e-13 * present.spectra[0][0]
    is_cut = False
    for mode in range(len(cores)):
        for k in range(mode, present.order.index(mode))[::-1]:
            present = present.exchanged(k, floor)
            is_cut |= len(present.spectra[k]) == _HIGHEST_RANK
    if is_cut:
        warn(
            f"In the order of X's columns the train needs ranks above {_HIGHEST_RANK}, so "
            "tensor_train_ only approximates the model. Ask the model itself, or fit on the "
            "columns in the order of order_."
        )
    return present.cores
