"""The samples that one process holds, which are called a *shard*, and all that is asked of them.

An `InputShard` has the samples as the user gave them, and a `SolverShard` has them ready for the
solvers. Their methods are sent to the shards through a `Store`, and return small results that can
be combined across shards.

Each sample of a `SolverShard` has a *key*: a 64-bit hash of its index. Keys are as good as
uniformly random, but depend neither on the order of the rows nor on the shard that a row is in. So
a range of keys is a reproducible random subset of the samples, which is how samples are held out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktt._input.indices import read_indices
from sktt._input.outliers import rows_to_screen
from sktt._input.targets import check_targets, check_weights
from sktt._kernels.evaluation import evaluate
from sktt._kernels.indices import hash_rows, take, tally_levels
from sktt._kernels.normal_matrix import normal_matrix
from sktt._kernels.threads import thread_count
from sktt._utils.state import from_plain
from sktt._utils.typing import Cores, Flags, Floats, Ints

Keys = NDArray[np.uint64]

#: The number of possible keys. A key divided by this is uniform between 0 and 1.
N_KEYS = 2.0**64
_LARGEST_KEY = np.iinfo(np.uint64).max
# A float just below `N_KEYS`, so that a product with it can still be converted to a key. Floats
# are 2048 apart there, so subtracting 1 would change nothing.
_LARGEST_KEY_AS_FLOAT = N_KEYS - 4096

#: So many of the smallest keys stand for all when the distinct samples are counted. The count is
#: exact up to here. Beyond, its relative error is about one over the square root of this.
SKETCH_SIZE = 4096

# Unweighted samples keep their repeats up to this share. Merging repeats brings weights, and with
# them a fifth more memory.
_MAX_UNMERGED_SHARE = 1e-3


def is_reordering(order: Ints) -> bool:
    """Return whether a mode order differs from 0, 1, 2, ..."""
    return bool((np.diff(order) < 0).any())


def _sum_of_squares(errors: Floats, weights: Floats | None = None) -> float:
    weighted_errors = errors if weights is None else errors * weights
    return float(errors @ weighted_errors)


class SampleExtent(NamedTuple):
    """How far some samples reach. Values and weights count only where the weight is positive."""

    #: The largest index in each mode, of shape (d,).
    largest_indices: Ints
    #: The largest absolute value.
    largest_value: float
    largest_weight: float

    @classmethod
    def combine(cls, extents: list[SampleExtent]) -> SampleExtent:
        """Return the extent of several shards together."""
        return cls(
            np.max([extent.largest_indices for extent in extents], axis=0),
            np.max([extent.largest_value for extent in extents]),
            np.max([extent.largest_weight for extent in extents]),
        )


class _Shard:
    """What both kinds of shard need in order to be kept by Dask."""

    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        """Return the bytes in the arrays, by which Dask decides whether to move a shard."""
        return sum(getattr(field, "nbytes", 0) for field in vars(self).values())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle a shard. `from_plain` copies any array that has arrived unaligned in memory."""
        vars(self).update(from_plain(state))


