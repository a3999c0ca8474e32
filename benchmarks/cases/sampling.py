"""`approximate` against cross approximation, random samples and Latin hypercubes."""

from functools import partial

import numpy as np
import uqtestfuns
from common import score, timed

from cases.case import Case, Result
from cases.functions import BEST_PEERS, samples
from sktt import approximate
from sktt.datasets import domino, inverse_norm

# The tensor, d, n, the evaluations, and the errors of `teneva.cross` and of random samples.
TENSORS = [
    (inverse_norm, 7, 12, 3_000, 1.2e-2, 3.0e-3),
    (inverse_norm, 7, 12, 10_000, 8.9e-6, 1.9e-3),
    (inverse_norm, 7, 12, 30_000, 2.0e-9, 7.3e-4),
    (inverse_norm, 21, 8, 10_000, 3.3e-4, 6.1e-6),
    (domino, 7, 15, 3_000, 4.7e-2, 4.2e-3),
    (domino, 7, 15, 10_000, 3.3e-3, 1.2e-3),
    (domino, 7, 15, 30_000, 2.3e-4, 9.0e-5),
]


def on_tensor(tensor, d, n, budget, _, seed):
    """These errors are relative to the norm, as in the paper."""
    settings = {"max_evals": budget, "random_state": seed or None}
    result, seconds = timed(approximate, tensor, (n,) * d, **settings)
    truth = tensor(test := np.random.default_rng(100).integers(n, size=(20_000, d)))
    share = truth.std() / np.sqrt(np.mean(truth**2))
    error = share * score(result.model.predict(test), truth)
    return Result(error, seconds, expected=share * result.error)


class Marginal:
    """One of uqtestfuns', with the two methods of SciPy's that are needed."""

    def __init__(self, marginal):
        self.marginal, self.ppf = marginal, marginal.icdf

    def support(self):
        is_box = self.marginal.distribution == "uniform"
        return (self.marginal.lower, self.marginal.upper) if is_box else (-np.inf, np.inf)


def on_function(name, _, seed):
    function, (*_, test, truth) = getattr(uqtestfuns, name)(), samples(name, 10)
    space = {f"x{k}": Marginal(each) for k, each in enumerate(function.prob_input.marginals)}
    result, seconds = timed(
        approximate,
        lambda table: function(np.column_stack(list(table.values()))),
        space,
        max_evals=300,
        random_state=seed or None,
    )
    error = score(result.model.predict(dict(zip(space, test.T))), truth)
    return Result(error, seconds, expected=result.error)


KINDS = {
    "chosen-entries": [
        Case(f"{f.__name__} d={d} {budget}", min(peers), partial(on_tensor, f, d, n, budget))
        for f, d, n, budget, *peers in TENSORS
    ],
    # The peers have 300 random samples.
    "chosen-runs": [
        Case(name, peers[1], partial(on_function, name), is_quick=False)
        for name, peers in BEST_PEERS.items()
    ],
}
