"""The Gaussian processes that sktt is compared with. None of them uses any code of sktt."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.preprocessing import MinMaxScaler

# The product process tunes its parameters on this many rows, since each step costs their cube.
_MAX_TUNING_ROWS = 1200


def scikit_learn_predictions(X: np.ndarray, y: np.ndarray, X_test: np.ndarray) -> np.ndarray:
    """Predict with scikit-learn's process, with a length scale for each column.

    The kernel is the RBF or Matérn's of order 5/2, whichever has the higher marginal likelihood.
    """
    scaler = MinMaxScaler().fit(X)
    lengths = {"length_scale": np.ones(X.shape[1]), "length_scale_bounds": (1e-2, 1e4)}
    processes = []
    for correlation in RBF(**lengths), Matern(**lengths, nu=2.5):
        kernel = ConstantKernel(1, (1e-3, 1e8)) * correlation + WhiteKernel(1e-4, (1e-12, 1))
        process = GaussianProcessRegressor(kernel, normalize_y=True)
        processes.append(process.fit(scaler.transform(X), y))
    best = max(processes, key=lambda process: process.log_marginal_likelihood_value_)
    return best.predict(scaler.transform(X_test))


class ProductProcess:
    """A process on a grid, whose kernel is a product of one Matérn-3/2 factor for each column.

    Its parameters, `theta`, are the logarithms of the columns' length scales, of the variance of
    the signal, and of the variance of the noise. The levels of a numeric column are spaced evenly
    over [0, 1]. Any two labels are at a distance of 1.
    """

    def __init__(self, is_label: np.ndarray, sizes: np.ndarray) -> None:
        self.is_label = is_label
        self.sizes = sizes

    def _scaled_distances(self, column: int, log_length: float) -> np.ndarray:
        """Return the argument z of Matérn's (1 + z) exp(-z), for each pair of a column's levels."""
        levels = np.arange(self.sizes[column])
        distances = np.abs(levels[:, None] - levels) / max(len(levels) - 1, 1)
        if self.is_label[column]:
            distances = np.sign(distances)
        return np.sqrt(3) * distances / np.exp(log_length)

    def _covariance(self, A: np.ndarray, B: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the covariance of the signal between the rows of two arrays of indices."""
        covariance = np.exp(theta[-2])
        for column, log_length in enumerate(theta[:-2]):
            z = self._scaled_distances(column, log_length)
            factor = (1 + z) * np.exp(-z)
            covariance = covariance * factor[np.ix_(A[:, column], B[:, column])]
        return covariance

    def _loss(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the negative log marginal likelihood, up to a constant, and its gradient."""
        signal = self._covariance(X, X, theta)
        noise = np.exp(theta[-1])
        factor, is_lower = scipy.linalg.cho_factor(signal + noise * np.eye(len(y)))
        inverse = scipy.linalg.cho_solve((factor, is_lower), np.eye(len(y)))
        loss = y @ inverse @ y / 2 + np.log(np.diag(factor)).sum()

        # The derivatives with respect to the entries of the covariance, and to their logarithms.
        by_entry = (inverse - np.outer(inverse @ y, inverse @ y)) / 2
        by_log_entry = by_entry * signal
        gradient = []
        for column, log_length in enumerate(theta[:-2]):
            z = self._scaled_distances(column, log_length)
            log_factor_slope = z**2 / (1 + z)
            pairs = np.ix_(X[:, column], X[:, column])
            gradient.append(np.vdot(by_log_entry, log_factor_slope[pairs]))
        gradient += [by_log_entry.sum(), noise * np.trace(by_entry)]
        return loss, np.array(gradient)

    def fit_predict(self, X: np.ndarray, y: np.ndarray, X_test: np.ndarray) -> np.ndarray:
        """Tune the parameters, condition on all samples, and return the mean at `X_test`."""
        values = (y - y.mean()) / y.std()
        n_columns = X.shape[1]
        start = [0.5] * n_columns + [0, -3]
        bounds = [(-5, 6)] * (n_columns + 1) + [(-12, 1)]
        tuning_samples = X[:_MAX_TUNING_ROWS], values[:_MAX_TUNING_ROWS]
        theta = scipy.optimize.minimize(
            self._loss, start, tuning_samples, jac=True, bounds=bounds, tol=1e-4
        ).x

        matrix = self._covariance(X, X, theta)
        matrix[np.diag_indices(len(y))] += np.exp(theta[-1])
        dual = scipy.linalg.solve(matrix, values, assume_a="pos", overwrite_a=True)
        means = [self._covariance(part, X, theta) @ dual for part in np.array_split(X_test, 20)]
        return y.mean() + y.std() * np.concatenate(means)


def _squared_distances(frame: pd.DataFrame, known: list[int]) -> np.ndarray:
    """Return the squared distances from every row to the known ones, in each column.

    The result has the shape (n_columns, n_rows, n_known). A numeric column is scaled to a range of
    1, and any two labels are at a distance of 1.
    """
    squares = []
    for name in frame:
        values = np.asarray(frame[name])
        if values.dtype.kind in "if":
            squares.append(np.subtract.outer(values, values[known]) ** 2 / np.ptp(values) ** 2)
        else:
            squares.append(np.not_equal.outer(values, values[known]))
    return np.array(squares)


def matern_posterior(
    frame: pd.DataFrame, known: list[int], y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and standard deviation at all rows, given `y` at the known ones.

    The kernel is Matérn's of order 5/2. Its parameters, `theta`, are the logarithms of the variance
    of the signal, of the variance of the noise, and of a length scale for each column.
    """
    squares_to_known = _squared_distances(frame, known)
    squares_among_known = squares_to_known[:, known]
    spread = y.std() or 1.0
    values = (y - y.mean()) / spread

    def covariance(theta: np.ndarray, squares: np.ndarray) -> np.ndarray:
        z = np.sqrt(5 * np.tensordot(np.exp(-2 * theta[2:]), squares, 1))
        return np.exp(theta[0]) * (1 + z + z**2 / 3) * np.exp(-z)

    def cholesky(theta: np.ndarray) -> tuple[np.ndarray, bool]:
        noise = np.exp(theta[1]) * np.eye(len(y))
        return scipy.linalg.cho_factor(covariance(theta, squares_among_known) + noise)

    def loss(theta: np.ndarray) -> float:
        factor, is_lower = cholesky(theta)
        misfit = values @ scipy.linalg.cho_solve((factor, is_lower), values) / 2
        return misfit + np.log(np.diag(factor)).sum()

    n_columns = frame.shape[1]
    start = [0, -3] + [0] * n_columns
    bounds = [(-3, 4), (-12, 0)] + [(-3, 4)] * n_columns
    theta = scipy.optimize.minimize(loss, start, bounds=bounds).x

    to_known = covariance(theta, squares_to_known)
    weights = scipy.linalg.cho_solve(cholesky(theta), to_known.T).T
    variances = np.exp(theta[0]) - np.sum(weights * to_known, axis=1)
    return y.mean() + spread * weights @ values, spread * np.sqrt(np.maximum(variances, 1e-12))
