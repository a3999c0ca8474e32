"""Fitting the coefficients of a series at fixed ranks and degrees, with a prior that is learned.

The coefficients c of each group g of a core's basis functions are normal with a variance v_g of
their own, and the noise has the variance s. Gauss-Newton steps lower the objective

    |residuals|**2 + s sum(c**2 / v).

They take turns with the updates of MacKay (1992). These raise the *evidence*, the probability of
the samples with the coefficients integrated out, of the model linearised by its Jacobian J:

    H      =  J.T J + diag(s / v)
    gamma  =  1 - (s / v) diag(inv(H))
    v_g   <-  sum_g(c**2) / sum_g(gamma)
    s     <-  |residuals|**2 / (N - sum(gamma)).

s / v is called the *ridge*. Each gamma lies between 0 and 1, and says how far the samples and not
the prior determine a coefficient. Their sum is the effective degrees of freedom. A group that the
samples do not support gets an ever smaller variance, which switches it off.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from sktt._kernels.cholesky import cholesky, inverse_diagonal
from sktt._kernels.series_design import SeriesDesign
from sktt._tensor_train.algebra import n_unknowns
from sktt._utils.linalg import jittered_cholesky
from sktt._utils.typing import Cores, Floats, Ints

#: The most coefficients of a step on all cores at once, whose factorisation costs the cube of their
#: number. A larger train is fitted one core at a time.
MAX_JOINT_UNKNOWNS = 2400
#: So is one where the samples times the squared coefficients, the cost of J.T J, exceed this.
_MAX_JOINT_COST = 6e10

#: The fraction by which the diagonal of H is raised, so that round-off cannot make it indefinite.
_JITTER = 1e-13
#: If the factorisation still fails, that fraction is multiplied by this until it succeeds.
_JITTER_GROWTH = 100

#: At first, the prior variance falls by this factor from each group to the next. That is a wide
#: prior for a smooth function, as it must be: what the updates have once switched off stays off.
_INITIAL_VARIANCE_DECAY = 0.08
#: It falls no further than this, so that the roughest groups get their chance too.
_MIN_INITIAL_VARIANCE = 1e-6
#: The prior variance of a step in the offset, which is wide for values with a spread of 1.
_OFFSET_VARIANCE = 10.0
#: A variance that holds the offset at zero, for when none is to be fitted.
_NO_OFFSET_VARIANCE = 1e-60

#: One update changes a variance by at most this factor either way, because the linearisation that
#: it rests on holds only nearby.
_MAX_VARIANCE_CHANGE = 20
# Floors that keep the updates from dividing by zero when a group is off or the fit is exact.
_MIN_GAMMA = 1e-9
_MIN_VARIANCE = 1e-40
_MIN_NOISE_VARIANCE = 1e-28
#: N - sum(gamma) counts as at least this fraction of N, for a train that can fit every sample.
_MIN_RESIDUAL_FRACTION = 0.05

#: The damping of the first Gauss-Newton step. `_gauss_newton_step` says how it enters.
_INITIAL_DAMPING = 0.1
#: A step that lowers the objective divides the damping by this.
_DAMPING_DECREASE = 2
#: A step that does not is tried again, with this many times the damping.
_DAMPING_INCREASE = 10
#: After this many tries, each of which costs a factorisation, a plain sweep is made instead.
_MAX_TRIES = 3


class CoefficientPosterior:
    """The normal distribution of some coefficients, whose precision is H over the noise's variance.

    H is ``gram + diag(ridge)``, where `gram` is J.T J. Only the upper triangle of that is read.
    """

    def __init__(self, gram: Floats, ridge: Floats, n_threads: int = 1) -> None:
        self._ridge = ridge
        self._n_threads = n_threads
        self._diagonal = gram.diagonal() + ridge
        if not np.isfinite(self._diagonal).all():
            raise FloatingPointError("The fit overflowed. Give a lower rank or degree.")
        # The compiled routines take the upper triangle in C order. Its transpose is the lower one
        # in Fortran order, which the others take.
        self._lower_factor = jittered_cholesky(
            gram.T,
            self._diagonal,
            relative_jitter=_JITTER,
            growth=_JITTER_GROWTH,
            factorise_in_place=lambda matrix: cholesky(matrix.T, n_threads),
        )

    def solve(self, vector: Floats) -> Floats:
        """Return ``inv(H) @ vector``."""
        solution, _ = scipy.linalg.lapack.dpotrs(self._lower_factor, vector, lower=True)
        return solution

    def gammas(self) -> Floats:
        """Return how far the samples, not the prior, determine each coefficient: from 0 to 1."""
        variances = inverse_diagonal(self._lower_factor.T, self._n_threads)
        ridge_with_jitter = self._ridge + _JITTER * self._diagonal
        return np.clip(1 - variances * ridge_with_jitter, _MIN_GAMMA, 1)


class EvidenceFit:
    """A train that is being fitted together with its prior, one `step` at a time.

    Parameters
    ----------
    design : SeriesDesign
        The basis functions at the samples, and the roots of their weights. It computes the train's
        values and the normal equations, for the cores that were last loaded into it.
    values : ndarray of shape (n_samples,)
        The response, scaled to a spread of 1.
    cores : list of d ndarrays
        The coefficients to start from. They must be left-orthogonal, so that the last core carries
        the size of the train.
    groups : list of d ndarrays
        The group of each basis function of each core.
    noise_variance : float
        A first value for s.
    fits_offset : bool
        Whether a constant is fitted beside the train. A product plus a constant then has rank 1,
        wherever the zero of the response lies.
    """

    def __init__(
        self,
        design: SeriesDesign,
        values: Floats,
        cores: Cores,
        groups: list[Ints],
        noise_variance: float,
        *,
        fits_offset: bool,
    ) -> None:
        #: The present coefficients.
        self.cores = list(cores)
        #: The present constant beside the train.
        self.offset = 0.0
        #: The present s.
        self.noise_variance = noise_variance
        #: The sum of the gammas after the last step.
        self.effective_degrees_of_freedom = 0.0

        self._design = design
        self._groups = groups
        #: What the train is to match: the values less the offset, times the roots of the weights.
        self._targets = values * design.root_weights
        #: The v and the gamma of each coefficient, in arrays that have the shapes of the cores.
        self._variances = _initial_variances(cores, groups, noise_variance)
        self._gammas = [np.ones_like(core) for core in cores]
        self._offset_variance = _OFFSET_VARIANCE if fits_offset else _NO_OFFSET_VARIANCE
        self._damping = _INITIAL_DAMPING

    def warm_up(self, n_sweeps: int) -> None:
        """Make sweeps under the present prior, which is safe where linearising is not yet."""
        for _ in range(n_sweeps):
            self.cores = self._sweep(self._targets, self.cores)

    def step(self) -> float:
        """Improve the cores and then the prior, and return the error to expect at new samples.

        That error is the estimate of generalised cross-validation, as a root mean square.
        """
        # 1. Improve the cores, and find the gammas.
        n_samples = len(self._targets)
        n_coefficients = n_unknowns(self.cores)
        joint_cost = n_samples * n_coefficients**2
        if n_coefficients <= MAX_JOINT_UNKNOWNS and joint_cost <= _MAX_JOINT_COST:
            self._gauss_newton_step()
        else:
            self.cores = self._sweep(self._targets, self.cores, updates_gammas=True)

        # 2. Update s.
        self.effective_degrees_of_freedom = sum(float(gammas.sum()) for gammas in self._gammas)
        residual_degrees_of_freedom = max(
            n_samples - self.effective_degrees_of_freedom, _MIN_RESIDUAL_FRACTION * n_samples
        )
        sum_of_squares = self._sum_of_squares(self._targets, self.cores)
        self.noise_variance = max(sum_of_squares / residual_degrees_of_freedom, _MIN_NOISE_VARIANCE)

        # 3. Update v.
        for k, core in enumerate(self.cores):
            self._variances[k] = _updated_variances(
                self._variances[k], core, self._gammas[k], self._groups[k]
            )
        return float(np.sqrt(self.noise_variance * n_samples / residual_degrees_of_freedom))

    def _gauss_newton_step(self) -> None:
        """Find the gammas, and make a damped step on all cores and the offset at once.

        Vectors here have the coefficients of all cores in a row, and the offset last. A step is
        followed by a sweep before it is judged, which makes up for much of its nonlinear error.
        """
        n_threads = self._design.n_threads
        objective_before = self._objective(self._targets, self.cores)  # This loads the cores too.
        gram, descent = self._design.normal_equations(0, len(self.cores), self._targets)
        variances = np.concatenate([*self._variances, self._offset_variance], axis=None)
        ridge = self.noise_variance / variances
        self._gammas = self._as_cores(CoefficientPosterior(gram, ridge, n_threads).gammas())
        # The prior pulls the coefficients towards zero, but not the offset.
        descent -= ridge * np.concatenate([*self.cores, 0.0], axis=None)

        for _ in range(_MAX_TRIES):
            # Moving a factor from one core to the next changes nothing but the prior's term. A long
            # step that way spoils a close fit, so the damping is the stronger the less noise is
            # left.
            damped_ridge = ridge * (1 + self._damping / np.sqrt(self.noise_variance))
            step = CoefficientPosterior(gram, damped_ridge, n_threads).solve(descent)
            offset_step = step[-1]
            targets = self._targets - offset_step * self._design.root_weights
            stepped: Cores = [
                core + change for core, change in zip(self.cores, self._as_cores(step))
            ]
            cores = self._sweep(targets, stepped)

            if self._objective(targets, cores) < objective_before:
                self.cores = cores
                self.offset += offset_step
                self._targets = targets
                self._damping /= _DAMPING_DECREASE
                return
            self._damping *= _DAMPING_INCREASE
        self.cores = self._sweep(self._targets, self.cores)

    def _sweep(self, targets: Floats, cores: Cores, *, updates_gammas: bool = False) -> Cores:
        """Return new cores, each of which in turn minimises the objective with the others fixed.

        With `updates_gammas`, each core's gammas are found as if the other cores were known.
        """
        cores = list(cores)
        self._design.load(cores)
        for k, core in enumerate(cores):
            # The last row and column of the equations belong to the offset, which stays as it is.
            gram, descent = self._design.normal_equations(k, k + 1, targets)
            ridge = self.noise_variance / self._variances[k].ravel()
            posterior = CoefficientPosterior(gram[:-1, :-1], ridge, self._design.n_threads)
            step = posterior.solve(descent[:-1] - ridge * core.ravel())

            cores[k] = core + step.reshape(core.shape)
            self._design.set_core(k, cores[k])
            if updates_gammas:
                self._gammas[k] = posterior.gammas().reshape(core.shape)
        return cores

    def _sum_of_squares(self, targets: Floats, cores: Cores) -> float:
        """Load `cores` into the design, and return their weighted sum of squared residuals."""
        self._design.load(cores)
        residuals = targets - self._design.fitted()
        return float(residuals @ residuals)

    def _objective(self, targets: Floats, cores: Cores) -> float:
        """Load `cores` into the design, and return ``|residuals|**2 + s sum(c**2 / v)``."""
        penalty = sum(
            np.vdot(core, core / variances) for core, variances in zip(cores, self._variances)
        )
        return float(self._sum_of_squares(targets, cores) + self.noise_variance * penalty)

    def _as_cores(self, vector: Floats) -> Cores:
        """Cut a vector into arrays of the shapes of the cores, and drop the offset's last entry."""
        ends = np.cumsum([core.size for core in self.cores])
        parts = np.split(vector, ends)[:-1]
        return [part.reshape(core.shape) for part, core in zip(parts, self.cores)]


