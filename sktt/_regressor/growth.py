"""Growing the ranks and degrees of a train of basis functions for as long as that pays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktt._fitting.ranks import raise_ranks
from sktt._fitting.stopping import StoppingRule
from sktt._regressor.bases import Basis
from sktt._regressor.design import (
    Design,
    as_coefficients,
    as_index_train,
    contract,
    core_jacobian,
    right_products,
)
from sktt._regressor.evidence import MOST_JOINT_UNKNOWNS, EvidenceFit, Posterior
from sktt._tensor_train import algebra
from sktt._tensor_train.algebra import n_unknowns
from sktt._tensor_train.ordering import simplest_order
from sktt._utils.typing import Cores, Floats

# Errors, relative to the spread of y. Below _ACCURATE, more digits are worth less effort.
_EXACT, _ACCURATE, _NOISY = 1e-9, 1e-4, 0.01
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 20, 5000
# While the model grows it sees this many samples per coefficient, and at least the second number.
_SAMPLES_PER_UNKNOWN, _FEWEST_SAMPLES = 4, 2000
_LARGEST_CORE, _MOST_FUNCTIONS_TO_REORDER = 2500, 100
_MOST_STAGES = 40
_LEAST_DAMPING = 0.1
_MOST_REFINEMENTS, _REFINEMENT_COST = 4, 4e9
_OVERSIZED, _STEPS_ON_THE_WAY, _LAST_STEPS = 1.3, 8, 14


@dataclass(frozen=True)
class Column:
    #: Its place in the user's table.
    position: int
    points: Floats
    basis: Basis
    #: The most functions to use, and whether all of them must be.
    most: int
    fixed: bool
    #: A basis to change to if it fits better.
    rival: Basis | None = None

    def next_size(self, parts: Floats, floor: float) -> int:
        """Given the norm that each function carries, keep those above `floor` and look ahead."""
        groups = self.basis.groups[: self.most]
        norms = np.sqrt(np.bincount(groups[: len(parts)], parts**2))
        last = np.flatnonzero(np.append(True, norms[1:] > floor))[-1]
        lookahead = 2 if last < 2 or norms[last] > 3 * floor else 1
        return self.most if self.fixed else int(np.count_nonzero(groups <= last + lookahead))


@dataclass(frozen=True)
class Grown:
    cores: Cores
    columns: list[Column]
    #: The error expected at new samples, and the variance of the noise.
    error: float
    noise: float
    #: The norm below which a part of the train is probably fitted noise.
    floor: float


def _norms_by_function(cores: Cores) -> list[Floats]:
    cores, spectra = algebra.truncate(as_index_train(cores))
    return [
        np.sqrt(np.sum((core * weights) ** 2, axis=(0, 2)) / core.shape[1])
        for core, weights in zip(cores, [*spectra, np.ones(1)])
    ]


class Growth:
    """`values` have variance 1 and come in random order, so that any run of them is a sample."""

    def __init__(
        self, columns: list[Column], values: Floats, weights: Floats, n_threads: int
    ) -> None:
        self.columns, self.values, self.weights = columns, values, weights
        self.n_threads, self.n_steps, self.damping = n_threads, 0, 1.0
        n_held_out = min(len(values) // 10, _MOST_HELD_OUT)
        self.n_held_out = n_held_out if n_held_out >= _FEWEST_HELD_OUT else 0

    def _design(self, cores: Cores, rows: slice) -> Design:
        features = [c.basis.values(c.points[rows], a.shape[1]) for c, a in zip(self.columns, cores)]
        weights = self.weights[rows]
        return Design(features, self.values[rows], weights / weights.mean(), self.n_threads)

    def _fit(
        self,
        cores: Cores,
        noise: float,
        rows: slice,
        rule: StoppingRule,
        *,
        oversized: bool = False,
        n_settling_sweeps: int = 2,
    ) -> Grown:
        groups = [c.basis.groups[: core.shape[1]] for c, core in zip(self.columns, cores)]
        fit = EvidenceFit(self._design(cores, rows), cores, groups, noise, self.damping, oversized)
        fit.settle(n_settling_sweeps)
        while True:
            error = fit.step()
            self.n_steps += 1
            if rule.reason(error) or error < _EXACT / 100:
                break
        self.damping = max(fit.damping, _LEAST_DAMPING)
        if rows.start:
            error = algebra.root_mean_square(
                self._design(cores, slice(rows.start)).errors(fit.cores)
            )
        floor = 0.3 * error * np.sqrt(min(1, fit.freedom / len(fit.design.values)))
        return Grown(fit.cores, self.columns, error, fit.noise, floor)

    def _with_better_bases(self, grown: Grown, rows: slice) -> Grown:
        """Refit each core alone in its own basis and in the rival one, and keep the better."""
        cores = as_coefficients(algebra.right_orthogonalise(as_index_train(grown.cores)))
        design, self.columns = self._design(cores, rows), list(self.columns)
        left, rights = design.roots[:, None], right_products(design.features, cores)
        for k, column in enumerate(self.columns):
            features = design.features[k]
            if column.rival is not None:
                other = column.rival.values(column.points[rows], features.shape[1])
                (_, present), (core, changed) = (
                    _least_squares(core_jacobian(left, each, rights[k + 1]), design.values)
                    for each in (features, other)
                )
                if changed < 0.9 * present:
                    self.columns[k] = replace(column, basis=column.rival, rival=column.basis)
                    cores[k], features = core.reshape(cores[k].shape), other
            left = contract(left, features, cores[k])
        return replace(grown, cores=cores)

    def _in_better_order(self, grown: Grown) -> Grown:
        if max(core.shape[1] for core in grown.cores) > _MOST_FUNCTIONS_TO_REORDER:
            return grown
        order, cores = simplest_order(as_index_train(grown.cores), grown.error)
        if order == sorted(order):
            return grown
        self.columns = [self.columns[k] for k in order]
        cores = algebra.truncate(cores, lambda _, values: int(np.sum(values > grown.floor)))[0]
        return replace(grown, cores=as_coefficients(cores))

    def _resized(self, cores: Cores, sizes: Sequence[int]) -> Cores:
        return [
            np.pad(core[:, :size], ((0, 0), (0, max(0, size - core.shape[1])), (0, 0)))
            for core, size in zip(cores, sizes)
        ]

    def _next(self, grown: Grown, largest: Sequence[int]) -> Cores:
        parts = _norms_by_function(grown.cores)
        sizes = [column.next_size(each, grown.floor) for column, each in zip(self.columns, parts)]
        cores, spectra = algebra.truncate(as_index_train(self._resized(grown.cores, sizes)))
        wanted = [min(rank, 1 + int(np.sum(s > grown.floor))) for rank, s in zip(largest, spectra)]
        unit = as_index_train([np.eye(1, size)[:, :, None] for size in sizes])
        cores = raise_ranks(cores, wanted, grown.error, unit)
        return as_coefficients(algebra.truncate(cores)[0])

    def run(self, largest: Sequence[int], may_reorder: bool) -> Grown:
        """Return the best train with ranks up to `largest`."""
        sizes = [
            c.most if c.fixed else int(np.sum(c.basis.groups[: c.most] <= 4)) for c in self.columns
        ]
        cores = self._resized([np.ones((1, 1, 1))] * len(sizes), sizes)
        best = grown = Grown(cores, self.columns, np.inf, 0.01, 0.0)
        n_rows = setbacks = 0
        for _ in range(_MOST_STAGES):
            n_rows = max(n_rows, _FEWEST_SAMPLES, _SAMPLES_PER_UNKNOWN * n_unknowns(cores))
            if setbacks and grown.error > _NOISY:
                n_rows *= 10  # noise hides weak terms from a few samples
            rows = slice(self.n_held_out, self.n_held_out + n_rows)
            grown = self._fit(cores, grown.noise, rows, StoppingRule(0.1, 5, window=1))
            setbacks = 0 if grown.error < 0.8 * best.error else setbacks + 1
            if grown.error < 0.99 * best.error:
                best = grown
            # Where the error is small, a stage is dear and one setback is enough.
            if grown.error < _EXACT or setbacks >= (
                3 if best.error > _NOISY else 1 + (n_unknowns(cores) < 300)
            ):
                break
            grown = self._with_better_bases(grown, rows)
            cores = self._next(self._in_better_order(grown) if may_reorder else grown, largest)
            affordable = MOST_JOINT_UNKNOWNS // (2 if best.error < _ACCURATE else 1)
            too_dear = best.error < _NOISY and n_unknowns(cores) > min(
                affordable, 1.1 * len(self.values)
            )
            if too_dear or max(core.size for core in cores) > _LARGEST_CORE:
                break
        self.columns = best.columns
        return self._on_all_samples(best, largest, n_rows)

    def _refined(self, grown: Grown, largest: Sequence[int]) -> Grown:
        """Enlarge the train beyond what the held-out samples support, if that is affordable.

        It then averages over more of what is possible, and gains by more than so few could show.
        """
        n, has_stalled = len(self.values), False
        for stage in range(1, _MOST_REFINEMENTS + 1):
            cores = self._next(replace(grown, floor=0.3 * grown.floor), largest)
            if n * sum(core.size**2 for core in cores) > _REFINEMENT_COST:
                break
            is_oversized = stage > 1 and n_unknowns(cores) > _OVERSIZED * n
            is_last = has_stalled or is_oversized or stage == _MOST_REFINEMENTS
            n_steps = _LAST_STEPS if is_last else _STEPS_ON_THE_WAY
            rule, noise = StoppingRule(0, n_steps, window=n_steps), grown.noise
            grown = self._fit(cores, 4 * noise, slice(0, None), rule, oversized=True)
            if is_last:
                break
            has_stalled = grown.noise > 0.7 * noise
        return grown

    def _on_all_samples(self, best: Grown, largest: Sequence[int], n_rows: int) -> Grown:
        everything = slice(0, None)
        if best.error > _ACCURATE and (refined := self._refined(best, largest)) is not best:
            return refined
        most_steps = 5 if len(self.values) <= 2 * n_rows else 2
        cores = as_coefficients(algebra.truncate(as_index_train(best.cores))[0])
        rule = StoppingRule(0.02, most_steps, window=2)
        return self._fit(cores, best.noise, everything, rule, n_settling_sweeps=0)


def _least_squares(matrix: Floats, values: Floats) -> tuple[Floats, float]:
    gram = matrix.T @ matrix
    posterior = Posterior(gram, 1e-10 * np.diag(gram) + 1e-100)
    solution = posterior.solve(values @ matrix)
    solution += posterior.solve((values - matrix @ solution) @ matrix)
    return solution, float(np.sum((values - matrix @ solution) ** 2))
