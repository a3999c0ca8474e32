"""Samples that stay on Dask's workers. Imported only once a Dask array has been seen.

Every task is a pure function of a persisted piece and its arguments, so Dask can rebuild what a
lost worker held. Only cores and per-slice sums travel.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import dask
import dask.array as da
import numpy as np

from sktt._completion.solvers.samples import InputShard, SolverShard
from sktt._input.indices import Indices, read_indices
from sktt._input.lazy import aligned_blocks, whole_rows
from sktt._input.targets import check_targets
from sktt._kernels.dispatch import aligned
from sktt._kernels.jacobian import normal_operator
from sktt._kernels.layout import SampleLayout
from sktt._kernels.objective import Objective
from sktt._kernels.samples import SampleObjective
from sktt._kernels.threads import serial_blas, thread_count
from sktt._tensor_train.algebra import inner_ranks
from sktt._utils.typing import Cores, Floats

_FAN_IN = 16


class _Call:
    """A function with its arguments, which Dask would otherwise search through on every task."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.function, self.args = function, args

    def __call__(self, *pieces: Any) -> Any:
        with serial_blas():
            return self.function(*pieces, *self.args)


def _add(*parts: Any) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(_add(*each) for each in zip(*parts))
    return sum(parts[1:], parts[0])


class _Resident:
    """A shard with its tables. They are a cache: left behind on a move, and rebuilt on demand."""

    def __init__(
        self, shard: SolverShard, shape: tuple[int, ...], typical_size: int, n_threads: int
    ) -> None:
        self.arguments, self.lock = (shard, shape, typical_size, n_threads), threading.Lock()
        self.samples: SampleObjective | None = None
        self.cores: Cores = []
        self.operator: Callable[[Floats], Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.arguments

    def __sizeof__(self) -> int:
        """So that the scheduler brings tasks to the samples, and not samples to the tasks."""
        return 4 * self.arguments[0].__sizeof__()

    def _at(self, cores: Cores) -> SampleObjective:
        if self.samples is None:
            shard, shape, typical_size, n_threads = self.arguments
            layout = SampleLayout(
                shard.indices, shard.values, shard.weights, shape, split_for=typical_size
            )
            self.samples = SampleObjective(layout, thread_count(n_threads))
        previous, self.cores = self.cores, []
        if not previous or inner_ranks(previous) != inner_ranks(cores):
            self.samples.load(cores)
            self.operator = None
        else:
            for k, (old, new) in enumerate(zip(previous, cores)):
                if not np.array_equal(old, new):
                    self.samples.set_core(k, new)
                    self.operator = None
        self.cores = cores
        return self.samples

    def gradient(self, cores: Cores, k: int) -> tuple[Floats, float]:
        out = np.empty(cores[k].size)
        with self.lock:
            return out, self._at(cores).gradient(k, out)

    def curvature(self, cores: Cores, k: int, direction: Floats) -> Floats:
        out = np.empty(cores[k].shape[1])
        with self.lock:
            self._at(cores).curvature(k, aligned(direction), out)
        return out

    def gram(self, cores: Cores, k: int, first: int, last: int) -> tuple[Floats, Floats, float]:
        left, _, right = cores[k].shape
        gradient = np.empty((last - first) * left * right)
        blocks = np.empty(len(gradient) * (left + 1) * (right + 1) // 4)
        with self.lock:
            return blocks, gradient, self._at(cores).gram(k, first, last, blocks, gradient)

    def normal_product(self, cores: Cores, vector: Floats) -> Floats:
        with self.lock:
            samples = self._at(cores)
            if self.operator is None:
                self.operator = normal_operator(samples.layout, cores, samples.n_threads)
            return self.operator(aligned(vector))


class _SummedObjective(Objective):
    """The sum of the shards' objectives. They share one layout, so all or none know the loss."""

    def __init__(self, residents: DaskStore, shape: tuple[int, ...], total_weight: float) -> None:
        super().__init__(shape, total_weight, 1)
        self.residents = residents

    def gradient(self, k: int, out: Floats) -> float:
        gradient, loss = self.residents.total(_Resident.gradient, self.cores(), k)
        np.asarray(out)[: len(gradient)] = gradient
        return max(loss, -1.0)

    def curvature(self, k: int, direction: Floats, out: Floats) -> int:
        direction = np.array(direction[: self.slices(k).size])
        np.asarray(out)[: self.shape[k]] = self.residents.total(
            _Resident.curvature, self.cores(), k, direction
        )
        return 0

    def gram(self, k: int, first: int, last: int, blocks: Floats, gradient: Floats) -> float:
        *sums, loss = self.residents.total(_Resident.gram, self.cores(), k, first, last)
        for out, values in zip((blocks, gradient), sums):
            np.asarray(out)[: len(values)] = values
        return max(loss, -1.0)


class DaskStore:
    """A `Store` with one persisted piece per block of rows."""

    is_local = False

    def __init__(self, pieces: list[Any], n_threads: int) -> None:
        self.pieces, self.n_threads = list(dask.persist(*pieces, optimize_graph=False)), n_threads

    def _tasks(self, function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
        task = dask.delayed(_Call(function, *args), pure=False)
        return [task(piece) for piece in self.pieces]

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return list(dask.compute(*self._tasks(function, args), optimize_graph=False))

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        parts = self._tasks(function, args)
        while len(parts) > _FAN_IN:
            parts = [
                dask.delayed(_add)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)
            ]
        return _add(*dask.compute(*parts, optimize_graph=False))

    def derive(self, function: Callable[..., Any], *args: Any) -> DaskStore:
        return DaskStore(self._tasks(function, args), self.n_threads)

    def objective(self, shape: tuple[int, ...], total_weight: float) -> _SummedObjective:
        typical_size = self.total(len) // len(self.pieces)
        return _SummedObjective(
            self.derive(_Resident, shape, typical_size, self.n_threads), shape, total_weight
        )

    def normal_operator(
        self, objective: _SummedObjective, cores: Cores
    ) -> Callable[[Floats], Floats]:
        return lambda vector: objective.residents.total(_Resident.normal_product, cores, vector)


@dataclass(frozen=True)
class _Faulty:
    """A block that was refused. Its error is raised once the rows before it have been counted."""

    block: tuple[Any, Any, Any]

    def __len__(self) -> int:
        return len(self.block[0])


def _read_block(X: Any, y: Any, sample_weight: Any, n_threads: int) -> InputShard | _Faulty:
    try:
        return InputShard.read(X, y, sample_weight, n_threads, first_row=0)
    except ValueError:
        return _Faulty((X, y, sample_weight))


def _describe(piece: InputShard | _Faulty) -> tuple[int, bool]:
    return len(piece), isinstance(piece, _Faulty)


def _refuse(piece: _Faulty, first_row: int) -> None:
    InputShard.read(*piece.block, 1, first_row)


def read(X: Any, y: Any, sample_weight: Any, n_threads: int | None) -> DaskStore:
    """A task gets one thread unless asked otherwise: Dask runs one per core already."""
    if y is None:
        check_targets(y, 0)
    task = dask.delayed(_Call(_read_block, n_threads or 1), pure=False)
    store = DaskStore([task(*each) for each in aligned_blocks(X, y, sample_weight)], n_threads or 1)
    first_row = 0
    for piece, (length, is_faulty) in zip(store.pieces, store.gather(_describe)):
        if is_faulty:
            DaskStore([piece], 1).gather(_refuse, first_row)
        first_row += length
    return store


def _predict_block(block: Any, model: Any) -> Floats:
    return model._predict(read_indices(block, 1, allow_empty=True))


def predict(model: Any, X: Any) -> Any:
    task = dask.delayed(_Call(_predict_block, model), pure=False)
    lengths = repeat(np.nan) if hasattr(X, "to_dask_array") else whole_rows(X).chunks[0]
    outputs = [model.n_outputs_] * (model.n_outputs_ > 1)
    parts = [
        da.from_delayed(task(block), (length, *outputs), meta=np.empty((0, *outputs)))
        for (block, *_), length in zip(aligned_blocks(X, None, None), lengths)
    ]
    return da.concatenate(parts)


def _score_sums(rows: InputShard, model: Any) -> tuple[Any, ...]:
    """The weight, the mean, the squares about it, and the squared errors."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    errors = rows.values - model._predict(
        Indices(rows.indices, rows.largest_indices, rows.column_names)
    )
    mean = weights @ rows.values / (weights.sum() or 1.0)
    return weights.sum(), mean, weights @ (rows.values - mean) ** 2, weights @ errors**2


def score(model: Any, X: Any, y: Any, sample_weight: Any) -> float:
    sums = read(X, y, sample_weight, model.n_threads).gather(_score_sums, model)
    weights, means, squares, errors = np.transpose(sums)
    total = squares.sum() + weights @ (means - np.average(means, weights=weights)) ** 2
    return float(1 - errors.sum() / total) if total else float(not errors.any())
