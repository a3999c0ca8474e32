"""The tensor train as an object of its own."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from sktt._input.indices import read_indices
from sktt._input.names import by_position, positions_of
from sktt._input.parameters import check_n_threads, check_number, check_ranks
from sktt._kernels.chain import evaluate
from sktt._kernels.threads import thread_count
from sktt._persistence.archive import open_archive
from sktt._persistence.train_file import read_cores, save_cores
from sktt._tensor_train import algebra
from sktt._tensor_train.moments import Moments, check_mode_weights
from sktt._tensor_train.search import largest_entries
from sktt._utils.memory import require_memory
from sktt._utils.state import public, stored
from sktt._utils.typing import Cores, Floats, Ints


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
        self.ranks = None if rank is None else check_ranks(rank, d)
        self.share = min(check_number("tol", tol, 0), d) ** 2 / max(d - 1, 1)

    def __call__(self, bond: int, values: Floats) -> int:
        if not values[0]:
            return 1
        tails = np.cumsum((values[::-1] / values[0]) ** 2)
        needed = max(1, int(np.count_nonzero(tails > self.share * tails[-1])))
        return needed if self.ranks is None else min(needed, self.ranks[bond])


@public
@stored("train")
class TensorTrain:
    """A tensor whose entries are products of small matrices, one for each index.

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
        return algebra.inner_ranks(self.cores)

    def _checked_cores(self) -> Cores:
        """The cores are public and may have been altered since they were last looked at."""
        return _check_cores(self.cores)

    _checked = _checked_cores  # SHIM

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
        cores, n_threads = self._checked_cores(), thread_count(n_threads)
        indices = read_indices(X, n_threads, allow_empty=True)
        indices.require_within([core.shape[1] for core in cores], "Drop those rows.")
        return evaluate(cores, indices.values, n_threads)

    def to_dense(self) -> Floats:
        """Return all entries.

        Returns
        -------
        ndarray of shape (n_1, ..., n_d)
        """
        cores = self._checked_cores()
        largest = max(math.prod(self.shape[: k + 1]) * c.shape[2] for k, c in enumerate(cores))
        require_memory(12 * largest, "The dense tensor", "Use evaluate for the entries you need.")
        return algebra.multiply_out(cores).reshape(self.shape)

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
            u, s, vt = algebra.svd(rest.reshape(left * n, -1))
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
        cores = self._checked_cores()
        return type(self)(algebra.truncate(cores, _Truncation(len(cores), rank, tol))[0])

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
        last = algebra.left_orthogonalise(self._checked_cores())[-1]
        return float(self._times_root_size(algebra.root_mean_square(last) * np.sqrt(len(last))))

    def singular_values(self) -> list[Floats]:
        """Return the singular values of the unfolding at each bond, largest first.

        Returns
        -------
        list of d - 1 ndarrays, the k-th of shape (r_k+1,)
        """
        spectra = algebra.truncate(self._checked_cores())[1]
        return [
            np.pad(self._times_root_size(values), (0, rank - len(values)))
            for values, rank in zip(spectra, self.ranks)
        ]

    def _moments(self, weights: Any) -> Moments:
        cores = self._checked_cores()
        return Moments(cores, check_mode_weights(weights, self.shape))

    def mean(self, weights: Any = None) -> float:
        """Return the mean of all entries.

        Parameters
        ----------
        weights : sequence of d array-likes of shape (n_k,), or dict by mode, default=None
            The distribution of each index, up to a factor. None, or no entry, is uniform. A dict
            or Series maps indices to weights, and gives those it leaves out none.

        Returns
        -------
        float
        """
        return self._moments(weights).mean()

    def var(self, weights: Any = None) -> float:
        """Return the variance of all entries.

        Parameters
        ----------
        weights : sequence of d array-likes of shape (n_k,), or dict by mode, default=None
            As in :meth:`mean`.

        Returns
        -------
        float
        """
        std = self._moments(weights).std()
        return std * std

    def marginal(self, modes: int | Sequence[int], weights: Any = None) -> Floats:
        """Return the mean over all other modes, as a function of some.

        Parameters
        ----------
        modes : int or sequence of m ints
            The modes to keep.
        weights : sequence of d array-likes of shape (n_k,), or dict by mode, default=None
            As in :meth:`mean`.

        Returns
        -------
        ndarray of shape (n_modes[0], ..., n_modes[m - 1])
        """
        return self._moments(weights).marginal(positions_of(modes, None, len(self.cores), "modes"))

    def sobol_indices(self, weights: Any = None, *, pairs: bool = False) -> Bunch:
        """Return the shares of the variance that each mode accounts for; 0 if there is none.

        Parameters
        ----------
        weights : sequence of d array-likes of shape (n_k,), or dict by mode, default=None
            As in :meth:`mean`.
        pairs : bool, default=False
            Whether to add the interactions of all pairs. The rest costs O(d), and these O(d²).

        Returns
        -------
        Bunch
            `first_order` of shape (d,): each mode alone. `total` of shape (d,): with all its
            interactions. If asked for, `pairs` of shape (d, d): symmetric, zero on the diagonal.
        """
        first, total, second = self._moments(weights).sobol(pairs)
        return Bunch(first_order=first, total=total, **({"pairs": second} if pairs else {}))

    def shapley_effects(self, weights: Any = None) -> Floats:
        """Return each mode's share of the variance, with every interaction split evenly.

        Parameters
        ----------
        weights : sequence of d array-likes of shape (n_k,), or dict by mode, default=None
            As in :meth:`mean`.

        Returns
        -------
        ndarray of shape (d,)
            They sum to 1, or are all 0 if there is no variance.
        """
        return self._moments(weights).shapley()

    def argmax(self, k: int = 1, *, fixed: Mapping[int, int] | None = None) -> tuple[Ints, Floats]:
        """Return the largest entries.

        Exact if at most 2²² entries remain after `fixed`. Beyond that it is a heuristic, beam
        search and then coordinate ascent, which may miss the best; the values are always exact.

        Parameters
        ----------
        k : int, default=1
            How many; fewer come back if there are fewer.
        fixed : dict, default=None
            Modes to hold, with their indices.

        Returns
        -------
        indices : ndarray of shape (k, d)
            Best first.
        values : ndarray of shape (k,)
            The entries there.
        """
        return self._extremes(k, fixed, 1.0)

    def argmin(self, k: int = 1, *, fixed: Mapping[int, int] | None = None) -> tuple[Ints, Floats]:
        """Return the smallest entries, as :meth:`argmax` does the largest.

        Parameters
        ----------
        k : int, default=1
            How many; fewer come back if there are fewer.
        fixed : dict, default=None
            Modes to hold, with their indices.

        Returns
        -------
        indices : ndarray of shape (k, d)
            Best first.
        values : ndarray of shape (k,)
            The entries there.
        """
        return self._extremes(k, fixed, -1.0)

    def _extremes(
        self, k: int, fixed: Mapping[int, int] | None, sign: float
    ) -> tuple[Ints, Floats]:
        k = check_number("k", k, 1, integer=True)
        cores = self._checked_cores()
        held = np.zeros(len(cores), np.intp)
        for mode, index in by_position(fixed, None, len(cores), "fixed").items():
            index = check_number(
                f"The fixed index of mode {mode}", index, 0, self.shape[mode], integer=True
            )
            cores[mode], held[mode] = cores[mode][:, index : index + 1], index
        indices, values = largest_entries([sign * cores[0], *cores[1:]], k)
        return indices + held, sign * values

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the train to one ``.npz`` file, which holds no pickle.

        The file appears whole or not at all: a failure leaves an earlier one as it was.

        Parameters
        ----------
        path : str or path-like
            Used as given; no suffix is added.
        """
        save_cores(self._checked_cores(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> TensorTrain:
        """Read a file that :meth:`save` wrote.

        Parameters
        ----------
        path : str or path-like
            The file.

        Returns
        -------
        TensorTrain
        """
        with open_archive(path) as archive:
            return cls(read_cores(archive))
