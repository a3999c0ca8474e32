"""The CSV file of all evaluations: the inputs, why one failed if it did, and the outputs.

The header of the middle column has a fingerprint of the space. Text that a spreadsheet would take
for a formula, a number or a date starts with an apostrophe.
"""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sktt._input.column import is_number_type
from sktt._sampling.inputs import Inputs
from sktt._utils.typing import Floats

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"[\W\d]|$|(true|false|nan?|null|none|inf)$|({_MONTHS})[a-z]*\W*\d", re.IGNORECASE
)


def _cell(value: Any) -> str:
    """On one line, so that a line is whole if it has its end."""
    if is_number_type(type(value)) or isinstance(value, bool):
        return str(value)
    text = (
        str(value)
        .replace("\\", "\\\\")
        .replace("\n", "\\n")
        .replace("\r", "\\r")
        .replace("\0", "\\0")
    )
    return "'" + text if _NOT_TEXT.match(text) else text


class Log:
    def __init__(self, path: str | os.PathLike[str], inputs: Inputs) -> None:
        self.path, names = Path(path), inputs.names or [f"x{k}" for k in range(len(inputs.columns))]
        self.header = [*map(_cell, names), f"failure (space {inputs.fingerprint()})"]
        self.cells = [each.levels and list(map(_cell, each.levels)) for each in inputs.columns]
        for name, cells in zip(names, self.cells):
            if cells and len(set(cells)) < len(cells):
                raise ValueError(
                    f"Some levels of {name!r} look alike as text. Rename them for the log."
                )
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"log must name a regular file, and {self.path} is none.")
        self.path.open("ab").close()  # fail now, and not after the first dear evaluation
        self.output_names: list[str] | None = None

    def read(self) -> Iterator[tuple[Floats, Floats, str]]:
        """Each point with its values and its failure. A last line without its end is cut off."""
        data = self.path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]
        try:
            lines = [row for row in csv.reader(io.StringIO(whole.decode("utf-8-sig"), newline=""))]
        except (UnicodeDecodeError, csv.Error):
            lines = [[]]
        d, start = len(self.cells), self._line(self.header)[:-1]
        if not (
            lines[0][: d + 1] == self.header and len(lines[0]) > d + 1
            if lines
            else data[: len(start)] == start[: len(data)]
        ):
            raise ValueError(
                f"{self.path} is not a log of this space. Give another path, "
                "or the space that it was made with."
            )
        self.output_names = lines[0][d + 1 :] if lines else None
        numbers = [{cell: float(at) for at, cell in enumerate(cells or ())} for cells in self.cells]
        for number, row in enumerate(lines[1:], 2):
            if not row:
                continue
            try:
                point = np.array(
                    [known[cell] if known else float(cell) for known, cell in zip(numbers, row)]
                )
                values = np.array([float(cell or "nan") for cell in row[d + 1 :]])
                if len(row) != len(lines[0]) or not np.isfinite(point).all():
                    raise ValueError
            except (KeyError, ValueError):
                raise ValueError(
                    f"Line {number} of {self.path} is damaged. Mend or delete that line."
                ) from None
            yield point, values, row[d]
        if len(whole) < len(data):
            os.truncate(self.path, len(whole))

    @staticmethod
    def _line(cells: list[str]) -> bytes:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(cells)
        return text.getvalue().encode(errors="backslashreplace")

    def append(self, rows: list[tuple[Floats, Floats, str]], output_names: list[Any]) -> None:
        lines = []
        if self.output_names is None:
            self.output_names = list(map(_cell, output_names))
            lines.append(self.header + self.output_names)
        for point, values, failure in rows:
            inputs = [
                cells[int(v)] if cells else repr(v) for cells, v in zip(self.cells, point.tolist())
            ]
            outputs = ["" if v != v else repr(v) for v in values.tolist()]
            lines.append([*inputs, failure and _cell(failure), *outputs])
        with self.path.open("ab") as file:
            file.write(b"".join(map(self._line, lines)))
            file.flush()
            os.fsync(file.fileno())
