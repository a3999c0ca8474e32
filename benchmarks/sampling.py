"""`approximate` against cross approximation, random samples and Latin hypercubes."""

import numpy as np
import uqtestfuns
from common import geometric_mean, in_parallel, quietly, run_sections, score, timed
from few_samples import BEST_PEERS, samples
from scipy.stats import qmc

from sktt import TTRegressor, approximate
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


def tensors(_):
    ratios = []
    for tensor, d, n, budget, *peers in TENSORS:
        result, seconds = timed(quietly, approximate, tensor, (n,) * d, max_evals=budget)
        test = np.random.default_rng(100).integers(n, size=(20_000, d))
        predicted, truth = result.model.predict(test), tensor(test)
        error = np.linalg.norm(predicted - truth) / np.linalg.norm(truth)
        ratios.append(error / min(peers))
        print(
            f"{tensor.__name__} d={d} {len(result.y)} of {budget}: {error:.1e}, "
            f"{ratios[-1]:.3f} of the better; "
            f"estimate {result.error / score(predicted, truth):.2f} times that; {seconds:.1f} s",
            flush=True,
        )
    print(f"geometric mean {geometric_mean(np.maximum(ratios, 0.01)):.3f}")


class Marginal:
    """One of uqtestfuns', with the two methods of SciPy's that are needed."""

    def __init__(self, marginal):
        self.marginal, self.ppf = marginal, marginal.icdf

    def support(self):
        is_box = self.marginal.distribution == "uniform"
        return (self.marginal.lower, self.marginal.upper) if is_box else (-np.inf, np.inf)


def against_a_hypercube(name):
    function, (*_, test, truth) = getattr(uqtestfuns, name)(), samples(name, 10)
    space = {f"x{k}": Marginal(each) for k, each in enumerate(function.prob_input.marginals)}
    result = approximate(
        lambda table: function(np.column_stack(list(table.values()))), space, max_evals=300
    )
    shares = qmc.LatinHypercube(len(space), seed=0).random(300)
    X = np.column_stack([each.ppf(column) for each, column in zip(space.values(), shares.T)])
    ours = score(result.model.predict(dict(zip(space, test.T))), truth)
    return ours, score(TTRegressor().fit(X, function(X)).predict(test), truth), result.error


def functions(_):
    ratios = []
    for name, (ours, theirs, estimate) in zip(
        BEST_PEERS, in_parallel(against_a_hypercube, zip(BEST_PEERS))
    ):
        ratios.append(ours / theirs)
        print(
            f"{name:20} {ours:.1e}, hypercube {theirs:.1e}: {ratios[-1]:.2f}; "
            f"estimate {estimate / ours:.2f} times that",
            flush=True,
        )
    print(f"geometric mean {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    run_sections(__doc__, {"tensors": tensors, "functions": functions})
