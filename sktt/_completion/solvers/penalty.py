"""The regularisation, which suppresses the small singular values of a train. The paper has none.

With the strength alpha, the solvers lower about

    mean squared residual  +  alpha**2 sum_s log(s**2 + floor**2),

where s runs over the singular values of all bonds, and the floor is a little below alpha. Well
above the floor the logarithm is flat, so a strong direction is hardly shrunk. Below the floor it is
a ridge on s, which holds a weak direction near zero. Singular values belong to the tensor, so none
of this depends on the bases in which the cores are written.

The logarithm is never evaluated. Each step replaces it by its tangent in s**2 at the present train,
which is a ridge with the weight

    alpha**2 / (s**2 + floor**2)

on each singular direction. That is iteratively reweighted least squares. The ridge departs from the
formula in one respect: it shrinks the slices of a core towards a fraction of their mean, and not
towards zero.

The penalty is implemented twice, and the two must agree. ``_kernels/penalty.pyx`` has it for one
core at a time, for the sweeps. `Penalty.linearise` has it for all cores at once, for Gauss-Newton.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktt._completion.solvers.problem import Problem
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats

# The floor, as a multiple of alpha. A lower floor holds weak directions down more firmly, and makes
# it harder for a real one to grow. The value is empirical.
_FLOOR_PER_ALPHA = 0.85
# Slices shrink towards this fraction of their mean, so that a level with few samples acts like the
# others. This value took 1 to 12% off the error on measured tables, and 1 hindered exact recovery.
_POOLING = 0.7


class PenaltyTerms(NamedTuple):
    """The penalty's part of the normal equations, in the order of `split_unknowns`."""

    #: What it adds to the diagonal of the matrix, of shape (n_unknowns,).
    ridge: Floats
    #: Half its derivative, of the same shape. It points uphill.
    half_gradient: Floats


@dataclass(frozen=True)
class Penalty:
    """The regularisation of one fit. ``Penalty()`` is none at all."""

    #: Singular values below about this are suppressed.
    alpha: float = 0.0

    #: The fraction of a core's mean slice towards which its slices shrink.
    pooling = _POOLING

    @property
    def floor(self) -> float:
        """The singular value below which all directions get about the same ridge."""
        return _FLOOR_PER_ALPHA * self.alpha

    def linearise(self, cores: Cores, spectra: list[Floats], total_weight: float) -> PenaltyTerms:
        """Return the ridge that stands for the penalty at this train, and its gradient.

        `cores` and `spectra` are a result of `algebra.in_singular_bases`: left-orthonormal cores,
        and the singular values of each bond. In those bases the ridge is diagonal. It is scaled
        like the loss, which is `total_weight` times the mean squared residual.

        A change of one core moves the singular values of both its bonds, so the ridge on an entry
        adds the left bond's weight for its row to the right bond's weight for its column. It is
        divided by the number of slices because squared singular values are means over them.
        """
        bond_weights = [1 / (values**2 + self.floor**2) for values in spectra]
        no_bond = np.zeros(1)
        left_weights = [no_bond, *bond_weights]
        right_weights = [*bond_weights, no_bond]
        # A sweep penalises a core while it carries the norm of the train. A left-orthonormal core
        # would do so with its columns multiplied by the singular values. The last one does already.
        column_scales = [*spectra, np.ones(1)]

        ridges = []
        half_gradients = []
        for k, core in enumerate(cores):
            slices = core.transpose(1, 0, 2)
            ridge = np.add.outer(left_weights[k], right_weights[k]) * column_scales[k] ** 2
            ridge *= self.alpha**2 * total_weight / len(slices)
            target = self.pooling * slices.mean(axis=0)
            ridges.append(np.broadcast_to(ridge, slices.shape))
            half_gradients.append(ridge * (slices - target))
        return PenaltyTerms(
            np.concatenate(ridges, axis=None), np.concatenate(half_gradients, axis=None)
        )


def spurious_singular_value(problem: Problem, ranks: tuple[int, ...], noise: float) -> float:
    """Estimate the singular value of a direction that fits nothing but noise.

    `noise` is the standard deviation of the noise in one sample. A least-squares fit of p
    parameters to N samples of noise has a root mean square of about ``noise * sqrt(p / N)``. Here p
    is the mean number of parameters per direction in a train of these ranks.
    """
    n_directions = max(sum(ranks), 1)
    n_parameters = algebra.degrees_of_freedom(problem.shape, ranks) / n_directions
    return noise * float(np.sqrt(n_parameters / problem.n_samples))
