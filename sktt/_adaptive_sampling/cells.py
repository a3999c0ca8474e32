"""Values as the cells of a log, and back from what another program has made of those cells."""

from __future__ import annotations

import math
import re
from decimal import Decimal
from typing import Any

from sktt._input.column import is_number_type

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"[\W\d]|$|(true|false|nan?|null|none|inf)$|({_MONTHS})[a-z]*\W*\d", re.IGNORECASE
)
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\0": "\\0"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"
#: What programs write for a missing value.
MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
# A double that has been read and written again, by a fast parser or in single precision.
_DOUBLE_ROUND_OFF, _SINGLE_ROUND_OFF, _SINGLE_DIGITS = 4e-15, 1.2e-7, 9


def as_cell(value: Any) -> str:
    """On one line. Text that a spreadsheet would convert starts with an apostrophe."""
    if is_number_type(type(value)) or isinstance(value, bool):
        return str(value)
    text = str(value).translate(str.maketrans(_ESCAPES))
    return "'" + text if _NOT_TEXT.match(text) else text


def as_name(cell: str) -> Any:
    """The name that `as_cell` was given, if it was text or a number."""
    if (number := as_decimal(cell, "," if "," in cell else ".")) is not None:
        return int(number) if cell.strip("+- ").isdigit() else float(number)
    plain = {escaped: character for character, escaped in _ESCAPES.items()}
    return re.sub(r"\\[\\nr0]", lambda found: plain[found[0]], cell.removeprefix("'"))


def loosely(cell: str) -> str:
    """Without what saving may change: spaces around it, the apostrophe, and a boolean's case."""
    return cell.strip().removeprefix("'").strip().casefold()


def as_decimal(cell: str, decimal_sign: str) -> Decimal | None:
    """With the digits that were written; None unless it is a finite number."""
    text = re.sub(r"\s", "", cell).replace("−", "-").removeprefix("'")
    grouping = "[.']" if decimal_sign == "," else "[,']"
    if re.fullmatch(_GROUPED.format(grouping, re.escape(decimal_sign)), text):
        text = re.sub(grouping, "", text)
    text = text.replace(decimal_sign, ".")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def n_digits(number: Decimal) -> int:
    return len(number.as_tuple().digits)


def tolerance(number: Decimal) -> float:
    """How far from it a value may be that was rounded or cut off to these digits."""
    last_digit = 10.0 ** min(int(number.as_tuple().exponent), 300)
    share = _SINGLE_ROUND_OFF if n_digits(number) <= _SINGLE_DIGITS else _DOUBLE_ROUND_OFF
    # pandas' parser drops what follows the 17th digit, and counts leading zeros among them.
    return last_digit + max(share * abs(float(number)), 2e-16 * (abs(number) > 1e-5))


class Levels:
    """From a cell to the position of the level that it stands for."""

    def __init__(self, levels: list[Any], encoding: str) -> None:
        cells = list(map(as_cell, levels))
        self.numbers = {
            at: float(level)
            for at, level in enumerate(levels)
            if is_number_type(type(level)) and math.isfinite(level)
        }
        self.exact = {cell: at for at, cell in enumerate(cells)}
        self.loose: dict[str, set[int]] = {}
        for at, cell in enumerate(cells):
            for errors in "backslashreplace", "replace":
                saved = cell.encode(encoding, errors).decode(encoding)
                self.loose.setdefault(loosely(saved), set()).add(at)

    def find(self, cell: str, decimal_sign: str) -> int | None:
        """None if it could be none of them, or several."""
        if cell in self.exact:
            return self.exact[cell]
        if len(found := self.loose.get(loosely(cell), set())) == 1:
            return min(found)
        number = as_decimal(cell, decimal_sign)
        if number is None:
            return None
        gaps = {at: abs(level - float(number)) for at, level in self.numbers.items()}
        for limit in (
            _DOUBLE_ROUND_OFF * abs(float(number)),
            tolerance(number) / 2,
            tolerance(number),
        ):
            if close := [at for at, gap in gaps.items() if gap <= limit]:
                return close[0] if len(close) == 1 else None
        return None
