"""What `TTRegressor` and `BayesianTTRegressor` share: the way from a table to a fitted surrogate.

A regressor only has to know how to fit one scalar function of the columns, a *component*. This
folder does the rest. It reads the table, splits a response with several outputs into components,
looks for samples whose values are plainly wrong, and assembles the `Surrogate`, which is the fitted
model with all its outputs and in the user's units. Throughout, a *point* is a row of the table as
floats, in which a label is the number of its level, and the *spread* of some values is their
standard deviation.

Read `base.py` first, which has `fit` and `predict`, and then `fitter.py`, which says what a
regressor has to supply.

- `samples.py` reads X, y and the weights, and warns of what looks wrong in them.
- `fit.py` fits a surrogate to the samples once, and `driver.py` repeats that without gross errors.
- `components.py` splits several outputs into components, in one of two ways:
  `principal_components.py` or `separate_components.py`. `decomposition.py` has what these share.
- `suspects.py` measures how far each sample is off a fit.
- `ensemble.py` stacks and calibrates the candidate models of one component, for both regressors.

The folder may import `_optimisation`, `_sensitivity` and the layers below them, but not the
regressors themselves.
"""
