"""Pictures of fitted models. Needs matplotlib: install sktt with the extra ``plot``."""

from sktt.plot._answers import main_effects, shapley_effects, sobol_indices, sobol_indices_by_output
from sktt.plot._fits import convergence, error_by_rank, parity, singular_values, slice_coverage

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
