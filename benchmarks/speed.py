"""Speed and memory, as ratios to teneva and to this machine's limits. Run it on an idle machine."""

import math
import time
import tracemalloc
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import teneva
from common import Case, geometric_mean, quietly, run_sections, side_by_side, timed
from company import slowdowns
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.model_selection import GridSearchCV
from threadpoolctl import ThreadpoolController, threadpool_limits

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor, complete
from sktt._completion.solvers.adf import ADF
from sktt._completion.solvers.sweeps import Penalty, Sweeps, sweep_order
from sktt._kernels import dispatch
from sktt._kernels.layout import split_modes
from sktt.datasets import domino, inverse_norm, random_tensor_train, sample_simulator

DGEMM_SIZE = 2000

# name, (tensor, d, n, rank), solver
CASES = [
    ("domino r=8", (domino, 7, 15, 8), "auto"),
    ("domino r=14", (domino, 7, 15, 14), "auto"),
    ("inverse norm r=5", (inverse_norm, 7, 12, 5), "auto"),
    ("inverse norm r=8", (inverse_norm, 7, 12, 8), "auto"),
    ("inverse norm d=55", (inverse_norm, 55, 8, 3), "auto"),
    ("domino r=8, ADF", (domino, 7, 15, 8), "adf"),
    ("domino r=8, ALS", (domino, 7, 15, 8), "als"),
]


def teneva_seconds(case, seed):
    """Time to a control error of 2.3e-4, less that of checking it, or None if it is not reached."""
    checking, errors = 0.0, []

    def stop(cores, *_):
        nonlocal checking
        error, seconds = timed(case.error, lambda X: teneva.get_many(cores, X))
        checking += seconds
        errors.append(error)
        return bool(error <= 2.3e-4)

    # From its default range of [-1, 1], teneva stayed at an error above 1 in 11 starts of 11.
    start = teneva.rand([15] * 7, 8, 0.0, 1.0, seed=seed)
    seconds = timed(teneva.als, case.X, case.y, start, nswp=20, lamb=1e-10, cb=stop)[1]
    return seconds - checking if errors[-1] <= 2.3e-4 else None


@cache
def best_start():
    """A call that times teneva from the best of three starts."""
    case = Case(domino, 7, 15, 8, 0)
    times = [teneva_seconds(case, seed) for seed in range(3)]
    print("teneva, by random start:", ", ".join(f"{t:.1f} s" if t else "stuck" for t in times))
    return partial(teneva_seconds, case, times.index(min(filter(None, times))))


def against_teneva(jobs, n_rounds):
    """Each round times teneva and then every job, so that a slow spell of the machine hits all.

    A job takes the round's number, and returns its seconds and any other figures.
    """
    references, figures = [], {name: [] for name in jobs}
    for seed in range(n_rounds):
        references.append(best_start()())
        for name, job in jobs.items():
            time.sleep(0.2)  # lets the BLAS threads go to sleep
            figures[name].append(job(seed))
    T = geometric_mean(references)
    print(
        f"T = {T:.1f} s ({min(references):.1f} to {max(references):.1f}); {dispatch.vector_path()}"
    )
    for name, rows in figures.items():
        seconds, *rest = geometric_mean(rows)
        print(f"{name:38} {seconds:.3g} s = T/{T / seconds:.1f};", *(f"{x:.3g}" for x in rest))


def papers(_):
    def run(problem, solver, seed):
        eps_stop = 5e-4 if solver == "adf" else 15e-4  # the paper's
        model = TTCompletion(problem[-1], solver=solver, alpha=0, eps_stop=eps_stop, n_threads=2)
        res_c, res_p, seconds = Case(*problem, seed).run(model)
        return seconds, res_c, res_p

    def with_defaults(seed):
        res_c, res_p, seconds = Case(*CASES[0][1], seed).run(TTCompletion())
        return seconds, res_c, res_p

    jobs = {name: partial(run, *rest) for name, *rest in CASES}
    print("After the time come res_C and res_P.")
    against_teneva(jobs | {"the samples of domino r=8, defaults": with_defaults}, 5)


def noisy_cube(seed):
    rng = np.random.default_rng(seed)
    X = np.argwhere(np.ones((10,) * 3))[rng.permutation(1000)[:400]]
    y = random_tensor_train((10,) * 3, 3, random_state=seed).evaluate(X)
    return X, y + rng.normal(0, 0.1 * y.std(), 400)


