"""All outputs of a fitted regressor, in the user's units.

    output[o]  =  centres[o]  +  sum_k component[k] * mixing[k, o]

One output is one component with a mixing of 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sktt._input.column import Column
from sktt._input.levels import Categorical
from sktt._input.parameters import is_integer
from sktt._input.quantity import Quantity
from sktt._input.text import nearest_label
from sktt._surrogate.columns import Columns
from sktt._surrogate.dependence import dependent_pairs
from sktt._surrogate.domain import Domain
from sktt._surrogate.measured import SampledSettings
from sktt._surrogate.model import ComponentModel, with_new_names
from sktt._surrogate.output import OutputModel, side_by_side
from sktt._surrogate.relations import Relations
from sktt._tensor_train import algebra
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats
from sktt._utils.warnings import DataWarning, UnseenValueWarning, warn

# Polynomials in the values are none in their logarithm, so a common rule needs more nodes.
_NODES_FOR_BOTH_SCALES = 16


@stored("component")
@dataclass(frozen=True)
class Component:
    """``offset + unit * model``"""

    model: ComponentModel
    offset: float
    unit: float

    def mean(self, points: Floats) -> Floats:
        return self.offset + self.unit * self.model.mean(points)


@stored("mixture")
@dataclass(frozen=True)
class Mixture:
    centres: Floats
    #: Of shape (n_components, n_outputs).
    mixing: Floats
    #: The standard deviation of what no component holds.
    rest: Floats

    @classmethod
    def of_one(cls) -> Mixture:
        return cls(np.zeros(1), np.ones((1, 1)), np.zeros(1))


class OutputMap(NamedTuple):
    """``outputs = offset + unit * (models @ mixing)``. No square of the last two can overflow."""

    offset: Floats
    unit: Floats
    mixing: Floats
    unexplained_std: Floats

    @property
    def rest(self) -> Floats:  # SHIM
        return self.unexplained_std


@stored("surrogate")
@dataclass(frozen=True)
class Surrogate:
    """Values have a last axis for the outputs."""

    columns: Columns
    components: list[Component]
    mixture: Mixture
    output_names: list[Any] | None
    #: The least and the largest value in `fit`, of shape (2, n_outputs). Format 1 has none.
    extent: Floats | None
    #: Formats 1 and 2 have none.
    measured: SampledSettings | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.mixture.centres)

    @property
    def models(self) -> list[ComponentModel]:
        return [with_new_names(each.model) for each in self.components]

    @cached_property
    def _output_map(self) -> OutputMap:
        offsets, units = np.transpose([(each.offset, each.unit) for each in self.components])
        mixing, rest = self.mixture.mixing * units[:, None], self.mixture.rest
        unit = np.maximum(np.abs(mixing).max(axis=0), rest)
        divisors = np.where(unit > 0, unit, 1)
        offset = self.mixture.centres + offsets @ self.mixture.mixing
        return OutputMap(offset, unit, mixing / divisors, rest / divisors)

    @property
    def output_map(self) -> OutputMap:
        return self._output_map

    def to_outputs(self, values: Floats) -> Floats:
        """From the models' values along a last axis."""
        offset, unit, mixing, _ = self._output_map
        outputs = values * mixing[0] if len(mixing) == 1 else values @ mixing
        outputs *= unit
        outputs += offset
        return outputs

    def mean(self, points: Floats) -> Floats:
        return self.to_outputs(np.array([each.mean(points) for each in self.models]).T)

    def mean_and_std(self, points: Floats) -> tuple[Floats, Floats]:
        means, variances = np.transpose(
            [each.mean_and_variance(points) for each in self.models], (1, 2, 0)
        )
        _, unit, mixing, rest = self._output_map
        return self.to_outputs(means), unit * np.sqrt(variances @ mixing**2 + rest**2)

    def train_on(self, grid: list[Floats]) -> Cores:
        """Several outputs are one more mode, the last."""
        offset, unit, mixing, _ = self._output_map
        trains = [each.train_on(grid) for each in self.models]
        factors = unit * mixing
        if offset.any():
            trains.append(algebra.constant_train(list(map(len, grid))))
            factors = np.vstack([factors, offset])
        *first, last = side_by_side(trains)
        return (
            [*first, last @ factors] if self.n_outputs == 1 else [*first, last, factors[..., None]]
        )

    def position_of(self, output: Any) -> int:
        names = self.output_names or []
        if output is None and self.n_outputs == 1:
            return 0
        if any(output == name for name in names):
            return names.index(output)
        if is_integer(output) and 0 <= output < self.n_outputs:
            return int(output)
        known = f"one of {names[:20]} or " if names else ""
        raise ValueError(
            f"output must say which of the model's outputs is meant: {known}a position from 0 "
            f"to {self.n_outputs - 1}. Got {output!r}."
        )

    def output(self, position: int) -> OutputModel:
        """Less its offset and over its unit."""
        return OutputModel.of(
            self._output_map.mixing[:, position],
            self.models,
            self._output_map.unexplained_std[position],
        )

    def pooled_output(self) -> OutputModel:
        """One that is as uncertain as all standardised outputs together."""
        mixing = self._output_map.mixing
        sizes = np.linalg.norm(mixing / (np.linalg.norm(mixing, axis=0) + 1e-300), axis=1)
        return OutputModel.of(sizes, self.models)

    def domain(self, k: int) -> Domain:
        domains = [each.domain(k) for each in self.models]
        finest = max(domains, key=lambda each: len(each.breakpoints))
        spare = _NODES_FOR_BOTH_SCALES * any(each.scale != finest.scale for each in domains)
        return replace(finest, n_nodes=max(each.n_nodes for each in domains) + spare)

    @property
    def _rows(self) -> Floats:
        return self.measured.points if self.measured else np.zeros((1, len(self.columns)))

    @cached_property
    def _relations(self) -> Relations:
        return Relations.of(self.columns, self._rows)

    @property
    def relations(self) -> Relations:
        return self._relations

    def announce_relations(self) -> None:
        """Once for a model."""
        if len(self.relations) and "_is_announced" not in vars(self):
            vars(self)["_is_announced"] = True
            warn(
                f"All rows in fit obey {self.relations.text(self.columns)}, so the search keeps to "
                "that. To leave it, pass candidates to suggest, or fit on rows that do.",
                DataWarning,
            )

    @cached_property
    def _dependent_columns(self) -> list[int]:
        pairs = dependent_pairs(self._rows, self.columns.is_label)
        return sorted({*self.relations.columns.tolist(), *(k for pair in pairs for k in pair)})

    def warn_if_dependent(self) -> None:
        if self._dependent_columns:
            labels = ", ".join(map(self.columns.label, self._dependent_columns))
            warn(
                f"In the rows of fit, {labels} depend on each other. This answer takes them as "
                "independent, and so rests on combinations that may never occur. Use "
                "shapley_effects(joint=X), or predict(X).",
                DataWarning,
            )

    def grid_values(self, k: int) -> Floats:
        """A column's levels, or values across its range."""
        reader = self.columns.readers[k]
        if isinstance(reader, Categorical):
            return np.arange(len(reader.levels), dtype=float)
        return self.domain(k).grid_values(reader.is_whole)

    def numbers(self, k: int, values: list[Any]) -> Floats:
        """Those of some values that the user has named for a column."""
        reader, column = self.columns.readers[k], Column.read(values, self.columns.label(k))
        numbers = reader.encode(column).astype(float)
        if isinstance(reader, Categorical):
            for at in np.flatnonzero(numbers == len(reader.levels)):
                raise ValueError(
                    f"{values[at]!r} is not a level of {column.label}, which has "
                    f"{reader.scalars(self.grid_values(k)[:50])}."
                    f"{nearest_label(values[at], reader)}"
                )
        self.warn_if_beyond(k, numbers)
        return numbers

    @cached_property
    def _reach(self) -> Floats:
        """The finite numbers that need no warning, as (2, d). Labels and times have none."""
        largest = np.finfo(float).max
        is_plain = [isinstance(r, Quantity) and not r.is_time for r in self.columns.readers]
        reach = np.clip(list(map(self.models[0].reach, range(len(is_plain)))), -largest, largest)
        return np.where(is_plain, reach.T, np.nan)

    def takes_as_is(self, points: Floats) -> bool:
        return bool(((points >= self._reach[0]) & (points <= self._reach[1])).all())

    def warn_if_beyond(self, k: int, numbers: Floats) -> None:
        low, high = self.models[0].reach(k)
        if ((numbers < low) | (numbers > high)).any():
            bounds = self.domain(k).bounds
            ends = self.columns.readers[k].scalars(np.array([bounds.low, bounds.high]))
            first, last = (f"{end:.6g}" if isinstance(end, float) else end for end in ends)
            warn(
                f"X has values outside of ({first}, {last}) in {self.columns.label(k)}. They get "
                "the prediction at the edge. To cover them, fit on samples from a wider range.",
                UnseenValueWarning,
            )

    shown = grid_values  # SHIM
    units = output_map  # SHIM
    in_users_units = to_outputs  # SHIM
    all_outputs = pooled_output  # SHIM
