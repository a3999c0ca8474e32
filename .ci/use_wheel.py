"""An installed sktt beside scikit-learn's own OpenMP: on two threads, then in a forked child."""

import multiprocessing

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

import sktt
from sktt._kernels import dispatch, threads

X = sktt.datasets.sample_slices((12,) * 6, 5, random_state=0)
y = sktt.datasets.domino(X)


def fit():
    return sktt.TTCompletion(5, alpha=0, n_threads=2).fit(X, y).predict(X)


if __name__ == "__main__":
    before = fit()
    HistGradientBoostingRegressor(max_iter=5).fit(X, y)
    assert threads.thread_count(2) == (2 if dispatch.OPENMP_VERSION else 1)
    assert np.array_equal(fit(), before)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(fit).get(120), before)
    sktt.show_versions()
