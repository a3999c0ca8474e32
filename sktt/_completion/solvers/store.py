"""Where the shards of samples are kept: the interface, and the store for this process.

No other code touches a shard directly. It hands the store a function to apply to every shard, and
gets back only the results. So the same code runs whether there is one shard here, or many on Dask's
workers (`dask_store.py`).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from sktt._completion.solvers.samples import SolverShard
from sktt._kernels.layout import SampleLayout
from sktt._kernels.normal_operator import normal_operator
from sktt._kernels.objective import Objective
from sktt._kernels.sample_objective import SampleObjective
from sktt._utils.linalg import LinearMap
from sktt._utils.typing import Cores


class Store(Protocol):
    """A fixed list of shards, to which functions are sent.

    The user's samples are read into a store of `InputShard` objects, and a store of `SolverShard`
    objects is derived from that. The last two methods are only for the latter.

    A function must not change its shard, and may be run more than once. It and its arguments may
    have to be pickled. Its result should be small, unless it stays in a derived store.
    """

    #: The threads for each shard, as requested. `thread_count` resolves it where the shard is.
    n_threads: int
    #: True if the shards are in this process.
    is_local: bool

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``function(shard, *args)`` for every shard, in their order."""

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return the sum of ``function(shard, *args)`` over the shards. Tuples add item by item."""

    def derive(self, function: Callable[..., Any], *args: Any) -> Store:
        """Return a store whose shards are ``function(shard, *args)``, kept where these are."""

    def objective(self, shape: tuple[int, ...], total_weight: float) -> Objective:
        """Return a new objective that sums over the samples of all shards."""

    def normal_operator(self, objective: Any, cores: Cores) -> LinearMap:
        """Return the product with the Gauss-Newton matrix at `cores`, summed over all shards.

        `objective` must come from this store, since its arrangement of the samples is used.
        """


class LocalStore:
    """The `Store` with a single `shard`, which is in this process."""

    is_local = True

    def __init__(self, shard: Any, n_threads: int) -> None:
        self.shard = shard
        self.n_threads = n_threads

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [function(self.shard, *args)]

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self.shard, *args)

    def derive(self, function: Callable[..., Any], *args: Any) -> LocalStore:
        return LocalStore(function(self.shard, *args), self.n_threads)

    def objective(self, shape: tuple[int, ...], total_weight: float) -> SampleObjective:
        shard: SolverShard = self.shard
        layout = SampleLayout(
            shard.indices, shard.values, shard.weights, shape, n_threads=self.n_threads
        )
        return SampleObjective(layout, self.n_threads)

    def normal_operator(self, objective: SampleObjective, cores: Cores) -> LinearMap:
        return normal_operator(objective.layout, cores, self.n_threads)