def small_table(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.integers((4, 12, 4, 3, 3), size=(50, 5)))
    y = np.exp(np.sin(X + np.arange(5)).sum(axis=1) / 2) + rng.normal(0, 0.1, 50)
    return X.astype(dict.fromkeys(range(3), str)), y


def simulator(name, seed):
    sample = sample_simulator(name, 1000, seed)
    return sample.data, sample.target


def everyday(_):
    def fit(kind, data, seed):
        X, y = data(seed)
        fits = (partial(quietly, kind(n_threads=n).fit, X, y) for n in (2, 1))
        return side_by_side(*fits, repeats=3)

    def suggest(seed):
        table, response = small_table(seed)
        model, seconds = timed(quietly, BayesianTTRegressor().fit, table, response)
        return [seconds + timed(model.suggest, 5, goal="max", exclude=table)[1]]

    def predict(model, X, repeats, _):
        return side_by_side(partial(model.predict, X), repeats=repeats)

    (X, y), (table, response) = simulator("borehole", 0), small_table(0)
    regressor = TTRegressor().fit(X, y)
    bayesian = quietly(BayesianTTRegressor().fit, table, response)
    jobs = {
        f"{kind.__name__}, {name}": partial(fit, kind, data)
        for name, kind, data in (
            ("400 noisy entries", TTCompletion, noisy_cube),
            ("400 noisy entries", TTCompletionCV, noisy_cube),
            ("borehole", TTRegressor, partial(simulator, "borehole")),
            ("OTL circuit", TTRegressor, partial(simulator, "otl_circuit")),
            ("50 rows", BayesianTTRegressor, small_table),
        )
    } | {
        "the same, and suggest": suggest,
        "TTRegressor.predict, 10^6 rows": partial(predict, regressor, np.tile(X, (1000, 1)), 3),
        "TTRegressor.predict, one row": partial(predict, regressor, X[:1], 99),
        "BayesianTTRegressor.predict, one row": partial(predict, bayesian, table[:1], 99),
    }
    print("After the time of a fit come its seconds on one thread.")
    against_teneva(jobs, 5)


def predict(_):
    case = Case(domino, 7, 15, 8, 0)
    model = TTCompletion(8, alpha=0, n_threads=2).fit(case.X, case.y)
    X, cores = np.random.default_rng(0).integers(15, size=(10**6, 7)), model.tensor_train_.cores
    ours, peer = side_by_side(lambda: model.predict(X), lambda: teneva.get_many(cores, X))
    print(f"{1 / ours:.1f} M rows/s, teneva {1 / peer:.2f}: {peer / ours:.0f} times")


def surrogates(_):
    """Predictions over those of scikit-learn's Gaussian process, on 300 rows of 8 columns."""
    sample, rng = sample_simulator("borehole", 300, 0), np.random.default_rng(0)
    X, y, indices = sample.data, sample.target, rng.integers(6, size=(300, 8))
    kernel = 1.0 * RBF(4 * X.std(axis=0)) + WhiteKernel(1e-4)
    process = GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None).fit(X, y)
    row, rows = X[:2].mean(axis=0, keepdims=True), np.resize(X, (10**5, 8))
    steps = (X[:, :4] > np.median(X[:, :4], axis=0)).prod(axis=1) + rng.normal(0, 0.02, 300)
    for name, model, given in (
        ("TTRegressor", regressor := TTRegressor().fit(X, y), row),
        ("TTCompletion", quietly(TTCompletion(3).fit, indices, y), indices[:1]),
        ("Bayesian", BayesianTTRegressor().fit(X, y), row),
        ("Bayesian, with steps in y", quietly(BayesianTTRegressor().fit, X, steps), row),
    ):
        calls = partial(model.predict, given), partial(process.predict, row)
        ours, peer = side_by_side(*calls, repeats=301)
        print(f"{name}, one row: {1e6 * ours:.0f} us, {ours / peer:.2f} times")
    calls = (partial(each.predict, rows, return_std=True) for each in (regressor, process))
    ours, peer = side_by_side(*calls, repeats=3)
    print(f"TTRegressor, 10^5 rows with return_std: {ours:.2f} s, {ours / peer:.2f} times")


def large_inputs(_):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (200, 100))
    y = np.sin(2 * X[:, 3]) * X[:, 17] + X[:, 40] ** 2 + np.exp(X[:, 77])
    for model in TTRegressor(), BayesianTTRegressor():
        print(f"{model}, 200 rows of 100 columns: {timed(model.fit, X, y)[1]:.1f} s")
    for shape in (200, 250, 240), (24_000, 500):
        seconds, memory = in_new_process(measure_complete, shape)
        print(f"complete, {shape}: {seconds:.0f} s, peak {memory:.2f} GB")


