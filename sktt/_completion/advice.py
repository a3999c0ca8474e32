"""Warnings about a completion that is unlikely to be any good."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sktt._completion.levels import Reduction
from sktt._completion.solvers.driver import Outcome
from sktt._completion.solvers.samples import IndexSamples
from sktt._completion.solvers.store import Store
from sktt._fitting.advice import warn_if_poor
from sktt._input.names import column_label
from sktt._input.outliers import warn_about_response
from sktt._utils.warnings import PoorFitWarning, warn

_LEAST_SLICE_DENSITY = 2


def warn_about_values(rows: Store) -> bool:
    values, numbers, lengths = zip(*rows.gather(IndexSamples.notable))
    starts = np.cumsum([0, *lengths])
    return warn_about_response(
        np.concatenate(values), np.concatenate([a + b for a, b in zip(numbers, starts)])
    )


def warn_if_sparse(names: list[Any] | None, reduction: Reduction, ranks: tuple[int, ...]) -> None:
    problem, bonds = reduction.problem, [1, *ranks, 1]
    in_order = [reduction.counts[k] for k in reduction.order]
    distinct = min(1.0, 1.05 * problem.n_samples / reduction.counts[0].sum())
    densities = [
        distinct * counts[counts > 0].min() / (left * right)
        for counts, left, right in zip(in_order, bonds, bonds[1:])
    ]
    k = int(np.argmin(densities))
    if densities[k] < _LEAST_SLICE_DENSITY and problem.n_samples < math.prod(problem.shape):
        warn(
            f"Too few samples for rank {max(bonds)}: the slice density (samples per unknown of a "
            f"slice) is {densities[k]:.2g} in {column_label(names, reduction.order[k])}. It should "
            f"be at least {_LEAST_SLICE_DENSITY}, better 10. Add samples or lower the rank.",
            PoorFitWarning,
        )


def warn_about(outcome: Outcome, max_iter: int) -> None:
    if outcome.fit.stop == "max_iter":
        warn(
            f"The residual was still changing after max_iter={max_iter} sweeps at the "
            "final rank. Raise max_iter or eps_stop.",
            ConvergenceWarning,
        )
    warn_if_poor(outcome.error_share, "Add samples, merge levels or try BayesianTTRegressor.")
