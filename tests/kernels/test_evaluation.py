"""The entries of a train, against NumPy."""

import naive
import numpy as np
import pytest

from sktt._kernels.evaluation import evaluate

pytestmark = pytest.mark.usefixtures("vector_path")


@pytest.mark.parametrize("shape", [(3, 4, 2, 50, 5, 3), (2,) * 30, (900, 2, 3, 4), (5, 6)])
def test_evaluate_by_tables(shape):
    rng = np.random.default_rng(0)
    cores = naive.random_cores(shape, rng.integers(1, 6, len(shape) - 1), rng)
    X = naive.random_indices(shape, 3000, rng)
    naive.assert_close(evaluate(cores, X, 2, True), naive.evaluate(cores, X))
    X[-1, 1] = shape[1]
    with pytest.raises(ValueError, match="outside"):
        evaluate(cores, X, 2, True)


def test_evaluate_takes_any_rank():
    rng = np.random.default_rng(0)
    cores = naive.random_cores((2, 3, 2), (300, 17), rng)
    X = naive.random_indices((2, 3, 2), 9, rng)
    naive.assert_close(evaluate(cores, X, 1), naive.evaluate(cores, X))
