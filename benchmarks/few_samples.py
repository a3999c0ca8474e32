"""The regressors from few samples of public test functions and of real simulators."""

import numpy as np
import pandas as pd
import uqtestfuns
from common import (
    DATA_OPTION,
    coverage,
    geometric_mean,
    in_parallel,
    remembered,
    run_sections,
    save_figure,
    score,
    timed,
)
from processes import best_process
from sklearn.decomposition import PCA

from sktt import BayesianTTRegressor, TTRegressor

# From 100 and 300 samples, the lower error of `best_process` and of OpenTURNS' sparse chaos.
BEST_PEERS = {
    "Borehole": (0.0049, 0.0021),
    "WingWeight": (0.012, 0.0025),
    "Piston": (0.068, 0.024),
    "RobotArm": (0.78, 0.48),
    "Flood": (0.0050, 0.0011),
    "DampedOscillator": (0.34, 0.18),
    "UndampedOscillator": (0.0014, 0.00034),
    "Franke1": (0.011, 0.0023),
    "Welch20D": (0.034, 0.022),
    "Ishigami": (0.023, 0.00064),
}
# The table, its inputs, an output, and the error of `best_process`.
REAL_RUNS = [
    ("flyer_plate", 11, 3, 0.270),
    ("flyer_plate", 11, 15, 0.207),
    ("flyer_plate", 11, 27, 0.357),
    ("b777_engine", 3, 0, 0.0039),
    ("b777_engine", 3, 1, 0.055),
]
LEAST_RATIO = 0.05


def samples(name, n_samples):
    function = getattr(uqtestfuns, name)()
    X, test = (
        function.prob_input.get_sample(n, rng=seed) for seed, n in enumerate((n_samples, 3000))
    )
    return X, function(X), test, function(test)


def runs(folder, name, d):
    rows = pd.read_csv(f"{folder}/{name}.csv.gz").to_numpy(float)
    rows = rows[np.random.default_rng(0).permutation(len(rows))]
    return rows[:200, :d], rows[:200, d:], rows[200:, :d], rows[200:, d:]


def judged(model, X, y, test, truth):
    """The error, the intervals' coverage, and the error that the model expected."""
    mean, std = model.fit(X, y).predict(test, return_std=True)
    return score(mean, truth), coverage(mean, std, truth), model.validation_error_


def on_function(name, n_samples):
    return judged(TTRegressor(), *samples(name, n_samples))


def report(names, peers, results):
    ratios = []
    for name, peer, (error, covered, expected) in zip(names, peers, results):
        ratios.append(error / peer)
        print(
            f"{name:22} {error:.2g}, peer {peer:.2g}: {ratios[-1]:.2f}; covers {covered:.0%}; "
            f"expected {expected / error:.2f} times that",
            flush=True,
        )
    print(f"geometric mean {geometric_mean(np.maximum(ratios, LEAST_RATIO)):.2f}\n")
    return np.array(ratios)


def plot_ratios(names, by_label, file):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 1 + 0.22 * len(names)), layout="constrained")
    order = np.argsort(next(iter(by_label.values())))
    for (label, ratios), marker in zip(by_label.items(), "ox"):
        ax.semilogx(np.maximum(ratios[order], 1e-3), np.array(names)[order], marker, label=label)
    ax.axvline(1, color="grey")
    ax.set(xlabel="our error over the peer's (at least 0.001)", ylim=(-1, len(names)))
    ax.grid(axis="y", alpha=0.3)
    ax.legend()
    save_figure(figure, file)


def functions(_):
    names, ratios = list(BEST_PEERS), {}
    for n, peers in zip((100, 300), np.transpose(list(BEST_PEERS.values()))):
        ratios[f"{n} samples"] = report(
            names, peers, in_parallel(on_function, ((name, n) for name in names))
        )
    plot_ratios(names, ratios, "ten_functions")


def process_error(name, n_samples):
    X, y, test, truth = samples(name, n_samples)
    return remembered(f"process_{name}_{n_samples}", lambda: score(best_process(X, y, test), truth))


def metamodelling_functions():
    """Those with a fixed number of 2 to 20 inputs and one output."""
    for name in uqtestfuns.list_functions(tag="metamodeling", tabulate=False):
        try:
            function = getattr(uqtestfuns, name)()
        except ValueError:  # it wants a dimension
            continue
        if 2 <= function.input_dimension <= 20 and function.output_dimension == 1:
            yield name


def all_functions(arguments):
    names, ratios = list(metamodelling_functions()), {}
    for n in arguments.sizes:
        cases = [(name, n) for name in names]
        peers = list(in_parallel(process_error, cases))
        ratios[f"{n} samples"] = report(names, peers, in_parallel(on_function, cases))
    plot_ratios(names, ratios, "all_functions")


def real_runs(arguments):
    for model, cases in (TTRegressor(), REAL_RUNS), (BayesianTTRegressor(), REAL_RUNS[:3]):
        print(type(model).__name__)
        data = (runs(arguments.data, name, d) for name, d, *_ in cases)
        tasks = (
            (model, X, Y[:, k], test, truth[:, k])
            for (X, Y, test, truth), (_, _, k, _) in zip(data, cases)
        )
        report(
            [f"{name} {k}" for name, _, k, _ in cases],
            [each[3] for each in cases],
            in_parallel(judged, tasks),
        )


def process_by_column(X, Y, test):
    return np.transpose(list(in_parallel(best_process, ((X, y, test) for y in Y.T))))


def process_by_component(X, Y, test):
    """For 99% of the standardised variance."""
    analysis = PCA(0.99).fit(scaled := (Y - Y.mean(axis=0)) / Y.std(axis=0))
    scores = process_by_column(X, analysis.transform(scaled), test)
    return Y.mean(axis=0) + Y.std(axis=0) * analysis.inverse_transform(scores)


def outputs(arguments):
    X, Y, test, truth = runs(arguments.data, "flyer_plate", 11)
    together, seconds = timed(TTRegressor().fit, X, Y)
    apart, theirs = timed(lambda: [TTRegressor().fit(X, y) for y in Y.T])
    print(f"together {score(together.predict(test), truth).mean():.3f} in {seconds:.1f} s")
    print(
        f"apart {score(np.transpose([m.predict(test) for m in apart]), truth).mean():.3f} in "
        f"{theirs:.1f} s"
    )
    for peer in process_by_column, process_by_component:
        error = remembered(peer.__name__, lambda peer=peer: score(peer(X, Y, test), truth).mean())
        print(f"{peer.__name__} {error:.3f}")


if __name__ == "__main__":
    sizes = (
        "--sizes",
        {"type": int, "nargs": "+", "default": [100, 300], "help": "for all_functions"},
    )
    sections = functions, real_runs, outputs, all_functions
    run_sections(__doc__, {each.__name__: each for each in sections}, DATA_OPTION, sizes)
