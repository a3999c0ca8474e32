"""Migrate the state of an estimator from format 2 to format 3. Both are plain data.

In format 2, a regressor held the pieces of its model as attributes of its own. With several outputs
it had a list `_parts`, with such attributes for each *component*: one of the fitted functions, of
which each output is a linear combination. In format 3 all of that is one part, `_surrogate`.

Format 3 also added the parameters `robust` and `verbose`, and the fitted attribute `outliers_`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._utils.state import plain_part

_State = dict[str, Any]


def migrate(state: _State) -> _State:
    """Return the state in format 3 of any estimator, fitted or not."""
    state = {"robust": False, "verbose": 0, **state}
    is_fitted = "n_features_in_" in state
    if is_fitted:
        state["outliers_"] = np.empty(0, np.intp)
    is_fitted_regressor = "_readers" in state
    if is_fitted_regressor:
        state["_surrogate"] = _pop_surrogate(state)
    return state


def _pop_surrogate(state: _State) -> _State:
    """Take the attributes that make up a regressor's model out of `state`, and return its part."""
    component_states = [dict(attributes) for attributes in state.pop("_parts", ())]
    if not component_states:
        component_states = [state]  # With one output, the estimator itself was the component.
    components = [_pop_component(attributes) for attributes in component_states]

    # The outputs are ``centres + components @ mixing``, and `rest` is the standard deviation of
    # what no component holds. With one output, this mixture is the identity.
    identity = plain_part("mixture", centres=np.zeros(1), mixing=np.ones((1, 1)), rest=np.zeros(1))
    return plain_part(
        "surrogate",
        columns=plain_part("columns", names=state.pop("_names"), readers=state.pop("_readers")),
        components=components,
        mixture=state.pop("_mixture", identity),
        output_names=state.pop("_output_names"),
        extent=state.pop("_extent"),  # The lowest and the highest sample of each output.
    )


def _pop_component(state: _State) -> _State:
    """Take the attributes of one component out of `state`, and return its part.

    The component's value is ``offset + unit * model``.
    """
    is_bayesian = "_model" in state
    model = _pop_bayesian_model(state) if is_bayesian else _pop_series_model(state)
    return plain_part(
        "component", model=model, offset=state.pop("_offset"), unit=state.pop("_unit")
    )


def _pop_bayesian_model(state: _State) -> _State:
    """Take out the model of a `BayesianTTRegressor`, in which only one key has changed."""
    model = dict(state.pop("_model"))
    model["process"] = model.pop("partner")  # The Gaussian process that is stacked with the chains.
    return model


def _pop_series_model(state: _State) -> _State:
    """Take out the attributes that held the model of a `TTRegressor`, and make a part of them."""
    return plain_part(
        "series model",
        cores=state.pop("_cores"),
        bases=state.pop("_bases"),
        bounds=state.pop("_bounds"),
        uncertainty=state.pop("_uncertainty"),
        order=state["order_"],  # This one is public, and stays an attribute of the estimator too.
        reaches=state.pop("_reach"),
        # A state that comes from format 1 has no variance of repeats. NaN marks it as unknown.
        scatter=state.pop("_scatter", np.nan),
    )
