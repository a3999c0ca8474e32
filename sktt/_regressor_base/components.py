"""Fit a response with several outputs, as linear combinations of components.

The outputs are standardised first, so that their units do not matter. Outputs that move together,
such as the points of a curve, then share a few principal components. Otherwise each output gets a
component of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sktt._input.outputs import means_and_spreads
from sktt._regressor_base.decomposition import Decomposition, FitContext
from sktt._regressor_base.fitter import ComponentFit
from sktt._regressor_base.principal_components import fit_principal_components
from sktt._regressor_base.separate_components import fit_separate_components
from sktt._surrogate import Mixture
from sktt._utils.typing import Floats


class MixtureFit(NamedTuple):
    """The fitted components of a response, and how they make up its outputs."""

    #: The fitted components.
    fits: list[ComponentFit]
    #: The outputs as combinations of the components, in the user's units.
    mixture: Mixture
    #: The error to expect at new samples over the output's spread, as the root mean square over the
    #: outputs that are not constant.
    relative_error: float


def fit_mixture(values: Floats, weights: Floats, context: FitContext) -> MixtureFit:
    """Fit `values` (n, n_outputs), which are NaN where not measured, with `weights` (n,)."""
    # 1. Standardise the outputs that vary. A constant needs no component, but a surrogate needs at
    # least one. So if all outputs are constant, the first is fitted all the same.
    centres, spreads = means_and_spreads(values)
    is_fitted = spreads > 0
    some_output_varies = is_fitted.any()
    if not some_output_varies:
        is_fitted[0] = True
    # Differences of halves cannot overflow.
    half_spreads = np.where(spreads > 0, spreads / 2, 1)
    standardised = (values[:, is_fitted] / 2 - centres[is_fitted] / 2) / half_spreads[is_fitted]

    # 2. Fit principal components if a few of them hold the outputs, or else one for each output.
    decomposition = None
    if some_output_varies:
        decomposition = fit_principal_components(standardised, weights, context)
    if decomposition is None:
        decomposition = fit_separate_components(standardised, weights, context)

    # 3. Go back to all outputs, and to the user's units.
    n_outputs = len(spreads)
    mixing = np.zeros((len(decomposition.fits), n_outputs))
    mixing[:, is_fitted] = decomposition.mixing
    unexplained_std = np.zeros(n_outputs)
    unexplained_std[is_fitted] = decomposition.unexplained_std
    mixture = Mixture(centres, mixing * spreads, unexplained_std * spreads)
    return MixtureFit(decomposition.fits, mixture, _root_mean_square_error(decomposition))


def _root_mean_square_error(decomposition: Decomposition) -> float:
    """Return the error over all standardised outputs, if the components err independently."""
    from_components = decomposition.errors**2 @ decomposition.mixing**2
    squared_errors = from_components + decomposition.unexplained_std**2
    return float(np.sqrt(np.mean(squared_errors)))
