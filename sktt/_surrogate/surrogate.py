"""The fitted state of a regressor: its columns, its models, and how they make up the outputs.

`mixture.py` has the formula that leads from the models to the outputs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sktt._input.column import Column
from sktt._input.label_warnings import nearest_label_hint
from sktt._input.levels import Categorical
from sktt._input.parameters import is_integer
from sktt._input.quantity import Quantity
from sktt._surrogate.columns import Columns
from sktt._surrogate.dependence import dependent_pairs
from sktt._surrogate.domain import Domain
from sktt._surrogate.mixture import Component, Mixture, OutputMap
from sktt._surrogate.model import ComponentModel
from sktt._surrogate.output import OutputModel, side_by_side
from sktt._surrogate.relations import LinearRelations
from sktt._surrogate.sampled_settings import SampledSettings
from sktt._tensor_train.algebra import constant_train
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats
from sktt._utils.warnings import DataWarning, UnseenValueWarning, warn

# The Gauss nodes that are added if one model is a polynomial in a column's values and another in
# their logarithm. No rule is exact for both, so the common one needs more nodes than either.
_EXTRA_NODES_FOR_MIXED_SCALES = 16
# An error message lists at most so many names of outputs, to stay readable.
_MAX_LISTED_OUTPUTS = 20
# An error message lists at most so many levels of a column, for the same reason.
_MAX_LISTED_LEVELS = 50
# This is added to a divisor that may be 0.
_TINY = 1e-300


@stored("surrogate", keys={"output_extremes": "extent", "sampled_settings": "measured"})
@dataclass(frozen=True)
class Surrogate:
    """A fitted stand-in for the user's function, with all its outputs and in the user's units.

    Its methods take points of shape (n, d), and their results have a last axis for the outputs,
    even if there is only one. Every cached property has a leading underscore, which keeps it out of
    files and pickles.
    """

    #: The names and types of the d columns.
    columns: Columns
    #: The fitted functions, of which each output is a linear combination.
    components: list[Component]
    #: The coefficients of these combinations.
    mixture: Mixture
    #: The names of the outputs, or None if the response had none.
    output_names: list[Any] | None
    #: The lowest and the highest value of each output among the samples, of shape (2, n_outputs).
    #: It is None in a model that was stored in format 1 (see `sktt._persistence`).
    output_extremes: Floats | None
    #: The settings of the samples. It is None in a model that was stored in format 1 or 2.
    sampled_settings: SampledSettings | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.mixture.centres)

    @property
    def models(self) -> list[ComponentModel]:
        """The model of each component."""
        return [component.model for component in self.components]

    @property
    def output_map(self) -> OutputMap:
        """The linear map from the values of the models to the outputs."""
        return self._output_map

    @cached_property
    def _output_map(self) -> OutputMap:
        return OutputMap.from_components(self.components, self.mixture)

    # Predictions

    def to_outputs(self, model_values: Floats) -> Floats:
        """Map values of the models (..., n_components) to outputs (..., n_outputs)."""
        offset, unit, mixing, _ = self._output_map
        # Broadcasting is faster than a matrix product of inner size 1.
        outputs = model_values * mixing[0] if len(mixing) == 1 else model_values @ mixing
        outputs *= unit
        outputs += offset
        return outputs

    def mean(self, points: Floats) -> Floats:
        """Return the prediction, of shape (n, n_outputs)."""
        means_by_model = np.array([model.mean(points) for model in self.models])
        return self.to_outputs(means_by_model.T)

    def model_means_and_variances(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the models' predictions and variances of a measurement, each (n, n_components)."""
        moments = np.array([model.mean_and_variance(points) for model in self.models])
        return moments[:, 0].T, moments[:, 1].T

    def mean_and_std(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the prediction and the standard deviation of a measurement, each (n, n_outputs).

        The errors of the components are taken as independent.
        """
        means, variances = self.model_means_and_variances(points)
        _, unit, mixing, unexplained_std = self._output_map
        return self.to_outputs(means), unit * np.sqrt(variances @ mixing**2 + unexplained_std**2)

    def train_on(self, grid: list[Floats]) -> Cores:
        """Return the prediction as a tensor train on the `grid`, which lists each column's numbers.

        Several outputs are one more mode, the last.
        """
        offset, unit, mixing, _ = self._output_map
        trains = [model.train_on(grid) for model in self.models]
        factors = unit * mixing
        if offset.any():
            # The offsets are the factors of one more train, whose entries are all 1.
            trains.append(constant_train([len(values) for values in grid]))
            factors = np.vstack([factors, offset])

        cores = side_by_side(trains)
        if self.n_outputs == 1:
            cores[-1] = cores[-1] @ factors
        else:
            cores.append(factors[..., None])
        return cores

    # Single outputs

    def output_position(self, output: Any) -> int:
        """Return the position of the output that the user has given by its name or position.

        A name takes precedence over a position. None is accepted if there is only one output.
        """
        if output is None and self.n_outputs == 1:
            return 0
        names = self.output_names or []
        if any(output == name for name in names):
            return names.index(output)
        if is_integer(output) and 0 <= output < self.n_outputs:
            return int(output)
        listed_names = f"one of {names[:_MAX_LISTED_OUTPUTS]} or " if names else ""
        raise ValueError(
            f"output must say which of the model's outputs is meant: {listed_names}a position from "
            f"0 to {self.n_outputs - 1}. Got {output!r}."
        )

    def output_model(self, position: int) -> OutputModel:
        """Return a model of one output, less its offset and over its unit in `output_map`."""
        _, _, mixing, unexplained_std = self._output_map
        return OutputModel.from_factors(mixing[:, position], self.models, unexplained_std[position])

    def pooled_output(self) -> OutputModel:
        """Return one model whose variance is the sum of those of all outputs.

        Each output is first scaled so that its factors have a norm of 1, so that all count alike
        whatever their units. Samples that teach much about this model teach much about them all.
        Its mean is no output's, but varies with every column that some component depends on.
        """
        mixing = self._output_map.mixing
        standardised_mixing = mixing / (np.linalg.norm(mixing, axis=0) + _TINY)
        factors = np.linalg.norm(standardised_mixing, axis=1)
        return OutputModel.from_factors(factors, self.models)

    # The values of the columns

    def domain(self, k: int) -> Domain:
        """Return a domain of the numeric column k that is fine enough for all models."""
        domains = [model.domain(k) for model in self.models]
        # All models have the same bounds and levels, and the knots of splines are nested. So the
        # domain with the most breakpoints has those of all others.
        finest = max(domains, key=lambda domain: len(domain.breakpoints))
        n_nodes = max(domain.n_nodes for domain in domains)
        if any(domain.scale != finest.scale for domain in domains):
            n_nodes += _EXTRA_NODES_FOR_MIXED_SCALES
        return replace(finest, n_nodes=n_nodes)

    def grid_values(self, k: int) -> Floats:
        """Return the sorted numbers of all levels of column k, or of values across its range."""
        reader = self.columns.readers[k]
        if isinstance(reader, Categorical):
            return np.arange(len(reader.levels), dtype=float)
        return self.domain(k).grid_values(is_whole=reader.is_whole)

    def encode_values(self, k: int, values: list[Any]) -> Floats:
        """Return the numbers of values that the user has named for column k, as in `fixed`.

        A label that `fit` has not seen is an error, and a number far outside gets a warning.
        """
        reader = self.columns.readers[k]
        column = Column.read(values, self.columns.label(k))
        numbers = reader.encode(column).astype(float)
        if isinstance(reader, Categorical):
            unseen_positions = np.flatnonzero(numbers == len(reader.levels))
            if len(unseen_positions) > 0:
                label = values[unseen_positions[0]]
                levels = reader.decode_scalars(self.grid_values(k)[:_MAX_LISTED_LEVELS])
                raise ValueError(
                    f"{label!r} is not a level of {column.label}, which has {levels}."
                    f"{nearest_label_hint(label, reader)}"
                )
        self.warn_if_beyond_reach(k, numbers)
        return numbers

    def warn_if_beyond_reach(self, k: int, numbers: Floats) -> None:
        """Warn if some numbers of column k lie where the models repeat their value at the edge."""
        # All models were fitted at the same points, and so have the same reach.
        low, high = self.models[0].reach(k)
        if not ((numbers < low) | (numbers > high)).any():
            return
        bounds = self.domain(k).bounds
        ends = self.columns.readers[k].decode_scalars(np.array([bounds.low, bounds.high]))
        first, last = [f"{end:.6g}" if isinstance(end, float) else end for end in ends]
        warn(
            f"X has values outside of ({first}, {last}) in {self.columns.label(k)}. They get "
            "the prediction at the edge. To cover them, fit on samples from a wider range.",
            UnseenValueWarning,
        )

    def accepts_as_points(self, matrix: Floats) -> bool:
        """Return whether a matrix of numbers (n, d) needs no conversion, error or warning.

        That is so if no column holds labels or times, and all numbers are finite and within reach.
        """
        lows, highs = self._accepted_ranges
        return bool(((matrix >= lows) & (matrix <= highs)).all())

    @cached_property
    def _accepted_ranges(self) -> tuple[Floats, Floats]:
        """The lowest and the highest number of each column for `accepts_as_points`, each (d,).

        They are finite, which keeps out infinities. For labels and times they are NaN, so that
        every comparison fails.
        """
        largest = np.finfo(float).max
        reaches = [self.models[0].reach(k) for k in range(len(self.columns))]
        finite_reaches = np.clip(reaches, -largest, largest)
        is_number = [
            isinstance(reader, Quantity) and not reader.is_time for reader in self.columns.readers
        ]
        lows, highs = np.where(is_number, finite_reaches.T, np.nan)
        return lows, highs

    # Columns that depend on each other in the samples

    @property
    def _sampled_points(self) -> Floats:
        """The points of the samples or, if they were not stored, one that shows no dependence."""
        if self.sampled_settings is None:
            return np.zeros((1, len(self.columns)))
        return self.sampled_settings.points

    @property
    def relations(self) -> LinearRelations:
        """The linear relations between columns that the samples obey, such as a fixed sum.

        Of very many samples, only those that `SampledSettings` has kept are examined.
        """
        return self._relations

    @cached_property
    def _relations(self) -> LinearRelations:
        return LinearRelations.from_points(self._sampled_points, self.columns.is_label)

    def warn_once_of_relations(self) -> None:
        """Tell the user that searches keep to the relations, the first time that one does."""
        if len(self.relations) == 0 or "_has_warned_of_relations" in vars(self):
            return
        # The class is frozen, so the flag is set in the way that `cached_property` sets its value.
        vars(self)["_has_warned_of_relations"] = True
        warn(
            f"All rows in fit obey {self.relations.describe(self.columns)}, so the search keeps to "
            "that. To leave it, pass candidates to suggest, or fit on rows that do.",
            DataWarning,
        )

    @cached_property
    def _dependent_columns(self) -> list[int]:
        """The sorted positions of the columns in a linear relation or a clearly dependent pair."""
        positions = set(self.relations.involved_columns.tolist())
        for pair in dependent_pairs(self._sampled_points, self.columns.is_label):
            positions.update(pair)
        return sorted(positions)

    def warn_if_dependent(self) -> None:
        """Warn that an answer takes the columns as independent, if the samples show otherwise."""
        if not self._dependent_columns:
            return
        labels = ", ".join(self.columns.label(k) for k in self._dependent_columns)
        warn(
            f"In the rows of fit, {labels} depend on each other. This answer takes them as "
            "independent, and so rests on combinations that may never occur. Use "
            "shapley_effects(joint=X), or predict(X).",
            DataWarning,
        )
