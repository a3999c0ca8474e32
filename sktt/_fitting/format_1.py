"""Opening pickles of format 1, which name private classes in modules that no longer exist.

Stand-ins for those modules give pickle records to fill, and `migrate` makes plain data of them.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from sktt._utils.state import KIND

_KINDS = {
    "_axes": {"Interval": "interval", "Ordered": "ordered"},
    "_bases": {
        "Contrasts": "contrasts",
        "Fourier": "fourier",
        "Legendre": "legendre",
        "LogLegendre": "log-legendre",
        "Spline": "spline",
    },
    "_columns": {"Categorical": "categorical"},
    "_solvers": {},
    "_solvers.gibbs": {"Draw": "draw"},
    "_solvers.level_prior": {"LevelPrior": "level prior"},
    "_solvers.likelihood": {"Likelihood": "likelihood"},
    "_solvers.posterior": {"Posterior": "posterior"},
}


class _Record:
    kind: str


def install_stand_ins(completion_cv: type) -> None:
    """The other estimators, and the train, are still found where they were."""
    contents: dict[str, Any] = {"_completion_cv": {"TTCompletionCV": completion_cv}}
    for module, kinds in _KINDS.items():
        contents[module] = {
            name: type(name, (_Record,), {"kind": kind}) for name, kind in kinds.items()
        }
    for module, classes in contents.items():
        stand_in = sys.modules[f"sktt.{module}"] = ModuleType(f"sktt.{module}")
        vars(stand_in).update(classes)


def _plain(value: Any) -> Any:
    if isinstance(value, _Record):
        return {KIND: value.kind, **{name: _plain(each) for name, each in vars(value).items()}}
    return list(map(_plain, value)) if type(value) is list else value


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    return {name: _plain(value) for name, value in state.items()}
