"""Stacked candidates that know their errors at every sample, with none held out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Protocol

import numpy as np

from sktt._fitting.calibration import calibrated_std
from sktt._fitting.regression_samples import LeftOut, RegressionSamples
from sktt._fitting.stacking import stacking_weights
from sktt._gaussian_process.posterior import MAX_PROCESS_SAMPLES
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.warp import Warp
from sktt._utils.typing import Floats

# Beyond so many rows each is dear, so one product kernel goes on, and others with this share.
_FEW_ROWS, _MAJOR_SHARE = 1000, 0.4


class EnsembleMember(Protocol):
    """A latent function that is a sum of products, and its warp to the values."""

    @property
    def warp(self) -> Warp: ...

    @property
    def typical_slope(self) -> float: ...

    @property
    def optimism(self) -> float:
        """The factor that makes up for having tuned it on the samples that judge it."""

    def given(self, runs: RegressionSamples) -> EnsembleMember: ...

    def errors(self) -> Floats:
        """At each sample when it is left out."""

    def mean(self, points: Floats) -> Floats: ...

    def to_values(self, latent: Floats) -> Floats: ...

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Their weights, and per column their factors (n_products, n_numbers)."""


@dataclass(frozen=True)
class ProcessEnsemble:
    members: list[EnsembleMember]
    shares: Floats
    #: For the error bars, whether or not it has a share.
    process: ProductProcess
    runs: RegressionSamples

    @classmethod
    def of(
        cls,
        processes: list[ProductProcess],
        others: Sequence[EnsembleMember],
        tuning: RegressionSamples,
        runs: RegressionSamples,
    ) -> ProcessEnsemble:
        """Only those that earn a share on the `tuning` rows go on to see all `runs`."""
        best = min(processes, key=lambda each: each.optimism * tuning.rms(each.errors()))
        blend = cls([*processes, *others], np.empty(0), best, tuning)._stacked()
        if len(runs) > _FEW_ROWS:
            major = compress(blend.members, blend.shares >= _MAJOR_SHARE)
            kept = [each for each in major if not isinstance(each, ProductProcess)]
            blend = replace(blend, members=[best, *kept])
        return blend.given(runs)._stacked() if len(runs) > len(tuning) else blend.given(runs)

    def _stacked(self) -> ProcessEnsemble:
        errors = np.array([_errors(each) for each in self.members])
        shares = stacking_weights(errors * np.sqrt(self.runs.weights))
        members = [each for each, share in zip(self.members, shares) if share]
        return ProcessEnsemble(members, shares[shares > 0], self.process, self.runs)

    def given(self, runs: RegressionSamples) -> ProcessEnsemble:
        """The same shares on fewer or more samples."""
        process = self.process.given(runs := runs.take(slice(MAX_PROCESS_SAMPLES)))
        members = [process if each is self.process else _given(each, runs) for each in self.members]
        return ProcessEnsemble(members, self.shares, process, runs)

    def mean(self, points: Floats) -> Floats:
        return self.shares @ [each.mean(points) for each in self.members]

    @property
    def optimism(self) -> float:
        return float(self.shares @ [each.optimism for each in self.members])

    @cached_property
    def errors(self) -> Floats:
        """Those to expect at new samples."""
        return self.optimism * self.shares @ [_errors(each) for each in self.members]

    def left_out(self) -> LeftOut:
        """Its 90% intervals hold as many of the values."""
        errors, variances = self.errors / self.optimism, self.process.left_out()[1]
        scale = calibrated_std(errors / np.sqrt(variances))
        return LeftOut(self.runs.points, self.runs.values - errors, scale**2 * variances)

    @property
    def signal_error(self) -> float:
        """That in the function itself. Noise is no reason to round it coarsely."""
        return self.runs.rms(self.errors) * self.process.signal_share

    fit = of
    conditioned_on = given

    @property
    def samples(self) -> RegressionSamples:
        return self.runs

    @property
    def expected_errors(self) -> Floats:
        return self.errors


def _errors(member):  # type: ignore  # SHIM
    return (getattr(member, "left_out_errors", None) or member.errors)()


def _given(member, samples):  # type: ignore  # SHIM
    return (getattr(member, "conditioned_on", None) or member.given)(samples)
