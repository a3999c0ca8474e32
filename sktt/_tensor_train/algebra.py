"""Linear algebra on trains, which are given as plain lists of cores.

A core has the shape (left rank, size, right rank). No function here changes its arguments, but a
result may share cores with them.

Orthogonality, norms and singular values refer to the *uniform measure*: they take means over the
levels of each mode where textbooks take sums. So the norm of a tensor is the root mean square of
its entries, and a core with n slices G(i) is::

    left-orthogonal   if  sum(G(i).T @ G(i)) / n  is the identity,
    right-orthogonal  if  sum(G(i) @ G(i).T) / n  is the identity.

That keeps every number of the order of the entries, where the number of all entries would overflow
for many modes. It is the reason for the factors of sqrt(n) around each QR and SVD below.

The *singular values of a bond* are those of the tensor's unfolding there: the matrix whose rows are
the indices of the modes left of the bond, and whose columns are those of the modes right of it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sktt._utils.typing import Cores, Floats

#: Takes the number of a bond and its singular values, largest first, and returns how many to keep.
#: `truncate` passes them in the uniform measure, and `tt_svd` on the scale of the Frobenius norm.
RankRule = Callable[[int, Floats], int]

# The number of results that each cache here holds. A fit asks about the same few shapes again and
# again, and the limit only keeps a long session from growing.
_CACHE_SIZE = 256
# LAPACK's QR routines get this many floats of workspace per column, which lets them work in blocks
# of their usual 32 columns.
_QR_BLOCK_SIZE = 32


# Shapes and ranks


def mode_sizes(cores: Cores) -> tuple[int, ...]:
    """Return the number of levels of each of the d modes, which is the shape of the tensor."""
    return tuple(core.shape[1] for core in cores)


def inner_ranks(cores: Cores) -> tuple[int, ...]:
    """Return the ranks of the d - 1 bonds, without the ranks of 1 at the two ends."""
    return tuple(core.shape[2] for core in cores[:-1])


def largest_rank(cores: Cores) -> int:
    return max(core.shape[0] for core in cores)


def feasible_ranks(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """Lower each of the d - 1 `ranks` to the most that a tensor of this shape can make use of.

    A rank cannot usefully exceed that of a neighbouring bond times the size of the mode between
    them, since that is the number of rows or columns of the core's unfolding.
    """
    return _feasible_ranks(tuple(shape), tuple(ranks))


@lru_cache(maxsize=_CACHE_SIZE)
def _feasible_ranks(shape: tuple[int, ...], ranks: tuple[int, ...]) -> tuple[int, ...]:
    """Compute `feasible_ranks`, from arguments that can be the keys of a cache."""
    # Core k lies between all_ranks[k] and all_ranks[k + 1]. Python's integers cannot overflow.
    all_ranks = [1, *(int(rank) for rank in ranks), 1]
    for k in range(len(shape)):
        all_ranks[k + 1] = min(all_ranks[k + 1], all_ranks[k] * int(shape[k]))
    for k in reversed(range(len(shape))):
        all_ranks[k] = min(all_ranks[k], all_ranks[k + 1] * int(shape[k]))
    return tuple(all_ranks[1:-1])


def n_unknowns(cores: Cores) -> int:
    """Return the number of floats in all cores."""
    return sum(core.size for core in cores)


def degrees_of_freedom(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Return the number of independent parameters of a train with these d - 1 feasible ranks.

    That is fewer than the floats in its cores. At a bond of rank r, any invertible r by r matrix
    and its inverse can be multiplied into the two cores without changing the tensor.
    """
    left_ranks = [1, *ranks]
    right_ranks = [*ranks, 1]
    n_floats = sum(left * size * right for left, size, right in zip(left_ranks, shape, right_ranks))
    n_redundant = sum(rank * rank for rank in ranks)
    return n_floats - n_redundant


# Making trains and combining them


def constant_train(shape: Sequence[int], value: float = 1.0) -> Cores:
    """Return the train of rank 1 whose entries all equal `value`."""
    return [np.full((1, size, 1), value if k == 0 else 1.0) for k, size in enumerate(shape)]


def mirror(cores: Cores) -> Cores:
    """Return the train with its modes in reverse order, as views of the same cores.

    An algorithm that runs from left to right on the mirrored train runs from right to left on this.
    A list of matrices, such as one slice of each core, can be mirrored too.
    """
    return [core.T for core in reversed(cores)]


def scaled(cores: Cores, factor: float) -> Cores:
    """Return the train whose entries are `factor` times those of this one."""
    return [factor * cores[0], *cores[1:]]


def add(first: Cores, second: Cores) -> Cores:
    """Return the sum of two trains of one shape. Its ranks are the sums of theirs.

    Each slice of the sum is block diagonal, with the slices of the two trains as its blocks.
    """
    cores = []
    for upper, lower in zip(first, second):
        upper_left, size, upper_right = upper.shape
        lower_left, _, lower_right = lower.shape
        core = np.zeros((upper_left + lower_left, size, upper_right + lower_right))
        core[:upper_left, :, :upper_right] = upper
        core[upper_left:, :, upper_right:] = lower
        cores.append(core)
    # The product of these slices is a diagonal 2 by 2 matrix with the two entries. Summing over
    # the ranks at both ends adds them, and makes those ranks 1 again.
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores


def mean(trains: Sequence[Cores]) -> Cores:
    """Return the mean of several trains of one shape. Its ranks are the sums of theirs."""
    total = trains[0]
    for train in trains[1:]:
        total = add(total, train)
    return [total[0] / len(trains), *total[1:]]


