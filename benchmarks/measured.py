"""BayesianTTRegressor against boosting, trees, a Gaussian process and teneva on measured tables."""

import argparse
import json

import numpy as np
import scipy.linalg
import scipy.optimize
import tables
from common import RESULTS, geometric_mean, timed, verdict
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sktt import BayesianTTRegressor

# The best peer's error on split 0, from an earlier run of the same protocol.
RECORDED = dict(zip(tables.TRAINING_SHARES, (0.323, 0.370, 0.176, 0.119, 0.0498, 0.225)))


class ProductProcess:
    """Matérn-3/2 factors, one per column, with length scales fitted on at most 1,200 rows."""

    def __init__(self, is_string):
        self.is_string = is_string

    def scaled_distances(self, A, B, k, log_length):
        levels = np.arange(self.sizes[k])
        table = np.abs(levels[:, None] - levels) / max(len(levels) - 1, 1)
        return np.sqrt(3) * (table > 0 if self.is_string[k] else table) / np.exp(
            log_length
        ), np.ix_(A[:, k], B[:, k])

    def kernel(self, A, B, theta):
        result = np.exp(theta[-2])
        for k, log_length in enumerate(theta[:-2]):
            z, at = self.scaled_distances(A, B, k, log_length)
            result = result * ((1 + z) * np.exp(-z))[at]
        return result

    def loss(self, theta, X, y):
        signal, noise = self.kernel(X, X, theta), np.exp(theta[-1])
        factor = scipy.linalg.cho_factor(signal + noise * np.eye(len(y)))
        inverse = scipy.linalg.cho_solve(factor, np.eye(len(y)))
        pull = (inverse - np.outer(inverse @ y, inverse @ y)) / 2
        weighted = pull * signal
        distances = (self.scaled_distances(X, X, k, each) for k, each in enumerate(theta[:-2]))
        slopes = [np.vdot(weighted, (z**2 / (1 + z))[at]) for z, at in distances]
        value = y @ inverse @ y / 2 + np.log(np.diag(factor[0])).sum()
        return value, np.array([*slopes, weighted.sum(), noise * np.trace(pull)])

    def fit_predict(self, X, y, test):
        self.sizes, values = np.vstack([X, test]).max(axis=0) + 1, (y - y.mean()) / y.std()
        start, limits = [0.5] * X.shape[1] + [0, -3], [(-5, 6)] * (X.shape[1] + 1) + [(-12, 1)]
        theta = scipy.optimize.minimize(
            self.loss, start, (X[:1200], values[:1200]), jac=True, bounds=limits, tol=1e-4
        ).x
        matrix = self.kernel(X, X, theta)
        matrix[np.diag_indices(len(y))] += np.exp(theta[-1])
        dual = scipy.linalg.solve(matrix, values, assume_a="pos", overwrite_a=True)
        parts = [self.kernel(part, X, theta) @ dual for part in np.array_split(test, 20)]
        return y.mean() + y.std() * np.concatenate(parts)


def run(folder, name, seed):
    frame, y = tables.load(folder, name)
    X, (training, test) = tables.ordinal(frame), tables.split(name, len(y), seed)
    is_string = np.array([frame[column].dtype.kind not in "if" for column in frame])
    boosting = HistGradientBoostingRegressor(
        max_iter=500, min_samples_leaf=5, categorical_features=is_string
    )
    boosting_seconds = timed(boosting.fit, X[training], y[training])[1]
    model, seconds = timed(BayesianTTRegressor().fit, frame.iloc[training], y[training])
    mean, std = model.predict(frame.iloc[test], return_std=True)
    row = {
        "ours": tables.score(mean, y[test]),
        "coverage": np.mean(np.abs(mean - y[test]) < 1.645 * std),
        "seconds": seconds,
        "time ratio": seconds / boosting_seconds,
        "boosting": tables.score(boosting.predict(X[test]), y[test]),
    }
    if not seed:
        return row | {"best peer": RECORDED[name]}
    one_hot = OneHotEncoder(sparse_output=False, handle_unknown="ignore"), is_string
    trees = make_pipeline(
        make_column_transformer(one_hot, remainder="passthrough"), ExtraTreesRegressor(n_jobs=2)
    )
    row["trees"] = tables.score(trees.fit(X[training], y[training]).predict(X[test]), y[test])
    process = ProductProcess(is_string).fit_predict(X[training], y[training], X[test])
    row["process"] = tables.score(process, y[test])
    row["teneva"] = tables.teneva_error(X, y, training, test)
    return row | {
        "best peer": min(row[peer] for peer in ("boosting", "trees", "process", "teneva"))
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="folder with the measured tables")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    for seed in arguments.seeds:
        rows = {}
        for name in tables.TRAINING_SHARES:
            rows[name] = run(arguments.data, name, seed)
            print(
                f"{name:21}", ", ".join(f"{k} {v:.3g}" for k, v in rows[name].items()), flush=True
            )
        mean = geometric_mean([row["ours"] / row["best peer"] for row in rows.values()])
        print(f"split {seed}: {mean:.3f} of the best peer's (target 0.86, {verdict(mean <= 0.86)})")
        (RESULTS / f"measured_{seed}.json").write_text(json.dumps(rows))
