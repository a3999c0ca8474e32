"""Stacking: find the weights by which several models are averaged, from their held-out errors.

The models are called *candidates*. Let row c of the matrix E hold the errors of candidate c at
samples that it was not fitted to. A weighted mean of the candidates then has the errors ``w @ E``,
and the *stacking weights* (Breiman 1996) are the solution of::

    minimise |w @ E|**2   subject to   w >= 0 and sum(w) == 1.

With few samples that solution is erratic. So it is averaged over a Bayesian bootstrap, which solves
the problem many times with random weights on the samples. (Yao, Vehtari, Simpson and Gelman, 2018,
steady their pseudo-BMA+ weights in this way, though not their stacking weights.) Candidates that
the samples cannot tell apart then share alike, no single sample decides, and a candidate that is
far better than the others still gets all the weight.
"""

from __future__ import annotations

import numpy as np
import scipy.optimize

from sktt._utils.typing import Floats, Ints

# The number of bootstrap replicates. Each costs one pass over the errors, and more of them would
# make the mean weights less random.
_N_REPLICATES = 32
# A smaller stacking weight is set to zero. Such a candidate gains next to nothing, and costs as
# much time and rank as one with a large weight.
_MIN_WEIGHT = 0.05
# Least squares would follow the few largest errors. So the samples with this many largest errors
# count about alike, whatever their size.
_N_TEMPERED_SAMPLES = 50
# Added to the eigenvalues of the normalised Gram matrix, whose diagonal is 1. It makes candidates
# with the same errors share their weight evenly, and is too small to matter otherwise.
_RIDGE = 1e-9
# The limit on the iterations of non-negative least squares, which raises an error when it is
# reached. It is far above SciPy's default of three per candidate, so that it is not.
_MAX_NNLS_ITERATIONS = 10_000
# Added to a mean squared error, so that one can divide by that of an exact candidate.
_TINY = 1e-100


def stacking_weights(
    errors: Floats, *, groups: Ints | None = None, safest: int | None = None
) -> Floats:
    """Return a weight for each candidate. The weights are non-negative and sum to 1.

    Parameters
    ----------
    errors : ndarray of shape (n_candidates, n_samples)
        The signed errors at held-out samples, in any one unit.
    groups : ndarray of shape (n_samples,), default=None
        The number of each sample's group, from 0. The errors within a group depend on each other,
        and the bootstrap treats them as one. By default each sample is a group of its own.
    safest : int, default=None
        The candidate to prefer where the samples leave doubt. Every other candidate hands it one
        standard error of its weight, which is the weight's standard deviation over the bootstrap.
    """
    largest_error = np.abs(errors).max()
    if largest_error != 0:
        errors = errors / largest_error  # Now their squares cannot overflow.
    errors = _temper_largest_errors(errors)
    if groups is None:
        groups = np.arange(errors.shape[1])

    replicates = _bootstrap_weights(errors, groups)
    weights = np.mean(replicates, axis=0)
    if safest is not None:
        weights = np.maximum(weights - np.std(replicates, axis=0), 0)
        weights[safest] += 1 - weights.sum()

    # Among very many candidates even the largest weight may be small, but it must stay.
    threshold = min(_MIN_WEIGHT, weights.max())
    weights[weights < threshold] = 0
    return weights / weights.sum()


def _temper_largest_errors(errors: Floats) -> Floats:
    """Scale down the samples with the largest errors, so that none of them decides alone.

    `errors` has the shape (n_candidates, n_samples). The *size* of a sample is the root mean square
    of its errors, in which the best candidates count most. All errors of a sample are divided by
    one factor, which is near 1 well below a cap, and brings a size far above the cap down to it.
    """
    mean_squares = np.mean(errors**2, axis=1) + _TINY
    # The power is a heuristic. A candidate with errors twice as large as the best counts 1/16.
    candidate_weights = (mean_squares.min() / mean_squares) ** 2
    sizes = np.sqrt(np.average(errors**2, axis=0, weights=candidate_weights))

    # The cap is exceeded by _N_TEMPERED_SAMPLES samples, but never by more than half of them all.
    fraction_below_cap = max(0.5, 1 - _N_TEMPERED_SAMPLES / len(sizes))
    cap = np.quantile(sizes, fraction_below_cap)
    if cap == 0:
        cap = 1.0
    return errors / np.hypot(1, sizes / cap)


def _bootstrap_weights(errors: Floats, groups: Ints) -> list[Floats]:
    """Return the best weights of the candidates in each replicate of a Bayesian bootstrap.

    A replicate gives each group of samples an exponentially distributed weight. Up to their sum,
    which does not matter, these are a draw from the flat Dirichlet distribution.
    """
    rng = np.random.default_rng(0)  # The same errors always get the same weights.
    n_groups = groups.max() + 1
    replicates = []
    for _ in range(_N_REPLICATES):
        sample_weights = rng.exponential(size=n_groups)[groups]
        gram = (errors * sample_weights) @ errors.T
        replicates.append(_minimise_on_simplex(gram))
    return replicates


def _minimise_on_simplex(gram: Floats) -> Floats:
    """Return the non-negative weights w with a sum of 1 that minimise ``w @ gram @ w``.

    The constraint on the sum becomes one more equation of a non-negative least-squares problem.
    That equation is not met exactly. But the objective is homogeneous in w, so the solution is a
    multiple of the one that is wanted, and only has to be divided by its sum.
    """
    error_norms = np.sqrt(np.diag(gram))
    exact_candidates = np.flatnonzero(error_norms == 0)
    if len(exact_candidates) > 0:
        weights = np.zeros(len(gram))
        weights[exact_candidates] = 1 / len(exact_candidates)
        return weights

    # The candidates' errors may differ by many orders of magnitude. So the unknowns are
    # w * error_norms, for which the Gram matrix has a diagonal of ones.
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(error_norms, error_norms))
    gram_root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0) + _RIDGE)).T
    sum_equation = error_norms.min() / error_norms
    system = np.vstack([gram_root, sum_equation])
    right_hand_side = np.zeros(len(system))
    right_hand_side[-1] = 1.0

    solution, _ = scipy.optimize.nnls(system, right_hand_side, maxiter=_MAX_NNLS_ITERATIONS)
    weights = solution / error_norms
    return weights / weights.sum()
