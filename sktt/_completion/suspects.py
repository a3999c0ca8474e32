"""The entries that are far off a train, wherever the rows are kept.

A train's errors are larger on some levels than on others, most often at a corner. So each is
measured against a product of one factor per level, which is fitted to a sample of the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._completion.job import CompletionInput
from sktt._completion.solvers.samples import IndexSamples, Keys
from sktt._fitting.gross_errors import (
    GROSS,
    NEGLIGIBLE,
    ODD,
    Judged,
    Suspects,
    robust_deviation,
    robust_spread,
)
from sktt._kernels.rows import hash_rows
from sktt._utils.typing import Cores, Floats, Ints

# Rows in the sample: where they are at hand, and where they must travel.
_SAMPLE, _SMALL_SAMPLE = 50_000, 8000
# A level's factor is halfway from 1 to what its rows show if it has this many.
_FEW_ROWS = 5


def _identities(rows: IndexSamples) -> Keys:
    """The same for rows that are the same, in whichever block they lie."""
    return hash_rows(rows.indices, 0) ^ np.ascontiguousarray(rows.values).view(np.uint64)


def _sample(
    rows: IndexSamples, cores: Cores, order: Ints, share: float
) -> tuple[Ints, Floats, Floats, Floats]:
    is_drawn = hash_rows(rows.indices, 1) / 2.0**64 <= share
    counts = np.ones(len(rows), bool) if rows.weights is None else rows.weights > 0
    # Of very few distinct rows, none may be drawn.
    rows = rows.take(
        np.flatnonzero(counts & is_drawn if (counts & is_drawn).any() else counts)[:_SAMPLE]
    )
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    return rows.indices, rows.errors(cores, order, 1), weights, rows.values


@dataclass(frozen=True)
class LevelScale:
    """The size of errors, by the levels of their rows."""

    log_factors: list[Floats]
    deviation: float
    least: float
    #: A row of less weight is expected to be further off.
    weight: float

    def sizes(self, indices: Ints, errors: Floats, weights: Floats | None) -> Floats:
        logs = sum(each.take(at, mode="clip") for each, at in zip(self.log_factors, indices.T))
        sizes = np.abs(errors) / np.maximum(self.deviation * np.exp(logs), self.least)
        return sizes if weights is None else sizes * np.sqrt(np.minimum(weights / self.weight, 1))

    @classmethod
    def of(cls, indices: Ints, errors: Floats, weights: Floats, least: float) -> LevelScale:
        left = np.log(np.abs(errors) + 0.1 * robust_deviation(errors) + least)
        log_factors: list[Floats] = []
        left -= left.mean()
        for column in indices.T:
            log_factors.append(np.bincount(column, left) / (np.bincount(column) + _FEW_ROWS))
            left -= log_factors[-1][column]
        scale = cls(log_factors, 1.0, 0.0, float(np.median(weights)))
        deviation = robust_deviation(scale.sizes(indices, errors, weights))
        return replace(scale, deviation=deviation, least=least)


def _odd(
    rows: IndexSamples, cores: Cores, order: Ints, scale: LevelScale, most: int | None
) -> tuple[Ints, Floats, Floats, Ints, Keys]:
    errors = rows.errors(cores, order, 1)
    sizes = scale.sizes(rows.indices, errors, rows.weights)
    found = np.flatnonzero(sizes > ODD)
    odd = rows.take(numbers := np.sort(found[np.argsort(-sizes[found])[:most]]))
    return numbers, errors[numbers], sizes[numbers], odd.indices, _identities(odd)


def _without(rows: IndexSamples, identities: Keys) -> IndexSamples:
    is_kept = ~np.isin(_identities(rows), identities)
    return replace(rows, weights=is_kept * (1.0 if rows.weights is None else rows.weights))


class Examiner:
    """Its rows are those of the `data`: with several outputs, one for each value."""

    def __init__(self, data: CompletionInput) -> None:
        self.data, self._seen = data, list[tuple[Ints, Keys]]()
        self.starts = np.cumsum([0, *data.rows.gather(len)])

    def suspects(
        self, cores: Cores, order: Ints, spread: float, most: int | None = None
    ) -> Suspects:
        """Each block of rows gives at `most` so many."""
        rows = self.data.rows
        share = min((_SAMPLE if rows.is_local else _SMALL_SAMPLE) / self.starts[-1], 1)
        indices, errors, weights, values = map(
            np.concatenate, zip(*rows.gather(_sample, cores, order, share))
        )
        scale = LevelScale.of(indices, errors, weights, NEGLIGIBLE * spread / GROSS + 1e-300)

        def judged(errors: Floats, sizes: Floats, indices: Ints) -> Judged:
            places = indices.astype(float)
            places[:, -1] *= 1e6 if self.data.outputs else 1  # another output is never a neighbour
            return Judged(np.abs(errors) / (spread or np.inf), sizes, places)

        sample = judged(errors, scale.sizes(indices, errors, weights), indices)
        numbers, *found = zip(*rows.gather(_odd, cores, order, scale, most))
        odd = np.concatenate([each + start for each, start in zip(numbers, self.starts)])
        errors, sizes, indices, identities = map(np.concatenate, found)
        self._seen.append((odd, identities))
        return Suspects(
            odd,
            judged(errors, sizes, indices),
            sample,
            round(len(weights) / share),
            robust_spread(values) / (spread or np.inf),
        )

    def without(self, rows: Ints) -> CompletionInput:
        """These must have been suspects."""
        identities = np.concatenate([keys[np.isin(odd, rows)] for odd, keys in self._seen])
        return self.data._replace(rows=self.data.rows.derive(_without, np.unique(identities)))
