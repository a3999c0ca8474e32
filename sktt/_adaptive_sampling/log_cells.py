"""Write values as the cells of a log, and read them back from what another program made of them.

A spreadsheet that saves a log may round its numbers, change their decimal sign, group their digits,
and change the case of TRUE and FALSE. It would also make a formula of the label "=A1" and a number
of "007". Such labels are therefore written with a leading apostrophe, which marks text.
"""

from __future__ import annotations

import math
import re
from decimal import Decimal
from typing import Any

from sktt._input.column import is_number_type

#: What programs write for a missing value, in lower case.
MISSING_MARKERS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# This matches at the start of any text that a spreadsheet or a CSV reader may take for no text.
_LOOKS_LIKE_NO_TEXT = re.compile(
    r"[\W\d]"  # a number or a formula, which starts with a digit or a symbol
    r"|$"  # nothing at all
    r"|(true|false|nan?|null|none|inf)$"  # a word that stands for a value
    rf"|({_MONTHS})[a-z]*\W*\d",  # a date, such as "March 1"
    re.IGNORECASE,
)
# With these escapes each run stays on one line, so the log can be read line by line.
_ESCAPE_OF_CHARACTER = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\0": "\\0"}
_CHARACTER_OF_ESCAPE = {escape: character for character, escape in _ESCAPE_OF_CHARACTER.items()}
_ESCAPE = re.compile(r"\\[\\nr0]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)

# A fast parser that reads a number and writes it again may change it by this share of its size.
_DOUBLE_ROUND_OFF = 4e-15
# A program that has held it in single precision may change it by this share, the machine epsilon.
_SINGLE_ROUND_OFF = 1.2e-7
# Single precision is written with at most this many digits. A number with more has not been in it.
_MAX_SINGLE_DIGITS = 9
# pandas' parser drops what follows the 17th digit, and counts leading zeros among the digits. That
# is an absolute error of up to this much,
_PANDAS_TRUNCATION = 2e-16
# for numbers above this size. Smaller ones are written with an exponent, and have no such zeros.
_MIN_WITHOUT_EXPONENT = 1e-5
# The place of a number's last digit is capped at this power of ten, so that it cannot overflow.
_MAX_EXPONENT = 300


def format_cell(value: Any) -> str:
    """Return a value as one line of text, with an apostrophe first if it could be misread."""
    if is_number_type(type(value)):
        return str(value)
    text = str(value).translate(str.maketrans(_ESCAPE_OF_CHARACTER))
    return "'" + text if _LOOKS_LIKE_NO_TEXT.match(text) else text


def parse_name(cell: str) -> Any:
    """Undo `format_cell` for a name, which comes back as an int, a float or text."""
    number = parse_number(cell, guess_decimal_sign(cell))
    if number is not None:
        is_integer = cell.strip("+- ").isdigit()
        return int(number) if is_integer else float(number)
    return _ESCAPE.sub(lambda escape: _CHARACTER_OF_ESCAPE[escape[0]], cell.removeprefix("'"))


def guess_decimal_sign(cell: str) -> str:
    """Return the decimal sign for a cell of the header, where the file's own is not yet known."""
    return "," if "," in cell else "."


def loose_form(cell: str) -> str:
    """Return a cell without what saving may change: spaces around it, the apostrophe, and case."""
    return cell.strip().removeprefix("'").strip().casefold()


def parse_number(cell: str, decimal_sign: str) -> Decimal | None:
    """Return the finite number in a cell, or None. As a Decimal, it keeps its number of digits.

    Thousands may be grouped by spaces, by apostrophes, or by whichever of the comma and the point
    is not the `decimal_sign`.
    """
    text = re.sub(r"\s", "", cell).replace("\N{MINUS SIGN}", "-").removeprefix("'")
    group_sign = "[.']" if decimal_sign == "," else "[,']"
    grouped_number = (
        r"[-+]?[1-9]\d{0,2}"  # up to three digits,
        rf"({group_sign}\d{{3}})+"  # groups of three,
        rf"({re.escape(decimal_sign)}\d*)?"  # and perhaps a fraction
    )
    if re.fullmatch(grouped_number, text):
        text = re.sub(group_sign, "", text)
    text = text.replace(decimal_sign, ".")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def n_digits(number: Decimal) -> int:
    """Return how many significant digits a number was written with: 3 for 0.0120."""
    return len(number.as_tuple().digits)


def last_place(number: Decimal) -> int:
    """Return the power of ten of the last digit that was written: -4 for 0.0120."""
    return int(number.as_tuple().exponent)


def rounding_tolerance(number: Decimal) -> float:
    """Return how far from `number` a value may be that was rounded or cut off to these digits."""
    last_digit_unit = 10.0 ** min(last_place(number), _MAX_EXPONENT)
    may_be_single = n_digits(number) <= _MAX_SINGLE_DIGITS
    relative_round_off = _SINGLE_ROUND_OFF if may_be_single else _DOUBLE_ROUND_OFF
    round_off = relative_round_off * abs(float(number))
    if abs(number) > _MIN_WITHOUT_EXPONENT:
        round_off = max(round_off, _PANDAS_TRUNCATION)
    return last_digit_unit + round_off


class CellMatcher:
    """Finds which of some known values a cell stands for, after any program has saved it.

    The `values` are the levels of an input, or the names of the inputs. `encoding` is the file's.
    """

    def __init__(self, values: list[Any], encoding: str) -> None:
        cells = [format_cell(value) for value in values]
        self._position_of_cell = {cell: position for position, cell in enumerate(cells)}

        # A character that the encoding lacks is written as an escape by sktt, and as "?" by others.
        self._positions_of_loose_form: dict[str, set[int]] = {}
        for position, cell in enumerate(cells):
            for error_handler in ("backslashreplace", "replace"):
                saved = cell.encode(encoding, error_handler).decode(encoding)
                self._positions_of_loose_form.setdefault(loose_form(saved), set()).add(position)

        self._number_at_position = {
            position: float(value)
            for position, value in enumerate(values)
            if is_number_type(type(value)) and math.isfinite(value)
        }

    def find(self, cell: str, decimal_sign: str) -> int | None:
        """Return the position of the cell's value, or None if it could be none of them or several.

        The cell is compared as it is, then in its `loose_form`, and then as a number.
        """
        if cell in self._position_of_cell:
            return self._position_of_cell[cell]
        positions = self._positions_of_loose_form.get(loose_form(cell), set())
        if len(positions) == 1:
            (position,) = positions
            return position
        number = parse_number(cell, decimal_sign)
        return None if number is None else self._find_number(number)

    def count_starting_with(self, cell: str) -> int:
        """Return how many of the values this cell could be, if its end had been cut off."""
        start = loose_form(cell)
        return sum(1 for known in self._position_of_cell if loose_form(known).startswith(start))

    def _find_number(self, number: Decimal) -> int | None:
        """Return the position of the one value that may have become `number`, or None."""
        gaps = {
            position: abs(value - float(number))
            for position, value in self._number_at_position.items()
        }
        gap_if_copied = _DOUBLE_ROUND_OFF * abs(float(number))
        gap_if_cut_off = rounding_tolerance(number)
        gap_if_rounded = gap_if_cut_off / 2
        # The mildest change that explains the number decides.
        for max_gap in (gap_if_copied, gap_if_rounded, gap_if_cut_off):
            close = [position for position, gap in gaps.items() if gap <= max_gap]
            if close:
                return close[0] if len(close) == 1 else None
        return None
