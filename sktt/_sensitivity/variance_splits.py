"""The ways to split the variance of a function among its d independent columns.

A function is a sum of uncorrelated terms, one for each set of columns, so its variance is the sum
of theirs. A column's *first-order* Sobol index is the share of its own term, and its *total* index
that of all terms that it occurs in. The index of a *pair* is the share of the term of these two
columns. A column's *Shapley effect* gets an equal part of each term that it occurs in.

`sktt._tensor_train` computes all of these for the cores of a train. The classes here arrange its
results by column, in one order for both of the cases that `GridStatistics` has.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sktt._tensor_train.covariances import covariances, shapley_covariances
from sktt._tensor_train.moments import Moments
from sktt._utils.typing import Cores, Floats, Ints


class VarianceSplit(Protocol):
    """A list of parts of a variance. Each method returns the whole, and then the parts."""

    def of_one_function(self, moments: Moments, core_of_column: Ints) -> Floats:
        """Return the variance of one train and then the parts as shares of it, as (1 + n_parts,).

        `moments` holds the train with the probabilities of its levels. The train may have any mode
        order: column k is its core ``core_of_column[k]``.
        """

    def of_several_functions(self, mirrored_cores: Cores, probabilities: list[Floats]) -> Floats:
        """Return the covariance matrix of m functions and then its parts, as (1 + n_parts, m, m).

        The functions are one train whose first core has the left rank m. Its cores, and with them
        the `probabilities` of their levels, run from the last column to the first. The parts in the
        result are in the columns' own order, and are not divided by anything.
        """


class WholeVariance:
    """The `VarianceSplit` that has no parts."""

    def of_one_function(self, moments: Moments, core_of_column: Ints) -> Floats:
        return np.square([moments.std()])

    def of_several_functions(self, mirrored_cores: Cores, probabilities: list[Floats]) -> Floats:
        return covariances(mirrored_cores, probabilities, sobol=False, pairs=False)


@dataclass(frozen=True)
class SobolSplit:
    """The `VarianceSplit` into d first-order parts, then d total parts, and then those of pairs."""

    #: Whether the pairs of columns j < k are included. They are sorted by j, and then by k.
    with_pairs: bool

    def of_one_function(self, moments: Moments, core_of_column: Ints) -> Floats:
        first_order, total, pair_matrix = moments.sobol(pairs=self.with_pairs)
        rows = [np.array([moments.std() ** 2]), first_order[core_of_column], total[core_of_column]]
        if self.with_pairs:
            first_columns, second_columns = np.triu_indices(len(core_of_column), k=1)
            rows.append(pair_matrix[core_of_column[first_columns], core_of_column[second_columns]])
        return np.concatenate(rows)

    def of_several_functions(self, mirrored_cores: Cores, probabilities: list[Floats]) -> Floats:
        d = len(mirrored_cores)
        matrices = covariances(mirrored_cores, probabilities, sobol=True, pairs=self.with_pairs)
        whole, first_order, total, pairs = np.split(matrices, [1, 1 + d, 1 + 2 * d])
        rows = [whole, first_order[::-1], total[::-1]]
        if self.with_pairs:
            rows.append(pairs[_positions_of_mirrored_pairs(d)])
        return np.vstack(rows)


class ShapleySplit:
    """The `VarianceSplit` into the Shapley effects of the d columns, which add up to the whole."""

    def of_one_function(self, moments: Moments, core_of_column: Ints) -> Floats:
        return np.append(moments.std() ** 2, moments.shapley()[core_of_column])

    def of_several_functions(self, mirrored_cores: Cores, probabilities: list[Floats]) -> Floats:
        matrices = shapley_covariances(mirrored_cores, probabilities)
        whole, effects = np.split(matrices, [1])
        return np.vstack([whole, effects[::-1]])


def _positions_of_mirrored_pairs(d: int) -> Ints:
    """Return where each pair of columns stands among the pairs of cores of a mirrored train.

    Both lists of pairs j < k are sorted. The columns (j, k) are the cores (d - 1 - k, d - 1 - j).
    """
    firsts, seconds = np.triu_indices(d, k=1)
    position_of_pair = np.zeros((d, d), np.intp)
    position_of_pair[firsts, seconds] = np.arange(len(firsts))
    return position_of_pair[d - 1 - seconds, d - 1 - firsts]
