"""One chain of the Gibbs sampler over the cores of a train.

Slice j of a core is the identity, ``np.eye(left rank, right rank)``, plus a *deviation* W[j]. With
C the inverse of the covariance between the core's levels, whose prior is in `level_prior.py`,

    W[:, a, b]  ~  Normal(0, inv(C) / (u[a] v[b])),      u, v  ~  Gamma
    y_p         ~  Normal(train at sample p, 1 / t_p),   t     ~  Gamma.

Here y is the latent value of `likelihood.py`, and t_p is t times the weight of sample p. The *rank
precisions* u and v belong to the rows and the columns of the slices. They shrink the directions
that the samples do not need, which is why a high rank does not overfit.

Given all else a slice is normal, with the matrix of ALS plus ``C[j, j] diag(kron(u, v))`` as its
precision. u, v and t are again Gamma, and C is Wishart. A sweep draws each of them in turn. The
compiled `GibbsState` does that for the cores, and `NoiseSampler` for t.

A chain validates itself during its burn-in. As fractions of its sweeps:

    0    - 0.25   Some samples are held out. The noise may fall only gradually.
    0.25 - 0.4    They are still held out, and a few *trial* draws are kept, to be scored on them.
    0.4  - 0.45   The chain takes these samples in.
    0.45 - 1      The *final* draws are kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktt._bayesian.level_prior import BASE_KERNEL_CONFIDENCE, LevelPrior
from sktt._bayesian.likelihood import Likelihood, NoiseSampler
from sktt._kernels.gibbs import GibbsState
from sktt._kernels.threads import serial_blas
from sktt._tensor_train.algebra import feasible_ranks
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

# The Gamma prior on each rank precision has a mean of 10. So an entry of a deviation is about 0.1
# at first, but the prior is wide enough for the samples to overrule that.
_RANK_PRECISION_SHAPE = 2.0
_RANK_PRECISION_RATE = 0.2
#: The standard deviation of the deviations with which a chain starts, to match that prior.
_INITIAL_DEVIATION = 0.1

# The phases of a chain, as fractions of its sweeps. The module's docstring has the table.
_TRIAL_BEGINS = 0.25
_TRIAL_ENDS = 0.4
_FINAL_DRAWS_BEGIN = 0.45
#: The most trial draws. They serve only to estimate an error, so a few will do.
_N_TRIAL_DRAWS = 6
#: The factor on the precision of a held-out sample. It stays in the arrays, with no real influence.
_HELD_OUT_INCLUSION = 1e-8

#: The cap on the precision of the noise in the first sweep. The variance of the noise is then at
#: least ten times that of the values.
_FIRST_PRECISION_CAP = 0.1
#: The factor by which that cap rises until the trial begins, where it is lifted.
_PRECISION_CAP_RISE = 1e3

#: Small trains get the normal numbers of several sweeps in one call, up to about this many, which
#: saves the overhead of calling NumPy.
_NORMALS_PER_BATCH = 2**15
#: A batch serves at most this many pairs of a backward and a forward sweep.
_MAX_SWEEP_PAIRS_PER_BATCH = 5


@stored("chain", keys={"kernel_choices": "options", "noise_stds": "noises"})
@dataclass(frozen=True)
class Chain:
    """Some draws from the posterior, all made by one chain. Its length is their number."""

    #: Core k stands for column ``order[k]``.
    order: Ints
    #: The map from the latent values of these draws to measurements.
    likelihood: Likelihood
    #: For each core, float32 of shape (n_draws, n_levels + 1, left rank, right rank). The last is a
    #: spare slice from the prior, for labels that were not seen and numbers between the levels.
    deviations: list[Floats]
    #: Which base kernel of its `LevelPrior` each core had, of shape (n_draws, d).
    kernel_choices: Ints
    #: The standard deviation of the noise on the latent scale, of shape (n_draws,).
    noise_stds: Floats

    def __len__(self) -> int:
        return len(self.noise_stds)

    def single_draw(self, draw: int) -> Chain:
        """Return a chain that has only this draw, as a view."""
        kept = slice(draw, draw + 1)
        return Chain(
            self.order,
            self.likelihood,
            [core[kept] for core in self.deviations],
            self.kernel_choices[kept],
            self.noise_stds[kept],
        )


class ChainResult(NamedTuple):
    """The two sets of draws that one run of the sampler gives."""

    #: A few draws from the burn-in, which have not seen the held-out samples.
    trial: Chain
    #: The draws after the burn-in, which have seen all samples. In a chain of very few sweeps,
    #: the first of them can be the last of the trial.
    final: Chain


class _Snapshot(NamedTuple):
    """A copy of the sampler's state after one sweep."""

    #: The deviations of all cores in a row, slice by slice, in single precision.
    deviations: Floats
    #: The u and then the v of each core, in a row.
    rank_precisions: Floats
    #: The base kernel of each core.
    kernel_choices: Ints
    #: The standard deviation of the noise on the latent scale.
    noise_std: float


