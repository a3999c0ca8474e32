"""The paper's tensors. Its formulas count indices from 1, and these functions from 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sktt._input.indices import read_indices
from sktt._input.parameters import check_number, check_option, check_ranks, check_sizes
from sktt._input.targets import check_targets
from sktt._tensor_train import algebra
from sktt._tensor_train.train import TensorTrain
from sktt._utils.random import as_generator
from sktt._utils.typing import Cores, Floats, Seed


def inverse_norm(X: ArrayLike) -> Floats:
    """Return ``1 / sqrt(sum(i**2))`` with ``i = X + 1``: smooth, but sharp in one corner.

    Parameters
    ----------
    X : array-like of shape (n_samples, d)
        Indices, starting at 0.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    return 1 / np.linalg.norm(read_indices(X, 1).values + 1.0, axis=1)


def domino(X: ArrayLike) -> Floats:
    """Return ``1 / (1 + sum(i[k] / i[k + 1]))`` with ``i = X + 1``: the paper's tensor D.

    Parameters
    ----------
    X : array-like of shape (n_samples, d)
        Indices, starting at 0.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    i = read_indices(X, 1).values + 1.0
    return 1 / (1 + (i[:, :-1] / i[:, 1:]).sum(axis=1))


def _impose_spectra(cores: Cores, targets: list[Floats]) -> Cores:
    """Rescale one bond after another; each disturbs the others less from round to round."""
    for _ in range(200):
        cores, worst = algebra.right_orthogonalise(cores), 0.0
        for bond, target in enumerate(targets):
            left, n, right = cores[bond].shape
            u, s, vt = algebra.svd(cores[bond].reshape(left * n, right) / np.sqrt(n))
            worst = max(worst, np.abs(s / target - 1).max())
            cores[bond] = u.reshape(left, n, right) * np.sqrt(n)
            cores[bond + 1] = algebra.absorb(target[:, None] * vt, cores[bond + 1])
        if worst < 1e-6:
            break
    return cores


def random_tensor_train(
    shape: Sequence[int],
    rank: int | Sequence[int],
    *,
    spectrum: str = "flat",
    random_state: Seed = None,
) -> TensorTrain:
    """Draw a train whose cores' entries are uniform in [-0.5, 0.5].

    Parameters
    ----------
    shape : sequence of d ints
        The mode sizes.
    rank : int or sequence of d - 1 ints
        The ranks; lowered where the shape allows no more.
    spectrum : {"flat", "decaying", "gap"}, default="flat"
        "flat" leaves the singular values as drawn, all of one order. "decaying" rescales those
        of every bond to ``10**-i`` for i = 1, 2, ... "gap" divides their lower half by a
        further 100.
    random_state : int, RandomState or Generator, default=None
        Seeds the draw.

    Returns
    -------
    TensorTrain

    See Also
    --------
    add_noise : The paper's noise on its entries.
    """
    shape = check_sizes("shape", shape)
    check_option("spectrum", spectrum, ("flat", "decaying", "gap"))
    ranks = algebra.feasible_ranks(shape, check_ranks(rank, len(shape)))
    rng, bonds = as_generator(random_state), (1, *ranks, 1)
    cores: Cores = [rng.uniform(-0.5, 0.5, size) for size in zip(bonds, shape, bonds[1:])]
    if spectrum == "flat" or not ranks:
        return TensorTrain(cores)
    steps = [np.arange(1.0, r + 1) for r in ranks]
    gap = 2 * (spectrum == "gap")
    targets = [10 ** -(i + gap * (i > max(len(i) / 2, 1))) for i in steps]
    # All bonds share the tensor's norm, also where their ranks differ.
    norm = max(np.linalg.norm(target) for target in targets)
    cores = _impose_spectra(cores, [each * norm / np.linalg.norm(each) for each in targets])
    return TensorTrain([core / np.sqrt(core.shape[1]) for core in cores])


def add_noise(y: ArrayLike, noise: float = 1e-4, random_state: Seed = None) -> Floats:
    """Add noise that is uniform within ``noise`` times the root mean square of y.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        Clean values.
    noise : float, default=1e-4
        The relative size of the noise; the default is the paper's.
    random_state : int, RandomState or Generator, default=None
        Seeds the draw.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    noise = check_number("noise", noise, 0)
    values = check_targets(y, np.size(y))
    bound = noise * algebra.root_mean_square(values)
    return values + bound * as_generator(random_state).uniform(-1, 1, len(values))
