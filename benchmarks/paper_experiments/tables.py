"""The paper's tables, printed as Markdown with its own figures in brackets."""

from argparse import Namespace
from functools import partial
from typing import NamedTuple

import numpy as np
from common import geometric_mean, relative_error
from paper_problem import FitFigures, PaperProblem, Tensor

from paper_experiments import published
from paper_experiments.trials import ADF_EPS_STOP, run_trial
from sktt import TensorTrain
from sktt.datasets import domino, inverse_norm

# The formats of res_C, res_P and the seconds, for ALS and for ADF.
_CELL_FORMATS = [".1e", ".1e", ".3g"] * 2


class Setting(NamedTuple):
    """What one row of a table fits. The defaults are those from which the paper varies one."""

    tensor: Tensor = inverse_norm
    d: int = 7
    n: int = 12
    rank: int = 3
    slice_density: int = 10
    #: The default is the paper's threshold for ADF on the inverse norm.
    adf_eps_stop: float = 5e-5

    def trial(self, seed: int) -> tuple[FitFigures, FitFigures]:
        """Return the figures of ALS and of ADF on the samples that this seed gives."""
        key = self.tensor.__name__, self.d, self.n, self.rank, self.slice_density, seed
        make_problem = partial(
            PaperProblem, self.tensor, self.d, self.n, self.rank, seed, self.slice_density
        )
        return run_trial(key, make_problem, self.rank, adf_eps_stop=self.adf_eps_stop)


def _n_trials(options: Namespace, paper_seconds: float) -> int:
    """Return how many trials a row gets, which is fewer the longer the paper's ALS took for it.

    The limits only ration the time of a run.
    """
    if options.quick:
        if paper_seconds < 1:
            return 3
        return 1 if paper_seconds < 10 else 0
    if paper_seconds < 8:
        return 20
    return 3 if paper_seconds < 70 else 1


def _print_table(
    options: Namespace,
    heading: str,
    settings: dict[int, Setting],
    paper_rows: dict[int, tuple[float, ...]],
    relative_cost: float = 1.0,
) -> None:
    """Print the geometric means over the trials of each setting, beside the paper's row for it.

    `relative_cost` scales the paper's seconds when the number of trials is chosen. A value below 1
    gives slow rows more trials. It changes no printed time.
    """
    print(f"| {heading} | trials | ALS res_C | ALS res_P | ALS s | ADF res_C | ADF res_P | ADF s |")
    print("|---" * 8 + "|")
    for value, setting in settings.items():
        paper_row = paper_rows[value]
        paper_als = FitFigures(*paper_row[:3])
        n_trials = _n_trials(options, relative_cost * paper_als.seconds)
        if n_trials == 0:
            continue
        our_row = geometric_mean([np.ravel(setting.trial(seed)) for seed in range(n_trials)])
        cells = [
            f"{ours:{spec}} ({theirs:{spec}})"
            for ours, theirs, spec in zip(our_row, paper_row, _CELL_FORMATS)
        ]
        print(f"| {value} | {n_trials} | {' | '.join(cells)} |", flush=True)


def over_d(options: Namespace) -> None:
    settings = {d: Setting(d=d, n=8) for d in published.OVER_D}
    _print_table(options, "d", settings, published.OVER_D)


def over_r(options: Namespace) -> None:
    ranks = [rank for rank in published.OVER_R if rank <= options.highest_rank]
    settings = {rank: Setting(rank=rank) for rank in ranks}
    _print_table(options, "r", settings, published.OVER_R)


def over_n(options: Namespace) -> None:
    settings = {n: Setting(n=n) for n in published.OVER_N}
    _print_table(options, "n", settings, published.OVER_N)


def over_density(options: Namespace) -> None:
    settings = {density: Setting(slice_density=density) for density in published.OVER_DENSITY}
    _print_table(options, "C_SD", settings, published.OVER_DENSITY)


def domino_table(options: Namespace) -> None:
    settings = {
        rank: Setting(domino, n=15, rank=rank, adf_eps_stop=ADF_EPS_STOP)
        for rank in published.DOMINO
    }
    _print_table(options, "r", settings, published.DOMINO, relative_cost=0.5)


def over_r_and_density(options: Namespace) -> None:
    """Print one trial for each rank and slice density. The paper shows these as curves only."""
    highest_rank = 3 if options.quick else min(options.highest_rank, 8)
    for density in 3, 10, 20:
        for rank in range(2, highest_rank + 1):
            als, adf = Setting(rank=rank, slice_density=density).trial(seed=0)
            print(
                f"C_SD={density:2} r={rank}: res_C and res_P of ALS {als.res_c:.1e} "
                f"{als.res_p:.1e}, of ADF {adf.res_c:.1e} {adf.res_p:.1e}"
            )


def near_best(_: Namespace) -> None:
    """Print the error that rank 3 allows when the whole inverse norm is known.

    The figure in brackets is that of the paper's near-best approximation by exponential sums.
    """
    squares = np.arange(1.0, 13) ** 2
    squares_along_each_mode = np.ix_(*[squares] * 7)
    dense = 1 / np.sqrt(sum(squares_along_each_mode))
    error = relative_error(TensorTrain.from_dense(dense, 3).to_dense(), dense)
    print(f"TT-SVD of the inverse norm, d=7 n=12 r=3: {error:.2e} (1.34e-03)")
