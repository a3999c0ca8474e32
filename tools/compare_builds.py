"""Check that two builds of sktt give the same results, to the bit.

Run this around a change that is not meant to alter any result::

    python tools/compare_builds.py record before.npz     # with the old build
    python tools/compare_builds.py record after.npz      # with the new one
    python tools/compare_builds.py compare before.npz after.npz

A record holds what the cases in ``small_fits`` return, the warnings that they give, and the state
that their estimators would store. Round-off differs between machines and BLAS builds, so both
records must come from one machine and one environment.
"""

from __future__ import annotations

import argparse
import re
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

#: A record has one array for each name. A name is a path that starts with "group.case".
Record = dict[str, np.ndarray]

# These entries of a result come from the clock, so they differ between any two runs.
_TIMINGS = re.compile(r"seconds|(mean|std)_(fit|score)_time")
# One cause usually changes many arrays of a case, and a few are enough to find it.
_MAX_SHOWN_PER_CASE = 4


def flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield every array, number and string within `value`, each with the path that leads to it."""
    if type(value).__module__ == "sktt":
        yield from flatten(name, value.__getstate__())
    elif isinstance(value, Mapping):
        for key, item in value.items():
            if not _TIMINGS.fullmatch(str(key)):
                yield from flatten(f"{name}/{key}", item)
    elif isinstance(value, list | tuple):
        yield f"{name}/type", np.array(f"{type(value).__name__} of {len(value)}")
        for position, item in enumerate(value):
            yield from flatten(f"{name}/{position}", item)
    else:
        array = np.asarray(value)
        if array.dtype == object:
            array = np.array(repr(array.tolist()))
        yield name, array


def record(pattern: str) -> Record:
    """Run the cases whose name matches the regular expression `pattern`."""
    # Comparing two records must work without any build, so sktt is imported only here.
    from small_fits import all_cases

    results: Record = {}
    for name, case in all_cases().items():
        if not re.search(pattern, name):
            continue
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = case()
        messages = [f"{warning.category.__name__}: {warning.message}" for warning in caught]
        # A traceback names files by their paths, which differ between two checkouts.
        messages = [message.split("\nTraceback")[0] for message in messages]
        results.update(flatten(name, {"result": result, "warnings": messages}))
        print(f"{name:50}{time.perf_counter() - start:6.1f} s", flush=True)
    return results


def describe_difference(old: np.ndarray | None, new: np.ndarray | None) -> str | None:
    """Say how two arrays differ, or return None if they are the same to the bit."""
    if old is None:
        return "is only in the second record"
    if new is None:
        return "is only in the first record"
    if old.dtype.kind == new.dtype.kind == "U" and old.size == new.size == 1 and old != new:
        return f"was '{old}' and is '{new}'"
    if old.shape != new.shape or old.dtype != new.dtype:
        return f"was {old.dtype}{old.shape} and is {new.dtype}{new.shape}"
    if old.tobytes() == new.tobytes():
        return None
    if old.dtype.kind != "f":
        return "has other values"
    largest_change = np.abs(np.nan_to_num(new) - np.nan_to_num(old)).max()
    largest_entry = np.abs(np.nan_to_num(old)).max()
    return f"differs by up to {largest_change:.1e}, in entries of up to {largest_entry:.1e}"


def compare(old: Record, new: Record, pattern: str) -> bool:
    """Print the differences in the cases that match `pattern`, and return whether there is none."""
    differences: dict[str, list[str]] = {}
    for name in sorted(old.keys() | new.keys()):
        case = name.split("/")[0]
        if not re.search(pattern, case):
            continue
        of_case = differences.setdefault(case, [])
        difference = describe_difference(old.get(name), new.get(name))
        if difference is not None:
            of_case.append(f"{name} {difference}")

    changed = [lines for lines in differences.values() if lines]
    for lines in changed:
        print("\n".join(lines[:_MAX_SHOWN_PER_CASE]))
    print(f"{len(changed)} of {len(differences)} cases differ.")
    return bool(differences) and not changed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record", help="run the cases with the sktt that is imported")
    recording.add_argument("file", help="the .npz file to write")
    comparing = commands.add_parser("compare", help="list where two records differ")
    comparing.add_argument("old")
    comparing.add_argument("new")
    for command in recording, comparing:
        command.add_argument("--only", default="", help="a regular expression for cases' names")
    options = parser.parse_args()

    if options.command == "record":
        np.savez(options.file, **record(options.only))
    elif not compare(dict(np.load(options.old)), dict(np.load(options.new)), options.only):
        sys.exit(1)


if __name__ == "__main__":
    main()
