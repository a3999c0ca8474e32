"""The candidates of low rank: trains in several mode orders, and the mean of Gibbs chains.

All of them see the array folded, and are fitted when they are made. One fit gives both predictions:
a *trial* is fitted to the training entries, and the fit then goes on with the held-out ones too.

The trial of a train has its ranks and alpha chosen by the held-out entries, so its error there is
somewhat optimistic. The trial draws of a chain make no such choice.
"""

from __future__ import annotations

from functools import cached_property
from itertools import cycle, islice

import numpy as np
from joblib import Parallel, delayed

from sktt._array_filling.modes import flagged_levels, to_indices
from sktt._array_filling.task import Candidate, FillTask, undo_power
from sktt._bayesian.gibbs import Chain, ChainResult, run_chain
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.likelihood import Likelihood
from sktt._bayesian.planning import sweep_cost
from sktt._bayesian.posterior import SliceSelection
from sktt._completion.fit import complete_with_held_out
from sktt._completion.levels import stand_in_slice
from sktt._completion.options import CompletionOptions
from sktt._kernels.threads import thread_count
from sktt._tensor_train.algebra import multiply_out
from sktt._utils.typing import Cores, Floats, Ints

# The highest rank of a train. The time of a sweep rises steeply with it.
_MAX_RANK = 48
# More samples than this cost time and memory, and tell a train of that rank little more.
_MAX_SAMPLES = 2 * 10**6
# The most mode orders that are tried. Each costs a fit, and gains less than the one before.
_MAX_ORDERS = 4
# From this many samples on, fits are so dear that only the array's own order is tried.
_MAX_SAMPLES_FOR_MORE_ORDERS = _MAX_SAMPLES // 2
# The orders are picked from this many random permutations, among which many are the same.
_N_PERMUTATIONS = 30

# A matrix of time by sensors is dear towards full rank, and the spectral process does that better.
# So its rank is limited to its shorter side over this number,
_SERIES_RANK_DIVISOR = 6
# or to this rank if that is more.
_MIN_SERIES_RANK_LIMIT = 8
# A train seldom earns much weight for such a matrix, so its fit stops early, at this `eps_stop`.
_SERIES_EPS_STOP = 0.05

# The Gibbs chains get the highest of these ranks that the budget allows.
_CHAIN_RANKS = (32, 24, 16, 8)
# The number of chains. Several short ones in different mode orders average out each other's errors.
_N_CHAINS = 6
# The sweeps of each chain. More would let it mix better, at the price of a lower rank.
_N_SWEEPS = 60
# The final draws that each chain keeps. Each has to be multiplied out to a whole array.
_N_DRAWS = 12
# The budget of all chains together, in the nanoseconds of `sweep_cost`: this much for each sample,
_CHAIN_BUDGET_PER_SAMPLE = 2e5
# but at least this much,
_MIN_CHAIN_BUDGET = 3e8
# and at most this much.
_MAX_CHAIN_BUDGET = 1.5e10
# A mode needs this many levels for a prior on their order. Two levels are neighbours in any order.
_MIN_LEVELS_FOR_ORDER = 3


