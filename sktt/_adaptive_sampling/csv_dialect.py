"""The form in which a CSV file was saved, so that it can be read and continued in that form.

A file does not say what its encoding is. So `decodings` offers every plausible one, and the reader
of the log takes the first in which the names and labels that it expects come out.
"""

from __future__ import annotations

import codecs
import csv
import io
import locale
import re
from collections.abc import Iterator
from dataclasses import dataclass

# The mark of UTF-32-LE begins with that of UTF-16-LE, and so has to come before it.
_ENCODING_OF_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# For a file without such a mark, these are tried after UTF-8 and the encoding of this computer.
_OTHER_ENCODINGS = (
    "cp1252",  # Windows, western Europe
    "mac-roman",
    "cp850",  # DOS, western Europe
    "cp437",  # DOS, United States
    "cp1250",  # Windows, central Europe
    "cp1251",  # Windows, Cyrillic
    "iso-8859-15",
    "cp932",  # Windows, Japanese
    "gbk",  # Windows, simplified Chinese
    "utf-16-le",
    "utf-16-be",
    "utf-32-le",
    "utf-32-be",
)
# The two groups are a line and its end. The end may be \r\r\n, which comes of writing \r\n to a
# text file on Windows.
_LINE = re.compile(r"([^\r\n]*)(\r*\n|\r)")


@dataclass(frozen=True)
class DecodedFile:
    """The text of a file in one of the encodings that it may have."""

    encoding: str
    #: The lines that have a line end, without it.
    lines: list[str]
    #: The end of the first line, which new lines should have too.
    line_end: str
    #: The text after the last line end. It is empty unless the last line is unfinished.
    tail: str
    #: The bytes after the last line end. Unlike `tail`, they include a character that was cut.
    tail_bytes: bytes


def decodings(data: bytes) -> Iterator[DecodedFile]:
    """Yield the file's text in each encoding that can decode it, the likeliest first."""
    mark, encodings = _mark_and_encodings(data)
    for encoding in encodings:
        # An incremental decoder accepts data that ends within a character.
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            text = decoder.decode(data[len(mark) :])
        except UnicodeError:
            continue
        tail_start = max(text.rfind("\n"), text.rfind("\r")) + 1
        whole_lines = text[:tail_start]
        lines_and_ends = _LINE.findall(whole_lines)
        first_line_end = lines_and_ends[0][1] if lines_and_ends else "\n"
        n_bytes_before_tail = len(mark) + len(whole_lines.encode(encoding))
        yield DecodedFile(
            encoding=encoding,
            lines=[line for line, _ in lines_and_ends],
            line_end=first_line_end[-2:],  # This makes \r\n of \r\r\n.
            tail=text[tail_start:],
            tail_bytes=data[n_bytes_before_tail:],
        )


def _mark_and_encodings(data: bytes) -> tuple[bytes, list[str]]:
    """Return the file's byte order mark, which may be empty, and the encodings to try in turn."""
    for mark, encoding in _ENCODING_OF_BYTE_ORDER_MARK.items():
        if data.startswith(mark):
            return mark, [encoding]
    local_encoding = codecs.lookup(locale.getencoding()).name
    without_repeats = dict.fromkeys(["utf-8", local_encoding, *_OTHER_ENCODINGS])
    return b"", list(without_repeats)


@dataclass(frozen=True)
class Dialect:
    """How a CSV file is written. The defaults are those of a new log."""

    encoding: str = "utf-8"
    line_end: str = "\n"
    separator: str = ","
    quote: str = '"'
    decimal_sign: str = "."

    def split(self, line: str) -> list[str]:
        """Return the cells of one line. Raise `csv.Error` if its quotes are broken."""
        reader = csv.reader(
            [line],
            delimiter=self.separator,
            quotechar=self.quote,
            # Spaces after a separator are padding, unless they are separators themselves.
            skipinitialspace=self.separator != " ",
            strict=True,
        )
        return next(reader, [])

    def with_decimal_sign(self, number: str) -> str:
        """Return a number that is written with a decimal point as this dialect writes it."""
        return number.replace(".", self.decimal_sign)

    def encode(self, rows: list[list[str]]) -> bytes:
        """Return rows of cells as lines. A character that the encoding lacks becomes an escape."""
        text = io.StringIO()
        writer = csv.writer(
            text, delimiter=self.separator, quotechar=self.quote, lineterminator=self.line_end
        )
        writer.writerows(rows)
        return text.getvalue().encode(self.encoding, "backslashreplace")