@dataclass(frozen=True)
class InputShard(_Shard):
    """Samples that have been checked, in the user's order and units."""

    #: A C-contiguous int32 array of shape (n_samples, d).
    indices: Ints
    #: Of shape (n_samples,).
    values: Floats
    #: Of shape (n_samples,), or None if all samples count alike. Some may be zero.
    weights: Floats | None
    #: The largest index in each mode, of shape (d,).
    largest_indices: Ints
    column_names: list[Any] | None = None

    @classmethod
    def read(
        cls, X: Any, y: Any, sample_weight: Any, n_threads: int | None, first_row: int | None = None
    ) -> InputShard:
        """Check the user's samples of one output, and return them as a shard.

        If they are one block of a Dask array, `first_row` is the number that error messages give
        its first row. Such a block may be empty, or have only weights of zero.
        """
        is_block = first_row is not None
        if first_row is None:
            first_row = 0
        indices, largest, names = read_indices(X, thread_count(n_threads), allow_empty=is_block)
        values = check_targets(y, len(indices), first_row)
        weights = check_weights(sample_weight, len(indices), first_row, allow_all_zero=is_block)
        return cls(indices, values, weights, largest, names)

    def take(self, rows: Flags | Ints) -> InputShard:
        """Return the samples in these rows. `largest_indices` stays that of the whole shard."""
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, indices=self.indices[rows], values=self.values[rows], weights=weights)

    def _without_zero_weights(self) -> InputShard:
        """Return the samples that count. The others still enlarge the shape: see `take`."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(self.weights > 0)

    def values_to_screen(self) -> tuple[Floats, Ints, int]:
        """Return the values that show any outliers, their rows, and the number of all rows.

        These values are the extremes and an even sample of the rest, among those with a weight.
        """
        rows = np.arange(len(self)) if self.weights is None else np.flatnonzero(self.weights)
        rows = rows[rows_to_screen(self._without_zero_weights().values)]
        return self.values[rows], rows, len(self)

    def extent(self) -> SampleExtent:
        samples = self._without_zero_weights()
        if len(samples) == 0:
            return SampleExtent(self.largest_indices, largest_value=0.0, largest_weight=0.0)
        largest_weight = 1.0 if samples.weights is None else samples.weights.max()
        return SampleExtent(self.largest_indices, np.abs(samples.values).max(), largest_weight)

    def level_counts(self, shape: Sequence[int]) -> Ints:
        """Count the samples with a weight at each level, for one mode after the other."""
        counts, _ = tally_levels(self._without_zero_weights().indices, None, shape)
        return counts.astype(np.int64)

    def errors(self, cores: Cores, order: Ints, n_threads: int) -> Floats:
        """Return a train's entries less the values. Core k is that of mode ``order[k]``."""
        indices = self.indices.take(order, axis=1) if is_reordering(order) else self.indices
        # `by_tables` is faster for many samples, but makes the round-off depend on their number.
        errors = evaluate(cores, indices, thread_count(n_threads), by_tables=True)
        errors -= self.values
        return errors

    def error_summary(self, cores: Cores, order: Ints, unit: float, n_threads: int) -> Floats:
        """Return the sum of the squared errors, that of the squared values, and the largest error.

        All three ignore the weights. The two sums are of multiples of `unit`, against overflow.
        """
        errors = self.errors(cores, order, n_threads)
        largest_error = max(errors.max(initial=0), -errors.min(initial=0))
        squared_errors = _sum_of_squares(errors / unit)
        squared_values = _sum_of_squares(self.values / unit)
        return np.array([squared_errors, squared_values, largest_error])

    def to_solver_shard(
        self,
        seed: int,
        value_unit: float,
        weight_unit: float,
        is_held_out: Flags | None,
        n_threads: int,
    ) -> SolverShard:
        """Sort the samples by their keys and merge repeats, so that their order does not matter.

        Samples of weight zero are dropped, and values and weights are divided by their units.
        `seed` selects the hash. If `is_held_out` is given, with a flag for each sample that is not
        dropped, those samples get the highest keys, so the first fold holds them out if its
        fraction is their share of the samples. `complete_with_held_out` prescribes a fold this way.
        """
        samples = self._without_zero_weights()
        keys = hash_rows(samples.indices, seed)
        if is_held_out is not None:
            keys = _with_held_out_last(keys, is_held_out)
        keys, rows = sort_keys(keys)

        # The kernel `take` is ``array[rows]`` on several threads.
        n_threads = thread_count(n_threads)
        indices = take(samples.indices, rows, n_threads)
        values = take(samples.values, rows, n_threads)
        values /= value_unit
        weights = None
        if samples.weights is not None:
            weights = take(samples.weights, rows, 1) / weight_unit
        return _merge_repeats(SolverShard(indices, values, weights, keys, scatter=None))


def _with_held_out_last(keys: Keys, is_held_out: Flags) -> Keys:
    """Squeeze the held-out samples' keys into the top of the range, and the others' below them.

    Each group gets the share of the range that it has of the samples, so the keys stay uniform.
    """
    share = is_held_out.mean()
    positions = keys / N_KEYS
    positions = np.where(is_held_out, 1 - share * (1 - positions), (1 - share) * positions)
    return (positions * _LARGEST_KEY_AS_FLOAT).astype(np.uint64)


