"""What the two ways of splitting several outputs into components take and return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from sktt._fitting.progress import Stages
from sktt._regressor_base.fitter import (
    ComponentFit,
    ComponentFitter,
    ComponentRegressor,
    ComponentTask,
)
from sktt._surrogate.columns import Columns
from sktt._utils.typing import Floats


@dataclass(frozen=True)
class FitContext:
    """All that it takes to fit a component, apart from its values and their weights."""

    #: The estimator, which supplies the fitter.
    regressor: ComponentRegressor
    #: The names and types of the d columns.
    columns: Columns
    #: The samples' settings as floats, of shape (n, d).
    points: Floats
    #: Whether the fit serves only to find gross errors and is then discarded, so may be cheap.
    is_trial: bool
    #: The seed for random choices outside of the fitter.
    seed: int
    #: Prints the stages of the fit, and reports them to callbacks.
    stages: Stages

    def make_fitter(
        self, n_components: int, leading_values: Floats, leading_weights: Floats
    ) -> ComponentFitter:
        """Ask the regressor for a fitter. `ComponentTask` explains the arguments."""
        task = ComponentTask(
            self.columns, self.points, self.is_trial, n_components, leading_values, leading_weights
        )
        return self.regressor._component_fitter(task)

    def fit_component(
        self, fitter: ComponentFitter, position: int, values: Floats, weights: Floats
    ) -> tuple[ComponentFit, float]:
        """Fit one of several components, and return it with its error in the units of `values`.

        The error is the root mean square to expect at new samples. `position` is the number of
        components before this one, and names it in the printed progress.
        """
        # Labelled stages are only printed. Callbacks get no model from a single component.
        stages = self.stages.labelled(f"component {position + 1}")
        fit = fitter.fit(values, weights, stages)
        spread = float(values[weights > 0].std())
        return fit, fit.relative_error * spread


class Decomposition(NamedTuple):
    """Standardised outputs as ``components @ mixing``, plus a part that no component holds."""

    #: The fitted components.
    fits: list[ComponentFit]
    #: The factor of each component in each output, of shape (n_components, n_outputs).
    mixing: Floats
    #: Each component's root-mean-square error at new samples, of shape (n_components,).
    errors: Floats
    #: The root mean square of what no component holds of each output, of shape (n_outputs,).
    unexplained_std: Floats
