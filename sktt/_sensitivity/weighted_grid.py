"""Turn the user's `weights` into some values of each column, and the probabilities of these."""

from __future__ import annotations

from typing import Any, NamedTuple

from sktt._input.distributions import Distribution
from sktt._input.names import key_by_position
from sktt._input.quantity import Quantity
from sktt._sensitivity.discretisation import discretise
from sktt._surrogate import Surrogate
from sktt._tensor_train.checks import as_probabilities
from sktt._utils.typing import Floats


class WeightedGrid(NamedTuple):
    """A discrete distribution of d independent columns."""

    #: For each column, the values that it takes, as floats. A label is the number of its level.
    values: list[Floats]
    #: For each column, the probabilities of these values, which sum to 1.
    probabilities: list[Floats]


def make_weighted_grid(surrogate: Surrogate, weights: Any, kept_columns: list[int]) -> WeightedGrid:
    """Return a grid over which the surrogate has the same averages as under the user's `weights`.

    `weights` is None, or a dict by column name or position. `kept_columns` are the positions of the
    columns of a marginal. They are not averaged over, and get the values at which to report it.
    """
    columns = surrogate.columns
    weight_by_position = key_by_position(weights, columns.names, len(columns), "weights")
    grid = WeightedGrid(values=[], probabilities=[])
    for k in range(len(columns)):
        weight = weight_by_position.get(k)
        values, masses = _values_and_masses(surrogate, k, weight, is_kept=k in kept_columns)
        grid.values.append(values)
        grid.probabilities.append(as_probabilities(masses, len(values), columns.label(k)))
    return grid


def _values_and_masses(
    surrogate: Surrogate, k: int, weight: Any, *, is_kept: bool
) -> tuple[Floats, Any]:
    """Return the values of column k under the user's `weight` for it, and their masses.

    The masses are proportional to the probabilities, and may still be invalid. None means that all
    values are equally likely.
    """
    reader = surrogate.columns.readers[k]
    label = surrogate.columns.label(k)
    if hasattr(weight, "items"):  # It is a dict or a Series, which lists the values itself.
        mass_of_value = dict(weight.items())
        masses = list(mass_of_value.values())
        # This raises for bad masses or an empty dict, before the values can cause any warning.
        as_probabilities(masses, max(len(masses), 1), label)
        return surrogate.encode_values(k, list(mass_of_value)), masses
    if is_kept:
        return surrogate.grid_values(k), None
    if isinstance(reader, Quantity):
        return discretise(weight, surrogate.domain(k), reader, label)

    level_numbers = surrogate.grid_values(k)
    if weight is None:
        return level_numbers, None
    mass_of_label = _as_function_of_label(weight)
    if not callable(mass_of_label):
        raise ValueError(
            f"The weights of {label} must be a dict from its values to their weights, or a "
            "function of the value."
        )
    return level_numbers, [mass_of_label(level) for level in reader.decode_scalars(level_numbers)]


def _as_function_of_label(weight: Any) -> Any:
    """Return the ``pmf`` or the ``pdf`` of a SciPy distribution, and anything else as it is.

    A distribution makes sense for labels that are numbers.
    """
    distribution = Distribution.from_scipy(weight)
    if distribution is None:
        return weight
    return weight.pmf if distribution.is_discrete else weight.pdf