class LowRankFitter:
    """Fits the candidates of low rank to a task, whose folded array has at least two modes."""

    def __init__(self, task: FillTask) -> None:
        self.task = task
        self._shape = task.layout.folded_shape
        positions = _sample_positions(task)
        #: The samples, as indices into the folded array and values. The held-out ones come first.
        self._indices = to_indices(positions, self._shape)
        self._values = task.values.ravel()[positions]
        self._n_held_out = int(task.held_out.sum())

        max_orders = _MAX_ORDERS if len(positions) < _MAX_SAMPLES_FOR_MORE_ORDERS else 1
        #: The mode orders that are worth a try, the array's own first.
        self.orders = _distinct_orders(len(self._shape), task.seed)[:max_orders]

    def fit_train(self, order: Ints, power: float) -> Candidate:
        """Fit a train in this mode order to ``values**power``, with ranks of its own choice."""
        is_held_out = np.arange(len(self._values)) < self._n_held_out
        trial_cores, final_cores = complete_with_held_out(
            self._indices[:, order], self._values**power, self._train_options(order), is_held_out
        )
        trial_cores = self._forget_held_out_levels(trial_cores, order)
        return TrainCandidate(trial_cores, final_cores, order, power, self.task.values.shape)

    def _train_options(self, order: Ints) -> CompletionOptions:
        """Return the options of a train's fit, which is cut short for a matrix with time."""
        max_rank = _MAX_RANK
        eps_stop = CompletionOptions.eps_stop
        if len(self._shape) == 2 and self.task.layout.time_mode is not None:
            limit = max(min(self._shape) // _SERIES_RANK_DIVISOR, _MIN_SERIES_RANK_LIMIT)
            max_rank = min(_MAX_RANK, limit)
            eps_stop = _SERIES_EPS_STOP
        return CompletionOptions(
            max_rank=max_rank,
            shape=[self._shape[mode] for mode in order],
            eps_stop=eps_stop,
            n_threads=self.task.n_threads,
            random_state=self.task.seed % 2**32,  # scikit-learn takes no larger seed.
        )

    def _forget_held_out_levels(self, trial_cores: Cores, order: Ints) -> Cores:
        """Return the cores with the mean slice at each level that has no training entry.

        If all samples of a level are held out, the solver trains on one of them all the same. The
        train would then seem to predict empty slices better than it can.
        """
        training = self.task.training.reshape(self._shape)
        cores = []
        for core, mode in zip(trial_cores, order):
            is_observed = flagged_levels(training, mode)
            mean_slice = stand_in_slice(core, np.flatnonzero(is_observed), "mean")
            cores.append(np.where(is_observed[:, None], core, mean_slice))
        return cores

    def run_gibbs_chains(self) -> Candidate | None:
        """Return the mean of several Gibbs chains, or None if they would take too long.

        Unlike a fitted train, the chains learn which modes are smooth and which levels are alike.
        """
        task = self.task
        # There are fewer orders than chains, so their mirror images are used too.
        reversed_orders = [order[::-1] for order in self.orders]
        orders = list(islice(cycle(self.orders + reversed_orders), _N_CHAINS))
        rank = self._affordable_chain_rank(orders)
        if rank is None:
            return None

        values = self._values**task.power
        weights = np.ones(len(values))
        priors = [_level_prior(spacing) for spacing in task.layout.folded_spacings]
        likelihood = Likelihood(centre=float(values.mean()), spread=float(values.std()))

        def run(order: Ints, seed: np.random.SeedSequence) -> ChainResult:
            """Run one chain. The chains differ only in their mode order and their seed."""
            return run_chain(
                self._indices,
                values,
                weights,
                priors,
                likelihood,
                order,
                held_out=slice(self._n_held_out),
                rank=rank,
                n_sweeps=_N_SWEEPS,
                n_draws=_N_DRAWS,
                seed=seed,
            )

        seeds = np.random.SeedSequence(task.seed).spawn(_N_CHAINS)
        in_threads = Parallel(thread_count(task.n_threads), prefer="threads")
        results = in_threads(delayed(run)(order, seed) for order, seed in zip(orders, seeds))
        return GibbsCandidate(results, priors, task.power, task.values.shape)

    def _affordable_chain_rank(self, orders: list[Ints]) -> int | None:
        """Return the highest rank at which a chain in each of the `orders` fits the budget."""
        n_samples = len(self._values)
        budget = np.clip(_CHAIN_BUDGET_PER_SAMPLE * n_samples, _MIN_CHAIN_BUDGET, _MAX_CHAIN_BUDGET)
        for rank in _CHAIN_RANKS:
            cost_per_sweep = 0.0
            for order in orders:
                shape = [self._shape[mode] for mode in order]
                cost_per_sweep += sweep_cost(shape, rank, n_samples)
            if _N_SWEEPS * cost_per_sweep <= budget:
                return rank
        return None


class TrainCandidate:
    """Two trains for ``values**power``: a trial without the held-out entries, and a final one.

    Core k of either stands for mode ``order[k]`` of the folded array. `shape` is the unfolded one.
    """

    def __init__(
        self,
        trial_cores: Cores,
        final_cores: Cores,
        order: Ints,
        power: float,
        shape: tuple[int, ...],
    ) -> None:
        self._trial_cores = trial_cores
        self._final_cores = final_cores
        self._order = order
        self._power = power
        self._shape = shape

    def predict_held_out(self) -> Floats:
        return undo_power(_to_array(self._trial_cores, self._order, self._shape), self._power)

    def predict_holes(self) -> Floats:
        return undo_power(_to_array(self._final_cores, self._order, self._shape), self._power)


class GibbsCandidate:
    """The mean of all draws of some chains for ``values**power``, in the unfolded `shape`.

    Each prediction multiplies out dozens of trains. It is kept, since a candidate that has this one
    in its trend asks for it again.
    """

    def __init__(
        self,
        results: list[ChainResult],
        priors: list[LevelPrior],
        power: float,
        shape: tuple[int, ...],
    ) -> None:
        self._results = results
        self._all_slices = SliceSelection.for_all_levels(priors)
        self._power = power
        self._shape = shape

    def predict_held_out(self) -> Floats:
        return self._trial_mean

    def predict_holes(self) -> Floats:
        return self._final_mean

    @cached_property
    def _trial_mean(self) -> Floats:
        return self._mean_of_draws([result.trial for result in self._results])

    @cached_property
    def _final_mean(self) -> Floats:
        return self._mean_of_draws([result.final for result in self._results])

    def _mean_of_draws(self, chains: list[Chain]) -> Floats:
        """Average the draws as whole arrays. The power is undone first, to get the values' mean."""
        total = np.zeros(self._shape)
        for chain in chains:
            for draw in range(len(chain)):
                cores = self._all_slices.train_of_draw(chain, draw)
                latent = _to_array(cores, chain.order, self._shape)
                total += undo_power(chain.likelihood.to_values(latent), self._power)
        return total / sum(len(chain) for chain in chains)


def _sample_positions(task: FillTask) -> Ints:
    """Return the flat positions of the held-out entries, and then those of the training entries.

    Of too many training entries, a random subset is taken.
    """
    training = np.flatnonzero(task.training)
    if len(training) > _MAX_SAMPLES:
        rng = np.random.default_rng(task.seed)
        is_kept = rng.random(len(training)) < _MAX_SAMPLES / len(training)
        training = training[is_kept]
    return np.append(np.flatnonzero(task.held_out), training)


def _distinct_orders(n_modes: int, seed: int) -> list[Ints]:
    """Return the natural mode order, and then random ones that repeat or reverse no other.

    A train and its mirror image have the same ranks, so only one of the two is worth a fit.
    """
    rng = np.random.default_rng(seed)
    orders: list[Ints] = [np.arange(n_modes)]
    for _ in range(_N_PERMUTATIONS):
        order = rng.permutation(n_modes)
        if order[0] > order[-1]:
            order = order[::-1].copy()
        if not any(np.array_equal(order, earlier) for earlier in orders):
            orders.append(order)
    return orders


def _level_prior(spacing: Floats) -> LevelPrior:
    """Return the prior for a mode, which leaves it to the chain whether the levels are ordered."""
    n_levels = len(spacing)
    if n_levels < _MIN_LEVELS_FOR_ORDER:
        return LevelPrior(n_levels, spacings=[])
    return LevelPrior(n_levels, spacings=[spacing])


def _to_array(cores: Cores, order: Ints, shape: tuple[int, ...]) -> Floats:
    """Multiply out a train whose core k is mode ``order[k]``, and unfold the result to `shape`."""
    in_train_order = multiply_out(cores).reshape([core.shape[1] for core in cores])
    return in_train_order.transpose(np.argsort(order)).reshape(shape)
