"""The Gaussian processes that sktt is compared with."""

import numpy as np
import scipy.linalg
import scipy.optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.preprocessing import MinMaxScaler


def best_process(X, y, test):
    """scikit-learn's, with an RBF or a Matérn-5/2 kernel by the marginal likelihood."""
    scaler, lengths = MinMaxScaler().fit(X), (np.ones(X.shape[1]), (1e-2, 1e4))
    fits = [
        GaussianProcessRegressor(
            ConstantKernel(1, (1e-3, 1e8)) * kernel + WhiteKernel(1e-4, (1e-12, 1)),
            normalize_y=True,
        ).fit(scaler.transform(X), y)
        for kernel in (RBF(*lengths), Matern(*lengths, nu=2.5))
    ]
    return max(fits, key=lambda each: each.log_marginal_likelihood_value_).predict(
        scaler.transform(test)
    )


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


def matern_process(frame, known, y):
    """At all rows, the mean and deviation under a Matérn-5/2 kernel with a length per column."""
    squares = np.array(
        [
            np.subtract.outer(values, values[known]) ** 2 / np.ptp(values) ** 2
            if (values := np.asarray(frame[name])).dtype.kind in "if"
            else np.not_equal.outer(values, values[known])
            for name in frame
        ]
    )
    spread, among = y.std() or 1.0, squares[:, known]
    values = (y - y.mean()) / spread

    def kernel(theta, squares):
        distances = np.sqrt(5 * np.tensordot(np.exp(-2 * theta[2:]), squares, 1))
        return np.exp(theta[0]) * (1 + distances + distances**2 / 3) * np.exp(-distances)

    def factor(theta):
        return scipy.linalg.cho_factor(kernel(theta, among) + np.exp(theta[1]) * np.eye(len(y)))

    def loss(theta):
        found = factor(theta)
        return values @ scipy.linalg.cho_solve(found, values) / 2 + np.log(np.diag(found[0])).sum()

    limits = [(-3, 4), (-12, 0)] + [(-3, 4)] * len(squares)
    theta = scipy.optimize.minimize(loss, [0, -3] + [0] * len(squares), bounds=limits).x
    weights = scipy.linalg.cho_solve(factor(theta), (across := kernel(theta, squares)).T).T
    variances = np.exp(theta[0]) - np.sum(weights * across, axis=1)
    return y.mean() + spread * weights @ values, spread * np.sqrt(np.maximum(variances, 1e-12))
