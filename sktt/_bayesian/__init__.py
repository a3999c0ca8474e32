"""`BayesianTTRegressor`: Gibbs sampling of tensor trains, for noisy tables.

Each column of the table becomes a mode with a few dozen *levels* at most if it is numeric, and with
a level for each label otherwise. Several *chains* of a Gibbs sampler draw trains from the
posterior, each with the modes in another order, and the prediction is the mean of their *draws*.
Where samples are few or columns continuous, the chains are *stacked* with an *ensemble* of Gaussian
processes: the two are averaged with the weights that held-out samples favour.

Read `fit.py` first, which is the algorithm, and then `gibbs.py`, which states the model.

- `estimator.py` has the public class, and `model.py` the fitted model behind it.
- `axes.py` maps the numbers of a column to levels, and to positions between them.
- `level_prior.py` is the prior on the slices of one core, and `likelihood.py` the noise model.
- `planning.py` chooses the rank and length of the chains, and `sampling.py` runs and scores them.
- `posterior.py` predicts from the draws, and `process.py` from the Gaussian processes.
- `grid.py` turns the model into trains on a grid, for sensitivity analysis and optimisation.

A *point* is a row of the table as floats, in which a label is the number of its level. A *column*
of points holds that column's *numbers*, and a *grid* is a list of numbers for each column. All code
but the estimator sees the response normalised to [0, 1], and calls it the *values*. What a train
itself gives is a *latent* value, which a `Likelihood` maps to a value.

This folder may import `_regressor_base` and the layers below it, but not `_regressor`.
"""

from sktt._bayesian.estimator import BayesianTTRegressor

__all__ = ["BayesianTTRegressor"]
