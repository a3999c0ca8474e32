"""Small seeded fits that together go through every estimator, solver, question and fill.

``compare_builds.py`` records them. A case is any function without a leading underscore in one of
the modules here. It takes no argument, and returns arrays, numbers, strings, trains or fitted
estimators, in any nesting of lists and dicts. Cases use the public interface alone, so that they
also run on earlier releases.
"""

import inspect
from collections.abc import Callable
from typing import Any

from small_fits import approximations, completion, fills, questions, regression, trains


def all_cases() -> dict[str, Callable[[], Any]]:
    """Return the cases by their names, which have the form "module.function"."""
    cases = {}
    for module in trains, completion, regression, questions, fills, approximations:
        group = module.__name__.rpartition(".")[2]
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__ and not name.startswith("_"):
                cases[f"{group}.{name}"] = function
    return cases
