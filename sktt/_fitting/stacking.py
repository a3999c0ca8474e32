"""Stacking (Breiman 1996): convex weights for some candidates, from their errors out of sample.

The weights are those of least squares on the simplex, averaged over a Bayesian bootstrap of the
rows (Yao, Vehtari, Simpson and Gelman 2018). So candidates that the rows cannot tell apart share
alike, no single row decides, and one that is far better gets everything.
"""

from __future__ import annotations

import numpy as np
import scipy.optimize

from sktt._utils.typing import Floats, Ints

_RESAMPLES = 32
# A smaller share gains next to nothing, and costs as much time and rank as a large one.
_LEAST_SHARE = 0.05
# Least squares would follow the few largest errors. So this many count alike, whatever their size.
_ALIKE = 50


def _least_squares(gram: Floats) -> Floats:
    """The non-negative weights with a sum of 1 that minimise ``weights @ gram @ weights``."""
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        return (norms == 0) / np.sum(norms == 0)
    # In units of each candidate's own error, since these may differ by many orders.
    sizes, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    system = np.vstack([(vectors * np.sqrt(np.maximum(sizes, 0) + 1e-9)).T, norms.min() / norms])
    found = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=10_000)[0] / norms
    return found / found.sum()


def _tempered(errors: Floats) -> Floats:
    """Each row over its size, if that is among the largest. The best candidates set the size."""
    squares = np.mean(errors**2, axis=1) + 1e-100
    sizes = np.sqrt(np.average(errors**2, axis=0, weights=(squares.min() / squares) ** 2))
    return errors / np.hypot(
        1, sizes / (np.quantile(sizes, max(0.5, 1 - _ALIKE / len(sizes))) or 1)
    )


def stacking_weights(
    errors: Floats, *, groups: Ints | None = None, safest: int | None = None
) -> Floats:
    """Return the shares of the candidates, whose `errors` have the shape (n_candidates, n_rows).

    The errors within one of the `groups` go together, and are resampled as one. If a candidate is
    the `safest`, every other gives it one standard error of its share.
    """
    errors = _tempered(errors / (np.abs(errors).max() or 1.0))
    groups = np.arange(errors.shape[1]) if groups is None else groups
    rng, n_groups = np.random.default_rng(0), groups.max() + 1
    resampled = [
        _least_squares(errors * rng.exponential(size=n_groups)[groups] @ errors.T)
        for _ in range(_RESAMPLES)
    ]
    shares = np.mean(resampled, axis=0)
    if safest is not None:
        shares = np.maximum(shares - np.std(resampled, axis=0), 0)
        shares[safest] += 1 - shares.sum()
    shares[shares < min(_LEAST_SHARE, shares.max())] = 0
    return shares / shares.sum()
