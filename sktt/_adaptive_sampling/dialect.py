"""The form in which a CSV file was saved, so that it can be read and continued in that form."""

from __future__ import annotations

import codecs
import csv
import io
import locale
import re
from collections.abc import Iterator
from dataclasses import dataclass

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Without a mark, the right one is that in which the names and labels of the space come out.
_UNMARKED = (
    *("utf-8", "cp1252", "mac-roman", "cp850", "cp437", "cp1250", "cp1251", "iso-8859-15"),
    *("cp932", "gbk", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"),
)
SEPARATORS = ",;\t|: "
_LINE = re.compile(r"([^\r\n]*)(\r*\n|\r)")


@dataclass(frozen=True)
class Text:
    encoding: str
    #: Those that have their end, without it.
    lines: list[str]
    line_end: str
    #: What follows them, and its bytes, which may end within a character.
    tail: str
    tail_bytes: bytes


def readings(data: bytes) -> Iterator[Text]:
    """In each encoding that it may have, the likeliest first."""
    mark = next((each for each in _MARKS if data.startswith(each)), b"")
    own = codecs.lookup(locale.getencoding()).name
    for encoding in [_MARKS[mark]] if mark else dict.fromkeys(["utf-8", own, *_UNMARKED]):
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(data[len(mark) :])
        except UnicodeError:
            continue
        end = max(text.rfind("\n"), text.rfind("\r")) + 1
        found = _LINE.findall(text[:end])
        n_bytes = len(mark) + len(text[:end].encode(encoding))
        line_end = found[0][1][-2:] if found else "\n"
        yield Text(encoding, [line for line, _ in found], line_end, text[end:], data[n_bytes:])


@dataclass(frozen=True)
class Dialect:
    encoding: str = "utf-8"
    line_end: str = "\n"
    separator: str = ","
    quote: str = '"'
    decimal_sign: str = "."

    def cells(self, line: str) -> list[str]:
        """Raises `csv.Error` for a line that ends within quotes."""
        is_padded = self.separator != " "
        reader = csv.reader(
            [line],
            delimiter=self.separator,
            quotechar=self.quote,
            skipinitialspace=is_padded,
            strict=True,
        )
        return next(reader, [])

    def number(self, text: str) -> str:
        return text.replace(".", self.decimal_sign)

    def lines(self, rows: list[list[str]]) -> bytes:
        text = io.StringIO()
        csv.writer(
            text, delimiter=self.separator, quotechar=self.quote, lineterminator=self.line_end
        ).writerows(rows)
        return text.getvalue().encode(self.encoding, "backslashreplace")
