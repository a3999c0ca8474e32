"""Alternating least squares (ALS): the paper's Algorithm 1, and the inner loop of Algorithm 3.

With the other cores fixed, the train at a sample p is ``l_p @ G_s(j) @ r_p``, where j is its index
in mode s, and l_p and r_p are the products of the slices to the left and to the right. So each
slice is a least-squares problem of its own, over the samples with that index:

    G_s(j)  <-  argmin_G  sum_p w_p (M_p - l_p @ G @ r_p)**2.

Its normal equations have the matrix ``sum_p w_p kron(outer(l_p, l_p), outer(r_p, r_p))``, so a
sweep over N samples costs O(r**4 d N). `Sweeper` in ``_kernels/sweep.pyx`` does the arithmetic.
"""

from __future__ import annotations

from sktt._completion.solvers.sweeps import Penalty
from sktt._kernels.sweep import Sweeper


class ALS:
    name = "als"

    def sweep(self, sweeper: Sweeper, order: list[int], penalty: Penalty) -> float:
        return sweeper.sweep(order, "als", penalty.omega, penalty.floor, penalty.pooling)
