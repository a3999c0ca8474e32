"""The steps of `suggest`: set up the choice, and gather the candidate settings to choose among.

The candidates are either the rows of a table that the user gives, or points from the whole space.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.column import Column
from sktt._input.levels import Categorical, match_levels
from sktt._input.quantity import Quantity
from sktt._input.table import Table
from sktt._optimisation.chooser import BatchChooser
from sktt._optimisation.failures import FailureClassifier
from sktt._optimisation.scores import ScoreModel
from sktt._optimisation.settings import (
    EncodedSettings,
    SettingSet,
    TriedSettings,
    first_of_each_row,
)
from sktt._optimisation.space import SearchSpace, satisfies
from sktt._surrogate import Surrogate
from sktt._surrogate.output import OutputModel
from sktt._utils.typing import Floats

# At least so many candidates are drawn from a space that is too large to list. Each costs a
# prediction with its variance.
_MIN_SAMPLED_POINTS = 2000
# At least so many are drawn for each point of the batch, so that there is a choice.
_SAMPLED_PER_CHOICE = 4
# The number of rounds that add neighbours of the most promising candidates. A few are enough, since
# the promise is itself a rough guide, and many would crowd the pool onto one peak.
_N_CLIMBING_ROUNDS = 4
# So many random points stand in for the samples of a model whose stored format did not keep them.
_N_STAND_IN_SAMPLES = 30


def make_chooser(
    surrogate: Surrogate,
    output: Any,
    sign: int,
    space: SearchSpace,
    tried: TriedSettings,
    rng: np.random.Generator,
) -> BatchChooser:
    """Return the chooser for the user's `output`, and a `sign` of 0 to learn or ±1 to improve."""
    model: OutputModel | ScoreModel
    if callable(output):
        model, best_so_far = _score_model_and_best(surrogate, output, sign, space)
    else:
        model, best_so_far = _output_model_and_best(surrogate, output, sign)
    failure_classifier = _fit_failure_classifier(surrogate, tried)
    return BatchChooser(
        model, sign, best_so_far, rng, surrogate.sampled_settings, failure_classifier
    )


def _output_model_and_best(
    surrogate: Surrogate, output: Any, sign: int
) -> tuple[OutputModel, float]:
    """Return a model of a named output, and `sign` times its best sample in that model's units.

    To learn, None means all outputs together, and the best value is not needed.
    """
    if sign == 0 and output is None:
        return surrogate.pooled_output(), 0.0
    position = surrogate.output_position(output)
    model = surrogate.output_model(position)
    if sign == 0:
        return model, 0.0

    if surrogate.output_extremes is None:
        raise ValueError("This model was fitted by an earlier sktt. Fit it again.")
    lowest, highest = surrogate.output_extremes[:, position]
    best = highest if sign > 0 else lowest
    offset = surrogate.output_map.offset[position]
    unit = surrogate.output_map.unit[position]
    if unit == 0:  # The output is constant.
        unit = 1.0
    return model, sign * (best - offset) / unit


def _score_model_and_best(
    surrogate: Surrogate, function: Any, sign: int, space: SearchSpace
) -> tuple[ScoreModel, float]:
    """Return a model of the user's scores, and `sign` times the best score among the samples.

    The samples' responses are not stored, so the predictions at their points are scored instead.
    The scores are scaled to a range of 1 there, as the values of a model of one output are.
    """
    # To learn, no direction is better, and low scores count as the worst.
    model = ScoreModel(surrogate, function, sign=sign if sign != 0 else 1.0)
    if surrogate.sampled_settings is None:
        points = space.sample(_N_STAND_IN_SAMPLES, np.random.default_rng(0))
    else:
        points = surrogate.sampled_settings.points
    scores = model.finite_scores(points)
    score_range = float(np.ptp(scores))
    unit = score_range if score_range > 0 else 1.0
    return replace(model, unit=unit), float(np.max(sign * scores)) / unit


def _fit_failure_classifier(surrogate: Surrogate, tried: TriedSettings) -> FailureClassifier | None:
    """Return a model of where runs fail, or None unless some have failed and some have worked."""
    if surrogate.sampled_settings is None:
        # A model of an earlier format has only `exclude` to show where runs work.
        worked = tried.pending_points
    else:
        worked = surrogate.sampled_settings.points
    if len(worked) == 0 or len(tried.failed_points) == 0:
        return None
    return FailureClassifier(worked, tried.failed_points, surrogate.columns.is_label)


