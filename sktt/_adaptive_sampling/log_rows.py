"""The rows of a log, each of which is one run: how one is written, and how it is read back.

A row has a cell for each input, one for the reason why the run failed (empty if it did not), and
one for each output. Lines are numbered from 1, as in an editor.
"""

from __future__ import annotations

import csv
import math
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from sktt._adaptive_sampling.csv_dialect import Dialect
from sktt._adaptive_sampling.input_space import InputSpace
from sktt._adaptive_sampling.log_cells import (
    MISSING_MARKERS,
    CellMatcher,
    format_cell,
    last_place,
    loose_form,
    n_digits,
    parse_name,
    parse_number,
    rounding_tolerance,
)
from sktt._input.column import is_number_type
from sktt._utils.typing import Floats

# A number that is cut off after this many digits has lost nothing that a fit could use.
_ENOUGH_DIGITS = 14
# Python and spreadsheets write an exponent with at least this many digits, as in 1e-05.
_MIN_EXPONENT_DIGITS = 2
# A last number of a size between 1 and 10 is taken to have lost a negative exponent if it is more
# than this many times as large as all others in its column. A false alarm costs one run, and a miss
# puts a wrong value into the fit.
_MAX_RATIO_TO_OTHERS = 2


class DamagedLine(ValueError):
    """A line of a log cannot be read. The message gives the cause, as a clause."""

    def __init__(self, line_number: int, cause: str) -> None:
        super().__init__(cause)
        self.line_number = line_number


@dataclass(frozen=True)
class Run:
    """One evaluation of the user's function."""

    #: Of shape (n_inputs,). An input with levels has the position of its level.
    point: Floats
    #: Of shape (n_outputs,), with NaN for those that the run did not give.
    values: Floats
    #: Why the run failed, or "" if it did not.
    failure: str


@dataclass(frozen=True)
class LoggedRun(Run):
    """A run as it was read from a log, whose digits may have been rounded since it was written."""

    #: For each input, how far the point that was really run may lie from `point`.
    tolerances: Floats


@dataclass(frozen=True)
class LogLayout:
    """How a log is written, and which of its columns hold what.

    The user may have reordered the columns. Any that are not listed here have no name, as an index
    that pandas has saved has none.
    """

    dialect: Dialect
    n_columns: int
    #: The position of each input's column, in the order of the space.
    input_columns: list[int]
    failure_column: int
    #: The position of each output's column, in the order of `output_names`.
    output_columns: list[int]
    output_names: list[Any]

    @property
    def value_columns(self) -> list[int]:
        """The positions of the columns of all inputs and outputs."""
        return self.input_columns + self.output_columns


def format_row(run: Run, layout: LogLayout, space: InputSpace) -> list[str]:
    """Return the cells of a run, whose values must be in the order of ``layout.output_names``."""
    dialect = layout.dialect
    row = [""] * layout.n_columns
    coordinates = run.point.tolist()
    for column, variable, coordinate in zip(layout.input_columns, space.variables, coordinates):
        value = coordinate if variable.levels is None else variable.levels[int(coordinate)]
        cell = format_cell(value)
        row[column] = dialect.with_decimal_sign(cell) if is_number_type(type(value)) else cell
    for column, value in zip(layout.output_columns, run.values.tolist()):
        if not math.isnan(value):
            row[column] = dialect.with_decimal_sign(repr(value))
    if run.failure:
        row[layout.failure_column] = format_cell(run.failure)
    return row


def is_blank(row: list[str]) -> bool:
    """Return whether these cells hold nothing but spaces."""
    return not any(cell.strip() for cell in row)


