"""A fit on Dask workers against the local fit, and the memory that the client needs."""

import argparse
import resource

import dask.array as da
import numpy as np
from common import timed
from distributed import Client, LocalCluster

from sktt import TTCompletion
from sktt.datasets import domino


def samples(n_rows):
    X = da.random.default_rng(0).integers(
        20, size=(n_rows, 10), dtype="int32", chunks=(n_rows // 2, 10)
    )
    return X, X.map_blocks(domino, drop_axis=1, meta=np.empty(0))


def model():
    return TTCompletion(3, solver="als", alpha=0, eps_stop=0.5)


def report(name, fitted, seconds):
    history = fitted.history_
    sweep = np.median(np.diff(history["seconds"][history["rank"] == 3]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{name}: {seconds:.1f} s, {fitted.n_iter_} sweeps,",
        f"{sweep:.2f} s each at rank 3, peak here {peak:.2f} GB",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    most = parser.parse_args().rows
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
        for n_rows in most // 1000, most:
            remote, seconds = timed(model().fit, *samples(n_rows))
            report(f"2 workers, N={n_rows}", remote, seconds)
    X, y = da.compute(*samples(most))
    local, seconds = timed(model().set_params(n_threads=2).fit, X, y)
    report(f"2 threads, N={most}", local, seconds)
    difference = np.abs(remote.predict(X[:10_000]) / local.predict(X[:10_000]) - 1).max()
    print(f"largest relative difference of the predictions: {difference:.1e}")
