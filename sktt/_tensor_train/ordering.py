"""Change the order in which a train chains its modes.

The ranks that a tensor needs depend on that order: if two modes interact, every bond between them
has to carry the interaction. `simplest_order` searches for an order with low ranks, and
`in_natural_order` sorts a train back into the order of the user's columns.

Both are made of one step, the exchange of two neighbouring modes. It multiplies their cores
together, swaps the two axes, and splits the result again by a truncated singular value
decomposition. Norms and singular values are those of `algebra`, on the scale of single entries.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats, Ints
from sktt._utils.warnings import warn

# The limits and thresholds below are heuristic choices, and do not follow from an error bound.

# A mode is moved by at most this many places at once, and a reversed run has at most this many
# modes. So the number of exchanges in a pass of the search is linear in the number of modes.
_MAX_DISTANCE = 10
# The limit on the passes over all modes. More passes would cost as much each, and gain ever less.
_MAX_PASSES = 2
# The same limit for a thorough search.
_MAX_THOROUGH_PASSES = 3
# An exchange leaves at most this rank. In a bad order the ranks can grow exponentially, and the
# cost of an exchange with their cube.
_MAX_RANK = 64
# While searching, an exchange keeps the singular values down to the train's error divided by this.
# The margin keeps the losses of many exchanges in a row small beside that error.
_CUTOFF_MARGIN = 10
# A move is made only if it lowers the complexity by more than this. Smaller gains may be chance.
# For comparison, a singular value as large as the error contributes log(2), or about 0.7.
_MIN_GAIN_PER_MOVE = 1
# A search that is not thorough keeps the old order unless it lowers the complexity to this fraction
# or less. A fit that changes its order has to settle again, which a small gain does not repay.
_MAX_COMPLEXITY_RATIO = 0.85
# While sorting, singular values below this fraction of the largest are round-off, and are dropped.
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class PermutedTrain:
    """A train with its modes in some order, in a form in which neighbours are cheap to exchange."""

    #: The core at position k is that of mode ``order[k]``.
    order: list[int]
    #: The cores. All but the first are right-orthogonal, and the bonds are in their singular bases.
    cores: Cores
    #: The singular values of each of the d - 1 bonds, largest first.
    spectra: list[Floats]

    @classmethod
    def from_cores(cls, cores: Cores, order: list[int]) -> PermutedTrain:
        """Bring any train into this form. Its core k is that of mode ``order[k]``."""
        # Truncating leaves the cores left-orthogonal, so it is done on the mirrored train.
        mirrored_cores, mirrored_spectra = algebra.truncate(algebra.mirror(cores))
        return cls(order, algebra.mirror(mirrored_cores), mirrored_spectra[::-1])

    def exchanged(self, k: int, cutoff: float) -> PermutedTrain:
        """Return the train in which the modes at the positions k and k + 1 are exchanged.

        Only the bond between them changes. It keeps the singular values above `cutoff`, but at
        least one and at most `_MAX_RANK`. The other spectra are not computed again, so they and the
        orthogonality of the cores hold only up to what has been dropped.
        """
        left_rank, first_size, old_rank = self.cores[k].shape
        _, second_size, right_rank = self.cores[k + 1].shape

        # 1. Multiply the two cores, and swap the axes of their modes.
        pair = algebra.absorb(self.cores[k].reshape(-1, old_rank), self.cores[k + 1])
        pair = pair.reshape(left_rank, first_size, second_size, right_rank).swapaxes(1, 2).copy()

        # 2. Find the singular values of the new bond. As functions of the indices, the components
        # of the pair's right product are orthonormal. Those of its left product are orthogonal,
        # and their norms are the singular values of bond k - 1, so the pair is weighted by these.
        weighted_pair = pair
        if k > 0:
            weighted_pair = pair * self.spectra[k - 1][:, None, None, None]
        unfolding = weighted_pair.reshape(left_rank * second_size, first_size * right_rank)
        _, singular_values, vt = algebra.svd(unfolding / (second_size * first_size) ** 0.5)
        n_above_cutoff = int(np.count_nonzero(singular_values > cutoff))
        rank = min(max(n_above_cutoff, 1), _MAX_RANK)

        # 3. Split the pair. The right singular vectors are the right core, and the left core is the
        # pair's projection onto them. That avoids dividing by the small singular values of step 2.
        left_core = pair.reshape(left_rank * second_size, -1) @ vt[:rank].T / first_size**0.5
        cores = list(self.cores)
        cores[k] = left_core.reshape(left_rank, second_size, rank)
        cores[k + 1] = vt[:rank].reshape(rank, first_size, right_rank) * first_size**0.5

        order = list(self.order)
        order[k], order[k + 1] = order[k + 1], order[k]
        spectra = list(self.spectra)
        spectra[k] = singular_values[:rank]
        return PermutedTrain(order, cores, spectra)

    def moves(self, mode: int, cutoff: float) -> Iterator[PermutedTrain]:
        """Yield the trains with `mode` moved by 1, 2, ... places: left first, then right."""
        position = self.order.index(mode)
        bonds_to_the_left = range(position - 1, -1, -1)
        bonds_to_the_right = range(position, len(self.order) - 1)
        for bonds in (bonds_to_the_left, bonds_to_the_right):
            train = self
            for bond in bonds[:_MAX_DISTANCE]:
                train = train.exchanged(bond, cutoff)
                yield train

    def reversals(self, mode: int, cutoff: float) -> Iterator[PermutedTrain]:
        """Yield the trains in which the run of 2, 3, ... modes from `mode` on is reversed."""
        start = self.order.index(mode)
        stop = min(len(self.order), start + _MAX_DISTANCE)
        train = self
        for end in range(start + 1, stop):
            # The run before `end` is reversed already, so the mode at `end` only has to pass it.
            for bond in reversed(range(start, end)):
                train = train.exchanged(bond, cutoff)
            yield train

    def complexity(self, error: float) -> float:
        """Return a smooth measure of the ranks that the train needs, to be accurate to `error`.

        Each singular value s counts ``log(1 + (s / error)**2)``, which grows with its digits above
        the error. The largest of each bond is left out, so that a train of rank 1 has complexity 0.
        """
        if not self.spectra:
            return 0.0
        singular_values = np.concatenate([spectrum[1:] for spectrum in self.spectra])
        return float(np.log1p((singular_values / error) ** 2).sum())


def simplest_order(cores: Cores, error: float, thorough: bool = False) -> tuple[list[int], Cores]:
    """Search greedily for an order of the modes in which the train needs lower ranks.

    Each pass takes the modes in turn, and moves each to where the train's complexity is least.

    Parameters
    ----------
    cores : list of d ndarrays
        The train.
    error : float
        The size below which details hardly count, as a root mean square over the entries. It must
        be positive. Callers derive it from the error of the fit that gave the train.
    thorough : bool, default=False
        Whether to reverse runs of modes too, make one more pass, and return the new order however
        small its total gain is. Each move must still gain more than `_MIN_GAIN_PER_MOVE`.
        Completion asks for this, since it judges each order by a fit of its own. The regressor,
        which goes on with the reordered train, does not.

    Returns
    -------
    order : list of d ints
        The mode at position k of the new train was at position ``order[k]`` of the given one.
    cores : list of d ndarrays
        The train in that order. It only approximates the given one, since each exchange truncates.
    """
    modes = list(range(len(cores)))
    original = PermutedTrain.from_cores(cores, modes)
    best = original
    for _ in range(_MAX_THOROUGH_PASSES if thorough else _MAX_PASSES):
        before_pass = best
        for mode in modes:
            best = _with_mode_in_best_place(best, mode, error, try_reversals=thorough)
        if best is before_pass:
            break

    gain_is_small = best.complexity(error) > _MAX_COMPLEXITY_RATIO * original.complexity(error)
    if gain_is_small and not thorough:
        return modes, cores
    return best.order, best.cores


def _with_mode_in_best_place(
    current: PermutedTrain, mode: int, error: float, *, try_reversals: bool
) -> PermutedTrain:
    """Return the least complex train that one move of `mode` reaches, if that gains enough.

    Otherwise return `current` itself.
    """
    cutoff = error / _CUTOFF_MARGIN

    def alternatives() -> Iterator[PermutedTrain]:
        yield from current.moves(mode, cutoff)
        if try_reversals:
            yield from current.reversals(mode, cutoff)

    best = min(alternatives(), key=lambda other: other.complexity(error), default=current)
    if best.complexity(error) < current.complexity(error) - _MIN_GAIN_PER_MOVE:
        return best
    return current


def in_natural_order(cores: Cores, order: Ints) -> Cores:
    """Sort a train whose core k is that of mode ``order[k]``, so that core k is that of mode k.

    The result is the same tensor up to round-off, unless that needs a rank above `_MAX_RANK` on the
    way. The user is warned whenever a bond reaches that rank, even if nothing was cut off. The
    warning is worded for the completion estimators, whose `tensor_train_` is sorted here.
    """
    if (np.diff(order) > 0).all():
        return cores
    train = PermutedTrain.from_cores(cores, order.tolist())
    largest_singular_value = train.spectra[0][0]
    cutoff = _ROUND_OFF * largest_singular_value

    reached_max_rank = False
    for mode in range(len(cores)):
        # The lower modes are in place, so this one moves to the left until it is next to them.
        position = train.order.index(mode)
        for bond in reversed(range(mode, position)):
            train = train.exchanged(bond, cutoff)
            if len(train.spectra[bond]) == _MAX_RANK:
                reached_max_rank = True
    if reached_max_rank:
        warn(
            f"In the order of X's columns the train needs ranks above {_MAX_RANK}, so "
            "tensor_train_ only approximates the model. Ask the model itself, or fit on the "
            "columns in the order of order_."
        )
    return train.cores
