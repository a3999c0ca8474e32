"""Where the samples are kept."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from sktt._kernels.jacobian import normal_operator
from sktt._kernels.layout import SampleLayout
from sktt._kernels.objective import Objective
from sktt._kernels.samples import SampleObjective
from sktt._utils.typing import Cores, Floats


class Store(Protocol):
    """Some pieces of data, first `Rows` and then `Shard` objects, that functions are sent to."""

    #: As requested: a piece resolves it in its own process.
    n_threads: int
    is_local: bool

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``function(piece, *args)`` for every piece."""

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return the sum of ``function(piece, *args)`` over the pieces."""

    def derive(self, function: Callable[..., Any], *args: Any) -> Store:
        """Return a store of the pieces ``function(piece, *args)``."""

    def objective(self, shape: tuple[int, ...], total_weight: float) -> Objective: ...

    def normal_operator(self, objective: Any, cores: Cores) -> Callable[[Floats], Floats]: ...


class LocalStore:
    """One piece, in this process."""

    is_local = True

    def __init__(self, piece: Any, n_threads: int) -> None:
        self.piece, self.n_threads = piece, n_threads

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [function(self.piece, *args)]

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self.piece, *args)

    def derive(self, function: Callable[..., Any], *args: Any) -> LocalStore:
        return LocalStore(function(self.piece, *args), self.n_threads)

    def objective(self, shape: tuple[int, ...], total_weight: float) -> SampleObjective:
        shard = self.piece
        layout = SampleLayout(
            shard.indices, shard.values, shard.weights, shape, None, self.n_threads
        )
        return SampleObjective(layout, self.n_threads)

    def normal_operator(
        self, objective: SampleObjective, cores: Cores
    ) -> Callable[[Floats], Floats]:
        return normal_operator(objective.layout, cores, self.n_threads)