def chain_ranks(shape: list[int], rank: int) -> list[int]:
    """Return the d + 1 ranks of a chain's train, including the 1 at either end.

    Each is `rank`, or one more than a tensor of this `shape` can need if that is less. The extra
    direction leaves room for the identity, and lets the chain mix.
    """
    needed = feasible_ranks(shape, [rank] * (len(shape) - 1))
    inner_ranks = [min(rank, needed_rank + 1) for needed_rank in needed]
    return [1, *inner_ranks, 1]


def run_chain(
    indices: Ints,
    values: Floats,
    weights: Floats,
    priors: list[LevelPrior],
    likelihood: Likelihood,
    order: Ints,
    held_out: slice,
    rank: int,
    n_sweeps: int,
    n_draws: int,
    seed: np.random.SeedSequence,
) -> ChainResult:
    """Run one chain on the calling thread, and return its trial draws and its final ones.

    Parameters
    ----------
    indices : int32 ndarray of shape (n_samples, d)
        The level of each sample in each column.
    values, weights : ndarrays of shape (n_samples,)
        The response, and a factor on the precision of each sample.
    priors : list of d LevelPrior
        The prior of each column.
    likelihood : Likelihood
        How the values come from the train.
    order : ndarray of shape (d,)
        Core k is to stand for column ``order[k]``.
    held_out : slice
        The samples that the trial draws must not have seen.
    rank, n_sweeps, n_draws : int
        The highest rank, the length of the chain, and the most final draws to keep.
    seed : SeedSequence
        The source of all the chain's random numbers.
    """
    rng = np.random.default_rng(seed)
    shape = [priors[k].n_levels for k in order]
    ranks = chain_ranks(shape, rank)
    core_shapes = list(zip(shape, ranks, ranks[1:]))
    n_entries = sum(n_levels * left * right for n_levels, left, right in core_shapes)
    initial_deviations = _INITIAL_DEVIATION * rng.standard_normal(n_entries)
    base_kernels = [priors[k].base_kernels() for k in order]
    hyperparameters = _RANK_PRECISION_SHAPE, _RANK_PRECISION_RATE, BASE_KERNEL_CONFIDENCE

    trial_sweeps = _evenly_spaced_sweeps(n_sweeps, _TRIAL_BEGINS, _TRIAL_ENDS, _N_TRIAL_DRAWS)
    final_sweeps = _evenly_spaced_sweeps(n_sweeps, _FINAL_DRAWS_BEGIN, 1, n_draws)
    kept_sweeps = {*trial_sweeps, *final_sweeps}
    snapshots: dict[int, _Snapshot] = {}

    noise = NoiseSampler(likelihood, values, weights)
    inclusion = np.ones(len(values))
    with serial_blas():
        state = GibbsState(
            indices[:, order], shape, ranks, base_kernels, hyperparameters, initial_deviations
        )
        random_numbers = _random_numbers_by_sweep(state, rng)
        for sweep in range(n_sweeps):
            inclusion[held_out] = 1 if sweep > trial_sweeps[-1] else _HELD_OUT_INCLUSION
            tempering = min(1, _precision_cap(sweep / n_sweeps) / noise.precision)
            precisions = noise.sample_precisions * inclusion * tempering

            is_forward = sweep % 2 == 1
            normals, gammas, uniforms = next(random_numbers)
            fitted = state.sweep(is_forward, noise.latent, precisions, normals, gammas, uniforms)
            noise.redraw(fitted, inclusion, rng)

            if sweep in kept_sweeps:
                snapshots[sweep] = _take_snapshot(state, noise)

    trial_snapshots = [snapshots[sweep] for sweep in trial_sweeps]
    final_snapshots = [snapshots[sweep] for sweep in final_sweeps]
    return ChainResult(
        trial=_chain_from_snapshots(trial_snapshots, order, likelihood, core_shapes, rng),
        final=_chain_from_snapshots(final_snapshots, order, likelihood, core_shapes, rng),
    )


