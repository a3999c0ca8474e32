"""The chains and their partner together, at points of the table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.ordered import Ordered
from sktt._bayesian.partner import Partner, blend, may_help
from sktt._bayesian.posterior import Posterior, Slices
from sktt._bayesian.sampling import Plan, Sampler, make_plan
from sktt._input.levels import Categorical
from sktt._input.quantity import Quantity
from sktt._tables.limit.factors import LabelNodes, Nodes
from sktt._tables.limit.process import MOST_ROWS, Limit
from sktt._tables.runs import Runs
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

#: None for a column of labels, whose numbers are its level numbers already.
Axes = list[Ordered | None]
_ROWS_PER_BATCH = 8192


def slices_at(axes: Axes, priors: list[LevelPrior], columns: list[Floats]) -> Slices:
    found = [
        (each.astype(np.intp), None) if axis is None else axis.locate(each)
        for axis, each in zip(axes, columns)
    ]
    return Slices(priors, [codes for codes, _ in found], [positions for _, positions in found])


def fractions(axes: Axes, columns: list[Floats]) -> list[Floats]:
    return [each if axis is None else axis.fractions(each) for axis, each in zip(axes, columns)]


@stored("bayesian model")
@dataclass(frozen=True)
class Model:
    axes: Axes
    posterior: Posterior
    partner: Partner | None
    #: The variance among repeats of a row, which the chains do not see.
    scatter: float

    @property
    def share(self) -> float:
        """The partner's."""
        return self.partner.share if self.partner else 0.0

    @property
    def limits(self) -> tuple[float, float]:
        likelihood = self.posterior.chains[0].likelihood
        return likelihood.low, likelihood.high

    def slices(self, columns: list[Floats]) -> Slices:
        return slices_at(self.axes, self.posterior.priors, columns)

    def _batch_moments(self, points: Floats, with_variance: bool, n_threads: int) -> Floats:
        moments = np.zeros((2, len(points)))
        if self.share < 1:
            mean, variance = self.posterior.moments(self.slices(list(points.T)), n_threads)
            moments += (1 - self.share) * np.array([mean, variance + self.scatter])
        if self.partner:
            places = np.column_stack(fractions(self.axes, list(points.T)))
            moments[0] += self.share * np.clip(
                self.partner.evaluate(places, self.partner.cores), *self.limits
            )
            if with_variance:
                moments[1] += self.share * (
                    self.partner.uncertainty.variance(places) + self.scatter
                )
        return moments

    def moments(self, points: Floats, with_variance: bool, n_threads: int) -> tuple[Floats, Floats]:
        parts = row_batches(len(points), _ROWS_PER_BATCH)
        mean, variance = np.hstack(
            [self._batch_moments(points[rows], with_variance, n_threads) for rows in parts]
        )
        return mean, variance

    def _from_chains(
        self, points: Floats, count: int, rng: np.random.Generator, n_threads: int
    ) -> list[Floats]:
        slices, draws, found = self.slices(list(points.T)), self.posterior.draws(), []
        for at in np.resize(rng.permutation(len(draws)), count):
            chain, draw = draws[at]
            noise = np.hypot(
                chain.noises[draw], chain.likelihood.latent_size(np.sqrt(self.scatter))
            )
            latent = slices.latent(chain.only(draw), n_threads)[0]
            found.append(chain.likelihood.to_values(rng.normal(latent, noise)))
        return found

    def _from_partner(
        self, partner: Partner, points: Floats, count: int, rng: np.random.Generator
    ) -> list[Floats]:
        places = np.column_stack(fractions(self.axes, list(points.T)))
        mean = partner.evaluate(places, partner.cores)
        variance = partner.uncertainty.variance(places)
        errors = np.array([partner.evaluate(places, each) for each in partner.error_trains()])
        # Random mixtures of the stored errors are new draws; noise makes up the rest.
        joint = np.minimum(np.mean(errors**2, axis=0), variance)
        errors *= np.sqrt(joint / (np.sum(errors**2, axis=0) + 1e-300))
        shared = rng.standard_normal((count, len(errors))) @ errors
        return list(
            np.clip(
                rng.normal(mean + shared, np.sqrt(variance - joint + self.scatter)), *self.limits
            )
        )

    def draws(
        self, points: Floats, count: int, rng: np.random.Generator, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Of the response without its noise (count, n_points), and the variance of that noise."""
        slices = self.slices(list(points.T))
        found = [
            c.likelihood.moments(slices.latent(c, n_threads), c.noises[:, None])
            for c in self.posterior.chains
        ]
        draws = np.concatenate([values for values, _ in found])
        noise = np.mean([np.broadcast_to(v, m.shape).mean(axis=0) for m, v in found], axis=0)
        n_partner = round(self.share * count)
        draws = draws[np.resize(rng.permutation(len(draws)), count - n_partner)]
        if self.partner:
            places = np.column_stack(fractions(self.axes, list(points.T)))
            errors, own = self.partner.uncertainty.draws(places, count, rng)
            theirs = self.partner.evaluate(places, self.partner.cores) + errors[:n_partner]
            draws = np.vstack([draws, np.clip(theirs, *self.limits)])
            noise = noise + self.share * (own - noise)
        return draws, noise + self.scatter

    def sample(
        self, points: Floats, count: int, rng: np.random.Generator, n_threads: int
    ) -> Floats:
        """Measurements, of shape (n_points, count)."""
        n_partner = int(self.share * count + rng.random()) if self.partner else 0
        found = self._from_chains(points, count - n_partner, rng, n_threads)
        if self.partner and n_partner:
            found += self._from_partner(self.partner, points, n_partner, rng)
        return rng.permutation(np.array(found)).T


def _for_chains(axes: Axes, runs: Runs) -> tuple[Ints, Floats, Floats]:
    """Beyond those that may be held out, rows that share all their bins are merged."""
    codes = [
        each if axis is None else axis.nearest(each) for axis, each in zip(axes, runs.points.T)
    ]
    indices, n = np.column_stack(codes).astype(np.int32, order="C"), MOST_ROWS
    if len(runs) <= n or not any(axis and axis.binned for axis in axes):
        return indices, runs.values, runs.weights
    cells, group = np.unique(indices[n:], axis=0, return_inverse=True)
    totals, sums = (
        np.bincount(group.ravel(), each[n:]) for each in (runs.weights, runs.weights * runs.values)
    )
    # Means of equal values must stay equal to them, as they may mark a limit.
    means = np.round(sums / totals, 14)
    return (
        np.vstack([indices[:n], cells]),
        np.append(runs.values[:n], means),
        np.append(runs.weights[:n], totals),
    )


def _prior(reader: Categorical | Quantity, axis: Ordered | None) -> LevelPrior:
    if axis is not None:
        return LevelPrior(len(axis.levels), axis.spacings())
    assert isinstance(reader, Categorical)
    n = len(reader.levels)
    return LevelPrior(n, [np.linspace(0, 1, n)] if reader.ordered and n > 2 else [])


def fit_model(
    readers: list[Categorical | Quantity],
    points: Floats,
    runs: Runs,
    n_chains: int,
    rank: int | None,
    n_sweeps: int | None,
    seed: int,
    n_threads: int,
) -> tuple[Model, Plan, float]:
    """The distinct `points` give the levels. Return the error to expect at new rows too."""
    axes = [
        Ordered.of(each) if isinstance(r, Quantity) else None for r, each in zip(readers, points.T)
    ]
    priors = list(map(_prior, readers, axes))
    shape, limit, below = [prior.n_levels for prior in priors], None, np.inf
    indices, values, weights = _for_chains(axes, runs)
    plan = make_plan(shape, len(values), n_chains, rank, n_sweeps, np.random.default_rng(seed))
    if may_help(shape, len(runs), any(a and a.binned for a in axes)) and np.ptp(runs.values):
        nodes: list[Nodes] = [
            LabelNodes(n, getattr(reader, "ordered", False)) if axis is None else axis.nodes()
            for reader, axis, n in zip(readers, axes, shape)
        ]
        seen = runs.take(slice(MOST_ROWS))
        seen = replace(seen, points=np.column_stack(fractions(axes, list(seen.points.T))))
        limit = Limit.tuned(nodes, seen).given(seen)
        below = 1 / np.expm1(max(limit.members[0].warp.strength, 1e-9))
    sampler = Sampler(
        indices,
        values,
        weights,
        lambda rows: slices_at(axes, priors, list(runs.points[rows].T)),
        priors,
        plan,
        n_threads,
    )
    sampled, partner = sampler.sample(seed, below), None
    tried = runs.take(slice(sampled.errors.shape[1]))
    if limit is None:
        error = blend(sampled.errors, None, n_chains, tried)[1]
    else:
        errors, variances = limit.left_out()
        errors *= limit.optimism(len(errors))
        share, error = blend(sampled.errors, errors[: len(tried)], n_chains, tried)
        partner = Partner.of(limit, share, shape, errors, variances) if share else None
    scatter = float(np.mean(runs.weights * runs.scatter))
    return Model(axes, sampled.posterior, partner, scatter), plan, error
