"""The inputs of the user's function, as the parameter ``space`` of `approximate` describes them.

Each input has either a list of *levels* or a distribution. A *point* holds one float for each
input: the position of its level in the list, or else the value itself. Only the user's function and
the estimators see the values in their own types.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.utils import Bunch

from sktt._input.column import is_number_type, object_array
from sktt._input.distributions import Distribution
from sktt._input.parameters import check_sizes
from sktt._utils.typing import Floats

_KINDS_OF_INPUT = "a tuple (low, high), a SciPy distribution or a list of levels"
# A distribution is identified by its quantiles at these probabilities. They enter the header of
# every log, so a change would make all existing logs unreadable.
_FINGERPRINT_PROBABILITIES = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
# Probabilities keep this distance from 0 and 1, whose quantiles may be infinite.
_MIN_TAIL_PROBABILITY = 1e-9


@dataclass(frozen=True)
class InputVariable:
    """One input, which has either levels or a distribution."""

    #: The values that it can take, all equally likely. None if it has a distribution.
    levels: list[Any] | None = None
    #: Its `Distribution`, which is uniform for a range. None if it has levels.
    distribution: Any = None

    @classmethod
    def from_description(cls, name: Any, description: Any) -> InputVariable:
        """Read what ``space`` has for the input `name`: a distribution, a range, or levels."""
        distribution = Distribution.from_scipy(description)
        if distribution is not None:
            _require_quantiles(name, distribution)
            return cls(distribution=distribution)
        if isinstance(description, tuple):
            return cls(distribution=_read_range(name, description))
        return cls(levels=_read_levels(name, description))

    @cached_property
    def is_whole(self) -> bool:
        """Whether it has a distribution of whole numbers, such as Poisson's."""
        return self.distribution is not None and self.distribution.is_whole

    @cached_property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value of its distribution. They may be infinite."""
        return self.distribution.support

    @property
    def is_label(self) -> bool:
        """Whether it has levels of which some are not numbers."""
        if self.levels is None:
            return False
        return self.decode(np.zeros(1)).dtype.kind == "O"

    def bounds(self) -> tuple[float, float] | None:
        """Return the support if it is a finite range. None if it is not, or if there are levels."""
        if self.levels is not None:
            return None
        low, high = self.support
        return (low, high) if -math.inf < low < high < math.inf else None

    def quantiles(self, probabilities: Floats) -> Floats:
        """Map probabilities in [0, 1] to coordinates of points, so that uniform ones give draws."""
        if self.levels is not None:
            n_levels = len(self.levels)
            return np.minimum(np.floor(probabilities * n_levels), n_levels - 1)
        probabilities = np.clip(probabilities, _MIN_TAIL_PROBABILITY, 1 - _MIN_TAIL_PROBABILITY)
        return np.asarray(self.distribution.quantiles(probabilities), float)

    def decode(self, coordinates: Floats) -> NDArray[Any]:
        """Return the values that these coordinates of points stand for, in the input's own type."""
        if self.levels is None:
            return coordinates.astype(np.int64 if self.is_whole else float)
        are_numbers = all(is_number_type(type(level)) for level in self.levels)
        levels = np.array(self.levels) if are_numbers else object_array(self.levels)
        return levels[coordinates.astype(np.intp)]


