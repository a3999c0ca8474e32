"""Opening pickles of format 1, which name private classes in modules that no longer exist.

Stand-ins for those modules give pickle records to fill, and `migrate` makes plain data of them.
"""

from __future__ import annotations

import sys
from itertools import groupby
from types import ModuleType
from typing import Any

import numpy as np

from sktt._utils.state import plain_part

_CLASSES = {
    "_axes": ["Interval", "Ordered"],
    "_bases": ["Contrasts", "Fourier", "Legendre", "LogLegendre", "Spline"],
    "_columns": ["Categorical"],
    "_solvers": [],
    "_solvers.gibbs": ["Draw"],
    "_solvers.level_prior": ["LevelPrior"],
    "_solvers.likelihood": ["Likelihood"],
    "_solvers.posterior": ["Posterior"],
}
State = dict[str, Any]


def install_stand_ins(completion_cv: type) -> None:
    """The other estimators, and the train, are still found where they were."""
    contents = {
        module: {name: type(name, (), {}) for name in names} for module, names in _CLASSES.items()
    }
    for module, classes in (
        contents | {"_completion_cv": {"TTCompletionCV": completion_cv}}
    ).items():
        stand_in = sys.modules[f"sktt.{module}"] = ModuleType(f"sktt.{module}")
        vars(stand_in).update(classes)


def _is(record: Any, name: str) -> bool:
    return type(record).__name__ == name


def _reader(axis: Any) -> State:
    if _is(axis, "Categorical"):
        return plain_part("categorical", levels=axis.levels, ordered=False, quantity=None)
    return plain_part("quantity", kind="real", origin=0, step=10**9, zone=None, style="numpy")


def _interval(axis: Any, logarithmic: bool = False) -> State:
    return plain_part("interval", low=axis.low, high=axis.high, logarithmic=logarithmic)


def _reach(axis: Any) -> tuple[float, float]:
    margin = axis.margin * (axis.high - axis.low) if axis.low < axis.high else np.inf
    return axis.low - margin, axis.high + margin


def _basis(basis: Any, axis: Any) -> State:
    if _is(basis, "Contrasts"):
        return plain_part("contrasts", groups=basis.groups)
    if not type(basis).__name__.endswith("Legendre"):
        return plain_part(
            type(basis).__name__.lower(), interval=_interval(axis), groups=basis.groups
        )
    degrees, is_logarithmic = np.arange(1, len(basis.groups)), _is(basis, "LogLegendre")
    return plain_part(
        "polynomials",
        interval=_interval(axis, is_logarithmic),
        centres=np.zeros(len(basis.groups)),
        scales=degrees / np.sqrt(4 * degrees**2 - 1),
        floor=axis.low * basis.ratio**-0.1 if is_logarithmic else -np.inf,
    )


def _core(core: Any, basis: Any) -> Any:
    """Polynomials in the logarithm were made orthonormal by a matrix of their own."""
    if not _is(basis, "LogLegendre"):
        return core
    size = core.shape[1]
    return basis.change[:size, :size] / np.sqrt(2 * np.arange(size) + 1)[:, None] @ core


def _regressor(state: State, axes: list[Any]) -> State:
    bases = state["_bases"]
    return {
        "_cores": [_core(core, bases[k]) for core, k in zip(state["_cores"], state["order_"])],
        "_bases": list(map(_basis, bases, axes)),
        "_bounds": [_interval(axis) if _is(axis, "Interval") else None for axis in axes],
        "_reach": [_reach(axis) if _is(axis, "Interval") else None for axis in axes],
        "_unit": 1.0,
        "_uncertainty": None,
    }


def _chain(draws: list[Any]) -> State:
    return plain_part(
        "chain",
        order=draws[0].order,
        likelihood=plain_part("likelihood", **vars(draws[0].likelihood)),
        deviations=[np.array(each) for each in zip(*(draw.deviations for draw in draws))],
        options=np.array([draw.options for draw in draws]),
        noises=np.array([draw.noise for draw in draws]),
    )


def _bayesian(state: State, axes: list[Any]) -> State:
    old = state.pop("_posterior")
    runs = groupby(old.draws, lambda draw: (draw.order.tolist(), vars(draw.likelihood)))
    model = plain_part(
        "bayesian model",
        axes=[
            plain_part("ordered", **vars(axis)) if _is(axis, "Ordered") else None for axis in axes
        ],
        posterior=plain_part(
            "posterior",
            priors=[plain_part("level prior", **vars(prior)) for prior in old.priors],
            chains=[_chain(list(draws)) for _, draws in runs],
        ),
        partner=None,
        scatter=state.pop("_scatter"),
    )
    return {"_model": model, "_offset": 0.0}


def migrate(state: State) -> State:
    """To format 2."""
    state = dict(state)
    if "n_features_in_" in state:
        state.update(validation_error_=np.nan, n_outputs_=1)
    if "max_rank" in state:
        state["mode_order"] = "given"
    if "shape_" in state:
        state["order_"] = np.arange(len(state["shape_"]))
    if "_axes" in state:
        axes = state.pop("_axes")
        state.update(_output_names=None, _extent=None)
        state["_readers"] = list(map(_reader, axes))
        state.update((_bayesian if "_posterior" in state else _regressor)(state, axes))
    return state
