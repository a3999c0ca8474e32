"""The tensor train as an object of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sktt import _algebra
from sktt._kernels.chain import evaluate
from sktt._memory import require_memory
from sktt._threads import thread_count
from sktt._typing import Cores, Floats
from sktt._validation import (
    check_indices,
    check_n_threads,
    check_number,
    check_ranks,
    check_within,
)


def _real_array(values: ArrayLike, name: str) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN, infinite or masked entries; all must be finite.")
    return array.astype(np.float64, copy=False)


def _check_cores(cores: Sequence[ArrayLike]) -> Cores:
    checked = [_real_array(core, f"Core {k}") for k, core in enumerate(cores)]
    if not checked:
        raise ValueError("A tensor train needs at least one core.")
    rank = 1
    for k, core in enumerate(checked):
        if core.ndim != 3 or not core.size:
            raise ValueError(
                f"Core {k} has shape {core.shape}; it must be (left rank, mode size, right rank)."
            )
        if core.shape[0] != rank:
            raise ValueError(f"Core {k} has left rank {core.shape[0]} where {rank} is needed.")
        rank = core.shape[2]
    if rank != 1:
        raise ValueError(f"The last core has right rank {rank} where 1 is needed.")
    return checked


class _Truncation:
    """How many singular values to keep at each bond."""

    def __init__(self, d: int, rank: int | Sequence[int] | None, tol: float) -> None:
        check_number("tol", tol, 0)
        self.ranks = None if rank is None else check_ranks(rank, d)
        self.share = tol**2 / max(d - 1, 1)

    def __call__(self, bond: int, values: Floats) -> int:
        if not values[0]:
            return 1
        tails = np.cumsum((values[::-1] / values[0]) ** 2)
        needed = max(1, int(np.count_nonzero(tails > self.share * tails[-1])))
        return needed if self.ranks is None else min(needed, self.ranks[bond])


class TensorTrain:
    """A tensor whose entry ``(i_1, ..., i_d)`` is the matrix product ``G_1[i_1] ... G_d[i_d]``.

    Parameters
    ----------
    cores : sequence of d arrays, the k-th of shape (r_k, n_k, r_k+1)
        The first and last rank are 1. They are copied. teneva, tntorch and tensorly lay out
        their cores in the same way.

    Attributes
    ----------
    cores : list of d ndarrays, the k-th of shape (r_k, n_k, r_k+1)
        The cores.

    Examples
    --------
    >>> import numpy as np
    >>> train = TensorTrain.from_dense(np.add.outer([0, 1, 2], [0, 10]))
    >>> train.ranks
    (2,)
    >>> train.evaluate([[2, 1]]).round(6)
    array([12.])
    """

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        self.cores = [np.array(core, order="C") for core in _check_cores(cores)]

    def __repr__(self) -> str:
        return f"TensorTrain(shape={self.shape}, ranks={self.ranks})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The d mode sizes."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d - 1 inner ranks."""
        return _algebra.inner_ranks(self.cores)

    def _checked(self) -> Cores:
        """The cores are public and may have been altered since they were last looked at."""
        return _check_cores(self.cores)

    def evaluate(self, X: ArrayLike, *, n_threads: int | None = None) -> Floats:
        """Return the entries at some indices.

        Parameters
        ----------
        X : array-like of shape (n_samples, d)
            Indices, starting at 0.
        n_threads : int, default=None
            Threads to use; None for all cores.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_n_threads(n_threads)
        cores, n_threads = self._checked(), thread_count(n_threads)
        indices, largest = check_indices(X, n_threads, allow_empty=True)
        check_within(X, largest, [core.shape[1] for core in cores], "Drop those rows.")
        return evaluate(cores, indices, n_threads)

    def to_dense(self) -> Floats:
        """Return all entries.

        Returns
        -------
        ndarray of shape (n_1, ..., n_d)
        """
        cores = self._checked()
        largest = max(math.prod(self.shape[: k + 1]) * c.shape[2] for k, c in enumerate(cores))
        require_memory(12 * largest, "The dense tensor", "Use evaluate for the entries you need.")
        dense = np.ones((1, 1))
        for core in cores:
            dense = _algebra.absorb(dense, core).reshape(-1, core.shape[2])
        return dense.reshape(self.shape)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, rank: int | Sequence[int] | None = None, *, tol: float = 1e-14
    ) -> TensorTrain:
        """Decompose a full array by successive singular value decompositions (TT-SVD).

        Parameters
        ----------
        array : array-like of shape (n_1, ..., n_d)
            All entries. For an array with holes, see :func:`complete`.
        rank : int or sequence of d - 1 ints, default=None
            The largest rank, for all bonds or for each.
        tol : float, default=1e-14
            The relative error allowed in the Frobenius norm; `rank` takes precedence.

        Returns
        -------
        TensorTrain
        """
        rest = _real_array(array, "The array")
        shape = rest.shape
        if not shape or not rest.size:
            raise ValueError(f"The array has shape {shape}; it needs a mode and an entry.")
        keep, cores, left = _Truncation(len(shape), rank, tol), [], 1
        for bond, n in enumerate(shape[:-1]):
            u, s, vt = _algebra.svd(rest.reshape(left * n, -1))
            right = keep(bond, s)
            cores.append(u[:, :right].reshape(left, n, right))
            rest, left = s[:right, None] * vt[:right], right
        return cls([*cores, rest.reshape(left, shape[-1], 1)])

    def round(self, rank: int | Sequence[int] | None = None, *, tol: float = 1e-14) -> TensorTrain:
        """Return a train of lower rank, within a factor ``sqrt(d - 1)`` of the best one.

        Parameters
        ----------
        rank : int or sequence of d - 1 ints, default=None
            The largest rank, for all bonds or for each.
        tol : float, default=1e-14
            The relative error allowed in the Frobenius norm; `rank` takes precedence.

        Returns
        -------
        TensorTrain
        """
        cores = self._checked()
        return type(self)(_algebra.truncate(cores, _Truncation(len(cores), rank, tol))[0])

    def _times_root_size(self, values: Floats) -> Floats:
        """From the uniform measure to sums over the grid, whose size alone may overflow."""
        half_bits = sum(map(math.log2, self.shape)) / 2
        with np.errstate(over="ignore"):
            return np.ldexp(values * 2 ** (half_bits % 1), int(half_bits))

    def norm(self) -> float:
        """Return the Frobenius norm: the root of the sum of all squared entries.

        Returns
        -------
        float
            Infinite if it exceeds the range of a float, as it may for hundreds of modes.
        """
        last = _algebra.left_orthogonalise(self._checked())[-1]
        return float(self._times_root_size(_algebra.root_mean_square(last) * np.sqrt(len(last))))

    def singular_values(self) -> list[Floats]:
        """Return the singular values of the unfolding at each bond, largest first.

        Returns
        -------
        list of d - 1 ndarrays, the k-th of shape (r_k+1,)
        """
        spectra = _algebra.truncate(self._checked())[1]
        return [
            np.pad(self._times_root_size(values), (0, rank - len(values)))
            for values, rank in zip(spectra, self.ranks)
        ]
