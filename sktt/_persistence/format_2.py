"""From the state of format 2 to that of format 3, as plain data.

In format 2 a regressor held its model in attributes of its own, and with several outputs held
those of each component in `_parts`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._utils.state import plain_part

State = dict[str, Any]


def _component(state: State) -> State:
    """Takes the attributes that it needs out of `state`."""
    if "_model" in state:
        model = dict(state.pop("_model"))
        model["process"] = model.pop("partner")
    else:
        names = "cores", "bases", "bounds", "uncertainty"
        model = plain_part(
            "series model",
            **{name: state.pop(f"_{name}") for name in names},
            order=state["order_"],
            reaches=state.pop("_reach"),
            scatter=state.pop("_scatter", np.nan),
        )
    offset, unit = state.pop("_offset"), state.pop("_unit")
    return plain_part("component", model=model, offset=offset, unit=unit)


def migrate(state: State) -> State:
    state = {"robust": False, "verbose": 0, **state}
    if "n_features_in_" in state:
        state["outliers_"] = np.empty(0, np.intp)
    if "_readers" in state:
        parts = [dict(each) for each in state.pop("_parts", ())] or [state]
        one = plain_part("mixture", centres=np.zeros(1), mixing=np.ones((1, 1)), rest=np.zeros(1))
        state["_surrogate"] = plain_part(
            "surrogate",
            columns=plain_part("columns", names=state.pop("_names"), readers=state.pop("_readers")),
            components=list(map(_component, parts)),
            mixture=state.pop("_mixture", one),
            output_names=state.pop("_output_names"),
            extent=state.pop("_extent"),
        )
    return state
