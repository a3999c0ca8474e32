"""
Filling a measured tensor, with error bars
==========================================

The response of 8 cell types to 13 variants of interleukin-2, at 4 times and 12 doses
(Orcutt-Jahns et al. 2021, as shipped with tensorly). Keep a fifth, and predict the rest.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from tensorly.datasets import load_IL2data

from sktt import BayesianTTRegressor

data = load_IL2data()
X = pd.MultiIndex.from_product(data.ticks, names=["ligand", "time", "dose", "cell"])
X, y = X.to_frame(index=False).astype({"time": float, "dose": float}), data.tensor.ravel()
kept = (np.random.default_rng(0).random(len(y)) < 0.2) & ~np.isnan(y)
hidden = ~kept & ~np.isnan(y)

model = BayesianTTRegressor(n_chains=4).fit(X[kept], y[kept])
mean, std = model.predict(X, return_std=True)
print(f"R² on the hidden entries: {model.score(X[hidden], y[hidden]):.3f}")
print(f"90% intervals cover {np.mean(np.abs(mean - y)[hidden] < 1.645 * std[hidden]):.0%}")

# %%
# Filled dots were seen in training, and open ones were not.

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, ligand in zip(axes, data.ticks[0][::5]):
    for colour, cell in zip(("C0", "C1"), data.ticks[3][::7]):
        rows = ((X.ligand == ligand) & (X.cell == cell) & (X.time == 1)).to_numpy()
        ax.semilogx(X.dose[rows], mean[rows], color=colour, label=cell)
        band = mean[rows] + 1.645 * np.outer([-1, 1], std[rows])
        ax.fill_between(X.dose[rows], *band, color=colour, alpha=0.2, linewidth=0)
        ax.plot(X.dose[rows & kept], y[rows & kept], "o", color=colour)
        ax.plot(X.dose[rows & hidden], y[rows & hidden], "o", color=colour, fillstyle="none")
    ax.set(title=ligand, xlabel="dose")
axes[0].set_ylabel("response after 1 hour")
axes[0].legend()
plt.show()
