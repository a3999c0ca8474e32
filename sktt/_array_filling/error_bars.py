"""Error bars for filled entries, from a regression of the size of the errors held out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sktt._array_filling.gaps import distances
from sktt._array_filling.modes import all_but
from sktt._array_filling.task import Task
from sktt._fitting.calibration import calibrated_std
from sktt._utils.typing import Flags, Floats, Ints

# The ridge, in gaps: so many of them are needed before error bars vary by half of what they show.
_CAUTION = 30


def features(
    task: Task, is_final: bool, where: Flags, mean: Floats, scatter: Floats
) -> Iterator[Floats]:
    """Logarithms: of the candidates' `scatter`, the value, the distances, the slices' steps."""
    known, layout = task.known(is_final), task.layout
    yield np.log(scatter + 0.1)
    yield np.log(np.abs(mean) + 0.05)
    for k in layout.ordered:
        yield np.log(distances(known, k, where))
    k = int(np.argmin(layout.roughness))
    steps = np.abs(np.diff(np.where(known, task.values, np.nan), axis=k, prepend=np.nan))
    is_step = ~np.isnan(steps)
    typical = steps.sum(where=is_step) / max(is_step.sum(), 1) + 1e-300
    for k in range(known.ndim):
        others = all_but(known.ndim, k)
        sums, counts = (each.sum(others, where=is_step, keepdims=True) for each in (steps, is_step))
        yield np.broadcast_to(np.log((sums / typical + 5) / (counts + 5)), known.shape)[where]


class ErrorBars:
    """From `errors` that have these `features`, and lie in `gaps` of some `kinds`."""

    def __init__(self, errors: Floats, features: Floats, gaps: Ints, kinds: Ints) -> None:
        self.centres, self.ends = features.mean(axis=1), np.quantile(features, [0, 1], axis=1).T
        design = features - self.centres[:, None]
        target = np.log(np.abs(errors) + 0.1 * np.abs(errors).mean() + 1e-200)
        gram = design @ design.T
        ridge = np.diag(np.diag(gram) * _CAUTION / (gaps.max() + 1) + 1e-9)
        self.slopes = np.linalg.solve(gram + ridge, design @ (target - target.mean()))
        scaled = errors / np.exp(self.slopes @ design)
        self.overall, self.by_kind = calibrated_std(scaled), {}
        for kind in np.unique(kinds):
            n_gaps = len(np.unique(gaps[kinds == kind]))
            trust = n_gaps / (n_gaps + np.sqrt(_CAUTION))
            self.by_kind[kind] = (
                trust * calibrated_std(scaled[kinds == kind]) + (1 - trust) * self.overall
            )

    def at(self, features: Iterator[Floats], kinds: Ints) -> Floats:
        logs = np.zeros(len(kinds))
        for slope, centre, ends, each in zip(self.slopes, self.centres, self.ends, features):
            logs += slope * (np.clip(each, *ends) - centre)
        # A kind that could not be held out is likely one of the harder.
        unseen = max(self.by_kind.values())
        sizes = np.array([self.by_kind.get(kind, unseen) for kind in range(kinds.max() + 1)])
        return sizes[kinds] * np.exp(logs)
