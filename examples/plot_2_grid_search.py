"""
Choosing the rank by cross-validation
=====================================

Without regularisation, noisy samples have a best rank: beyond it the train fits the noise.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from sktt import TTCompletion, TTCompletionCV, plot
from sktt.datasets import add_noise, domino, sample_slices

X = sample_slices((10,) * 5, rank=3, random_state=0)
y = add_noise(domino(X), 0.03, random_state=0)
ranks = [1, 2, 3, 4, 5, 6]

grid = GridSearchCV(TTCompletion(alpha=0), {"rank": ranks}, cv=3).fit(X, y)
print("GridSearchCV:", grid.best_params_)

# %%
# :class:`~sktt.TTCompletionCV` scores the same ranks on one climb per fold.

path = TTCompletionCV(ranks, alpha=0, cv=3).fit(X, y)
print("TTCompletionCV:", path.rank_)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for search, ax in zip((grid, path), axes):
    plot.error_by_rank(search, ax=ax).set_title(type(search).__name__)
plt.show()