def suggest_from_space(
    chooser: BatchChooser, space: SearchSpace, tried: TriedSettings, count: int
) -> list[dict[Any, Any]]:
    """Return `count` untried settings from the whole `space`, which is changed on the way."""
    columns = space.columns
    # With the unused labels numbered, the points of the space are keys in the sense of `tried`.
    space.add_unused_labels()
    space.excluded = SettingSet(tried.keys)

    # 1. Draw candidates. If the batch could be filled only by repeating samples, also go between
    # the values that those had. A space with too few candidates is an error, and is not widened.
    n_to_sample = max(_MIN_SAMPLED_POINTS, _SAMPLED_PER_CHOICE * count)
    candidates = space.sample(n_to_sample, chooser.rng)
    n_worth_a_run = np.count_nonzero(chooser.are_worth_a_run(candidates))
    if n_worth_a_run < count <= len(candidates):
        space.add_midpoints()
        candidates = space.sample(n_to_sample, chooser.rng)
    if len(candidates) < count:
        raise space.too_few_error(len(candidates), count)

    # 2. The points that improve most lie in small regions, which random ones miss.
    if not chooser.is_learning:
        candidates = _add_promising_neighbours(chooser, space, candidates)

    # 3. Choose among them.
    chosen = chooser.choose(columns.merge_unseen_labels(candidates), tried.pending_points, count)
    return columns.decode_settings(candidates[chosen])


def _add_promising_neighbours(
    chooser: BatchChooser, space: SearchSpace, candidates: Floats
) -> Floats:
    """Return the `candidates` (n, d) together with points near the most promising safe ones."""
    columns = space.columns
    min_chance = chooser.min_safe_chance(chooser.chances(columns.merge_unseen_labels(candidates)))

    def promise_if_safe(keys: Floats) -> Floats:
        points = columns.merge_unseen_labels(keys)
        is_safe = chooser.chances(points) >= min_chance
        return np.where(is_safe, chooser.promise(points), -np.inf)

    return space.climb(promise_if_safe, candidates, _N_CLIMBING_ROUNDS, chooser.rng)


def suggest_from_candidates(
    chooser: BatchChooser,
    space: SearchSpace,
    table: Table,
    candidates: EncodedSettings,
    tried: TriedSettings,
    count: int,
) -> list[dict[Any, Any]]:
    """Return `count` distinct untried rows of the user's `table`, whose encoding is `candidates`.

    Of the `space`, only the user's `where` and `fixed` apply, and not its ranges or relations.
    """
    columns = space.columns
    cells_by_column = [
        _candidate_cells(reader, table.columns[k], candidates.points[:, k])
        for k, reader in enumerate(columns.readers)
    ]

    # 1. Find the distinct rows that may be proposed.
    is_allowed = ~SettingSet(tried.keys).contains(candidates.keys)
    is_allowed &= satisfies(space.where, dict(zip(columns.keys, cells_by_column)), len(table))
    for k in space.fixed_columns:
        # The grid of a fixed column has one value, whose number is 0.
        is_allowed &= match_levels(space.grid[k], candidates.keys[:, k]) == 0
    rows = np.flatnonzero(is_allowed)
    rows = rows[first_of_each_row(candidates.keys[rows])]

    # 2. Choose among them.
    chosen = rows[chooser.choose(candidates.points[rows], tried.pending_points, count)]

    # 3. Give them back in the user's types.
    values_by_column = []
    for k, reader in enumerate(columns.readers):
        if isinstance(reader, Categorical):
            values_by_column.append(_as_scalars(cells_by_column[k][chosen]))
        else:
            values_by_column.append(reader.decode_scalars(candidates.points[chosen, k]))
    return columns.as_settings(values_by_column)


def _candidate_cells(
    reader: Categorical | Quantity, column: Column, numbers: Floats
) -> NDArray[Any]:
    """Return one column of the candidates in the user's types, given also its encoded `numbers`.

    Labels are taken from the table itself, since an unseen one cannot be decoded from its number.
    """
    if not isinstance(reader, Categorical):
        return reader.decode(numbers)
    if reader.quantity is not None and column.zone:
        # The labels are dates, whose time zone `column.values` does not hold.
        return reader.quantity.original_times(column)
    return column.values


def _as_scalars(cells: NDArray[Any]) -> list[Any]:
    """Return an array as a list of Python's scalars, or of NumPy's for dates and durations."""
    if cells.dtype.kind in "mM":  # `tolist` would turn those in nanoseconds into integers.
        return list(cells)
    return cells.tolist()
