"""Linear algebra on plain lists of cores.

Orthogonality, norms and singular values here refer to the uniform measure: means over slices
in place of sums. That keeps every number of order one, where the grid's size would overflow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sktt._utils.typing import Cores, Floats


def inner_ranks(cores: Cores) -> tuple[int, ...]:
    return tuple(core.shape[2] for core in cores[:-1])


def mirror(cores: Cores) -> Cores:
    """The train with its modes in reverse order."""
    return [core.T for core in reversed(cores)]


def feasible_ranks(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """Lower each rank to what the modes and ranks on both sides allow."""
    return _feasible_ranks(tuple(shape), tuple(ranks))


@lru_cache(maxsize=256)
def _feasible_ranks(shape: tuple[int, ...], ranks: tuple[int, ...]) -> tuple[int, ...]:
    bonds = [1, *map(int, ranks), 1]
    for k, n in enumerate(shape):
        bonds[k + 1] = min(bonds[k + 1], bonds[k] * int(n))
    for k, n in reversed(list(enumerate(shape))):
        bonds[k] = min(bonds[k], bonds[k + 1] * int(n))
    return tuple(bonds[1:-1])


def n_unknowns(cores: Cores) -> int:
    return sum(core.size for core in cores)


def degrees_of_freedom(shape: Sequence[int], ranks: Sequence[int]) -> int:
    bonds = [1, *ranks, 1]
    return sum(a * n * b for a, n, b in zip(bonds, shape, bonds[1:])) - sum(r * r for r in ranks)


def constant_train(shape: Sequence[int], value: float = 1.0) -> Cores:
    return [np.full((1, n, 1), value if k == 0 else 1.0) for k, n in enumerate(shape)]


def add(first: Cores, second: Cores) -> Cores:
    cores = []
    for a, b in zip(first, second):
        core = np.zeros((a.shape[0] + b.shape[0], a.shape[1], a.shape[2] + b.shape[2]))
        core[: a.shape[0], :, : a.shape[2]] = a
        core[a.shape[0] :, :, a.shape[2] :] = b
        cores.append(core)
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores


def mean(trains: Sequence[Cores]) -> Cores:
    first, *rest = reduce(add, trains)
    return [first / len(trains), *rest]


def absorb(matrix: Floats, core: Floats) -> Floats:
    """Multiply every slice by `matrix` from the left."""
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def multiply_out(cores: Cores) -> Floats:
    """A row for every index combination of the first cores of a train."""
    rows: Floats = np.ones((1, 1))
    for core in cores:
        rows = absorb(rows, core).reshape(-1, core.shape[2])
    return rows


def triangular_factor(matrix: Floats) -> Floats:
    """R with ``R.T @ R == matrix.T @ matrix``."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """The thin one. Here and in `_qr`, NumPy's checks would cost more than a small matrix does."""
    u, s, vt, failed = lapack.dgesdd(matrix, full_matrices=False)
    if failed:  # the fast driver can fail on sharply graded matrices
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vt


@lru_cache(maxsize=256)
def _upper_triangle(n_rows: int, n_columns: int) -> Floats:
    return np.triu(np.ones((n_rows, n_columns)))


def _qr(matrix: Floats) -> tuple[Floats, Floats]:
    room = 32 * matrix.shape[1]
    packed, scales = lapack.dgeqrf(matrix, lwork=room)[:2]
    r = packed[: len(scales)] * _upper_triangle(len(scales), matrix.shape[1])
    return lapack.dorgqr(packed[:, : len(scales)], scales, lwork=room)[0], r


def left_orthogonalise(cores: Cores) -> Cores:
    """The same tensor, with all cores but the last left-orthogonal."""
    result, core = [], cores[0]
    for following in cores[1:]:
        left, n, right = core.shape
        q, r = _qr(core.reshape(left * n, right))
        result.append(q.reshape(left, n, -1) * n**0.5)
        core = absorb(r / n**0.5, following)
    return [*result, core]


def right_orthogonalise(cores: Cores) -> Cores:
    return mirror(left_orthogonalise(mirror(cores)))


def truncate(
    cores: Cores, keep: Callable[[int, Floats], int] = lambda bond, values: len(values)
) -> tuple[Cores, list[Floats]]:
    """Keep ``keep(bond, singular values)`` directions of each bond, from left to right.

    Returns left-orthogonal cores in the singular bases, and the singular values that were kept.
    """
    return in_singular_bases(right_orthogonalise(cores), keep)


def in_singular_bases(
    cores: Cores, keep: Callable[[int, Floats], int] = lambda bond, values: len(values)
) -> tuple[Cores, list[Floats]]:
    """`truncate`, for cores that are right-orthogonal already."""
    result, spectra, core = [], [], cores[0]
    for bond, following in enumerate(cores[1:]):
        left, n, right = core.shape
        u, s, vt = svd(core.reshape(left * n, right) / n**0.5)
        rank = max(1, min(len(s), keep(bond, s)))
        result.append(u[:, :rank].reshape(left, n, rank) * n**0.5)
        spectra.append(s[:rank])
        core = absorb(s[:rank, None] * vt[:rank], following)
    return [*result, core], spectra


def with_ranks(cores: Cores, ranks: Sequence[int]) -> Cores:
    """Truncate to `ranks`, which must be feasible."""
    if inner_ranks(cores) == tuple(ranks):
        return cores
    return truncate(cores, lambda bond, values: ranks[bond])[0]


def root_mean_square(values: Floats) -> float:
    """Free of the overflow that squaring would bring."""
    largest = float(np.abs(values).max(initial=0.0))
    return largest * float(np.sqrt(np.mean(np.square(values / largest)))) if largest else 0.0


def mode_sizes(cores: Cores) -> tuple[int, ...]:
    return tuple(core.shape[1] for core in cores)


def scaled(cores: Cores, factor: float) -> Cores:
    return [factor * cores[0], *cores[1:]]
