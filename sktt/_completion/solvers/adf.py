"""Alternating directions fitting (ADF): the inner loop of the paper's Algorithm 5.

In the notation of `als`, and with the other cores orthogonal, each slice takes one step along its
negative gradient, of the length that leaves the least residual:

    N(j)      =  sum_p w_p (M_p - l_p @ G_s(j) @ r_p) outer(l_p, r_p)
    alpha_j   =  |N(j)|**2 / sum_p w_p (l_p @ N(j) @ r_p)**2
    G_s(j)   <-  G_s(j) + alpha_j N(j).

A sweep over N samples costs O(r**2 d N). `Sweeper` in ``_kernels/sweep.pyx`` does the arithmetic.
"""

from __future__ import annotations

from dataclasses import dataclass

from sktt._completion.solvers.sweeps import Penalty
from sktt._kernels.sweep import Sweeper


@dataclass(frozen=True)
class ADF:
    #: "slice" for the step above; "block" sums both parts of alpha over the slices of the core.
    relaxation: str
    name = "adf"

    def sweep(self, sweeper: Sweeper, order: list[int], penalty: Penalty) -> float:
        return sweeper.sweep(order, self.relaxation, penalty.omega, penalty.floor, penalty.pooling)
