"""Fit a surrogate to some samples, once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sktt._fitting.progress import Stages
from sktt._regressor_base.components import MixtureFit, fit_mixture
from sktt._regressor_base.decomposition import FitContext
from sktt._regressor_base.fitter import ComponentFit, ComponentRegressor
from sktt._regressor_base.samples import TableSamples
from sktt._surrogate import Mixture, Surrogate
from sktt._surrogate.sampled_settings import SampledSettings


class SurrogateFit(NamedTuple):
    """A fitted surrogate, and what the fit has found out that the surrogate does not keep."""

    surrogate: Surrogate
    #: The fit of each of the surrogate's components.
    component_fits: list[ComponentFit]
    #: The error to expect at new samples over the spread of the response: `validation_error_`.
    relative_error: float


def fit_surrogate(
    regressor: ComponentRegressor,
    samples: TableSamples,
    seed: int,
    stages: Stages,
    *,
    is_trial: bool,
) -> SurrogateFit:
    """Fit all outputs of the `samples` by the method of the `regressor`.

    A trial serves only to find gross errors, and may be cheap. If there is one output, `stages` is
    offered a `SurrogateFit` at the end of each stage, for the user's callbacks.
    """
    context = FitContext(regressor, samples.columns, samples.points, is_trial, seed, stages)
    if samples.values.ndim > 1:
        return _assemble(fit_mixture(samples.values, samples.weights, context), samples, seed)

    def as_surrogate_fit(fit: ComponentFit) -> SurrogateFit:
        return _assemble(MixtureFit([fit], Mixture.identity(), fit.relative_error), samples, seed)

    fitter = context.make_fitter(
        n_components=1, leading_values=samples.values, leading_weights=samples.weights
    )
    fit = fitter.fit(samples.values, samples.weights, stages.converted_by(as_surrogate_fit))
    return as_surrogate_fit(fit)


def _assemble(mixture_fit: MixtureFit, samples: TableSamples, seed: int) -> SurrogateFit:
    """Make a surrogate of fitted components, and of what it has to remember of the samples."""
    lowest = np.nanmin(samples.values, axis=0)
    highest = np.nanmax(samples.values, axis=0)
    surrogate = Surrogate(
        columns=samples.columns,
        components=[fit.component for fit in mixture_fit.fits],
        mixture=mixture_fit.mixture,
        output_names=samples.output_names,
        output_extremes=np.reshape([lowest, highest], (2, -1)),
        sampled_settings=SampledSettings.from_samples(samples.points, samples.values, seed),
    )
    return SurrogateFit(surrogate, mixture_fit.fits, mixture_fit.relative_error)
