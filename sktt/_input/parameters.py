"""Check the numbers, options, shapes and ranks that users pass as parameters.

Each check raises a ValueError that says what the parameter called `name` must be, and what it was.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np


def is_auto(value: object) -> bool:
    """Return whether `value` is "auto". Unlike ``==``, this gives one answer for an array too."""
    return isinstance(value, str) and value == "auto"


def is_integer(value: object) -> bool:
    """Return whether this is an integer of Python or NumPy. True and False do not count."""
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
    """Require a number with ``low <= value < high``, or one of the special values in `also`.

    With `integer`, the number must be of an integer type. It is returned as Python's int or float.
    Callers should go on with that, since a narrow NumPy type such as uint8 would overflow in their
    arithmetic.
    """
    if (value is None or isinstance(value, str)) and value in also:
        return value
    has_right_type = is_integer(value) if integer else isinstance(value, numbers.Real)
    if has_right_type:
        value = int(value) if is_integer(value) else float(value)
        if low <= value < high:
            return value

    kind = "an integer" if integer else "a number"
    limits = f"of at least {low}" if high == np.inf else f"in [{low}, {high})"
    alternatives = "".join(f" or {special!r}" for special in also)
    raise ValueError(f"{name} must be {kind} {limits}{alternatives}, got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Require True or False. Anything else may mislead: the string "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")


def check_option(name: str, value: object, options: Sequence[str]) -> None:
    """Require one of the strings in `options`."""
    if not (isinstance(value, str) and value in options):
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")


def check_n_threads(n_threads: object) -> None:
    """Require None or a non-zero integer. A negative one counts back from all cores."""
    if n_threads is not None and (not is_integer(n_threads) or n_threads == 0):
        raise ValueError(f"n_threads must be None or a non-zero integer, got {n_threads!r}.")


def check_sizes(name: str, sizes: Any) -> tuple[int, ...]:
    """Return an iterable of positive integers, such as a shape, as a tuple of Python's ints.

    A set is refused because it has no order, and a dict because only its keys would be read.
    """
    if isinstance(sizes, str | Set | Mapping) or not np.iterable(sizes):
        raise ValueError(f"{name} must be a sequence of positive integers, got {sizes!r}.")
    return tuple(check_number(f"Each entry of {name}", size, low=1, integer=True) for size in sizes)


def check_ranks(rank: Any, n_modes: int, name: str = "rank") -> tuple[int, ...]:
    """Return a rank for each bond of a tensor train, from one for all bonds or from one for each.

    A bond is the link between two neighbouring cores, so there are ``n_modes - 1`` of them.
    """
    n_bonds = n_modes - 1
    if isinstance(rank, str) or not np.iterable(rank):
        common_rank = check_number(name, rank, low=1, integer=True)
        return (common_rank,) * n_bonds
    ranks = check_sizes(name, rank)
    if len(ranks) != n_bonds:
        raise ValueError(
            f"{name} has {len(ranks)} entries, but {n_modes} modes have {n_bonds} bonds. "
            "Give one integer, or one per bond without the outer ranks of 1."
        )
    return ranks
