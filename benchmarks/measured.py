"""BayesianTTRegressor against boosting, trees, a Gaussian process and teneva on measured tables."""

import numpy as np
import tables
from common import (
    DATA_OPTION,
    coverage,
    geometric_mean,
    in_parallel,
    remembered,
    run_sections,
    score,
    timed,
)
from processes import ProductProcess
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sktt import BayesianTTRegressor, TTRegressor

# The best peer's error on splits 0, 1 and 2, as `peer_errors` and `tables.teneva_error` gave it.
BEST_PEERS = (
    (0.323, 0.370, 0.176, 0.119, 0.0498, 0.225),
    (0.344, 0.392, 0.167, 0.121, 0.0480, 0.229),
    (0.325, 0.404, 0.175, 0.114, 0.0495, 0.222),
)


def are_strings(frame):
    return np.array([frame[column].dtype.kind not in "if" for column in frame])


def boosting(frame):
    return HistGradientBoostingRegressor(
        max_iter=500, min_samples_leaf=5, categorical_features=are_strings(frame)
    )


def peer_errors(frame, y, training, test):
    """Those of boosting, extra trees and the process."""
    X, one_hot = tables.ordinal(frame), OneHotEncoder(sparse_output=False, handle_unknown="ignore")
    encoder = make_column_transformer((one_hot, are_strings(frame)), remainder="passthrough")
    models = boosting(frame), make_pipeline(encoder, ExtraTreesRegressor(random_state=0))
    found = [model.fit(X[training], y[training]).predict(X[test]) for model in models]
    found.append(ProductProcess(are_strings(frame)).fit_predict(X[training], y[training], X[test]))
    return [score(each, y[test]) for each in found]


def full(arguments):
    for seed in arguments.splits:
        ratios = []
        for name, peer in zip(tables.TRAINING_SHARES, BEST_PEERS[seed]):
            frame, y = tables.load(arguments.data, name)
            training, test = tables.split(name, len(y), seed)
            model, seconds = timed(BayesianTTRegressor().fit, frame.iloc[training], y[training])
            mean, std = model.predict(frame.iloc[test], return_std=True)
            ratios.append(score(mean, y[test]) / peer)
            line = f"{name:21} {ratios[-1] * peer:.4f}, best peer {peer}; "
            line += f"expected {model.validation_error_:.3f}; "
            line += f"covers {coverage(mean, std, y[test]):.0%}; {seconds:.1f} s"
            if not seed:
                theirs = timed(boosting(frame).fit, tables.ordinal(frame)[training], y[training])[1]
                line += f", {seconds / theirs:.1f} times boosting's"
            print(line, flush=True)
        print(f"split {seed}: {geometric_mean(ratios):.3f} of the best peer's")


def from_sixty_rows(folder, name):
    (frame, y), rows = tables.load(folder, name), []
    for seed in range(5):
        training, test = tables.split(name, len(y), seed)
        training, test = training[:60], test[:2000]
        ours = (
            BayesianTTRegressor().fit(frame.iloc[training], y[training]).predict(frame.iloc[test])
        )
        peers = remembered(f"sixty_{name}_{seed}", peer_errors, frame, y, training, test)
        rows.append([score(ours, y[test]), *peers])
    return name, np.mean(rows, axis=0)


def few_rows(arguments):
    for name, (ours, *peers) in in_parallel(
        from_sixty_rows, ((arguments.data, each) for each in tables.TRAINING_SHARES)
    ):
        print(
            f"{name:21} {ours:.3f}; peers {np.round(peers, 3)}: {ours / min(peers):.2f} of the best"
        )


def sums(_):
    for d in 8, 15, 20:
        rng = np.random.default_rng(0)
        X = rng.uniform(size=(2100, d))
        y = X.sum(axis=1) + rng.normal(0, 0.1, len(X))
        model = BayesianTTRegressor().fit(X[:100], y[:100])
        print(
            f"{d} columns: R² {model.score(X[100:], y[100:]):.3f}, "
            f"without the noise {model.score(X[100:], X[100:].sum(axis=1)):.3f}"
        )


def labels(arguments):
    frame, y = tables.load(arguments.data, "direct_arylation")
    training, test = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) // 5])
    for model in TTRegressor(), make_pipeline(OneHotEncoder(handle_unknown="ignore"), RidgeCV()):
        model.fit(frame.iloc[training], y[training])
        print(
            f"20% of direct arylation, {type(model).__name__}: "
            f"R² {model.score(frame.iloc[test], y[test]):.3f}"
        )


if __name__ == "__main__":
    splits = "--splits", {"type": int, "nargs": "+", "default": [0, 1, 2], "choices": [0, 1, 2]}
    run_sections(
        __doc__,
        {each.__name__: each for each in (full, few_rows, sums, labels)},
        DATA_OPTION,
        splits,
    )