def sort_keys(keys: Keys) -> tuple[Keys, Ints]:
    """Return the sorted keys, and the rows that they come from, as a stable `argsort` gives them.

    Sorting numbers is several times faster than `argsort`. So each key's row is written into its
    lowest bits, and read from there after the sort.
    """
    # A mask of the lowest bits, which are enough to hold any row number.
    row_bits = np.uint64(2 ** len(keys).bit_length() - 1)
    packed = keys & ~row_bits
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= row_bits
    rows = packed.astype(np.int32)
    keys = take(keys, rows, 1)
    # Keys that differ only in the overwritten bits may be out of order, which is rare.
    if (keys[1:] < keys[:-1]).any():
        correction = np.argsort(keys, kind="stable")
        return keys[correction], rows[correction]
    return keys, rows


def _merge_repeats(shard: SolverShard) -> SolverShard:
    """Replace the samples with the same index by one, with their mean value and total weight.

    That changes the loss of any train by the same constant, which is kept as `scatter`.
    """
    # The keys are sorted, so repeats are neighbours. Different indices may share a key by chance.
    keys = shard.keys
    before_repeats = np.flatnonzero(keys[1:] == keys[:-1])
    is_same_index = (shard.indices[before_repeats] == shard.indices[before_repeats + 1]).all(axis=1)
    repeats = before_repeats[is_same_index] + 1
    max_unmerged = _MAX_UNMERGED_SHARE * len(shard) if shard.weights is None else 0
    if len(repeats) <= max_unmerged:
        return shard

    is_first = np.ones(len(shard), bool)
    is_first[repeats] = False
    group = np.cumsum(is_first) - 1
    # A weight may have underflowed when it was divided by its unit, and no total may be zero.
    weights = np.ones(len(shard)) if shard.weights is None else np.maximum(shard.weights, 1e-300)
    total_weights = _sums_by_group(group, weights)
    means = _sums_by_group(group, weights * shard.values) / total_weights
    scatter = _sums_by_group(group, weights * (shard.values - means[group]) ** 2)
    return SolverShard(shard.indices[is_first], means, total_weights, keys[is_first], scatter)


def _sums_by_group(group: Ints, terms: Floats) -> Floats:
    return np.asarray(np.bincount(group, terms), float)


def without_repeats(sorted_keys: Keys) -> Keys:
    """Return each of some sorted keys once. This is much faster than `np.unique`."""
    return np.delete(sorted_keys, np.flatnonzero(sorted_keys[1:] == sorted_keys[:-1]))


def _first_distinct(sorted_keys: Keys, count: int) -> Keys:
    """Return the first `count` distinct keys, or all if there are fewer.

    A shard may have unmerged repeats, and its list must not come out shorter because of them: a
    short list is taken to hold all of its samples.
    """
    n_read = count
    while True:
        distinct = without_repeats(sorted_keys[:n_read])
        if len(distinct) >= count or n_read >= len(sorted_keys):
            return distinct[:count]
        n_read *= 2


class ShardTotals(NamedTuple):
    """What a `Problem` needs to know of each of its shards."""

    weight: float
    scatter: float
    #: The smallest ``SKETCH_SIZE + 1`` distinct keys, or all if there are fewer.
    smallest_keys: Keys


