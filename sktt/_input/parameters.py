"""Checks of numbers, options and ranks."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_number(
    name: str,
    value: Any,
    low: float,
    high: float = np.inf,
    *,
    integer: bool = False,
    also: tuple[str | None, ...] = (),
) -> Any:
    """Require ``low <= value < high``, or one of the values in `also`.

    Go on with the result: it is Python's int or float, where NumPy's narrow ones would overflow.
    """
    if (value is None or isinstance(value, str)) and value in also:
        return value
    is_number = is_integer(value) if integer else isinstance(value, numbers.Real)
    if is_number:
        value = int(value) if is_integer(value) else float(value)
    if not (is_number and low <= value < high):
        kind = "an integer" if integer else "a number"
        limits = f"of at least {low}" if high == np.inf else f"in [{low}, {high})"
        others = "".join(f" or {each!r}" for each in also)
        raise ValueError(f"{name} must be {kind} {limits}{others}, got {value!r}.")
    return value


def check_option(name: str, value: object, options: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def check_n_threads(n_threads: object) -> None:
    if n_threads is not None and (not is_integer(n_threads) or n_threads == 0):
        raise ValueError(f"n_threads must be None or a non-zero integer, got {n_threads!r}.")


def check_sizes(name: str, sizes: Any) -> tuple[int, ...]:
    if isinstance(sizes, str | Set | Mapping) or not np.iterable(sizes):
        raise ValueError(f"{name} must be a sequence of positive integers, got {sizes!r}.")
    return tuple(check_number(f"Each entry of {name}", size, 1, integer=True) for size in sizes)


def check_ranks(rank: Any, d: int, name: str = "rank") -> tuple[int, ...]:
    """Return one rank for each of the d - 1 bonds."""
    if isinstance(rank, str) or not np.iterable(rank):
        return (check_number(name, rank, 1, integer=True),) * (d - 1)
    ranks = check_sizes(name, rank)
    if len(ranks) != d - 1:
        raise ValueError(
            f"{name} has {len(ranks)} entries, but {d} modes have {d - 1} bonds. "
            "Give one integer, or one per bond without the outer ranks of 1."
        )
    return ranks


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
