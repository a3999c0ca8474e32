"""The CSV file of all evaluations: the inputs, why one failed if it did, and the outputs.

It is the user's data. Rows are appended in the form that the file has, and the only bytes that ever
leave it are those of a torn last row, once they have been copied.
"""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sktt._adaptive_sampling.cells import as_cell
from sktt._adaptive_sampling.dialect import Dialect
from sktt._adaptive_sampling.inputs import Inputs
from sktt._adaptive_sampling.log_reader import Contents, LogLayout, Unreadable, header_of, read_log
from sktt._input.column import is_number_type
from sktt._input.outputs import match_outputs
from sktt._utils.typing import Floats
from sktt._utils.warnings import DataWarning, warn


def _append(path: Path, data: bytes) -> None:
    with path.open("ab") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def open_log(path: str | os.PathLike[str] | None, inputs: Inputs) -> Iterator[Log | None]:
    """Within the context, no other call can use this file."""
    if path is None:
        yield None
        return
    for name, each in zip(inputs.labels, inputs.columns):
        if each.levels and len(set(map(as_cell, each.levels))) < len(each.levels):
            raise ValueError(
                f"Some levels of {name!r} look alike as text. Rename them for the log."
            )
    path = Path(path).absolute()
    if path.exists() and not path.is_file():
        raise ValueError(f"log must name a regular file, and {path} is none.")
    with path.open("ab") as file:  # fail now, and not after the first dear evaluation
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"{path} is in use by another call of approximate. Wait for it to end, or give "
                "another path. To run several evaluations at once, use n_jobs."
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        try:
            yield Log(path, inputs)
        finally:
            with suppress(OSError):  # a process that the function has forked would keep the lock
                fcntl.flock(file, fcntl.LOCK_UN)


class Log:
    def __init__(self, path: Path, inputs: Inputs) -> None:
        self.path, self.inputs = path, inputs
        self.contents = self._read()

    def _stamp(self) -> tuple[int, ...]:
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _read(self) -> Contents:
        self.path.open("ab").close()
        self.stamp = self._stamp()
        try:
            contents = read_log(self.path.read_bytes(), self.inputs)
        except Unreadable as error:
            raise ValueError(
                f"Line {error.line} of {self.path} is damaged: {error}. Mend or delete that line."
                if error.line
                else f"{self.path} is not a log of this space: no line has the header "
                f"{header_of(self.inputs)}. Give another path, or the space that it was made with."
            ) from None
        if contents.torn:
            copy = self.path.with_name(f"{self.path.name}.torn")
            if not (copy.exists() and copy.read_bytes().endswith(contents.torn + b"\n")):
                _append(copy, contents.torn + b"\n")
            warn(
                f"The last line of {self.path} has no end, and may have been cut short. It is set "
                f"aside in {copy.name}, and its run counts as not done.",
                DataWarning,
            )
        return contents

    def _follow(self, output_names: list[Any]) -> list[int]:
        """Someone may have saved the file meanwhile. Return where the log's outputs are."""
        try:
            if not self.path.exists() or self._stamp() != self.stamp:
                self.contents = self._read()
            layout = self.contents.layout
            known = layout.output_names if layout else output_names
            return match_outputs(known, output_names, "The log has been changed.")
        except ValueError as error:
            self.path = self.path.with_suffix(f".continued{self.path.suffix}")
            warn(f"{error} The runs from now on go to {self.path.name}.", DataWarning)
            return self._follow(output_names)

    def _row(self, layout: LogLayout, point: Floats, values: Floats, failure: str) -> list[str]:
        row, number = [""] * layout.n_columns, layout.dialect.number
        for at, each, value in zip(layout.inputs, self.inputs.columns, point.tolist()):
            value = each.levels[int(value)] if each.levels else value
            row[at] = number(as_cell(value)) if is_number_type(type(value)) else as_cell(value)
        for at, value in zip(layout.outputs, values.tolist()):
            row[at] = "" if value != value else number(repr(value))
        row[layout.failure] = failure and as_cell(failure)
        return row

    def append(self, runs: list[tuple[Floats, Floats, str]], output_names: list[Any]) -> None:
        order, rows = self._follow(output_names), []
        layout, _, torn, is_open = self.contents
        if layout is None:
            rows.append(header_of(self.inputs) + list(map(as_cell, output_names)))
            d, places = len(self.inputs.columns), list(range(len(rows[0])))
            layout = LogLayout(Dialect(), len(places), places[:d], d, places[d + 1 :], output_names)
        rows += [self._row(layout, point, values[order], why) for point, values, why in runs]
        data = layout.dialect.lines([[]] * is_open + rows)
        if data.startswith(torn):  # the run that was cut short has been made again
            data = data[len(torn) :]
        else:
            os.truncate(self.path, self.stamp[1] - len(torn))
        _append(self.path, data)
        self.contents, self.stamp = Contents(layout, []), self._stamp()
