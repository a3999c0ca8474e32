"""Sampling that reaches every slice."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sktt._input.parameters import check_number, check_ranks, check_sizes
from sktt._utils.memory import require_memory
from sktt._utils.random import as_generator
from sktt._utils.typing import Ints, Seed


def sample_slices(
    shape: Sequence[int],
    rank: int | Sequence[int],
    slice_density: float = 10,
    random_state: Seed = None,
) -> Ints:
    """Draw ``slice_density * rank**2`` uniformly random indices within every slice.

    Parameters
    ----------
    shape : sequence of d ints
        The mode sizes.
    rank : int or sequence of d - 1 ints
        The rank to sample for; of several, the largest counts.
    slice_density : float, default=10
        The oversampling factor, C_SD in the paper.
    random_state : int, RandomState or Generator, default=None
        Seeds the draw.

    Returns
    -------
    ndarray of shape (n_samples, d)
        Distinct rows in random order: ``sum(shape) * slice_density * rank**2`` of them, less
        those drawn more than once.
    """
    shape = check_sizes("shape", shape)
    if not shape:
        raise ValueError("shape must have at least one mode.")
    largest = max(check_ranks(rank, len(shape)), default=1)
    slice_density = check_number("slice_density", slice_density, np.finfo(float).tiny)
    per_slice = math.ceil(slice_density * largest**2)
    n_samples = per_slice * sum(shape)
    require_memory(32 * n_samples * len(shape), "This sample", "Lower rank or slice_density.")
    rng = as_generator(random_state)
    X = rng.integers(0, shape, size=(n_samples, len(shape)))
    start = 0
    for k, n in enumerate(shape):
        X[start : start + n * per_slice, k] = np.repeat(np.arange(n), per_slice)
        start += n * per_slice
    rows = X.view(np.dtype((np.void, X.strides[0])))
    return X[rng.permutation(np.unique(rows, return_index=True)[1])]
