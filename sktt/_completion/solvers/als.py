"""Alternating least squares (ALS): the paper's Algorithm 1, and the inner loop of its Algorithm 3.

A train is linear in each of its cores. Hold all of them fixed but core k. The entry at a sample p
is then ``l_p @ G(j) @ r_p``, where j is the sample's level in mode k, G(j) is the slice for that
level, and l_p and r_p are the sample's left and right product. No sample involves two slices of
the core, so each slice is a least-squares problem of its own (Section 1.4):

    G(j)  <-  argmin_G  sum_p w_p (y_p - l_p @ G @ r_p)**2.

The sum is over the samples with level j, which have the values y_p and the weights w_p. ALS solves
this problem exactly, by its normal equations. Their matrix is the slice's Gram block,

    sum_p w_p kron(outer(l_p, l_p), outer(r_p, r_p)).

At rank r it has r**4 entries, so a sweep over d cores and N samples costs O(r**4 d N).

`AlsMicrostep` in ``_kernels/microsteps.pyx`` does the arithmetic, and adds the penalty.
"""

from __future__ import annotations

from sktt._completion.solvers.penalty import Penalty
from sktt._kernels.sweep import Sweeper


class ALS:
    """The `Microstep` that replaces each slice of a core by the best one."""

    name = "als"

    def sweep(self, sweeper: Sweeper, order: list[int], penalty: Penalty) -> float:
        """Update the cores in `order`, and return the loss."""
        return sweeper.sweep(order, "als", penalty.alpha, penalty.floor, penalty.pooling)
