"""`TTRegressor`: a tensor train of basis functions, as a surrogate for smooth simulators.

The slice of a core at the number x is ``sum_j phi_j(x) C_j``, for some orthonormal functions phi_j
of that column. So a core holds coefficients, with the shape (left rank, number of functions, right
rank). Such a train is called a *series*. The fit has two ways to get one. It *grows* a series, by
raising its ranks and degrees stage by stage. And it fits an *ensemble*, a weighted mean of Gaussian
processes and a sparse polynomial, which it *rounds* to a series. The two are then *stacked*: they
are averaged with the weights that held-out samples favour.

Read `series.py` first, and then `fit.py`, which is the algorithm.

- `estimator.py` has the public class, and `model.py` the fitted model behind it.
- `bases.py` has the functions of one column, and `columns.py` chooses them from the parameters.
- `growth.py` runs the stages of growth. `evidence.py` fits the coefficients within a stage, and
  `restructuring.py` changes the bases, the order, the ranks and the degrees between stages.
- `sparse.py` is the sparse polynomial of the ensemble.
- `finishing.py` rounds the result to one series, and calibrates its error bars.

A *point* is a row of the table as floats, in which a label is the number of its level. A *column*
of points holds that column's *numbers*, and a *grid* is a list of numbers for each column. All code
but the estimator sees the response normalised to [0, 1], and calls it the *values*. Their standard
deviation is the *spread*.

This folder may import `_regressor_base` and the layers below it, but not `_bayesian`.
"""

from sktt._regressor.estimator import TTRegressor

__all__ = ["TTRegressor"]
