"""Finding the samples that are far off a train, wherever the samples are kept.

A train's errors are larger on some levels than on others, most often at a corner of the tensor. So
each error is divided by the size that is usual at its index, which gives its *z-score*. That size
is a product of one factor per level, and is fitted to a random subset of the samples, the
*reference*. A *suspect* is a sample with a high z-score. Which suspects are gross errors is decided
in `_fitting/gross_errors.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktt._completion.reading import CompletionInput
from sktt._completion.solvers.samples import N_KEYS, InputShard, Keys
from sktt._fitting.gross_errors import (
    GROSS_Z_SCORE,
    NEGLIGIBLE_ERROR,
    SUSPECT_Z_SCORE,
    ScoredSamples,
    Suspects,
    robust_spread,
    robust_std,
)
from sktt._kernels.indices import hash_rows
from sktt._utils.typing import Cores, Floats, Ints

# The size of the reference. A larger one gives rare levels better factors, and takes longer.
_REFERENCE_SIZE = 50_000
# The same with Dask, where the reference has to travel from the workers.
_REFERENCE_SIZE_ON_DASK = 8000
# A level with this many samples gets a factor halfway, in the logarithm, from 1 to what they show.
# Without such shrinkage, a wrong sample at a rare level would explain itself.
_HALF_TRUSTED_COUNT = 5
# This share of the typical error is added to each before the logarithm is taken, so that errors
# which happen to be near zero do not drag down the factors of their levels.
_LOG_OFFSET_SHARE = 0.1
# The distance between two outputs, in levels. It is so large that they are never neighbours.
_OUTPUT_SPACING = 1e6
# The seeds of two hashes of the indices: one that identifies a sample, and one that draws it.
_IDENTITY_SEED = 0
_REFERENCE_SEED = 1


@dataclass(frozen=True)
class LevelScale:
    """The usual size of a train's error at an index: `std` times one factor for each level."""

    #: For each mode, the logarithm of the factor of each level.
    log_factors: list[Floats]
    #: The robust standard deviation of the errors, once they are divided by their factors.
    std: float
    #: No usual size is below this, so that the round-off of an exact fit makes no suspects.
    min_size: float
    #: The median weight. A sample with a lower weight is expected to be further off.
    typical_weight: float

    @classmethod
    def fit(cls, indices: Ints, errors: Floats, weights: Floats, min_size: float) -> LevelScale:
        """Fit the factors to the `errors` at `indices`, which have the shape (n_samples, d).

        The logarithm of the absolute error is modelled as a sum of one term for each mode. The
        modes take one turn each at explaining what those before them have left.
        """
        unexplained = np.log(np.abs(errors) + _LOG_OFFSET_SHARE * robust_std(errors) + min_size)
        unexplained -= unexplained.mean()
        log_factors: list[Floats] = []
        for levels in indices.T:
            sums = np.bincount(levels, unexplained)
            shrunk_means = sums / (np.bincount(levels) + _HALF_TRUSTED_COUNT)
            log_factors.append(shrunk_means)
            unexplained -= shrunk_means[levels]

        typical_weight = float(np.median(weights))
        factors_alone = cls(log_factors, std=1.0, min_size=0.0, typical_weight=typical_weight)
        std = robust_std(factors_alone.standardise(indices, errors, weights))
        return cls(log_factors, std, min_size, typical_weight)

    of = fit  # SHIM

    def standardise(self, indices: Ints, errors: Floats, weights: Floats | None) -> Floats:
        """Return the z-scores: each absolute error over the size that is usual at its index."""
        # A level beyond those that `fit` has seen gets the factor of the last one.
        log_products = sum(
            log_factors.take(levels, mode="clip")
            for log_factors, levels in zip(self.log_factors, indices.T)
        )
        z_scores = np.abs(errors) / np.maximum(self.std * np.exp(log_products), self.min_size)
        if weights is None:
            return z_scores
        return z_scores * np.sqrt(np.minimum(weights / self.typical_weight, 1))

    sizes = standardise  # SHIM


class _ReferenceSamples(NamedTuple):
    """Random samples with the errors of a train there, which show what errors are usual."""

    indices: Ints
    errors: Floats
    weights: Floats
    values: Floats


class _SuspectSamples(NamedTuple):
    """Samples whose z-scores are above `SUSPECT_Z_SCORE`."""

    #: Their numbers, in rising order.
    rows: Ints
    indices: Ints
    errors: Floats
    z_scores: Floats
    #: As `_identities` gives them.
    identities: Keys


