"""The tensor train, its linear algebra, and the questions that it can answer.

A tensor with d axes, or *modes*, is a *train* if each entry is a product of small matrices::

    A[i_0, ..., i_{d-1}] = G_0(i_0) @ G_1(i_1) @ ... @ G_{d-1}(i_{d-1}).

The values that i_k can take are the *levels* of mode k, and the matrix G_k(i) is the *slice* of
level i. *Core* k holds the slices of mode k, as an array of shape (left rank, size, right rank).
*Bond* k links the cores k and k + 1, and its *rank* is the size of the axis that they share. The
first core has a left rank of 1 and the last a right rank of 1. For one index, the *left product* at
a core is the product of the slices before it, and the *right product* that of the slices after it.

Read `train.py` first. It has the public class `TensorTrain`, which checks its arguments with
`checks.py` and leaves the work to the files below. These take a plain list of cores, and so does
the rest of sktt. `covariances.py`, `ordering.py` and `coefficients.py` serve only other folders.

- `algebra.py` adds, orthogonalises and truncates trains. The files below build on it.
- `tt_svd.py` makes a train of a dense array, and chooses the ranks for a given accuracy.
- `moments.py` computes means, variances, Sobol indices and Shapley effects, and `covariances.py`
  splits the variances of several outputs at once.
- `search.py` finds the largest entries.
- `ordering.py` changes the order of the modes.
- `coefficients.py` handles trains of functions, whose cores hold the coefficients of a series.

This folder knows no estimator. It may import `_persistence`, `_input`, `_kernels` and `_utils`.
"""

from sktt._tensor_train.train import TensorTrain

__all__ = ["TensorTrain"]