@dataclass(frozen=True)
class InputSpace:
    """All inputs of the function, which are taken to be independent.

    Methods that return points give an array of shape (n_points, n_inputs).
    """

    variables: list[InputVariable]
    #: The names of the inputs. None if the space is a *grid*, which is the shape of a tensor: then
    #: the levels of each input are the indices 0, 1, 2, ... of one mode.
    names: list[Any] | None

    @classmethod
    def from_description(cls, space: Any) -> InputSpace:
        """Read the parameter ``space``, which is a shape or a dict of inputs by name."""
        if isinstance(space, Mapping):
            variables = [InputVariable.from_description(name, space[name]) for name in space]
            names = list(space)
        else:
            shape = check_sizes("space", space) if np.iterable(space) else ()
            variables = [InputVariable(levels=list(range(size))) for size in shape]
            names = None
        if not variables:
            raise ValueError(
                f"space must be a shape, or a dict from names to {_KINDS_OF_INPUT}. Got {space!r}."
            )
        return cls(variables, names)

    @property
    def n_inputs(self) -> int:
        return len(self.variables)

    @property
    def is_grid(self) -> bool:
        return self.names is None

    @property
    def column_names(self) -> list[Any]:
        """What the log calls the inputs: their names, or x0, x1, ... on a grid."""
        if self.names is None:
            return [f"x{k}" for k in range(self.n_inputs)]
        return self.names

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each input, which is 0 for one with a distribution."""
        return tuple(
            0 if variable.levels is None else len(variable.levels) for variable in self.variables
        )

    @property
    def size(self) -> float:
        """The number of distinct points, which is infinite if any input has a distribution."""
        shape = self.shape
        return math.inf if 0 in shape else math.prod(shape)

    def fingerprint(self) -> str:
        """Return a short hash of the names, levels and distributions, to tie a log to its space.

        Existing logs hold it, so the text that is hashed must never change.
        """
        descriptions = []
        for variable in self.variables:
            if variable.levels is None:
                # Nine digits leave out the round-off in which two versions of SciPy may differ.
                quantiles = variable.quantiles(_FINGERPRINT_PROBABILITIES)
                descriptions.append([f"{quantile:.9g}" for quantile in quantiles])
            else:
                descriptions.append([str(level) for level in variable.levels])
        names = [] if self.names is None else [str(name) for name in self.names]
        text = repr((names, descriptions))
        return hashlib.sha256(text.encode()).hexdigest()[:10]

    def random_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw independent points from the distribution of the inputs. Some may be equal."""
        return self._from_unit_cube(rng.random((count, self.n_inputs)))

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw points so that each input has one in each of `count` equally likely intervals.

        So the levels of an input occur about equally often. Some points may be equal.
        """
        intervals = np.column_stack([rng.permutation(count) for _ in self.variables])
        probabilities = (intervals + rng.random(intervals.shape)) / max(count, 1)
        return self._from_unit_cube(probabilities)

    def all_points(self) -> Floats:
        """Return every point of a space whose inputs all have levels."""
        return np.argwhere(np.ones(self.shape, bool)).astype(float)

    def as_table(self, points: Floats) -> Any:
        """Return points as a vectorized function and the estimators take them.

        On a grid this is an int array (n_points, n_inputs), and otherwise a Bunch of columns.
        """
        if self.names is None:
            return points.astype(np.int64)
        table = Bunch()
        for name, variable, coordinates in zip(self.names, self.variables, points.T):
            table[name] = variable.decode(coordinates)
        return table

    def as_setting(self, point: Floats) -> Any:
        """Return one point as a function that is not vectorized takes it.

        On a grid this is an int array (n_inputs,), and otherwise a Bunch of Python's own scalars.
        """
        table = self.as_table(point[None])
        if self.names is None:
            return table[0]
        setting = Bunch()
        for name, column in table.items():
            setting[name] = column.tolist()[0]
        return setting

    def _from_unit_cube(self, probabilities: Floats) -> Floats:
        """Map rows of probabilities to points, through the quantile function of each input."""
        columns = [
            variable.quantiles(probabilities[:, k]) for k, variable in enumerate(self.variables)
        ]
        return np.column_stack(columns)


def _require_quantiles(name: Any, distribution: Distribution) -> None:
    """Raise if a distribution has invalid parameters or, like a bare ``stats.gamma``, none."""
    try:
        has_quantiles = np.isfinite(distribution.quantiles(_FINGERPRINT_PROBABILITIES)).all()
    except (TypeError, ValueError, AttributeError):
        has_quantiles = False
    if not has_quantiles:
        raise ValueError(f"The distribution of {name!r} has no quantiles. Give it its parameters.")


def _read_range(name: Any, ends: tuple[Any, ...]) -> Distribution:
    """Return the uniform distribution between the two ends of a range."""
    are_two_numbers = len(ends) == 2 and all(is_number_type(type(end)) for end in ends)
    if not (are_two_numbers and -math.inf < ends[0] < ends[1] < math.inf):
        raise ValueError(
            f"space has {ends!r} for {name!r}. A tuple is a range (low, high) of finite "
            "numbers with low < high; give levels as a list."
        )
    low = float(ends[0])
    high = float(ends[1])
    return Distribution(stats.uniform(loc=low, scale=high - low))


def _read_levels(name: Any, description: Any) -> list[Any]:
    """Return the levels of an input as a list. A set is refused, since its order may change."""
    if isinstance(description, str | bytes | Set | Mapping) or not np.iterable(description):
        raise ValueError(f"space has {description!r} for {name!r}. Give {_KINDS_OF_INPUT}.")
    # `tolist` gives Python's own scalars, but would make integers of times in nanoseconds.
    if isinstance(description, np.ndarray) and description.dtype.kind not in "mM":
        levels = np.asarray(description).tolist()
    else:
        levels = list(description)
    are_single_values = all(np.ndim(level) == 0 for level in levels)
    if not levels or not are_single_values or len(set(levels)) < len(levels):
        raise ValueError(
            f"The levels of {name!r} must be distinct single values, and at least one."
        )
    return levels
