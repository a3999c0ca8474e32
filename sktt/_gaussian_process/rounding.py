"""Rounding an ensemble of Gaussian processes to one train of coefficients.

The train's cores hold coefficients of orthonormal functions (see `quadrature_basis`), and
tolerances are root mean square errors under the distribution of those bases. There are two stages:

1. Each member's latent mean is a sum of products, which `sum_of_products` rounds to a train.
2. The ensemble's mean is the weighted sum of these trains, each with its warp undone. If all warps
   are affine, that is arithmetic with trains. Otherwise the sum can only be evaluated, and is
   sketched as in stage 1, but with the columns to the left fixed at sketch points too.

A *sketch* finds a core from the function's values with the other columns fixed at a few random
*sketch points*. It is only reliable if these are well more than the rank. So the work is repeated
with more points until they are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from sktt._gaussian_process.ensemble import EnsembleMember, ProcessEnsemble
from sktt._gaussian_process.quadrature_basis import QuadratureBasis, probe_points, sketch_features
from sktt._gaussian_process.sum_of_products import SumOfProducts, leading_directions
from sktt._tensor_train import algebra, coefficients
from sktt._utils.typing import Cores, Floats, Ints

# The highest rank of a sketched train. It bounds the time of rounding and of every prediction.
_MAX_RANK = 64
# The first attempt has so many sketch points on the right of a core, which is enough for rank 19.
_FIRST_N_RIGHT_POINTS = 48
# A result is accepted if there were at least this many of those points per unit of its rank.
_OVERSAMPLING = 2.5
# Too few points hide some of the rank, so the next attempt allows for this factor more.
_RANK_MARGIN = 1.5
# There are this many times as many points on the left, where they have to determine a
# least-squares fit. The points on the right are taken from them with this stride, which keeps their
# mix of samples and random draws.
_LEFT_POINTS_PER_RIGHT = 4
# That fit ignores directions whose singular value is below this fraction of the largest.
_LEAST_SQUARES_CUTOFF = 1e-9
# A warp of less than this strength counts as affine.
_MAX_AFFINE_STRENGTH = 1e-8
# A train of the highest rank has failed if its error is this many times the tolerance.
_FAILED_ERROR_RATIO = 10
# Rounding then starts again, with the tolerance this many times as large.
_TOLERANCE_GROWTH = 5


@dataclass(frozen=True)
class _RoundedMember:
    """A member of the ensemble, with its latent mean as a train."""

    member: EnsembleMember
    stacking_weight: float
    latent_cores: Cores

    def contribution(self, latent: Floats) -> Floats:
        """Return what the member adds to the ensemble's mean where its latent mean is `latent`."""
        return self.stacking_weight * self.member.to_values(latent)

    def affine_contribution(self) -> Cores:
        """Return the contribution as a train, which is exact if the member's warp is affine."""
        at_zero, at_one = self.contribution(np.array([0.0, 1.0]))
        one = coefficients.constant([1] * len(self.latent_cores))
        slope = at_one - at_zero
        return coefficients.linear_combination(self.latent_cores, one, (slope, at_zero))


def round_to_train(
    ensemble: ProcessEnsemble, bases: list[QuadratureBasis], order: Ints, tolerance: float
) -> Cores:
    """Return the ensemble's mean as a train of coefficients.

    Parameters
    ----------
    ensemble : ProcessEnsemble
        The model to round.
    bases : list of QuadratureBasis
        The functions of each column, in the order of the table.
    order : ndarray of shape (d,)
        Core k of the result belongs to column ``order[k]``.
    tolerance : float
        The root mean square error to aim for, in the units of the values. It must be positive. The
        error is larger if it would need too high a rank.

    Returns
    -------
    cores : list of ndarray of shape (left rank, n_functions, right rank)
        A core leaves out the last functions of its basis if they are not needed.
    """
    rule_points = [basis.points for basis in bases]
    latent_means = []
    for member in ensemble.members:
        weights, factor_values = member.products(rule_points)
        latent_means.append(SumOfProducts.from_values(weights, factor_values, bases, order))

    # There is a truncation at each bond and in each basis, and their errors add in quadrature.
    local_tolerance = tolerance / np.sqrt(2 * len(order))
    n_right_points = _FIRST_N_RIGHT_POINTS
    while True:
        n_left_points = _LEFT_POINTS_PER_RIGHT * n_right_points
        features = sketch_features(ensemble.samples.points, bases, order, n_left_points)
        members = _round_members(ensemble, latent_means, features, local_tolerance)
        cores = _add_members(members, [bases[k] for k in order], features, local_tolerance)

        rank = max(_highest_rank(cores), *(_highest_rank(m.latent_cores) for m in members))
        # An exact sum of members can exceed the limit, but more points would not change it.
        rank = min(rank, _MAX_RANK)
        if n_right_points < _OVERSAMPLING * rank:
            n_right_points = int(_OVERSAMPLING * min(_MAX_RANK, _RANK_MARGIN * rank) + 1)
            continue
        if rank >= _MAX_RANK:
            error = _rounding_error(ensemble, bases, order, cores)
            if error > _FAILED_ERROR_RATIO * tolerance:
                # What the ranks cannot hold is amplified from core to core, far beyond its own
                # size. So a looser tolerance gives a better train.
                tolerance = _TOLERANCE_GROWTH * tolerance
                local_tolerance = _TOLERANCE_GROWTH * local_tolerance
                n_right_points = _FIRST_N_RIGHT_POINTS
                continue
        return coefficients.trimmed(cores, local_tolerance)


