"""From a way to fit one component to a fit of all outputs, and to the rows that are far off it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from sktt._fitting.gross_errors import (
    GROSS,
    NEGLIGIBLE,
    Judged,
    Suspects,
    robust_deviation,
    robust_spread,
)
from sktt._fitting.progress import Stages
from sktt._input.outputs import output_scales
from sktt._regressor_base import components
from sktt._regressor_base.fitter import ComponentFit
from sktt._surrogate import Mixture, Surrogate
from sktt._surrogate.columns import Columns
from sktt._surrogate.measured import SampledSettings
from sktt._surrogate.model import with_new_names
from sktt._utils.typing import Floats, Ints

_ROWS_FOR_RELEVANCE = 500


def _moments(self: ComponentFit, points: Floats, with_variance: bool) -> Floats:
    """Out of sample where that is known."""
    found, rows = np.zeros((2, len(points))), np.arange(len(points))
    if self.left_out:
        known, *moments = self.left_out
        both = np.vstack([known, points])
        _, first, groups = np.unique(both, axis=0, return_index=True, return_inverse=True)
        places = first[groups.ravel()[len(known) :]]
        found, rows = np.take(moments, places, axis=1, mode="clip"), rows[places >= len(known)]
    if len(rows):
        model = with_new_names(self.component.model)
        found[:, rows] = (
            model.mean_and_variance(points[rows]) if with_variance else model.mean(points[rows])
        )
    return found


FitComponent = Callable[[Floats, Floats, Stages], ComponentFit]  # SHIM
Fitter = Callable[[Floats, int, Floats, Floats], FitComponent]


class TableFit(NamedTuple):
    surrogate: Surrogate
    parts: list[ComponentFit]
    error: float


@dataclass(frozen=True)
class TableSamples:
    """The rows that count. `values` have a second axis if there are several outputs."""

    columns: Columns
    output_names: list[Any] | None
    points: Floats
    values: Floats
    weights: Floats

    def without(self, rows: Ints) -> TableSamples:
        if not len(rows):
            return self
        fields = "points", "values", "weights"
        return replace(self, **{name: np.delete(getattr(self, name), rows, 0) for name in fields})

    def _whole(
        self, parts: list[ComponentFit], mixture: Mixture, error: float, seed: int
    ) -> TableFit:
        extent = np.reshape([np.nanmin(self.values, 0), np.nanmax(self.values, 0)], (2, -1))
        measured, models = (
            SampledSettings.of(self.points, self.values, seed),
            [a.component for a in parts],
        )
        surrogate = Surrogate(self.columns, models, mixture, self.output_names, extent, measured)
        return TableFit(surrogate, parts, error)

    def fit(self, fitter: Fitter, seed: int, stages: Stages) -> TableFit:
        points, values, weights = self.points, self.values, self.weights
        if values.ndim == 1:

            def whole(part: ComponentFit) -> TableFit:
                return self._whole([part], Mixture.of_one(), part.relative_error, seed)

            return whole(fitter(points, 1, values, weights)(values, weights, stages.through(whole)))
        kept: list[ComponentFit] = []

        def fit(method: FitComponent, target: Floats, own: Floats) -> components.Fitted:
            name = f"component {len(kept) + 1}"
            part = method(
                target, own, Stages(lambda stage, done: stages.begin(f"{name}: {stage}", done))
            )
            error = part.relative_error * float(target[own > 0].std())
            return components.Fitted(
                partial(part.component.mean, points), error, partial(kept.append, part)
            )

        def prepare(n_components: int, leading: Floats, own: Floats) -> components.Fit:
            return partial(fit, fitter(points, n_components, leading, own))

        return self._whole(
            kept, *components.decompose(values, weights, points, prepare, seed), seed
        )

    def errors(self, fit: TableFit, with_std: bool = False) -> tuple[Floats, Floats]:
        """Of shape (n_rows, n_outputs), and their deviations, as shares of each output's spread."""
        values = self.values.reshape(len(self.points), -1)
        means, variances = np.transpose(
            [_moments(a, self.points, with_std) for a in fit.parts], (1, 2, 0)
        )
        _, unit, mixing, rest = fit.surrogate.output_map
        spreads = np.where((spreads := output_scales(values)[1]) > 0, spreads, np.inf)
        errors = np.abs(values / 2 - fit.surrogate.to_outputs(means) / 2) / (spreads / 2)
        return np.nan_to_num(errors), unit / spreads * np.sqrt(
            variances @ mixing**2 + rest**2
        ) if with_std else errors

    def places(self, fit: TableFit) -> Floats:
        """Each column as its ranks, times how much it matters."""
        points, rng = (
            self.points[:: 1 + len(self.points) // _ROWS_FOR_RELEVANCE],
            np.random.default_rng(0),
        )
        model, changes = fit.surrogate.pooled_output(), []
        for is_moved in np.eye(points.shape[1], dtype=bool):
            moved = np.where(is_moved, rng.permutation(points), points)
            changes.append(np.std(model.mean(moved) - model.mean(points)))
        return rankdata(self.points, axis=0) * np.sqrt(changes)

    def suspects(self, fit: TableFit, places: Floats) -> Suspects:
        errors, stds = self.errors(fit, with_std=True)
        sizes = np.max(errors / np.maximum(stds, NEGLIGIBLE / GROSS), axis=1)
        sizes *= np.sqrt(np.minimum(self.weights / np.median(self.weights), 1))
        # The error bars are calibrated out of sample, so smaller errors only show a close fit.
        sizes /= max(robust_deviation(sizes), 0.5)
        outputs = (each[~np.isnan(each)] for each in self.values.reshape(len(sizes), -1).T)
        scaled = (each / (np.abs(each).max() or 1.0) for each in outputs)
        typical = max(robust_spread(each) / (each.std() or 1.0) for each in scaled)
        return Suspects.among(Judged(errors.max(axis=1), sizes, places), typical)