def measure_complete(shape):
    """Rank 4 with factors that are random walks, noise, and 30% of holes."""
    rng = np.random.default_rng(0)
    array = 0.05 * rng.normal(size=shape)
    for _ in range(4):
        array += math.prod(np.ix_(*(rng.normal(size=n).cumsum() / n**0.5 for n in shape)))
    array[rng.random(shape) < 0.3] = np.nan
    return timed(complete, array)[1], peak_memory()


def solvers(_):
    """Time to within 5% of auto's final residual; inf if max_iter comes first."""
    for name, problem, *_ in (row for row in CASES if row[2] == "auto"):
        case, rank = Case(*problem, 0), problem[-1]
        auto = TTCompletion(rank, alpha=0).fit(case.X, case.y).history_
        goal, times = 1.05 * auto["residual"][-1], {}
        first = np.flatnonzero((auto["residual"] <= goal) & (auto["rank"] == rank))[0]
        for solver, most in ("adf", 100), ("als", 40), ("gauss-newton", 20):
            model = TTCompletion(rank, solver=solver, alpha=0, max_iter=most)
            case.run(model)
            reached = model.history_["seconds"][model.history_["residual"] <= goal]
            times[solver] = reached[0] if len(reached) else np.inf
        ratio = auto["seconds"][first] / min(times.values())
        others = ", ".join(f"{solver} {seconds:.2f}" for solver, seconds in times.items())
        print(f"{name:18} auto {auto['seconds'][first]:.2f} s; {others}: {ratio:.2f}")


def uniform_samples(n_samples, d, n):
    X = np.random.default_rng(0).integers(n, size=(n_samples, d), dtype=np.int32)
    return X, np.concatenate([domino(part) for part in np.array_split(X, 20)])


def dgemm(n_threads):
    """A call to time, with the allocations and the search for BLAS left outside it."""
    (square, product), pools = np.ones((2, DGEMM_SIZE, DGEMM_SIZE)), ThreadpoolController()
    return pools.wrap(limits=n_threads)(lambda: np.matmul(square, square, out=product))


def threads(_):
    large = Case(domino, 7, 15, 14, 0)
    binary = uniform_samples(200_000, 40, 2)
    tiny = uniform_samples(100, 4, 4)
    for name, (X, y), model, repeats in (
        ("domino r=14", (large.X, large.y), {"rank": 14}, 5),
        ("mode size 2, d=40", binary, {"rank": 4, "solver": "adf", "eps_stop": 0.1}, 5),
        ("100 samples", tiny, {"rank": 2}, 101),
    ):
        models = [TTCompletion(alpha=0, n_threads=n, **model) for n in (1, 2)]
        one, two = side_by_side(
            *(lambda m=m, X=X, y=y: m.fit(X, y) for m in models), repeats=repeats
        )
        print(f"{name:18} 1 thread {one:.4f} s, 2 threads {two:.4f} s: {one / two:.2f} times")
    one, two = side_by_side(dgemm(1), dgemm(2), repeats=9)
    print(f"dgemm, for what a second thread gives on this machine: {one / two:.2f} times")
    case = Case(domino, 7, 15, 8, 0)
    searches = [
        GridSearchCV(TTCompletion(alpha=0, n_threads=n), {"rank": [6, 8]}, n_jobs=2, refit=False)
        for n in (None, 1)
    ]
    default, single = side_by_side(
        *(lambda s=s: s.fit(case.X, case.y) for s in searches), repeats=3
    )
    print(f"GridSearchCV(n_jobs=2): default threads {default:.2f} s, one each {single:.2f} s")


@cache
def job(name, n_threads):
    """A call to time under load."""
    if name == "complete":
        array = np.where(np.random.default_rng(0).random((30,) * 3) < 0.3, 0.0, np.nan)
        array[array == 0] = domino(np.argwhere(array == 0))
        return partial(complete, array, n_threads=n_threads)
    if name == "predict":
        model, X, y = job("TTCompletion", n_threads).func.__self__, *job("TTCompletion", 1).args
        return partial(model.fit(X, y).predict, X[:20_000])
    case = Case(domino, 7, 15, 8, 0)
    model, data = {
        "TTCompletion": (TTCompletion(8, alpha=0), (case.X, case.y)),
        "CV": (TTCompletionCV([6, 8], cv=2, alpha=0), (case.X, case.y)),
        "TTRegressor": (TTRegressor(), simulator("borehole", 0)),
        "Bayesian": (BayesianTTRegressor(n_iter=20), (case.X[::67], case.y[::67])),
    }[name]
    return partial(model.set_params(n_threads=n_threads).fit, *data)


