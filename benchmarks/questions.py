"""Time the exact answers of a train with 100 modes, and the estimates of a regressor."""

from functools import partial

import numpy as np
from common import seconds_of, side_by_side

from sktt import TTRegressor
from sktt.datasets import random_tensor_train


def time_exact_answers() -> None:
    train = random_tensor_train((20,) * 100, 10, random_state=0)
    questions = {
        "mean": train.mean,
        "var": train.var,
        "marginal of two modes": partial(train.marginal, [3, 70]),
        "sobol_indices": train.sobol_indices,
        "sobol_indices with pairs": partial(train.sobol_indices, pairs=True),
        "shapley_effects": train.shapley_effects,
        "argmax(10)": partial(train.argmax, 10),
    }
    for name, question in questions.items():
        print(f"{name:25} {1e3 * seconds_of(question):6.1f} ms")


def time_a_regressor() -> None:
    """Time Shapley effects of ten correlated inputs, and gradients beside predictions."""
    covariance = 0.5 + 0.5 * np.eye(10)
    X = np.random.default_rng(0).multivariate_normal(np.zeros(10), covariance, 2000)
    y = X @ np.arange(10) + X[:, 0] ** 2
    model = TTRegressor(bounds=[(-6, 6)] * 10).fit(X[:200], y[:200])
    seconds = seconds_of(model.shapley_effects, joint=X)
    print(f"shapley_effects(joint), 2,000 rows of 10 columns: {seconds:.1f} s")

    rows = np.resize(X, (10**5, 10))
    gradient_seconds, predict_seconds = side_by_side(
        partial(model.predict_gradient, rows), partial(model.predict, rows)
    )
    print(f"predict_gradient over predict, 10^5 rows: {gradient_seconds / predict_seconds:.1f}")


if __name__ == "__main__":
    time_exact_answers()
    time_a_regressor()