def _initial_variances(cores: Cores, groups: list[Ints], noise_variance: float) -> Cores:
    """Return a wide prior variance for each coefficient of a left-orthogonal train."""
    variances = []
    for core, core_groups in zip(cores, groups):
        by_function = _INITIAL_VARIANCE_DECAY ** core_groups[:, None]
        variances.append(np.ones_like(core) * np.maximum(by_function, _MIN_INITIAL_VARIANCE))
    # The last core carries the train's size, so each of its rows is scaled by its present square.
    squared_row_norms = np.sum(cores[-1] ** 2, axis=(1, 2), keepdims=True)
    variances[-1] *= np.maximum(squared_row_norms, noise_variance)
    return variances


def _updated_variances(variances: Floats, core: Floats, gammas: Floats, groups: Ints) -> Floats:
    """Apply MacKay's update to the prior variances of one core.

    The first three arguments have the core's shape, and `groups` has an entry for each of its basis
    functions. The variances within a group may differ, so they are all multiplied by one factor.
    """
    group_of_coefficient = np.broadcast_to(groups[:, None], core.shape)
    flat_groups = group_of_coefficient.ravel()
    observed_squares = np.bincount(flat_groups, (core**2 / variances).ravel())
    expected_squares = np.bincount(flat_groups, gammas.ravel())
    factors = np.clip(
        observed_squares / expected_squares, 1 / _MAX_VARIANCE_CHANGE, _MAX_VARIANCE_CHANGE
    )
    return np.maximum(variances * factors[group_of_coefficient], _MIN_VARIANCE)
