"""The time that exact answers take for a train of 100 modes, and estimates for a regressor."""

import numpy as np
from common import side_by_side, timed

from sktt import TTRegressor
from sktt.datasets import random_tensor_train

train = random_tensor_train((20,) * 100, 10, random_state=0)
for name, question in {
    "mean": train.mean,
    "var": train.var,
    "marginal of two modes": lambda: train.marginal([3, 70]),
    "sobol_indices": train.sobol_indices,
    "sobol_indices with pairs": lambda: train.sobol_indices(pairs=True),
    "shapley_effects": train.shapley_effects,
    "argmax(10)": lambda: train.argmax(10),
}.items():
    print(f"{name:25} {1e3 * timed(question)[1]:6.1f} ms")

rng = np.random.default_rng(0)
X = rng.multivariate_normal(np.zeros(10), 0.5 + 0.5 * np.eye(10), 2000)
model = TTRegressor(bounds=[(-6, 6)] * 10).fit(X[:200], X[:200] @ np.arange(10) + X[:200, 0] ** 2)
seconds = timed(model.shapley_effects, joint=X)[1]
print(f"shapley_effects(joint), 2,000 rows of 10 columns: {seconds:.1f} s")
rows = np.resize(X, (10**5, 10))
ours, plain = side_by_side(lambda: model.predict_gradient(rows), lambda: model.predict(rows))
print(f"predict_gradient over predict, 10^5 rows: {ours / plain:.1f}")
