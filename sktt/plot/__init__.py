"""Plots of fitted models. They need matplotlib: install sktt with the extra ``plot``.

Each function draws on one matplotlib Axes and returns it. Pass `ax` to draw into a figure of your
own, or to put several models into one plot.
"""

# For contributors. Read `_diagnostics.py` first, which has the plots of how a fit went and of what
# the train is like. `_error_by_rank.py` and `_parity.py` show errors at test samples, and
# `_sensitivity.py` and `_main_effects.py` show how the response depends on the columns. All of them
# read their model through `_models.py`, and get their axes and legend from `_drawing.py`.
#
# This folder may import any private folder of sktt, and none imports it. matplotlib is imported
# only when a figure has to be made.

from sktt.plot._diagnostics import convergence, singular_values, slice_coverage
from sktt.plot._error_by_rank import error_by_rank
from sktt.plot._main_effects import main_effects
from sktt.plot._parity import parity
from sktt.plot._sensitivity import shapley_effects, sobol_indices, sobol_indices_by_output

__all__ = [
    "convergence",
    "error_by_rank",
    "main_effects",
    "parity",
    "shapley_effects",
    "singular_values",
    "slice_coverage",
    "sobol_indices",
    "sobol_indices_by_output",
]