def _evenly_spaced_sweeps(n_sweeps: int, begin: float, end: float, count: int) -> list[int]:
    """Return up to `count` distinct sweeps, rising, between two fractions of the chain's length.

    They are counted back from `end`, so that a single one is the latest.
    """
    last_sweep = n_sweeps - 1
    sweeps = np.linspace(end * last_sweep, begin * last_sweep, count).round()
    return sorted(set(sweeps.astype(int).tolist()))


def _precision_cap(fraction_done: float) -> float:
    """Return the highest precision of the noise that the cores may assume at this stage.

    A chain that fits closely from the start stays overfitted, so the cap rises gradually.
    """
    if fraction_done >= _TRIAL_BEGINS:
        return np.inf
    return _FIRST_PRECISION_CAP * _PRECISION_CAP_RISE ** (fraction_done / _TRIAL_BEGINS)


def _random_numbers_by_sweep(
    state: GibbsState, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield the normal, Gamma and uniform numbers that the compiled sweep consumes, without end.

    The sweeps alternate in direction, and the first goes backwards.
    """
    pairs_within_limit = _NORMALS_PER_BATCH // (2 * state.n_normals)
    n_pairs = max(1, min(_MAX_SWEEP_PAIRS_PER_BATCH, pairs_within_limit))
    n_sweeps = 2 * n_pairs
    forward_shapes, backward_shapes = state.gamma_shapes
    gamma_shapes = np.tile([backward_shapes, forward_shapes], (n_pairs, 1))
    while True:
        yield from zip(
            rng.standard_normal((n_sweeps, state.n_normals)),
            rng.standard_gamma(gamma_shapes),
            rng.random((n_sweeps, state.n_uniforms)),
        )


def _take_snapshot(state: GibbsState, noise: NoiseSampler) -> _Snapshot:
    return _Snapshot(
        deviations=state.deviations.astype(np.float32),
        rank_precisions=state.rank_precisions.copy(),
        kernel_choices=state.kernel_choices.copy(),
        noise_std=noise.std,
    )


def _chain_from_snapshots(
    snapshots: list[_Snapshot],
    order: Ints,
    likelihood: Likelihood,
    core_shapes: list[tuple[int, int, int]],
    rng: np.random.Generator,
) -> Chain:
    """Cut the flat snapshots into cores, and draw each core's spare slice from its prior.

    Each of the `core_shapes` is (n_levels, left rank, right rank). The entries of a spare slice
    have the variance ``1 / (u[a] v[b])``. The weights of `LevelPrior` supply the kernel's factor.
    """
    n_draws = len(snapshots)
    # Each core takes its part off the front of these two.
    deviations = np.array([snapshot.deviations for snapshot in snapshots])
    rank_precisions = np.array([snapshot.rank_precisions for snapshot in snapshots])

    cores = []
    for n_levels, left, right in core_shapes:
        n_entries = n_levels * left * right
        core = np.empty((n_draws, n_levels + 1, left, right), np.float32)
        core[:, :n_levels] = deviations[:, :n_entries].reshape(n_draws, n_levels, left, right)
        deviations = deviations[:, n_entries:]

        row_precisions = rank_precisions[:, :left, None]
        column_precisions = rank_precisions[:, None, left : left + right]
        entry_precisions = row_precisions * column_precisions
        core[:, n_levels] = rng.standard_normal(entry_precisions.shape) / np.sqrt(entry_precisions)
        rank_precisions = rank_precisions[:, left + right :]
        cores.append(core)

    kernel_choices = np.array([snapshot.kernel_choices for snapshot in snapshots])
    noise_stds = np.array([snapshot.noise_std for snapshot in snapshots])
    return Chain(order, likelihood, cores, kernel_choices, noise_stds)
