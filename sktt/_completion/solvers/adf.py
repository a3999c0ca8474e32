"""Alternating directions fitting (ADF): the paper's Section 3.5, and inner loop of Algorithm 5.

ADF has the same least-squares problem for each slice as ALS, and the notation is that of `als.py`.
It does not solve the problem, but takes one step in the direction N(j) of steepest descent, with
the length t_j that leaves the least residual:

    N(j)   =  sum_p w_p (y_p - l_p @ G(j) @ r_p) outer(l_p, r_p)
    t_j    =  |N(j)|**2 / sum_p w_p (l_p @ N(j) @ r_p)**2
    G(j)  <-  G(j) + t_j N(j).

The paper calls the step length alpha, which in sktt is the strength of the regularisation.

One step goes far because the other cores are orthonormal. If every entry of the tensor were a
sample, the Gram block would be a multiple of the identity, and the step would solve the problem.
With many random samples in the slice that is nearly so. With few, ADF needs far more sweeps than
ALS. But it forms no Gram block, so a sweep costs O(r**2 d N) in place of O(r**4 d N).

`AdfMicrostep` in ``_kernels/microsteps.pyx`` does the arithmetic, and adds the penalty.
"""

from __future__ import annotations

from dataclasses import dataclass

from sktt._completion.solvers.penalty import Penalty
from sktt._kernels.sweep import Sweeper


@dataclass(frozen=True)
class ADF:
    """The `Microstep` that moves each slice of a core along its gradient."""

    #: "slice" for a step length per slice, as above. "block" for one length for the whole core,
    #: whose numerator and denominator are the sums of those of its slices.
    relaxation: str

    name = "adf"

    def sweep(self, sweeper: Sweeper, order: list[int], penalty: Penalty) -> float:
        """Update the cores in `order`, and return the loss."""
        return sweeper.sweep(order, self.relaxation, penalty.alpha, penalty.floor, penalty.pooling)
