"""Reading a log, however it has been saved since."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sktt._adaptive_sampling import cells
from sktt._adaptive_sampling.dialect import SEPARATORS, Dialect, Text, readings
from sktt._adaptive_sampling.inputs import Inputs
from sktt._utils.typing import Floats

# A number that is cut after so many digits has lost nothing that a fit could use.
_ENOUGH_DIGITS = 14
_UNNAMED = re.compile(r"(unnamed: \d+)?")


class Unreadable(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Run(NamedTuple):
    point: Floats
    values: Floats
    failure: str
    #: How far the point that was run may lie from `point`, whose digits may have been rounded.
    tolerances: Floats


@dataclass(frozen=True)
class LogLayout:
    """Which of the columns hold what. Any others have no name, as a saved index has none."""

    dialect: Dialect
    n_columns: int
    inputs: list[int]
    failure: int
    outputs: list[int]
    output_names: list[Any]


class Contents(NamedTuple):
    #: None if there is no whole header.
    layout: LogLayout | None
    runs: list[Run]
    #: The bytes of a last line that was cut short; or whether a whole one lacks its end.
    torn: bytes = b""
    is_open: bool = False


def header_of(inputs: Inputs) -> list[str]:
    """Up to the outputs."""
    return [*map(cells.as_cell, inputs.labels), f"failure (space {inputs.fingerprint()})"]


def _layout(header: list[str], inputs: Inputs, dialect: Dialect, line: int) -> LogLayout:
    failure = list(map(cells.loosely, header)).index(header_of(inputs)[-1])
    names, places = cells.Levels(inputs.labels, dialect.encoding), dict[int | None, list[int]]()
    for at, cell in enumerate(header):
        if at != failure and not _UNNAMED.fullmatch(cell.strip().casefold()):
            places.setdefault(names.find(cell, "," if "," in cell else "."), []).append(at)
    columns = []
    for k, name in enumerate(inputs.labels):
        found = places.get(k, [])
        # An output may have the name of an input, and then only their sides tell them apart.
        found = [at for at in found if at < failure] if len(found) > 1 else found
        if len(found) != 1:
            raise Unreadable(line, f"the header does not have exactly one column {name!r}")
        columns += found
    others = sorted(set(sum(places.values(), [])) - set(columns))
    outputs = {at: cells.as_name(header[at].strip()) for at in others}
    if not outputs:
        raise Unreadable(line, "the header has no column for an output")
    if set(outputs.values()) == {f"y{k}" for k in range(len(outputs))}:
        others.sort(key=lambda at: int(outputs[at][1:]))
    return LogLayout(dialect, len(header), columns, failure, others, [outputs[at] for at in others])


def _find_header(text: Text, inputs: Inputs) -> tuple[int, LogLayout] | None:
    """Titles may stand above it."""
    mark = header_of(inputs)[-1]
    for number, line in enumerate(text.lines, 1):
        for quote, separator in product("\"'", SEPARATORS) if mark in line.casefold() else ():
            dialect = Dialect(text.encoding, text.line_end, separator, quote)
            with suppress(csv.Error):
                header = dialect.cells(line)
                if any(cell.strip().casefold() == mark for cell in header):
                    return number, _layout(header, inputs, dialect, number)
    return None


class _Rows:
    def __init__(self, layout: LogLayout, inputs: Inputs, lines: dict[int, str]) -> None:
        self.inputs, self.layout, self.rows = inputs, layout, {}
        self.levels = [
            each.levels and cells.Levels(each.levels, layout.dialect.encoding)
            for each in inputs.columns
        ]
        for number, line in lines.items():
            if any(map(str.strip, row := self.split(number, line))):
                self.rows[number] = row
        self.layout = replace(layout, dialect=replace(layout.dialect, decimal_sign=self._sign()))

    def split(self, number: int, line: str) -> list[str]:
        try:
            return self.layout.dialect.cells(line)
        except csv.Error as error:
            raise Unreadable(number, f"its quotes are broken ({error})") from None

    def _sign(self) -> str:
        """A point, unless more cells make sense with a decimal comma."""
        columns = [*self.layout.inputs, *self.layout.outputs]
        found = [row[at] for row in self.rows.values() for at in columns if at < len(row)]
        if not any("," in cell for cell in found):
            return "."
        counts = {sign: sum(cells.as_decimal(c, sign) is not None for c in found) for sign in ",."}
        points = [cell for cell in found if "." in cell and "," not in cell]
        has_points = any(cells.as_decimal(cell, ".") is not None for cell in points)
        is_comma = counts[","] > counts["."] or (not has_points and counts[","] == counts["."])
        return "," if is_comma and any(re.search(r"\d,\d", cell) for cell in found) else "."

    def number(self, cell: str) -> Decimal | None:
        return cells.as_decimal(cell, self.layout.dialect.decimal_sign)

    def _input(self, k: int, cell: str, line: int) -> tuple[float, float]:
        name, levels = self.inputs.labels[k], self.levels[k]
        if levels:
            if (level := levels.find(cell, self.layout.dialect.decimal_sign)) is None:
                raise Unreadable(line, f"{cell!r} is not one of the levels of {name!r}")
            return level, 0.0
        if (number := self.number(cell)) is None or not np.isfinite(float(number)):
            raise Unreadable(line, f"{cell!r} in the column {name!r} is not a number")
        tolerance, (low, high) = cells.tolerance(number), self.inputs.columns[k].support
        if not low - tolerance <= float(number) <= high + tolerance:
            raise Unreadable(line, f"{cell!r} lies outside of the range of {name!r}")
        is_exact = self.inputs.columns[k].is_whole
        return min(max(float(number), low), high), 0.0 if is_exact else tolerance

    def _output(self, name: Any, cell: str, line: int) -> float:
        if (number := self.number(cell)) is None and cells.loosely(cell) not in cells.MISSING:
            raise Unreadable(line, f"{cell!r} in the column {name!r} is not a number")
        return np.nan if number is None else float(number)

    def run(self, line: int, row: list[str]) -> Run:
        layout = self.layout
        needed = 1 + max(*layout.inputs, layout.failure, *layout.outputs)
        failure = row[layout.failure].strip() if layout.failure < len(row) else ""
        failure = "" if failure.casefold() in cells.MISSING else str(cells.as_name(failure))
        # Some programs leave out the empty cells that end the row of a failure.
        row = row + [""] * (needed - len(row)) * bool(failure)
        if len(row) < needed or any(map(str.strip, row[layout.n_columns :])):
            raise Unreadable(line, f"it has {len(row)} cells, and the header {layout.n_columns}")
        point, tolerances = zip(
            *(self._input(k, row[at], line) for k, at in enumerate(layout.inputs))
        )
        names = zip(layout.output_names, layout.outputs)
        values = np.array([self._output(name, row[at], line) for name, at in names])
        return Run(np.array(point, float), values, failure, np.array(tolerances))

    def is_whole(self, row: list[str]) -> bool:
        """Whether a row without its line end cannot have lost the end of its last cell."""
        at = self.layout.n_columns - 1
        if len(row) != at + 1:
            return False
        if at in self.layout.inputs and (levels := self.levels[self.layout.inputs.index(at)]):
            known = map(cells.loosely, levels.exact)
            return sum(cell.startswith(cells.loosely(row[at])) for cell in known) <= 1
        if at not in (*self.layout.inputs, *self.layout.outputs):
            return True
        if (number := self.number(row[at])) is None:
            return bool(row[self.layout.failure].strip())
        above = [each[at] for each in self.rows.values() if at < len(each)]
        others = [each for each in map(self.number, above) if each is not None]
        if "e" in row[at].lower():
            return len(row[at].lower().split("e")[1].lstrip("+-")) > 1
        if 1 <= abs(number) < 10 and (
            any("e" in cell.lower() for cell in above)
            or all(2 * abs(v) < abs(number) for v in others)
        ):  # it may have lost its exponent
            return False
        return bool(others) and (
            cells.n_digits(number) >= min(_ENOUGH_DIGITS, max(map(cells.n_digits, others)))
            or 0
            > int(number.as_tuple().exponent)
            == min(int(v.as_tuple().exponent) for v in others)
        )


def _read(text: Text, inputs: Inputs) -> Contents | None:
    if (found := _find_header(text, inputs)) is None:
        return None
    first, layout = found
    header = text.lines[first - 1]
    lines = {n: line for n, line in enumerate(text.lines, 1) if n > first and line != header}
    rows = _Rows(layout, inputs, lines)
    runs, last = [rows.run(*each) for each in rows.rows.items()], len(text.lines) + 1
    with suppress(Unreadable):
        if text.tail.encode(text.encoding) == text.tail_bytes:
            row = rows.split(last, text.tail)
            if text.tail and not any(map(str.strip, row)) and len(row) >= layout.n_columns:
                return Contents(rows.layout, runs, is_open=True)
            if rows.is_whole(row):
                return Contents(rows.layout, [*runs, rows.run(last, row)], is_open=True)
    return Contents(rows.layout, runs, text.tail_bytes)


def read_log(data: bytes, inputs: Inputs) -> Contents:
    """Raises `Unreadable`, with the line 0 if it is no log of these inputs."""
    errors = []
    for text in readings(data):
        try:
            if contents := _read(text, inputs):
                return contents
        except Unreadable as error:
            errors.append(error)
    if errors:
        raise max(errors, key=lambda error: error.line)
    start = Dialect().lines([header_of(inputs)])[:-1]
    if data[: len(start)] == start[: len(data)] and not re.search(b"[\r\n]", data):
        return Contents(None, [], data)
    raise Unreadable(0, "")
