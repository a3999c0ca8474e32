"""What the solvers are told about their samples."""

import numpy as np
import pytest

from sktt._completion.job import prepare_job
from sktt._completion.options import CompletionOptions
from sktt._completion.reading import read_input
from sktt._completion.solvers.samples import SKETCH_SIZE


@pytest.mark.parametrize("n_repeats", [0, 190, 5000])
def test_a_few_repeats_do_not_spoil_the_count_of_the_samples(n_repeats):
    """Up to 200 repeats stay unmerged here, and some of them have the lowest keys."""
    n_distinct = 200_000
    shape = (20,) * 5
    positions = np.random.default_rng(0).choice(np.prod(shape), n_distinct, replace=False)
    positions = np.append(positions, positions[:n_repeats])
    X = np.column_stack(np.unravel_index(positions, shape))
    options = CompletionOptions(rank=2)
    problem = prepare_job(read_input(X, X.sum(axis=1), None, options), options).problem
    standard_error = 1 / np.sqrt(SKETCH_SIZE)
    assert problem.n_samples == pytest.approx(n_distinct, rel=4 * standard_error)