def busy(_):
    names = "TTCompletion", "CV", "TTRegressor", "Bayesian", "complete", "predict"
    slowdowns({name: partial(job, name) for name in names})


def sweep_seconds(X, y, rank):
    """One ADF sweep at this rank, without the climb to it."""
    model = TTCompletion(rank, n_threads=2)
    problem = model._prepare(model._read(X, y, None)).reduction.problem
    cores = random_tensor_train(problem.shape, rank, random_state=0).cores
    cores = [core * (12 / rank) ** 0.5 for core in cores]
    sweeps = Sweeps(problem, cores, sweep_order("symmetric", X.shape[1]), ADF("slice"), Penalty())
    return side_by_side(sweeps.step)[0]


def peak_memory():
    """In GB. getrusage would count the parent's memory too."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def measure_sweeps(n_samples, d):
    X, y = uniform_samples(n_samples, d, 15)
    tracemalloc.start()
    return sweep_seconds(X, y, 8), tracemalloc.get_traced_memory()[1] / 1e9


def measure_fit(kind):
    if kind == "ratings":
        X = np.random.default_rng(0).integers(100_000, size=(10_000_000, 2))
        y, rank = random_tensor_train((100_000,) * 2, 5, random_state=0).evaluate(X), 5
    else:
        (X, y), rank = uniform_samples(10**7, 10, 20), 8
    model, seconds = timed(TTCompletion(rank, alpha=0).fit, X[:-10_000], y[:-10_000])
    error = np.linalg.norm(model.predict(X[-10_000:]) - y[-10_000:]) / np.linalg.norm(y[-10_000:])
    return seconds, peak_memory(), error


def in_new_process(function, *args):
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def scaling(_):
    for n_samples, d in (
        (67_200, 7),
        (672_000, 7),
        (6_720_000, 7),
        (67_200, 70),
        (672_000, 70),
        (67_200, 700),
    ):
        seconds, memory = in_new_process(measure_sweeps, n_samples, d)
        print(f"N={n_samples:7} d={d:3} r=8: {1e3 * seconds:7.1f} ms per sweep, {memory:.3f} GB")
    for kind, name in ("domino", "N=1e7 d=10 n=20 r=8"), ("ratings", "N=1e7 d=2 n=1e5 r=5"):
        seconds, memory, error = in_new_process(measure_fit, kind)
        print(f"{name}: {seconds:.1f} s, peak {memory:.2f} GB, res_C {error:.1e}")


def paths(_):
    long = np.ones(2**26)
    with threadpool_limits(2):
        gemm, stream = side_by_side(dgemm(2), lambda: long @ long)
    flop_rate, bandwidth = 2 * DGEMM_SIZE**3 / gemm, long.nbytes / stream
    print(f"2 threads: dgemm {flop_rate / 1e9:.0f} GFLOP/s, reading {bandwidth / 1e9:.1f} GB/s")
    time.sleep(1)  # lets the BLAS threads go to sleep
    for d, n_samples, rank in (7, 205_800, 14), (30, 205_800, 8):
        X, y = uniform_samples(n_samples, d, 15)
        inner, tail = split_modes((15,) * d, n_samples)
        # Per sample, an inner core takes three products with its slice and, on average, two more
        # to move a table on. Each of the two summaries takes two. Head and tail are left out.
        flops = 2 * rank**2 * n_samples * (5 * (tail - inner) + 2)
        # Each pass reads two row numbers; between inner cores, rows come from memory as well.
        traffic = n_samples * (24 * (tail - inner) + 32 + (tail - inner - 1) * 8 * 8 * rank)
        for name in dispatch.vector_paths():
            dispatch.use_vector_path(name)
            seconds = sweep_seconds(X, y, rank)
            print(
                f"d={d:2} r={rank:2} {name:8} {1e3 * seconds:6.1f} ms per ADF sweep: "
                f"{flops / seconds / flop_rate:4.0%} of dgemm, "
                f"{traffic / seconds / bandwidth:4.0%} of the bandwidth"
            )


if __name__ == "__main__":
    sections = (
        papers,
        everyday,
        predict,
        surrogates,
        large_inputs,
        threads,
        busy,
        solvers,
        scaling,
        paths,
    )
    run_sections(__doc__, {each.__name__: each for each in sections})
