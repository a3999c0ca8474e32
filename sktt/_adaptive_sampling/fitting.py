"""Fit sktt's public estimators to the samples in a ledger, as both strategies do."""

from __future__ import annotations

from typing import Any, NamedTuple

from sktt._adaptive_sampling.ledger import Ledger
from sktt._utils.typing import Floats
from sktt._utils.warnings import silenced_warnings


class Approximation(NamedTuple):
    """What a strategy ends with."""

    #: A fitted `TTCompletion` or `TTRegressor`, which has been given all samples.
    model: Any
    #: Its error at the held-out samples, relative to the spread of the outputs. This was measured
    #: before it was fitted to them. It is not finite if too few were held out to tell.
    error: float


def fit_quietly(
    model: Any, ledger: Ledger, *, excluding: Floats | None = None, requested_only: bool = False
) -> Any:
    """Fit an estimator to the ledger's samples, and return it. The options are `Ledger.samples`'s.

    Warnings are dropped: the samples are sktt's own choice, so the user cannot mend them.
    """
    points, values = ledger.samples(excluding=excluding, requested_only=requested_only)
    with silenced_warnings():
        return model.fit(ledger.space.as_table(points), as_named_response(values, ledger))


def as_named_response(values: Floats, ledger: Ledger) -> Floats | dict[Any, Floats]:
    """Return outputs (n_points, n_outputs) as a ``y`` that tells an estimator their names."""
    if values.shape[1] == 1:
        return values[:, 0]
    assert ledger.output_names is not None
    return dict(zip(ledger.output_names, values.T))


def as_response(values: Floats) -> Floats:
    """Return outputs (n_points, n_outputs) in the shape of a ``y``: a vector if there is one."""
    return values[:, 0] if values.shape[1] == 1 else values


def as_random_state(seed: int) -> int:
    """Reduce a seed of any size to the range that an estimator's ``random_state`` allows."""
    return seed % 2**32