class LogRowReader:
    """Reads the rows below the header of a log. Its methods raise `DamagedLine`.

    `lines` holds the finished lines, by their numbers. The header does not show the decimal sign,
    so that is inferred from them. The attribute `layout` is the given one with that sign.
    """

    def __init__(self, layout: LogLayout, space: InputSpace, lines: dict[int, str]) -> None:
        self.layout = layout
        self._space = space
        #: A matcher for each input that has levels, by the position of the input in the space.
        self._level_matchers = {
            k: CellMatcher(variable.levels, layout.dialect.encoding)
            for k, variable in enumerate(space.variables)
            if variable.levels is not None
        }
        #: The cells of each line that is not blank, by its number.
        self._rows: dict[int, list[str]] = {}
        for line_number, line in lines.items():
            row = self.split(line_number, line)
            if not is_blank(row):
                self._rows[line_number] = row

        decimal_sign = _infer_decimal_sign(self._cells_in(layout.value_columns))
        self.layout = replace(layout, dialect=replace(layout.dialect, decimal_sign=decimal_sign))

    def split(self, line_number: int, line: str) -> list[str]:
        """Return the cells of a line."""
        try:
            return self.layout.dialect.split(line)
        except csv.Error as error:
            raise DamagedLine(line_number, f"its quotes are broken ({error})") from None

    def read_runs(self) -> list[LoggedRun]:
        """Return the runs of all finished lines."""
        return [self.read_run(line_number, row) for line_number, row in self._rows.items()]

    def read_run(self, line_number: int, row: list[str]) -> LoggedRun:
        """Return the run that the cells of one line describe."""
        layout = self.layout
        failure = self._read_failure(row)
        n_needed = 1 + max(layout.failure_column, *layout.value_columns)
        if failure:  # Some programs leave out the empty cells that end the row of a failed run.
            row = row + [""] * (n_needed - len(row))
        if len(row) < n_needed or not is_blank(row[layout.n_columns :]):
            raise DamagedLine(
                line_number, f"it has {len(row)} cells, and the header {layout.n_columns}"
            )

        point = np.zeros(self._space.n_inputs)
        tolerances = np.zeros(self._space.n_inputs)
        for k, column in enumerate(layout.input_columns):
            if k in self._level_matchers:
                point[k] = self._read_level(k, row[column], line_number)
            else:
                point[k], tolerances[k] = self._read_numeric_input(k, row[column], line_number)
        values = [
            self._read_output(name, row[column], line_number)
            for name, column in zip(layout.output_names, layout.output_columns)
        ]
        return LoggedRun(point, np.array(values), failure, tolerances)

    def is_complete(self, row: list[str]) -> bool:
        """Return whether a last row without a line end can be trusted to have its whole last cell.

        Either an editor has dropped only the line end, or a crash has cut the row short. In doubt
        the answer is False, since it is better to repeat a run than to use a wrong value.
        """
        layout = self.layout
        if len(row) != layout.n_columns:
            return False
        last_column = layout.n_columns - 1
        cell = row[last_column]
        if last_column not in layout.value_columns:
            return True  # No value depends on this cell.
        if last_column in layout.input_columns:
            k = layout.input_columns.index(last_column)
            if k in self._level_matchers:
                return self._level_matchers[k].count_starting_with(cell) <= 1
        number = self._parse_number(cell)
        if number is None:  # Only a failed run has a reason to end without a number.
            return bool(row[layout.failure_column].strip())
        return self._is_complete_number(cell, number, self._cells_in([last_column]))

    def _is_complete_number(self, cell: str, number: Decimal, cells_above: list[str]) -> bool:
        """Return whether the `number` in a last `cell` looks as long as those in its column do."""
        _, has_exponent, exponent = cell.lower().partition("e")
        if has_exponent:
            return len(exponent.lstrip("+-")) >= _MIN_EXPONENT_DIGITS
        parsed_above = [self._parse_number(above) for above in cells_above]
        others = [other for other in parsed_above if other is not None]
        if not others:
            return False

        # What is left of 3.2e-07 without its exponent lies between 1 and 10.
        if 1 <= abs(number) < 10:
            others_have_exponents = any("e" in above.lower() for above in cells_above)
            dwarfs_others = all(_MAX_RATIO_TO_OTHERS * abs(other) < abs(number) for other in others)
            if others_have_exponents or dwarfs_others:
                return False

        # A column is written to a number of significant digits, or to a number of decimal places.
        most_digits = max(n_digits(other) for other in others)
        has_all_digits = n_digits(number) >= min(_ENOUGH_DIGITS, most_digits)
        finest_place = min(last_place(other) for other in others)
        has_all_decimals = finest_place < 0 and last_place(number) == finest_place
        return has_all_digits or has_all_decimals

    def _cells_in(self, columns: list[int]) -> list[str]:
        """Return all cells that the finished lines have in these columns."""
        cells = []
        for row in self._rows.values():
            cells += [row[column] for column in columns if column < len(row)]
        return cells

    def _parse_number(self, cell: str) -> Decimal | None:
        return parse_number(cell, self.layout.dialect.decimal_sign)

    def _read_failure(self, row: list[str]) -> str:
        """Return why the run of this row failed, or "" if it did not."""
        if self.layout.failure_column >= len(row):
            return ""
        cell = row[self.layout.failure_column].strip()
        return "" if cell.casefold() in MISSING_MARKERS else str(parse_name(cell))

    def _read_level(self, k: int, cell: str, line_number: int) -> int:
        """Return the position of the cell's value among the levels of input k."""
        position = self._level_matchers[k].find(cell, self.layout.dialect.decimal_sign)
        if position is None:
            name = self._space.column_names[k]
            raise DamagedLine(line_number, f"{cell!r} is not one of the levels of {name!r}")
        return position

    def _read_numeric_input(self, k: int, cell: str, line_number: int) -> tuple[float, float]:
        """Return the value of input k, which has a distribution, and how far it may be rounded."""
        name = self._space.column_names[k]
        variable = self._space.variables[k]
        number = self._parse_number(cell)
        if number is None or not math.isfinite(float(number)):
            raise DamagedLine(line_number, f"{cell!r} in the column {name!r} is not a number")
        value = float(number)
        tolerance = rounding_tolerance(number)

        # Rounding may have moved the value just outside of its range.
        low, high = variable.support
        if not low - tolerance <= value <= high + tolerance:
            raise DamagedLine(line_number, f"{cell!r} lies outside of the range of {name!r}")
        value = min(max(value, low), high)
        if variable.is_whole:  # A tolerance of one digit would confuse 3 with 2 and 4.
            return value, 0.0
        return value, tolerance

    def _read_output(self, name: Any, cell: str, line_number: int) -> float:
        """Return the value of an output, which is NaN if the cell marks a missing one."""
        number = self._parse_number(cell)
        if number is not None:
            return float(number)
        if loose_form(cell) in MISSING_MARKERS:
            return np.nan
        raise DamagedLine(line_number, f"{cell!r} in the column {name!r} is not a number")


def _infer_decimal_sign(cells: list[str]) -> str:
    """Return the sign with which more of the cells are numbers, which is "." or ",".

    A cell such as "1,234" is a number with either. So a tie goes to the comma, unless some number
    has a point and no comma.
    """
    if not any(re.search(r"\d,\d", cell) for cell in cells):
        return "."
    numbers_by_point = [cell for cell in cells if parse_number(cell, ".") is not None]
    numbers_by_comma = [cell for cell in cells if parse_number(cell, ",") is not None]
    if len(numbers_by_comma) != len(numbers_by_point):
        return "," if len(numbers_by_comma) > len(numbers_by_point) else "."
    has_decimal_point = any("." in cell and "," not in cell for cell in numbers_by_point)
    return "." if has_decimal_point else ","
