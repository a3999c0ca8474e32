"""The samples that one process holds, and everything that is asked of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.indices import read_indices
from sktt._input.outliers import notable_rows
from sktt._input.targets import check_targets, check_weights
from sktt._kernels.chain import evaluate
from sktt._kernels.normal import normal_matrix
from sktt._kernels.rows import hash_rows, take, tally_levels
from sktt._kernels.threads import thread_count
from sktt._utils.state import from_plain
from sktt._utils.typing import Cores, Flags, Floats, Ints

Keys = NDArray[np.uint64]

#: The smallest keys of a shard stand for all of them when distinct samples are counted.
SKETCH = 4096
# Merging repeats brings weights, and with them a fifth more memory. So rare ones stay as they are.
_RARE_REPEATS = 1e-3
NO_KEY = np.iinfo(np.uint64).max


def _squares(errors: Floats, weights: Floats | None) -> float:
    return float(errors @ (errors if weights is None else errors * weights))


def _sorted(keys: Keys) -> tuple[Keys, Ints]:
    """With the stable order. Sorting numbers is several times faster than sorting positions."""
    low_bits = np.uint64(2 ** len(keys).bit_length() - 1)
    packed = keys & ~low_bits
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= low_bits
    order = packed.astype(np.int32)
    keys = take(keys, order, 1)
    if (keys[1:] < keys[:-1]).any():  # some differ in their low bits alone
        again = np.argsort(keys, kind="stable")
        return keys[again], order[again]
    return keys, order


class _Arrays:
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        """Dask's scheduler goes by this when it decides whether to move data."""
        return sum(getattr(each, "nbytes", 0) for each in vars(self).values())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays that have travelled between workers are aligned again."""
        vars(self).update(from_plain(state))


@dataclass(frozen=True)
class IndexSamples(_Arrays):
    """Validated samples as the user gave them."""

    indices: Ints
    values: Floats
    weights: Floats | None
    largest_indices: Ints
    names: list[Any] | None = None

    @classmethod
    def read(
        cls, X: Any, y: Any, sample_weight: Any, n_threads: int | None, first_row: int | None = None
    ) -> IndexSamples:
        """A block of a larger input has a `first_row`, and may be empty or weightless."""
        is_block = first_row is not None
        indices, largest, names = read_indices(X, thread_count(n_threads), allow_empty=is_block)
        values = check_targets(y, len(indices), first_row or 0)
        weights = check_weights(
            sample_weight, len(indices), first_row or 0, allow_all_zero=is_block
        )
        return cls(indices, values, weights, largest, names)

    def notable(self) -> tuple[Floats, Ints, int]:
        """The values that tell whether there are outliers, their rows, and the number of rows."""
        rows = np.arange(len(self)) if self.weights is None else np.flatnonzero(self.weights)
        rows = rows[notable_rows(self._counted().values)]
        return self.values[rows], rows, len(self)

    def extent(self) -> tuple[Ints, float, float]:
        """The largest index per column, and the largest value and weight that count."""
        rows = self._counted()
        weight = (
            float(len(rows.values) > 0) if rows.weights is None else rows.weights.max(initial=0)
        )
        return self.largest_indices, np.abs(rows.values).max(initial=0.0), weight

    def take(self, rows: Flags | Ints) -> IndexSamples:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, indices=self.indices[rows], values=self.values[rows], weights=weights)

    def _counted(self) -> IndexSamples:
        return self if self.weights is None or self.weights.all() else self.take(self.weights > 0)

    def level_counts(self, shape: Sequence[int]) -> Ints:
        return tally_levels(self._counted().indices, None, shape)[0].astype(np.int64)

    def errors(self, cores: Cores, order: Ints, n_threads: int) -> Floats:
        indices = self.indices.take(order, axis=1) if (np.diff(order) < 0).any() else self.indices
        errors = evaluate(cores, indices, thread_count(n_threads), True)
        errors -= self.values
        return errors

    def squares(self, cores: Cores, order: Ints, unit: float, n_threads: int) -> Floats:
        """The unweighted sums of the squared errors and squared values, and the largest error."""
        errors = self.errors(cores, order, n_threads)
        largest = max(errors.max(initial=0), -errors.min(initial=0))
        return np.array([*(_squares(each / unit, None) for each in (errors, self.values)), largest])

    def to_shard(
        self,
        seed: int,
        value_unit: float,
        weight_unit: float,
        held_out: Flags | None,
        n_threads: int,
    ) -> SampleShard:
        """Order the rows by their hash and merge repeats, so that neither affects the fit.

        Rows that are to be `held_out` get the highest keys, which the first fold takes.
        """
        rows = self._counted()
        keys = hash_rows(rows.indices, seed)
        if held_out is not None:
            share, places = held_out.mean(), keys / 2.0**64
            places = np.where(held_out, 1 - share * (1 - places), (1 - share) * places)
            keys = (places * (2.0**64 - 4096)).astype(np.uint64)
        (keys, order), n_threads = _sorted(keys), thread_count(n_threads)
        indices, values = take(rows.indices, order, n_threads), take(rows.values, order, n_threads)
        values /= value_unit
        weights = None if rows.weights is None else take(rows.weights, order, 1) / weight_unit
        repeats = np.flatnonzero(keys[1:] == keys[:-1])
        repeats = repeats[(indices[repeats] == indices[repeats + 1]).all(axis=1)]
        if len(repeats) <= _RARE_REPEATS * len(keys) * (weights is None):
            return SampleShard(indices, values, weights, keys, None)
        is_first = np.ones(len(keys), bool)
        is_first[repeats + 1] = False
        group = np.cumsum(is_first) - 1
        weights = np.ones(len(keys)) if weights is None else np.maximum(weights, 1e-300)
        totals: Floats = np.asarray(np.bincount(group, weights), float)
        means = np.bincount(group, weights * values) / totals
        scatter = np.asarray(np.bincount(group, weights * (values - means[group]) ** 2), float)
        return SampleShard(indices[is_first], means, totals, keys[is_first], scatter)


@dataclass(frozen=True)
class SampleShard(_Arrays):
    """Distinct samples in the order of their pseudo-random `keys`.

    `scatter` is the loss among the repeats that each sample stands for, which no fit removes.
    """

    indices: Ints
    values: Floats
    weights: Floats | None
    keys: Keys
    scatter: Floats | None

    def totals(self) -> tuple[float, float, Keys]:
        weight = len(self.values) if self.weights is None else self.weights.sum()
        scatter = 0.0 if self.scatter is None else self.scatter.sum()
        return float(weight), float(scatter), self.keys[: SKETCH + 1].copy()

    def levels(self, shape: Sequence[int]) -> tuple[Floats, Keys]:
        """The weight and the smallest key of each level."""
        weights, first = tally_levels(self.indices, self.weights, shape)
        return weights, np.append(self.keys, np.uint64(NO_KEY))[first]

    def loss(self, cores: Cores, n_threads: int) -> float:
        errors = evaluate(cores, self.indices, thread_count(n_threads), True)
        errors -= self.values
        return _squares(errors, self.weights)

    def loss_of_constant(self, constant: float) -> float:
        return _squares(self.values - constant, self.weights)

    def normal_matrix(self, cores: Cores, n_threads: int) -> Floats:
        return normal_matrix(cores, self.indices, self.weights, n_threads)

    def renumbered(self, numbers: dict[int, Ints]) -> SampleShard:
        indices = self.indices.copy()
        for k, new in numbers.items():
            indices[:, k] = new[indices[:, k]]
        return replace(self, indices=indices)

    def in_order(self, order: list[int]) -> SampleShard:
        return replace(self, indices=self.indices.take(order, axis=1))

    def weighted_sum(self) -> float:
        return float(self.values.sum() if self.weights is None else self.values @ self.weights)

    def scaled(self, factor: float, offset: float = 0.0) -> SampleShard:
        scatter = None if self.scatter is None else self.scatter * factor**2
        return replace(self, values=(self.values - offset) * factor, scatter=scatter)

    def part(self, low: float, high: float, kept_out: Keys, inside: bool) -> SampleShard:
        """The keys in a share of their range, less those in `kept_out`; or else all the others."""
        first, last = (self._n_below(share) for share in (low, high))
        chosen = np.zeros(len(self), bool)
        chosen[first:last] = True
        at = np.searchsorted(self.keys, kept_out)
        present = at < len(self.keys)
        chosen[at[present][self.keys[at[present]] == kept_out[present]]] = False
        rows = np.flatnonzero(chosen == inside).astype(np.int32)
        return SampleShard(**{name: take(each, rows, 1) for name, each in vars(self).items()})

    def _n_below(self, share: float) -> int:
        bound = np.uint64(min(max(int(share * 2**64), 0), NO_KEY))
        return int(np.searchsorted(self.keys, bound, side="right"))
