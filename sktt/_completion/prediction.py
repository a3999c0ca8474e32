"""Evaluating a fitted train at the user's indices.

An index has one level for each column of X. A train can differ from that in two ways: it may chain
the modes in another order, and it has one more mode if there are several outputs.
"""

from __future__ import annotations

import numpy as np

from sktt._completion.outputs import position_of_outputs
from sktt._kernels.evaluation import evaluate
from sktt._kernels.threads import serial_blas
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats, Ints


def predict_entries(
    cores: Cores, order: Ints, indices: Ints, n_threads: int, *, n_outputs: int, is_reordered: bool
) -> Floats:
    """Return the entries at `indices`, of shape (n_samples,) or (n_samples, n_outputs).

    Core k is that of mode ``order[k]``. `indices` is a C-contiguous int32 array of shape
    (n_samples, n_columns), with the columns of X and only levels that the cores have.

    `is_reordered` says whether `order` is other than 0, 1, 2, ... The caller knows that already,
    and finding it out here would slow down the prediction of a single row.
    """
    if n_outputs > 1:
        return _predict_all_outputs(cores, order, indices, n_threads)
    if is_reordered:
        indices = indices.take(order, axis=1)
    return evaluate(cores, indices, n_threads)


def _predict_all_outputs(cores: Cores, order: Ints, indices: Ints, n_threads: int) -> Floats:
    """Return all outputs of a train at each index, in an array of shape (n_samples, n_outputs).

    Let G(j) be the slice of output j, and l and r the left and right products of a sample at that
    core. Then output j is ``l @ G(j) @ r``, or the sum of ``outer(l, r) * G(j)``. Since l and r are
    the same for all outputs, they are computed once, and one matrix product gives all these sums.
    """
    position = position_of_outputs(order)
    left_rank, n_outputs, right_rank = cores[position].shape

    left_modes = order[:position]
    left_products = _left_products(cores[:position], indices[:, left_modes], n_threads)
    # The right products are the left products of the mirrored train.
    right_modes = order[position + 1 :][::-1]
    right_cores = algebra.mirror(cores[position + 1 :])
    right_products = _left_products(right_cores, indices[:, right_modes], n_threads)

    outer_products = left_products[:, :, None] * right_products[:, None]
    outer_products = outer_products.reshape(len(indices), left_rank * right_rank)
    slices_as_columns = cores[position].transpose(0, 2, 1).reshape(-1, n_outputs)
    with serial_blas():
        return outer_products @ slices_as_columns


def _left_products(cores: Cores, indices: Ints, n_threads: int) -> Floats:
    """Return the product of each sample's slices in `cores`, which are the first of a train.

    `indices` has one column for each of them. The result has the shape (n_samples, rank), where
    the rank is that of the bond after the last one.
    """
    if not cores:
        return np.ones((len(indices), 1))
    indices = np.ascontiguousarray(indices)
    # The kernel needs a whole train, whose last rank is 1. Each column of the last core makes one.
    *leading_cores, last_core = cores
    last_columns = np.dsplit(last_core, last_core.shape[2])
    products = [evaluate([*leading_cores, column], indices, n_threads) for column in last_columns]
    return np.column_stack(products)