def _highest_rank(cores: Cores) -> int:
    return max(core.shape[0] for core in cores)


def _at_right_points(features: list[Floats]) -> list[Floats]:
    """Return the rows of each column's `features` whose points also serve on the right."""
    return [column_features[::_LEFT_POINTS_PER_RIGHT] for column_features in features]


def _cut_to_cores(features: list[Floats], cores: Cores) -> list[Floats]:
    """Return each column's `features` without the last functions, which its core leaves out."""
    return [column_features[:, : core.shape[1]] for column_features, core in zip(features, cores)]


def _round_members(
    ensemble: ProcessEnsemble,
    latent_means: list[SumOfProducts],
    features: list[Floats],
    tolerance: float,
) -> list[_RoundedMember]:
    """Round each member's latent mean to a train, which is stage 1.

    `features` are the bases' values at the sketch points. Each truncation here may use half of the
    `tolerance`, as may each one in stage 2. The errors are not added up, so it is no strict bound.
    """
    rounded = []
    for member, weight, mean in zip(ensemble.members, ensemble.stacking_weights, latent_means):
        latent_tolerance = tolerance / member.typical_slope / 2
        pruned = mean.pruned(latent_tolerance)
        cores = pruned.to_train(_at_right_points(features), latent_tolerance, _MAX_RANK)
        cores = coefficients.trimmed(cores, latent_tolerance)
        rounded.append(_RoundedMember(member, weight, cores))
    return rounded


def _add_members(
    members: list[_RoundedMember],
    bases: list[QuadratureBasis],
    features: list[Floats],
    tolerance: float,
) -> Cores:
    """Return the sum of the members' contributions as a train, which is stage 2.

    The `bases` and their `features` at the sketch points are in the order of the train.
    """
    if all(abs(rounded.member.warp.strength) < _MAX_AFFINE_STRENGTH for rounded in members):
        trains = [rounded.affine_contribution() for rounded in members]
        # This sum is exact, and has the ranks of all members together.
        return reduce(coefficients.linear_combination, trains)
    return _sketch_sum(members, bases, features, tolerance / 2)


class _MemberFibres:
    """Evaluates a member's contribution along one column, with the others at sketch points."""

    def __init__(self, rounded: _RoundedMember, features: list[Floats]) -> None:
        self.rounded = rounded
        cores = rounded.latent_cores
        features = _cut_to_cores(features, cores)
        # Entry k is the product of the slices before core k, or from core k on, at each point.
        self.left_products = coefficients.left_products(features, cores)
        self.right_products = coefficients.right_products(_at_right_points(features), cores)
        # Beyond the ends of the train there is nothing to fix, and one point stands for all.
        self.left_products[0] = self.left_products[0][:1]
        self.right_products[-1] = self.right_products[-1][:1]

    def values(self, k: int, functions: Floats) -> Floats:
        """Return the contribution, of shape (n_left_points, n_numbers, n_right_points).

        `functions` are the basis of core k at some numbers, of shape (n_numbers, n_functions).
        """
        core = self.rounded.latent_cores[k]
        with_left = algebra.absorb(self.left_products[k], core)
        at_numbers = functions[:, : core.shape[1]] @ with_left
        return self.rounded.contribution(at_numbers @ self.right_products[k + 1].T)


def _sketch_sum(
    members: list[_RoundedMember],
    bases: list[QuadratureBasis],
    features: list[Floats],
    tolerance: float,
) -> Cores:
    """Build a train for the sum of the members' contributions from its values, core by core."""
    fibres = [_MemberFibres(rounded, features) for rounded in members]
    n_left_points = len(features[0])
    # The product of the finished cores at each sketch point, of shape (n_left_points, left rank).
    left: Floats = np.ones((n_left_points, 1))
    cores = []
    for k, basis in enumerate(bases):
        # 1. Evaluate the sum along this column. If no member depends on it, one number is enough.
        is_constant = all(rounded.latent_cores[k].shape[1] == 1 for rounded in members)
        functions = np.ones((1, 1)) if is_constant else basis.functions(basis.points)
        values: Floats = np.zeros(())
        for member_fibres in fibres:
            values = values + member_fibres.values(k, functions)

        # 2. Express its dependence on the columns to the left by the finished cores, by least
        # squares, and that on this column by the basis.
        design = left[:1] if k == 0 else left
        core = algebra.absorb(np.linalg.pinv(design, _LEAST_SQUARES_CUTOFF), values)
        if not is_constant:
            core = basis.projection.T @ core

        # 3. The last axis still runs over the sketch points on the right. Keep what they span.
        if k < len(bases) - 1:
            left_rank, n_functions, n_right_points = core.shape
            directions = leading_directions(core.reshape(-1, n_right_points), tolerance, _MAX_RANK)
            core = directions.reshape(left_rank, n_functions, -1)

        cores.append(core)
        left = coefficients.contract(left, features[k][:, : core.shape[1]], core)
    return cores


def _rounding_error(
    ensemble: ProcessEnsemble, bases: list[QuadratureBasis], order: Ints, cores: Cores
) -> float:
    """Return the root mean square difference between a train and the ensemble, at new points."""
    points = probe_points(bases)
    features = _cut_to_cores([bases[k].functions(points[:, k]) for k in order], cores)
    train_values = coefficients.left_products(features, cores)[-1][:, 0]
    return algebra.root_mean_square(train_values - ensemble.mean(points))
