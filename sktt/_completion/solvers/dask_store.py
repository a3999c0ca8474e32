"""The `Store` whose shards stay on Dask's workers. Import it only once Dask input has been seen.

The solvers run in the user's process, as they do for local samples. Whenever one needs a sum over
the samples, the cores go to every shard, and that shard's terms come back. So only cores and sums
per slice travel, and the traffic does not grow with the number of samples.

Every task is a pure function of a persisted shard and its arguments. So Dask can rebuild whatever a
lost worker held, and the loss costs only time.

Dask's graph optimisation is off throughout, as `aligned_blocks` requires of the blocks that the
shards are read from.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from sktt._completion.solvers.samples import SolverShard
from sktt._kernels.dispatch import aligned
from sktt._kernels.layout import SampleLayout
from sktt._kernels.normal_operator import normal_operator
from sktt._kernels.objective import Objective
from sktt._kernels.sample_objective import SampleObjective
from sktt._kernels.threads import serial_blas, thread_count
from sktt._tensor_train.algebra import inner_ranks
from sktt._utils.linalg import LinearMap
from sktt._utils.typing import Cores, Floats

# The most terms of a sum that are sent to one place. More are added up in a tree on the workers, so
# that the traffic to the user's process does not grow with the number of shards.
_MAX_TERMS_PER_SUM = 16
# A shard with its arrangement for the kernels is reported as this many times the size of the shard.
# The figure is rough. It only has to make the scheduler bring tasks to the samples, and not the
# samples to the tasks.
_ARRANGED_SIZE_FACTOR = 4
# What an `Objective` returns in place of a loss that its sums do not give.
_UNKNOWN_LOSS = -1.0


def as_task(function: Callable[..., Any], *args: Any) -> Callable[..., Delayed]:
    """Return a function that maps delayed `inputs` to the task ``function(*inputs, *args)``."""
    return dask.delayed(_BoundFunction(function, args), pure=False)


class _BoundFunction:
    """A function with its last arguments, which runs with BLAS on one thread.

    Dask searches the arguments of every task for other tasks. It does not look inside this object.
    """

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function = function
        self.args = args

    def __call__(self, *inputs: Any) -> Any:
        with serial_blas():
            return self.function(*inputs, *self.args)


class DaskStore:
    """The `Store` with a shard for each block of rows of a Dask array or frame.

    Parameters
    ----------
    shards : list of Delayed
        The tasks that make the shards. They are started at once, and their results are kept.
    n_threads : int
        The number of threads for each task.
    """

    is_local = False

    def __init__(self, shards: list[Delayed], n_threads: int) -> None:
        self.shards = list(dask.persist(*shards, optimize_graph=False))
        self.n_threads = n_threads

    def _task_per_shard(self, function: Callable[..., Any], *args: Any) -> list[Delayed]:
        task = as_task(function, *args)
        return [task(shard) for shard in self.shards]

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return list(dask.compute(*self._task_per_shard(function, *args), optimize_graph=False))

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        terms = self._task_per_shard(function, *args)
        while len(terms) > _MAX_TERMS_PER_SUM:
            starts = range(0, len(terms), _MAX_TERMS_PER_SUM)
            groups = [terms[start : start + _MAX_TERMS_PER_SUM] for start in starts]
            terms = [dask.delayed(_add)(*group) for group in groups]
        return _add(*dask.compute(*terms, optimize_graph=False))

    def derive(self, function: Callable[..., Any], *args: Any) -> DaskStore:
        return DaskStore(self._task_per_shard(function, *args), self.n_threads)

    def objective(self, shape: tuple[int, ...], total_weight: float) -> _SummedObjective:
        mean_shard_size = self.total(len) // len(self.shards)
        arranged = self.derive(_ArrangedShard, shape, mean_shard_size, self.n_threads)
        return _SummedObjective(arranged, shape, total_weight)

    def normal_operator(self, objective: _SummedObjective, cores: Cores) -> LinearMap:
        def multiply(vector: Floats) -> Floats:
            return objective.store.total(_ArrangedShard.normal_product, cores, vector)

        return multiply


def _add(*terms: Any) -> Any:
    """Add up numbers or arrays from left to right, or tuples of them item by item."""
    if isinstance(terms[0], tuple):
        return tuple(_add(*items) for items in zip(*terms))
    return sum(terms[1:], start=terms[0])


class _SummedObjective(Objective):
    """The objective in the user's process, which holds the train and adds up the shards' sums.

    `store` holds `_ArrangedShard` objects. All of them have the same head and tail, so for any core
    either all know their loss or none does. In the second case the sum is some negative number.

    The compiled sweeps call the three methods with memoryviews that may be longer than needed.
    """

    def __init__(self, store: DaskStore, shape: tuple[int, ...], total_weight: float) -> None:
        super().__init__(shape, total_weight, n_threads=1)
        self.store = store

    def gradient(self, k: int, out: Floats) -> float:
        gradient, loss = self.store.total(_ArrangedShard.gradient, self.cores(), k)
        _write_to_start(out, gradient)
        return max(loss, _UNKNOWN_LOSS)

    def curvature(self, k: int, direction: Floats, out: Floats) -> int:
        core_size = self.slices(k).size
        direction = np.array(direction[:core_size])
        curvatures = self.store.total(_ArrangedShard.curvature, self.cores(), k, direction)
        _write_to_start(out, curvatures)
        return 0  # The compiled method returns an int only so that -1 can signal an exception.

    def gram(self, k: int, first: int, last: int, blocks: Floats, gradient: Floats) -> float:
        summed_blocks, summed_gradient, loss = self.store.total(
            _ArrangedShard.gram, self.cores(), k, first, last
        )
        _write_to_start(blocks, summed_blocks)
        _write_to_start(gradient, summed_gradient)
        return max(loss, _UNKNOWN_LOSS)


def _write_to_start(out: Floats, values: Floats) -> None:
    np.asarray(out)[: len(values)] = values


class _ArrangedShard:
    """A shard on a worker, with an objective of its own that keeps its partial products.

    Each method gets the whole train, and returns this shard's term of the `Objective` method with
    the same name. So the results do not depend on earlier calls, and the objective is only a cache.
    It is left behind if Dask moves the shard, and is rebuilt on demand.

    Parameters
    ----------
    shard : SolverShard
    shape : tuple of d ints
    mean_shard_size : int
        The number of samples for which head and tail are chosen, so that all shards agree on them.
    n_threads : int
        The number of threads, as requested.
    """

    def __init__(
        self, shard: SolverShard, shape: tuple[int, ...], mean_shard_size: int, n_threads: int
    ) -> None:
        self._shard = shard
        self._shape = shape
        self._mean_shard_size = mean_shard_size
        self._n_threads = n_threads

        # A worker may run several tasks at once, and they all change the cache below.
        self._lock = threading.Lock()
        self._objective: SampleObjective | None = None
        # The train that the objective holds, or None if that is not known.
        self._loaded_cores: Cores | None = None
        # The product with the Gauss-Newton matrix at that train, once it has been needed.
        self._normal_operator: LinearMap | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the shard without the cache."""
        return type(self), (self._shard, self._shape, self._mean_shard_size, self._n_threads)

    def __sizeof__(self) -> int:
        return _ARRANGED_SIZE_FACTOR * self._shard.__sizeof__()

    def gradient(self, cores: Cores, k: int) -> tuple[Floats, float]:
        """Return the flat gradient of core k, and the loss."""
        gradient = np.empty(cores[k].size)
        with self._lock:
            loss = self._objective_at(cores).gradient(k, gradient)
        return gradient, loss

    def curvature(self, cores: Cores, k: int, direction: Floats) -> Floats:
        """Return the curvature along `direction` for each slice of core k."""
        curvatures = np.empty(self._shape[k])
        with self._lock:
            self._objective_at(cores).curvature(k, aligned(direction), curvatures)
        return curvatures

    def gram(self, cores: Cores, k: int, first: int, last: int) -> tuple[Floats, Floats, float]:
        """Return the flat Gram blocks, gradients and loss of core k's slices ``first:last``."""
        left_rank, _, right_rank = cores[k].shape
        n_slices = last - first
        # A packed block has a row for each pair of left indices, and a column for each right pair.
        n_left_pairs = left_rank * (left_rank + 1) // 2
        n_right_pairs = right_rank * (right_rank + 1) // 2
        blocks = np.empty(n_slices * n_left_pairs * n_right_pairs)
        gradient = np.empty(n_slices * left_rank * right_rank)
        with self._lock:
            loss = self._objective_at(cores).gram(k, first, last, blocks, gradient)
        return blocks, gradient, loss

    def normal_product(self, cores: Cores, vector: Floats) -> Floats:
        """Return this shard's term of the Gauss-Newton matrix at `cores`, times `vector`."""
        with self._lock:
            objective = self._objective_at(cores)
            if self._normal_operator is None:
                layout = objective.layout
                self._normal_operator = normal_operator(layout, cores, objective.n_threads)
            return self._normal_operator(aligned(vector))

    def _objective_at(self, cores: Cores) -> SampleObjective:
        """Return the objective, with `cores` as its train. The caller must hold the lock.

        Only the cores that differ from those of the last call are replaced, so that the partial
        products of the others stay valid.
        """
        if self._objective is None:
            self._objective = self._make_objective()
        previous_cores = self._loaded_cores
        # If loading fails half way, the next call must not rely on what is there.
        self._loaded_cores = None
        if previous_cores is None or inner_ranks(previous_cores) != inner_ranks(cores):
            self._objective.load(cores)
            self._normal_operator = None
        else:
            for k, core in enumerate(cores):
                if not np.array_equal(previous_cores[k], core):
                    self._objective.set_core(k, core)
                    self._normal_operator = None
        self._loaded_cores = cores
        return self._objective

    def _make_objective(self) -> SampleObjective:
        shard = self._shard
        layout = SampleLayout(
            shard.indices, shard.values, shard.weights, self._shape, split_for=self._mean_shard_size
        )
        return SampleObjective(layout, thread_count(self._n_threads))
