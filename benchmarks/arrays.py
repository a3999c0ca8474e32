"""`complete` on real arrays, against published errors and tensorly's masked CP and Tucker."""

import numpy as np
import tensorly.datasets
from common import (
    DATA_OPTION,
    coverage,
    geometric_mean,
    in_parallel,
    quietly,
    remembered,
    run_sections,
    timed,
)
from tensorly.decomposition import parafac, tucker

from sktt import complete

# The array, the share hidden, whether that goes by days, and the best error in xinychen/transdim.
CASES = [
    ("birmingham_parking", 0.4, False, 18.19),
    ("birmingham_parking", 0.4, True, 69.53),
    ("hangzhou_metro", 0.3, False, 24.95),
    ("hangzhou_metro", 0.7, False, 28.25),
    ("hangzhou_metro", 0.9, False, 34.44),
    ("hangzhou_metro", 0.4, True, 37.86),
    ("indian_pines", 0.9, False, np.nan),
]


def load(folder, name, rate, by_days):
    """Return the array with holes, the whole one, and the entries to score."""
    if name == "indian_pines":
        truth = np.asarray(tensorly.datasets.load_indian_pines().tensor, float)[:72, :72, ::2]
    else:
        truth = np.load(f"{folder}/{name}.npz")["values"].astype(float)
    shape = (*truth.shape[:2], 1) if by_days else truth.shape
    holes = np.where(
        np.round(np.random.RandomState(1000).rand(*shape) + 0.5 - rate) == 1, truth, np.nan
    )
    return holes, truth, np.isnan(holes) & ~np.isnan(truth)


def error(filled, truth, hidden):
    return np.sqrt(np.mean((filled - truth)[hidden] ** 2))


def ours(arguments):
    ratios = []
    for *case, published in CASES:
        holes, truth, hidden = load(arguments.data, *case)
        (filled, std), seconds = timed(quietly, complete, holes, return_std=True)
        ratios.append((found := error(filled, truth, hidden)) / published)
        covered = coverage(filled[hidden], std[hidden], truth[hidden])
        print(
            *case,
            f"{found:.2f}, {ratios[-1]:.2f} of the published; covers {covered:.0%}; "
            f"{seconds:.1f} s",
            flush=True,
        )
    print(f"traffic: {geometric_mean(ratios[:-1]):.3f} of the published")


def tensorly_errors(folder, *case):
    """Each has the best of three ranks on the hidden entries."""
    holes, truth, hidden = load(folder, *case)
    start = np.nan_to_num(holes, nan=np.nanmean(holes))
    settings = {"n_iter_max": 150, "random_state": 0}

    def best(method, ranks):
        fits = (method(start.copy(), rank, mask=~np.isnan(holes), **settings) for rank in ranks)
        return min(error(each.to_tensor(), truth, hidden) for each in fits)

    name = "_".join(map(str, ["tensorly", *case]))
    return remembered(
        name, lambda: [best(parafac, (5, 15, 30)), best(tucker, ([r] * 3 for r in (4, 8, 16)))]
    )


def peers(arguments):
    cases = [(arguments.data, *case[:3]) for case in CASES]
    for case, (cp, masked_tucker) in zip(CASES, in_parallel(tensorly_errors, cases)):
        print(*case[:3], f"CP {cp:.1f}, Tucker {masked_tucker:.1f}", flush=True)


if __name__ == "__main__":
    run_sections(__doc__, {"ours": ours, "peers": peers}, DATA_OPTION)
