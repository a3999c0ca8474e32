"""
ALS against ADF
===============

On the domino tensor both need about ten sweeps per rank, so ADF's cheaper sweep wins. The inverse
norm has *swamps*, where sweeps crawl and Gauss-Newton steps are worth their price.
"""

import matplotlib.pyplot as plt

from sktt import TTCompletion, plot
from sktt.datasets import domino, inverse_norm, sample_slices

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, tensor, n, rank in zip(axes, (domino, inverse_norm), (15, 12), (8, 4)):
    X = sample_slices((n,) * 7, rank, random_state=0)
    for solver in "als", "adf", "auto":
        model = TTCompletion(rank, solver=solver, alpha=0, eps_stop=2e-4).fit(X, tensor(X))
        plot.convergence(model, x="seconds", label=solver, ax=ax).set_title(tensor.__name__)
plt.show()
