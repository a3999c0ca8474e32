"""The CSV file of all runs: for each, the inputs, why it failed if it did, and the outputs.

The log is the user's data, and may hold days of computing. Rows are only appended, in the form that
the file has by then. The only bytes that ever leave it are those of a *torn* last line, which a
crash may have cut short, and they are first copied to a file beside it.
"""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sktt._adaptive_sampling.csv_dialect import Dialect
from sktt._adaptive_sampling.input_space import InputSpace
from sktt._adaptive_sampling.log_cells import format_cell
from sktt._adaptive_sampling.log_reader import (
    ForeignLog,
    LogContents,
    header_before_outputs,
    read_log,
)
from sktt._adaptive_sampling.log_rows import DamagedLine, LogLayout, Run, format_row
from sktt._input.outputs import match_outputs
from sktt._utils.warnings import DataWarning, warn


@contextmanager
def open_log(path: str | os.PathLike[str] | None, space: InputSpace) -> Iterator[Log | None]:
    """Read or create the log at `path`, and keep other calls from it while the context lasts.

    If `path` is None, there is no log, and the context gives None.
    """
    if path is None:
        yield None
        return
    _require_distinct_cells(space)
    path = Path(path).absolute()  # The user's function may change the working directory.
    if path.exists() and not path.is_file():
        raise ValueError(f"log must name a regular file, and {path} is none.")
    with _locked(path):
        yield Log(path, space)


class _FileStamp(NamedTuple):
    """What changes when another program saves a file, either in place or by replacing it."""

    inode: int
    size: int
    modified_ns: int

    @classmethod
    def from_path(cls, path: Path) -> _FileStamp:
        status = path.stat()
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


class Log:
    """An open log. The user may save the file from another program between two appends."""

    #: What the file held when it was last read. Its runs are there for resuming, and are dropped by
    #: the first append.
    contents: LogContents
    #: The state of the file after it was last read or appended to.
    _stamp: _FileStamp

    def __init__(self, path: Path, space: InputSpace) -> None:
        self._path = path
        self._space = space
        self._read()

    def append(self, runs: list[Run], output_names: list[Any]) -> None:
        """Write runs, whose values are in the order of `output_names`, through to the disk."""
        output_order = self._catch_up(output_names)

        rows: list[list[str]] = []
        if self.contents.lacks_line_end:
            rows.append([])  # An empty row is written as a bare line end.
        layout = self.contents.layout
        if layout is None:
            layout = _new_layout(self._space, output_names)
            output_headings = [format_cell(name) for name in output_names]
            rows.append(header_before_outputs(self._space) + output_headings)
        for run in runs:
            reordered = replace(run, values=run.values[output_order])
            rows.append(format_row(reordered, layout, self._space))
        data = layout.dialect.encode(rows)

        torn_line = self.contents.torn_line
        if data.startswith(torn_line):
            # There is no torn line, or the new bytes begin with it, since a resumed call retraces
            # its steps and so repeats that run. Writing only the rest removes nothing from the log.
            data = data[len(torn_line) :]
        else:
            os.truncate(self._path, self._stamp.size - len(torn_line))
        _append_durably(self._path, data)
        self.contents = LogContents(layout, runs=[])
        self._stamp = _FileStamp.from_path(self._path)

    def _read(self) -> None:
        """Read the file, or create it if it is missing. Raise a ValueError if it is unusable."""
        self._path.open("ab").close()
        self._stamp = _FileStamp.from_path(self._path)
        try:
            self.contents = read_log(self._path.read_bytes(), self._space)
        except DamagedLine as error:
            raise ValueError(
                f"Line {error.line_number} of {self._path} is damaged: {error}. "
                "Mend or delete that line."
            ) from None
        except ForeignLog:
            raise ValueError(
                f"{self._path} is not a log of this space: no line has the header "
                f"{header_before_outputs(self._space)}. Give another path, or the space that it "
                "was made with."
            ) from None
        if self.contents.torn_line:
            self._set_aside(self.contents.torn_line)

    def _set_aside(self, torn_line: bytes) -> None:
        """Copy a torn line to a file beside the log, unless that already ends with it, and warn."""
        torn_path = self._path.with_name(f"{self._path.name}.torn")
        line = torn_line + b"\n"
        is_copied = torn_path.exists() and torn_path.read_bytes().endswith(line)
        if not is_copied:
            _append_durably(torn_path, line)
        warn(
            f"The last line of {self._path} has no end, and may have been cut short. It is set "
            f"aside in {torn_path.name}, and its run counts as not done.",
            DataWarning,
        )

    def _catch_up(self, output_names: list[Any]) -> list[int]:
        """Read the file again if it has changed, and return the order of its outputs.

        The result has, for each output of the file, its position in `output_names`. If the file can
        no longer be continued, the log moves on to another one with a warning, since an error
        would lose the runs that are waiting to be written. That file is not locked, and a rerun
        with the original path does not resume from it.
        """
        try:
            if not self._path.exists() or _FileStamp.from_path(self._path) != self._stamp:
                self._read()
            layout = self.contents.layout
            logged_names = output_names if layout is None else layout.output_names
            return match_outputs(logged_names, output_names, "The log has been changed.")
        except ValueError as error:
            self._path = self._path.with_suffix(f".continued{self._path.suffix}")
            warn(f"{error} The runs from now on go to {self._path.name}.", DataWarning)
            return self._catch_up(output_names)


def _require_distinct_cells(space: InputSpace) -> None:
    """Raise if two levels of an input are written alike, since a log could not tell them apart."""
    for name, variable in zip(space.column_names, space.variables):
        if variable.levels is None:
            continue
        cells = {format_cell(level) for level in variable.levels}
        if len(cells) < len(variable.levels):
            raise ValueError(
                f"Some levels of {name!r} look alike as text. Rename them for the log."
            )


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on a file, or raise if another call of `approximate` has it.

    The file is opened for appending. So a path that cannot be written fails now, and not after the
    first expensive run.
    """
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"{path} is in use by another call of approximate. Wait for it to end, or give "
                "another path. To run several evaluations at once, use n_jobs."
            ) from None
        except OSError:  # Some network file systems have no locks.
            pass
        try:
            yield
        finally:
            # Closing is not enough: a process that the function has forked would keep the lock.
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_UN)


def _new_layout(space: InputSpace, output_names: list[Any]) -> LogLayout:
    """Return the layout of a new log: the inputs, the column of failures, and the outputs."""
    first_output = space.n_inputs + 1
    n_columns = first_output + len(output_names)
    return LogLayout(
        dialect=Dialect(),
        n_columns=n_columns,
        input_columns=list(range(space.n_inputs)),
        failure_column=space.n_inputs,
        output_columns=list(range(first_output, n_columns)),
        output_names=output_names,
    )


def _append_durably(path: Path, data: bytes) -> None:
    """Append to a file, and return only once the bytes are on the disk."""
    with path.open("ab") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
