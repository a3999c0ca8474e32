"""Reducing an array to some of its modes."""

from __future__ import annotations

import numpy as np

from sktt._utils.typing import Flags


def all_but(d: int, *modes: int) -> tuple[int, ...]:
    return tuple(k for k in range(d) if k not in modes)


def seen_levels(flags: Flags, *modes: int) -> Flags:
    """Which levels of the `modes`, or combinations of them, have a flag set."""
    return np.asarray(flags.any(axis=all_but(flags.ndim, *modes)))
