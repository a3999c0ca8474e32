"""Sensitivity analysis: a fitted regressor's mean, variance, marginals and shares of the variance.

The regressor is seen as a `Surrogate`: a stand-in for the user's function, each of whose outputs is
a linear combination of one or more fitted *models*. A *point* is a row of the table as floats, in
which a label is the number of its level. If the columns vary independently, the distribution of
each is replaced by a few values with probabilities. On the *grid* of all their combinations a model
is a tensor train, whose statistics are exact contractions. If the columns depend on each other,
Shapley effects are estimated from pairs of points instead.

Read `mixin.py` first, which has the five public methods.

- `weighted_grid.py` turns the user's `weights` into the grid. For a numeric column it calls
  `discretisation.py`, which integrates over the pieces of `panels.py`, and leaves a user's own
  function to `densities.py`.
- `grid_statistics.py` computes the statistics of all outputs on the grid, with their posterior
  standard deviations. `variance_splits.py` has the ways to split a variance among the columns.
- `dependent_shapley.py` estimates Shapley effects from the pairs that `partners.py` draws.

The folder may import `_surrogate` and the layers below it. It serves both `TTRegressor` and
`BayesianTTRegressor`, and imports neither.
"""
