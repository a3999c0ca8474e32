"""Gaussian processes for the two regressors, and their rounding to tensor trains.

A train with normal cores tends to a Gaussian process as its rank grows, and with few samples that
process is the better model. The regressors tune several processes, stack them into an ensemble,
and round its mean to a train, which then predicts. One process is kept for the error bars.

Read `posterior` first: it states the model and the words for its parts. Then:

- `candidates` says which processes are tried, and `ensemble` stacks them.
- `product_kernel` and `product_process` are the main model. Its covariance kernel is built from one
  `column_kernel` per column, which mixes the correlations in `matern` and is interpolated between
  the column's `nodes`. `radial` is a second model, which depends on distances alone.
- `warp` transforms the response, `evidence` scores a kernel's parameters, and `tuning` finds the
  best ones.
- `rounding` turns an ensemble into a train, in the functions of a `quadrature_basis` per column. It
  starts from the form that all means have, a `sum_of_products`.
- `uncertainty` is what a fitted model keeps for its error bars, and `error_trains` draws that
  model's possible errors as trains.

Throughout, *points* are an array of shape (n_points, d), with a float for each of the d columns of
a table, and a label is the number of its level. The training data are `RegressionSamples`: distinct
points in a random order, so that the first few are a random subset, with values scaled to [0, 1]
and weights that have a mean of 1. *Numbers* are the floats of one column of the points. "Kernel"
means covariance kernel, and never a compiled loop.

This folder may import from `_completion`, `_fitting`, `_tensor_train` and the layers below them.
"""