class SuspectFinder:
    """Finds the suspects among some samples for one train after another, and leaves them out.

    A *row* here is the number of a sample, counted through all shards. With several outputs, each
    measured value is a sample.
    """

    def __init__(self, samples: CompletionInput) -> None:
        self._samples = samples
        shard_lengths = samples.store.gather(len)
        # The first row of each shard, and then the number of all rows.
        self._first_rows = np.cumsum([0, *shard_lengths])
        # The rows and the identities of the suspects from each call of `find`.
        self._past_suspects: list[tuple[Ints, Keys]] = []

    def find(
        self, cores: Cores, order: Ints, spread: float, max_per_shard: int | None = None
    ) -> Suspects:
        """Return the suspects of a train, with the reference that they are to be compared with.

        Core k is that of mode ``order[k]``. `spread` is the standard deviation of the values, and
        the unit of the errors in the result. Each shard hands in its `max_per_shard` worst
        suspects, or by default all of them.
        """
        # 1. Learn from the reference how large the errors usually are.
        store = self._samples.store
        reference_size = _REFERENCE_SIZE if store.is_local else _REFERENCE_SIZE_ON_DASK
        reference_share = min(reference_size / self._first_rows[-1], 1)
        reference = self._gather_reference(cores, order, reference_share)
        # With this floor, an error that is negligible beside the spread is never a gross one.
        min_size = NEGLIGIBLE_ERROR * spread / GROSS_Z_SCORE + 1e-300
        scale = LevelScale.fit(reference.indices, reference.errors, reference.weights, min_size)
        reference_z = scale.standardise(reference.indices, reference.errors, reference.weights)

        # 2. Measure all samples against that.
        suspects = self._gather_suspects(cores, order, scale, max_per_shard)
        self._past_suspects.append((suspects.rows, suspects.identities))

        # 3. State the errors relative to the spread. Constant values make them all 0.
        unit = spread if spread else np.inf
        return Suspects(
            rows=suspects.rows,
            scored=self._scored(suspects.indices, suspects.errors / unit, suspects.z_scores),
            reference=self._scored(reference.indices, reference.errors / unit, reference_z),
            n_samples=round(len(reference.weights) / reference_share),
            response_std=robust_spread(reference.values) / unit,
        )

    def _gather_reference(self, cores: Cores, order: Ints, share: float) -> _ReferenceSamples:
        parts = self._samples.store.gather(_reference_of_shard, cores, order, share)
        return _ReferenceSamples(
            indices=np.concatenate([part.indices for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            values=np.concatenate([part.values for part in parts]),
        )

    def _gather_suspects(
        self, cores: Cores, order: Ints, scale: LevelScale, max_per_shard: int | None
    ) -> _SuspectSamples:
        parts = self._samples.store.gather(_suspects_of_shard, cores, order, scale, max_per_shard)
        rows = [part.rows + first_row for part, first_row in zip(parts, self._first_rows)]
        return _SuspectSamples(
            rows=np.concatenate(rows),
            indices=np.concatenate([part.indices for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            z_scores=np.concatenate([part.z_scores for part in parts]),
            identities=np.concatenate([part.identities for part in parts]),
        )

    def _scored(self, indices: Ints, relative_errors: Floats, z_scores: Floats) -> ScoredSamples:
        """Give samples the locations by which their neighbours are found: their indices."""
        locations = indices.astype(float)
        if self._samples.outputs is not None:
            locations[:, -1] *= _OUTPUT_SPACING
        return ScoredSamples(np.abs(relative_errors), z_scores, locations)

    def samples_without(self, rows: Ints) -> CompletionInput:
        """Return the samples with a weight of zero at `rows`, which `find` must have returned.

        A shard does not know the numbers of its rows, so it is told their identities. That also
        leaves out their exact repeats.
        """
        identities = np.concatenate(
            [
                past_identities[np.isin(past_rows, rows)]
                for past_rows, past_identities in self._past_suspects
            ]
        )
        store = self._samples.store.derive(_shard_without, np.unique(identities))
        return replace(self._samples, store=store)


def _identities(shard: InputShard) -> Keys:
    """Return a hash of each sample's index and value, which is the same in whichever shard."""
    value_bits = np.ascontiguousarray(shard.values).view(np.uint64)
    return hash_rows(shard.indices, _IDENTITY_SEED) ^ value_bits


def _reference_of_shard(
    shard: InputShard, cores: Cores, order: Ints, share: float
) -> _ReferenceSamples:
    """Draw about this `share` of the samples with a positive weight, by a hash of their indices."""
    has_weight = np.ones(len(shard), bool) if shard.weights is None else shard.weights > 0
    is_drawn = has_weight & (hash_rows(shard.indices, _REFERENCE_SEED) / N_KEYS <= share)
    if not is_drawn.any():
        # Repeats of an index are drawn together, so of very few distinct ones none may be.
        is_drawn = has_weight
    drawn = shard.take(np.flatnonzero(is_drawn)[:_REFERENCE_SIZE])
    weights = np.ones(len(drawn)) if drawn.weights is None else drawn.weights
    errors = drawn.errors(cores, order, n_threads=1)
    return _ReferenceSamples(drawn.indices, errors, weights, drawn.values)


def _suspects_of_shard(
    shard: InputShard, cores: Cores, order: Ints, scale: LevelScale, max_count: int | None
) -> _SuspectSamples:
    """Return the worst `max_count` suspects of a shard, with their rows counted within it."""
    errors = shard.errors(cores, order, n_threads=1)
    z_scores = scale.standardise(shard.indices, errors, shard.weights)
    rows = np.flatnonzero(z_scores > SUSPECT_Z_SCORE)
    worst_first = rows[np.argsort(-z_scores[rows])]
    rows = np.sort(worst_first[:max_count])
    suspects = shard.take(rows)
    return _SuspectSamples(
        rows, suspects.indices, errors[rows], z_scores[rows], _identities(suspects)
    )


def _shard_without(shard: InputShard, identities: Keys) -> InputShard:
    """Return the shard with a weight of zero for the samples with these `identities`."""
    is_left_out = np.isin(_identities(shard), identities)
    weights = 1.0 if shard.weights is None else shard.weights
    return replace(shard, weights=np.where(is_left_out, 0.0, weights))
