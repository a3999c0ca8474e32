"""Compare a fit on Dask's workers with the local fit, and measure the client's memory."""

import argparse
import resource

import dask.array as da
import numpy as np
from common import timed
from distributed import Client, LocalCluster

from sktt import TTCompletion
from sktt.datasets import domino

_RANK = 3


def lazy_samples(n_rows: int) -> tuple[da.Array, da.Array]:
    """Return uniform samples of the domino tensor, in one block for each of two workers."""
    rng = da.random.default_rng(0)
    X = rng.integers(20, size=(n_rows, 10), dtype="int32", chunks=(n_rows // 2, 10))
    return X, X.map_blocks(domino, drop_axis=1, meta=np.empty(0))


def fit_and_report(
    name: str, X: np.ndarray | da.Array, y: np.ndarray | da.Array, n_threads: int | None = None
) -> TTCompletion:
    """Fit with few sweeps, and print their time and the peak memory of this process so far."""
    # With this `eps_stop`, a rank ends once the sweeps no longer halve the residual on average.
    model = TTCompletion(_RANK, solver="als", alpha=0, eps_stop=0.5, n_threads=n_threads)
    model, seconds = timed(model.fit, X, y)
    clock = model.history_["seconds"][model.history_["rank"] == _RANK]
    sweep_seconds = np.median(np.diff(clock))
    peak_gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{name}: {seconds:.1f} s, {model.n_iter_} sweeps, "
        f"{sweep_seconds:.2f} s each at rank {_RANK}, peak here {peak_gigabytes:.2f} GB"
    )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    n_rows = parser.parse_args().rows

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        # The small fit shows what the messages alone cost.
        fit_and_report(f"2 workers, N={n_rows // 1000}", *lazy_samples(n_rows // 1000))
        remote = fit_and_report(f"2 workers, N={n_rows}", *lazy_samples(n_rows))

    X, y = da.compute(*lazy_samples(n_rows))
    local = fit_and_report(f"2 threads, N={n_rows}", X, y, n_threads=2)
    difference = np.abs(remote.predict(X[:10_000]) / local.predict(X[:10_000]) - 1).max()
    print(f"largest relative difference of the predictions: {difference:.1e}")


if __name__ == "__main__":
    main()
