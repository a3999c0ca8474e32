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
# :class:`~sktt.TTCompletionCV` scores the same ranks in less time. A fit passes through all lower
# ranks on its way, so one fit for each fold is enough.

path = TTCompletionCV(ranks, alpha=0, cv=3).fit(X, y)
print("TTCompletionCV:", path.rank_)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
plot.error_by_rank(grid, ax=left)
left.set_title("GridSearchCV")
plot.error_by_rank(path, ax=right)
right.set_title("TTCompletionCV")
plt.show()