def absorb(matrix: Floats, core: Floats) -> Floats:
    """Multiply every slice of `core` by `matrix` from the left.

    A matrix of shape (m, left rank) gives a core of shape (m, size, right rank).
    """
    product = matrix @ core.reshape(len(core), -1)
    return product.reshape(len(matrix), *core.shape[1:])


def multiply_out(cores: Cores) -> Floats:
    """Return the product of the slices for every index, given the first few cores of a train.

    The result has a row for each index of these modes, in C order, and as many columns as the right
    rank of the last core. For a whole train, that is one column with all entries.
    """
    products: Floats = np.ones((1, 1))
    for core in cores:
        products = absorb(products, core).reshape(-1, core.shape[2])
    return products


# Orthogonalising and truncating


def left_orthogonalise(cores: Cores) -> Cores:
    """Return the same tensor, with all cores but the last left-orthogonal.

    Ranks may fall: a core of shape (left rank, size, right rank) has room for no more than
    ``left rank * size`` orthogonal columns, so a higher right rank is lowered to that.
    """
    result = []
    core = cores[0]
    for next_core in cores[1:]:
        left_rank, size, right_rank = core.shape
        q, r = _qr(core.reshape(left_rank * size, right_rank))
        result.append(q.reshape(left_rank, size, -1) * size**0.5)
        core = absorb(r / size**0.5, next_core)
    result.append(core)
    return result


def right_orthogonalise(cores: Cores) -> Cores:
    """Return the same tensor, with all cores but the first right-orthogonal."""
    return mirror(left_orthogonalise(mirror(cores)))


def _keep_all(bond: int, singular_values: Floats) -> int:
    return len(singular_values)


def truncate(cores: Cores, keep: RankRule = _keep_all) -> tuple[Cores, list[Floats]]:
    """Round a train: lower its ranks by dropping the smallest singular values of each bond.

    The bonds are taken from left to right, and each keeps ``keep(bond, singular_values)`` of its
    singular values, but at least one. By default all are kept, and the tensor stays the same.

    Returns
    -------
    cores : list of d ndarrays
        All but the last are left-orthogonal. They are in the *singular bases*: position j along a
        bond belongs to the j-th largest singular value of that bond.
    spectra : list of d - 1 ndarrays
        The singular values that each bond has kept, largest first.
    """
    return in_singular_bases(right_orthogonalise(cores), keep)


def in_singular_bases(cores: Cores, keep: RankRule = _keep_all) -> tuple[Cores, list[Floats]]:
    """Do what `truncate` does, for a train whose cores after the first are right-orthogonal.

    The cores on both sides of the current one are then orthogonal throughout the sweep, so the
    singular values of that core alone are those of the bond.
    """
    result = []
    spectra = []
    core = cores[0]
    for bond, next_core in enumerate(cores[1:]):
        left_rank, size, right_rank = core.shape
        u, singular_values, vt = svd(core.reshape(left_rank * size, right_rank) / size**0.5)
        n_wanted = keep(bond, singular_values)
        rank = max(1, min(len(singular_values), n_wanted))
        result.append(u[:, :rank].reshape(left_rank, size, rank) * size**0.5)
        spectra.append(singular_values[:rank])
        core = absorb(singular_values[:rank, None] * vt[:rank], next_core)
    result.append(core)
    return result, spectra


def with_ranks(cores: Cores, ranks: Sequence[int]) -> Cores:
    """Truncate a train to at most these d - 1 `ranks`.

    No rank is raised, so the result has exactly these ranks only if they are feasible (see
    `feasible_ranks`) and none exceeds the train's own. A train that has them already is returned as
    it is, so callers cannot count on orthogonal cores.
    """
    if inner_ranks(cores) == tuple(ranks):
        return cores
    truncated, _ = truncate(cores, lambda bond, singular_values: ranks[bond])
    return truncated


# Dense matrices. `svd` and `_qr` call LAPACK directly, because the matrices are so small that
# NumPy's checks would cost more than the factorisations do.


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin singular value decomposition ``u, s, vt``, as `numpy.linalg.svd` would."""
    u, singular_values, vt, status = lapack.dgesdd(matrix, full_matrices=False)
    if status != 0:
        # The fast driver can fail to converge if the entries span many orders of magnitude.
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, singular_values, vt


def _qr(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the thin QR decomposition ``q, r``, as `numpy.linalg.qr` would."""
    n_columns = matrix.shape[1]
    workspace_size = _QR_BLOCK_SIZE * n_columns
    # `packed` holds r in its upper triangle, and below it the Householder reflectors that make q.
    packed, reflector_scales, _, _ = lapack.dgeqrf(matrix, lwork=workspace_size)
    n_reflectors = len(reflector_scales)
    r = packed[:n_reflectors] * _upper_triangle_mask(n_reflectors, n_columns)
    q, _, _ = lapack.dorgqr(packed[:, :n_reflectors], reflector_scales, lwork=workspace_size)
    return q, r


@lru_cache(maxsize=_CACHE_SIZE)
def _upper_triangle_mask(n_rows: int, n_columns: int) -> Floats:
    """Return ones on and above the diagonal. A product with these is faster than `numpy.triu`."""
    return np.triu(np.ones((n_rows, n_columns)))


def triangular_factor(matrix: Floats) -> Floats:
    """Return the upper triangular R with ``R.T @ R == matrix.T @ matrix``.

    R has no more rows than columns, and stands in for a tall `matrix` wherever only the norms of
    ``matrix @ x`` matter.
    """
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def root_mean_square(values: Floats) -> float:
    """Return the root mean square, even of values whose squares overflow. It is 0 for no values."""
    largest = float(np.abs(values).max(initial=0.0))
    if largest == 0:
        return 0.0
    return largest * float(np.sqrt(np.mean(np.square(values / largest))))