@dataclass(frozen=True)
class SolverShard(_Shard):
    """Samples in the order of their keys, with distinct indices but for rare repeats."""

    #: A C-contiguous int32 array of shape (n_samples, d).
    indices: Ints
    #: Of shape (n_samples,), like the three arrays below.
    values: Floats
    #: None if all samples count alike.
    weights: Floats | None
    keys: Keys
    #: For each sample, the weighted sum of squares about their mean of the repeats that it stands
    #: for. No train can remove this part of the loss. It is None if no repeats were merged.
    scatter: Floats | None

    def totals(self) -> ShardTotals:
        weight = len(self) if self.weights is None else self.weights.sum()
        scatter = 0.0 if self.scatter is None else self.scatter.sum()
        smallest_keys = _first_distinct(self.keys, SKETCH_SIZE + 1)
        return ShardTotals(float(weight), float(scatter), smallest_keys)

    def level_weights_and_keys(self, shape: Sequence[int]) -> tuple[Floats, Keys]:
        """Return the total weight and the smallest key of each level, for one mode after the other.

        A level without samples in this shard gets the largest possible key, so that it does not
        affect the minimum over the shards. `Problem` never holds out the sample with that minimum.
        """
        weights, first_rows = tally_levels(self.indices, self.weights, shape)
        # The first row of such a level is -1, which picks the key that is appended here.
        return weights, np.append(self.keys, np.uint64(_LARGEST_KEY))[first_rows]

    def weighted_sum(self) -> float:
        """Return the sum of the values times their weights."""
        return float(self.values.sum() if self.weights is None else self.values @ self.weights)

    def loss(self, cores: Cores, n_threads: int) -> float:
        """Return the weighted sum of a train's squared errors, without the `scatter`."""
        errors = evaluate(cores, self.indices, thread_count(n_threads), by_tables=True)
        errors -= self.values
        return _sum_of_squares(errors, self.weights)

    def loss_of_constant(self, constant: float) -> float:
        """Return the `loss` of the tensor whose entries all equal `constant`."""
        return _sum_of_squares(self.values - constant, self.weights)

    def normal_matrix(self, cores: Cores, n_threads: int) -> Floats:
        """Return this shard's term of `Problem.normal_matrix`."""
        return normal_matrix(cores, self.indices, self.weights, n_threads)

    def renumbered(self, new_numbers: dict[int, Ints]) -> SolverShard:
        """Return the shard with level i of each mode k in the dict as ``new_numbers[k][i]``."""
        indices = self.indices.copy()
        for mode, number_of_level in new_numbers.items():
            indices[:, mode] = number_of_level[indices[:, mode]]
        return replace(self, indices=indices)

    def in_order(self, order: list[int]) -> SolverShard:
        """Return the shard with mode ``order[k]`` at position k. The keys stay as they are."""
        return replace(self, indices=self.indices.take(order, axis=1))

    def scaled(self, factor: float, offset: float) -> SolverShard:
        """Return the shard with the values ``(values - offset) * factor``."""
        scatter = None if self.scatter is None else self.scatter * factor**2
        return replace(self, values=(self.values - offset) * factor, scatter=scatter)

    def inside_range(self, low: float, high: float, excluded_keys: Keys) -> SolverShard:
        """Return the samples whose keys lie in a range, except for those with `excluded_keys`.

        The range is from `low` to `high`, which are shares of all possible keys, between 0 and 1.
        It includes `high` and not `low`, so adjacent ranges have no sample in common. `Problem`
        excludes the smallest key of each level, so that every level keeps a sample outside.
        """
        return self._where(self._is_in_range(low, high, excluded_keys))

    def outside_range(self, low: float, high: float, excluded_keys: Keys) -> SolverShard:
        """Return all the samples that `inside_range` does not."""
        return self._where(~self._is_in_range(low, high, excluded_keys))

    def _is_in_range(self, low: float, high: float, excluded_keys: Keys) -> Flags:
        """Flag the samples of `inside_range`. As the keys are sorted, they are found by search."""
        is_in_range = np.zeros(len(self), bool)
        is_in_range[self._n_keys_up_to(low) : self._n_keys_up_to(high)] = True
        # An excluded key may belong to another shard, so look at what the search has found. It
        # finds only the first row with a key, so any unmerged repeats of that row stay in range.
        rows = np.searchsorted(self.keys, excluded_keys)
        is_row = rows < len(self)
        rows = rows[is_row]
        is_excluded = self.keys[rows] == excluded_keys[is_row]
        is_in_range[rows[is_excluded]] = False
        return is_in_range

    def _n_keys_up_to(self, share: float) -> int:
        """Count the samples whose keys are within the lowest `share` of all possible keys."""
        bound = min(max(int(share * N_KEYS), 0), _LARGEST_KEY)
        return int(np.searchsorted(self.keys, np.uint64(bound), side="right"))

    def _where(self, is_chosen: Flags) -> SolverShard:
        rows = np.flatnonzero(is_chosen).astype(np.int32)
        # The kernel `take` leaves a field that is None as it is.
        return SolverShard(**{name: take(field, rows, 1) for name, field in vars(self).items()})
