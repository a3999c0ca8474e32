"""Finding the samples that are far off a train, wherever the samples are kept.

A *suspect* is a sample with a high z-score, which is its error over the size that is usual at its
index (see `level_scale.py`). Which suspects are gross errors is decided in
`_fitting/gross_errors.py`.

With Dask, the samples stay on the workers. So the search takes two passes over the shards, of which
each hands back only a few samples. The first draws a random subset, the *reference*, to which the
usual sizes are fitted. The second scores every sample, and keeps the suspects. The functions at the
end of this file are those that run on a shard.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sktt._completion.level_scale import LevelScale
from sktt._completion.reading import CompletionInput
from sktt._completion.solvers.samples import N_KEYS, InputShard, Keys
from sktt._fitting.gross_errors import (
    GROSS_Z_SCORE,
    NEGLIGIBLE_ERROR,
    SUSPECT_Z_SCORE,
    ScoredSamples,
    Suspects,
    robust_spread,
)
from sktt._kernels.indices import hash_rows
from sktt._utils.typing import Cores, Floats, Ints

# The size of the reference. A larger one gives rare levels better factors, and takes longer.
_REFERENCE_SIZE = 50_000
# The same with Dask, where the reference has to travel from the workers.
_REFERENCE_SIZE_ON_DASK = 8000
# The distance between two outputs, in levels. It is so large that they are never neighbours, which
# matters because `gross_errors.py` spares a suspect whose neighbours are off too.
_OUTPUT_SPACING = 1e6
# The seed of the hash of the indices that identifies a sample.
_IDENTITY_SEED = 0
# The seed of another such hash, which draws the reference.
_REFERENCE_SEED = 1
# Keeps the usual size of an error above zero even if the values are constant and fitted exactly.
_TINY = 1e-300


class _ReferenceSamples(NamedTuple):
    """Random samples with the errors of a train there, which show what errors are usual."""

    #: Of shape (n, d), in the order of X's columns. The other fields have the shape (n,).
    indices: Ints
    #: The signed errors, in the units of the values.
    errors: Floats
    #: All are positive, and 1 if the samples have no weights.
    weights: Floats
    values: Floats


class _SuspectSamples(NamedTuple):
    """Samples whose z-scores are above `SUSPECT_Z_SCORE`."""

    #: Their numbers, in rising order.
    rows: Ints
    #: Of shape (n, d), in the order of X's columns. The other fields have the shape (n,).
    indices: Ints
    #: The signed errors, in the units of the values.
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
        self._n_rows = sum(shard_lengths)
        # The number of each shard's first row.
        self._first_rows = np.cumsum([0, *shard_lengths[:-1]])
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
        reference_fraction = min(reference_size / self._n_rows, 1)
        reference = self._gather_reference(cores, order, reference_fraction)
        # With this floor, an error that is negligible beside the spread is never a gross one.
        min_size = NEGLIGIBLE_ERROR * spread / GROSS_Z_SCORE + _TINY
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
            # Unlike `_n_rows`, this estimate leaves out the samples of weight zero.
            n_samples=round(len(reference.weights) / reference_fraction),
            robust_spread_ratio=robust_spread(reference.values) / unit,
        )

    def _gather_reference(self, cores: Cores, order: Ints, fraction: float) -> _ReferenceSamples:
        """Draw about this `fraction` of the samples from all shards, with the train's errors."""
        parts = self._samples.store.gather(_reference_of_shard, cores, order, fraction)
        return _ReferenceSamples(
            indices=np.concatenate([part.indices for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            values=np.concatenate([part.values for part in parts]),
        )

    def _gather_suspects(
        self, cores: Cores, order: Ints, scale: LevelScale, max_per_shard: int | None
    ) -> _SuspectSamples:
        """Collect the suspects of all shards, with their rows counted through all of them."""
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
        """Describe samples as `gross_errors.py` needs them, with their indices as locations."""
        locations = indices.astype(float)
        if self._samples.outputs is not None:
            locations[:, -1] *= _OUTPUT_SPACING
        return ScoredSamples(np.abs(relative_errors), z_scores, locations)

    def samples_without(self, rows: Ints) -> CompletionInput:
        """Return the samples with a weight of zero at `rows`, which `find` must have returned.

        A shard does not know the numbers of its rows, so it is told their identities. That also
        leaves out their exact repeats.
        """
        identities = [
            past_identities[np.isin(past_rows, rows)]
            for past_rows, past_identities in self._past_suspects
        ]
        distinct_identities = np.unique(np.concatenate(identities))
        store = self._samples.store.derive(_shard_without, distinct_identities)
        return replace(self._samples, store=store)


def _identities(shard: InputShard) -> Keys:
    """Return a hash of each sample's index and value, which is the same in whichever shard."""
    value_bits = np.ascontiguousarray(shard.values).view(np.uint64)
    return hash_rows(shard.indices, _IDENTITY_SEED) ^ value_bits


def _reference_of_shard(
    shard: InputShard, cores: Cores, order: Ints, fraction: float
) -> _ReferenceSamples:
    """Draw about this `fraction` of the samples with a positive weight, with the train's errors.

    The draw is by a hash of the indices, so it does not depend on which shard has a sample.
    """
    has_weight = np.ones(len(shard), bool) if shard.weights is None else shard.weights > 0
    uniform_numbers = hash_rows(shard.indices, _REFERENCE_SEED) / N_KEYS
    is_drawn = has_weight & (uniform_numbers <= fraction)
    if not is_drawn.any():
        # Repeats of an index are drawn together, so of very few distinct ones none may be.
        is_drawn = has_weight
    # That fallback, or many repeats of one index, can make the draw far larger than was asked for.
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
