"""A function's inputs. A point is a row of numbers, with level numbers for listed values."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils import Bunch

from sktt._input.column import is_number_type, object_array
from sktt._input.distributions import Distribution
from sktt._input.parameters import check_sizes
from sktt._utils.typing import Floats

_KINDS = "a tuple (low, high), a SciPy distribution or a list of levels"
_FINGERPRINT = np.array([0.001, 0.1, 0.5, 0.9, 0.999])


@dataclass(frozen=True)
class Input:
    #: One or the other.
    levels: list[Any] | None
    distribution: Any = None

    @classmethod
    def of(cls, name: Any, given: Any) -> Input:
        if distribution := Distribution.from_scipy(given):
            try:
                is_sound = np.isfinite(distribution.quantiles(_FINGERPRINT)).all()
            except (TypeError, ValueError, AttributeError):
                is_sound = False
            if not is_sound:
                raise ValueError(
                    f"The distribution of {name!r} has no quantiles. Give it its parameters."
                )
            return cls(None, distribution)
        if isinstance(given, tuple):
            is_pair = len(given) == 2 and all(is_number_type(type(each)) for each in given)
            if not (is_pair and -math.inf < given[0] < given[1] < math.inf):
                raise ValueError(
                    f"space has {given!r} for {name!r}. A tuple is a range (low, high) of finite "
                    "numbers with low < high; give levels as a list."
                )
            low, high = map(float, given)
            return cls(None, Distribution(stats.uniform(low, high - low)))
        if isinstance(given, str | bytes | Set | Mapping) or not np.iterable(given):
            raise ValueError(f"space has {given!r} for {name!r}. Give {_KINDS}.")
        is_plain = isinstance(given, np.ndarray) and given.dtype.kind not in "mM"
        levels = np.asarray(given).tolist() if is_plain else list(given)
        if not levels or any(np.ndim(each) for each in levels) or len(set(levels)) < len(levels):
            raise ValueError(
                f"The levels of {name!r} must be distinct single values, and at least one."
            )
        return cls(levels)

    @cached_property
    def is_whole(self) -> bool:
        return self.distribution is not None and self.distribution.is_whole

    @cached_property
    def support(self) -> tuple[float, float]:
        return self.distribution.support

    def at(self, shares: Floats) -> Floats:
        if self.levels is not None:
            return np.minimum(np.floor(shares * len(self.levels)), len(self.levels) - 1)
        return np.asarray(self.distribution.quantiles(np.clip(shares, 1e-9, 1 - 1e-9)), float)

    def values(self, numbers: Floats) -> Any:
        if self.levels is None:
            return numbers.astype(np.int64 if self.is_whole else float)
        is_numeric = all(is_number_type(type(each)) for each in self.levels)
        is_flag = all(isinstance(each, bool) for each in self.levels)
        levels = np.array(self.levels) if is_numeric or is_flag else object_array(self.levels)
        return levels[numbers.astype(np.intp)]

    def bounds(self) -> tuple[float, float] | None:
        if self.levels is not None:
            return None
        low, high = self.support
        return (low, high) if -math.inf < low < high < math.inf else None


@dataclass(frozen=True)
class Inputs:
    columns: list[Input]
    #: None for a shape.
    names: list[Any] | None

    @classmethod
    def of(cls, space: Any) -> Inputs:
        if isinstance(space, Mapping) and space:
            return cls([Input.of(*each) for each in space.items()], list(space))
        if (
            isinstance(space, Mapping)
            or not np.iterable(space)
            or not (shape := check_sizes("space", space))
        ):
            raise ValueError(
                f"space must be a shape, or a dict from names to {_KINDS}. Got {space!r}."
            )
        return cls([Input(list(range(n))) for n in shape], None)

    @property
    def labels(self) -> list[Any]:
        return self.names or [f"x{k}" for k in range(len(self.columns))]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each.levels or ()) for each in self.columns)

    @property
    def is_label(self) -> list[bool]:
        return [
            each.levels is not None and each.values(np.zeros(1)).dtype.kind == "O"
            for each in self.columns
        ]

    @property
    def size(self) -> float:
        return math.prod(self.shape) or math.inf

    def fingerprint(self) -> str:
        parts = [
            [f"{q:.9g}" for q in each.at(_FINGERPRINT)]
            if each.levels is None
            else list(map(str, each.levels))
            for each in self.columns
        ]
        description = repr((list(map(str, self.names or ())), parts))
        return hashlib.sha256(description.encode()).hexdigest()[:10]

    def at(self, shares: Floats) -> Floats:
        """The points at some places in the unit cube."""
        return np.column_stack([each.at(column) for each, column in zip(self.columns, shares.T)])

    def random(self, count: int, rng: np.random.Generator) -> Floats:
        return self.at(rng.random((count, len(self.columns))))

    def hypercube(self, count: int, rng: np.random.Generator) -> Floats:
        """A Latin one: it has every level, if it has as many points."""
        strata = np.column_stack([rng.permutation(count) for _ in self.columns])
        return self.at((strata + rng.random(strata.shape)) / max(count, 1))

    def listed(self) -> Floats:
        return np.argwhere(np.ones(self.shape, bool)).astype(float)

    def table(self, points: Floats) -> Any:
        """As the function and the estimators take it."""
        if self.names is None:
            return points.astype(np.int64)
        table = Bunch()
        table.update(zip(self.names, (each.values(v) for each, v in zip(self.columns, points.T))))
        return table

    def setting(self, point: Floats) -> Any:
        table = self.table(point[None])
        if self.names is None:
            return table[0]
        table.update({name: column.tolist()[0] for name, column in table.items()})
        return table
