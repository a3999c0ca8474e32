"""What a regressor has to supply: a way to fit one scalar function of the columns.

Such a function is a *component*. A response with one output is one component, and one with
several outputs is a linear combination of some components. A fit goes like this:

1. The regressor is given a `ComponentTask`, and returns a `ComponentFitter`. Whatever all
   components can share, such as the bases of the columns or a tuned kernel, is made here, once.
2. The fitter is given the values of each component in turn, and returns a `ComponentFit`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from sktt._fitting.progress import Stages
from sktt._fitting.regression_samples import LeaveOneOutPredictions
from sktt._surrogate import Component
from sktt._surrogate.columns import Columns
from sktt._utils.typing import Floats


@dataclass(frozen=True)
class ComponentTask:
    """What is known about the components before the first of them is fitted."""

    #: The names and types of the d columns.
    columns: Columns
    #: The samples' settings as floats, of shape (n, d). All components have the same.
    points: Floats
    #: Whether the fit serves only to find gross errors and is then discarded, so may be cheap.
    is_trial: bool
    #: About how many components will be fitted.
    n_components: int
    #: Values of shape (n,) that are typical of the components, up to a factor. They are those of
    #: the only output, or the first principal component of several.
    leading_values: Floats
    #: The weights of these values, of shape (n,). They are 0 where a sample has no value.
    leading_weights: Floats


class ComponentFit(NamedTuple):
    """A fitted component, and what the fit has found out about it."""

    #: The model, with the offset and the unit that convert it to the values that were given.
    component: Component
    #: The root-mean-square error to expect at new samples, over the spread of the values.
    relative_error: float
    #: Public attributes for the estimator, such as ``n_iter_``. It takes the first component's.
    attributes: dict[str, Any]
    #: Leave-one-out means and variances at some of the points, in the units of the component's
    #: model, or None. They show wrong values, which a flexible model's own predictions follow.
    left_out: LeaveOneOutPredictions | None


class ComponentFitter(Protocol):
    """Fits components at the points of one `ComponentTask`."""

    def fit(self, values: Floats, weights: Floats, stages: Stages) -> ComponentFit:
        """Fit a component to `values` with non-negative `weights`, both of shape (n,).

        A sample of weight 0 has no value, and counts only for the ranges of the columns. The
        fitter announces its stages to `stages`, and may offer it a `ComponentFit` at the end of
        each, upon which the user's callback can stop the fit.
        """


class ComponentRegressor(Protocol):
    """A regressor, as the code that fits its outputs sees it."""

    def _component_fitter(self, task: ComponentTask) -> ComponentFitter:
        """Return a fitter for the components that `task` describes."""
