"""Read a log, in whatever form it has been saved since it was written.

The header is the key to the rest. Its cell ``failure (space 0123456789)`` holds a fingerprint of
the input space, and so ties the log to that space. Each encoding, quote and separator is tried
until a line has exactly this cell. That settles the dialect, and the rest of the line the columns.
"""

from __future__ import annotations

import csv
import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Any

from sktt._adaptive_sampling.csv_dialect import DecodedFile, Dialect, decodings
from sktt._adaptive_sampling.input_space import InputSpace
from sktt._adaptive_sampling.log_cells import (
    CellMatcher,
    format_cell,
    guess_decimal_sign,
    loose_form,
    parse_name,
)
from sktt._adaptive_sampling.log_rows import (
    DamagedLine,
    LoggedRun,
    LogLayout,
    LogRowReader,
    is_blank,
)

# These are tried in this order, the usual ones first.
_QUOTES = "\"'"
_SEPARATORS = ",;\t|: "
# The header of a column that is ignored: nothing, or what pandas makes of nothing, in lower case.
_UNNAMED = re.compile(r"(unnamed: \d+)?")


class ForeignLog(ValueError):
    """A file has no header for the input space, so it is the log of another space, or no log."""


@dataclass(frozen=True)
class LogContents:
    """What has been read from a log."""

    #: None if the file is empty, or has only the beginning of a header.
    layout: LogLayout | None
    runs: list[LoggedRun]
    #: The bytes of a *torn* last line, which may have been cut short, and is not among `runs`.
    torn_line: bytes = b""
    #: Whether the last line is complete but for its line end, which must come before any new row.
    lacks_line_end: bool = False


def header_before_outputs(space: InputSpace) -> list[str]:
    """Return the first cells of a new log's header: the inputs, and the column of failures."""
    return [format_cell(name) for name in space.column_names] + [_failure_heading(space)]


def read_log(data: bytes, space: InputSpace) -> LogContents:
    """Read the bytes of a log of this space, or raise `DamagedLine` or `ForeignLog`.

    An empty file, or one with only an unfinished header, is a log without a layout or runs.
    """
    errors = []
    for text in decodings(data):
        try:
            contents = _read_text(text, space)
        except DamagedLine as error:  # A wrong encoding garbles labels, so others are still tried.
            errors.append(error)
            continue
        if contents is not None:
            return contents
    if errors:
        # The encoding that got furthest is the likeliest, and so names the line that is at fault.
        raise max(errors, key=lambda error: error.line_number)
    if _is_unfinished_header(data, space):
        return LogContents(layout=None, runs=[], torn_line=data)
    raise ForeignLog


def _failure_heading(space: InputSpace) -> str:
    """Return the header's cell for the column of failures, which is all in lower case."""
    return f"failure (space {space.fingerprint()})"


def _is_unfinished_header(data: bytes, space: InputSpace) -> bool:
    """Return whether the file is empty, or holds what a crash may leave of a new log's header."""
    if b"\r" in data or b"\n" in data:
        return False
    beginning = Dialect().encode([header_before_outputs(space)]).removesuffix(b"\n")
    return beginning.startswith(data) or data.startswith(beginning)


def _read_text(text: DecodedFile, space: InputSpace) -> LogContents | None:
    """Read a log in one encoding. Return None if no line has the header in that encoding."""
    header = _find_header(text, space)
    if header is None:
        return None
    header_number, layout = header
    header_line = text.lines[header_number - 1]
    # The header occurs again where two logs have been joined.
    lines = {
        line_number: line
        for line_number, line in enumerate(text.lines, start=1)
        if line_number > header_number and line != header_line
    }
    reader = LogRowReader(layout, space, lines)
    runs = reader.read_runs()
    if not text.tail_bytes:
        return LogContents(reader.layout, runs)

    last_runs = _read_unfinished_line(text, reader)
    if last_runs is None:
        return LogContents(reader.layout, runs, torn_line=text.tail_bytes)
    return LogContents(reader.layout, runs + last_runs, lacks_line_end=True)


def _read_unfinished_line(text: DecodedFile, reader: LogRowReader) -> list[LoggedRun] | None:
    """Read a last line that has no line end. Return None if it may have been cut short.

    Otherwise return a list of its run, or an empty list if it is a whole row of empty cells.
    """
    ends_within_character = text.tail.encode(text.encoding) != text.tail_bytes
    if ends_within_character:
        return None
    line_number = len(text.lines) + 1
    try:
        row = reader.split(line_number, text.tail)
        if is_blank(row) and len(row) >= reader.layout.n_columns:
            return []
        if reader.is_complete(row):
            return [reader.read_run(line_number, row)]
    except DamagedLine:
        return None
    return None


def _find_header(text: DecodedFile, space: InputSpace) -> tuple[int, LogLayout] | None:
    """Return the number of the header's line and the layout that it gives, or None.

    The header need not be the first line, since a title may stand above it.
    """
    heading = _failure_heading(space)
    for line_number, line in enumerate(text.lines, start=1):
        if heading not in line.casefold():
            continue
        for quote, separator in product(_QUOTES, _SEPARATORS):
            dialect = Dialect(text.encoding, text.line_end, separator, quote)
            try:
                header = dialect.split(line)
            except csv.Error:
                continue
            if any(cell.strip().casefold() == heading for cell in header):
                return line_number, _read_header(header, dialect, space, line_number)
    return None


def _read_header(
    header: list[str], dialect: Dialect, space: InputSpace, line_number: int
) -> LogLayout:
    """Find the columns of the failures and the inputs. All others that have a name are outputs."""
    failure_column = [loose_form(cell) for cell in header].index(_failure_heading(space))
    named_columns = [
        column
        for column, cell in enumerate(header)
        if column != failure_column and not _UNNAMED.fullmatch(cell.strip().casefold())
    ]

    name_matcher = CellMatcher(space.column_names, dialect.encoding)
    columns_of_input = defaultdict(list)
    for column in named_columns:
        k = name_matcher.find(header[column], guess_decimal_sign(header[column]))
        if k is not None:
            columns_of_input[k].append(column)
    input_columns = []
    for k, name in enumerate(space.column_names):
        columns = columns_of_input[k]
        if len(columns) > 1:
            # An output may have the name of an input. The input then stands left of the failures.
            columns = [column for column in columns if column < failure_column]
        if len(columns) != 1:
            raise DamagedLine(line_number, f"the header does not have exactly one column {name!r}")
        input_columns.append(columns[0])

    output_name_of_column = {
        column: parse_name(header[column].strip())
        for column in named_columns
        if column not in input_columns
    }
    if not output_name_of_column:
        raise DamagedLine(line_number, "the header has no column for an output")
    output_columns = _in_order_of_outputs(output_name_of_column)
    return LogLayout(
        dialect=dialect,
        n_columns=len(header),
        input_columns=input_columns,
        failure_column=failure_column,
        output_columns=output_columns,
        output_names=[output_name_of_column[column] for column in output_columns],
    )


def _in_order_of_outputs(name_of_column: dict[int, Any]) -> list[int]:
    """Return the outputs' columns from left to right or, if they are y0, y1, ..., in that order.

    Those names stand for outputs that the function does not name. They are matched by position, so
    their order has to be restored if the user has moved the columns.
    """
    column_of_name = {name: column for column, name in name_of_column.items()}
    default_names = [f"y{k}" for k in range(len(name_of_column))]
    if set(column_of_name) == set(default_names):
        return [column_of_name[name] for name in default_names]
    return list(name_of_column)
