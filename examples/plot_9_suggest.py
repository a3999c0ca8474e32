"""
Optimising an experiment in rounds
==================================

A made-up reaction has 720 possible settings and a noisy yield. After each round of five
experiments, the model suggests the next five, none of them too hot for water.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sktt import BayesianTTRegressor, PoorFitWarning

warnings.simplefilter("ignore", PoorFitWarning)  # the first few rows explain little
rng = np.random.default_rng(0)
levels = {
    "metal": ["Cu", "Fe", "Ni", "Pd", "Rh"],
    "solvent": ["water", "THF", "DMF"],
    "heat": range(40, 160, 10),
    "hours": [1, 2, 4, 8],
}
settings = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


def is_safe(table):
    return (table["solvent"] != "water") | (table["heat"] < 100)


def true_yield(table):
    activity = table.metal.map({"Cu": 0.5, "Fe": 0.3, "Ni": 0.8, "Pd": 1, "Rh": 0.6})
    best_heat = table.solvent.map({"water": 80, "THF": 70, "DMF": 120})
    return 95 * activity * np.exp(-(((table.heat - best_heat) / 35) ** 2)) * (1 - 0.5**table.hours)


done = settings[is_safe(settings)].sample(5, random_state=0)
yields = np.empty(0)
while True:
    new = done[len(yields) :]
    yields = np.append(yields, true_yield(new) + rng.normal(0, 2, len(new)))
    model = BayesianTTRegressor().fit(done, yields)
    if len(done) == 40:
        break
    batch = model.suggest(5, goal="max", candidates=settings, exclude=done, where=is_safe)
    done = pd.concat([done, pd.DataFrame(batch)])
print("best by the model:", *model.argmax(where=is_safe))

ax = plt.subplots(figsize=(7, 3), layout="constrained")[1]
ax.plot(np.arange(1, 41), yields, "o", label="measured")
ax.axhline(true_yield(settings).max(), color="grey", label="best possible")
ax.set(xlabel="experiment", ylabel="yield")
ax.legend(loc="lower right")
plt.show()
