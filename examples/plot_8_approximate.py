"""
Letting sktt choose the runs
============================

With 120 evaluations of a function with a ridge, chosen points do better than as many random ones.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from sktt import TTRegressor, approximate, plot


def simulator(table):
    return np.tanh(3 * (table["load"] - table["width"] ** 2)) + table["width"] * table["load"]


space = {"width": (0, 1.5), "load": norm(1, 0.4)}
result = approximate(simulator, space, max_evals=120, verbose=1)

rng = np.random.default_rng(0)
random, test = (
    {"width": rng.uniform(0, 1.5, n), "load": rng.normal(1, 0.4, n)} for n in (120, 500)
)
for name, model in (
    ("chosen", result.model),
    ("random", TTRegressor().fit(random, simulator(random))),
):
    print(f"{name}: error {np.sqrt(1 - model.score(test, simulator(test))):.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.scatter(result.X["width"], result.X["load"], 14, result.y)
left.set(xlabel="width", ylabel="load", title="the points that were evaluated")
plot.parity(result.model, test, simulator(test), ax=right)
plt.show()
