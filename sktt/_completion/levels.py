"""Unobserved levels: those that no training sample has, so that nothing determines their slices.

The parameter `unobserved` says what happens to them, both in a fit and in a prediction.
"""

from __future__ import annotations

from sktt._utils.typing import Floats, Ints
from sktt._utils.warnings import UnseenValueWarning, warn

# The most levels of a mode, and the most modes, that a message lists. More would bury its advice.
_MAX_LEVELS_SHOWN = 5
_MAX_MODES_SHOWN = 3


def stand_in_slice(core: Floats, observed_levels: Ints | slice, unobserved: str) -> Floats:
    """Return the slice, of shape (left rank, 1, right rank), that an unobserved level gets.

    It is zero if `unobserved` is "zero", and otherwise the mean of the core's slices at the
    `observed_levels`.
    """
    mean_slice = core[:, observed_levels].mean(axis=1, keepdims=True)
    if unobserved == "zero":
        return 0.0 * mean_slice
    return mean_slice


filler = stand_in_slice  # SHIM


def report_unobserved(levels: dict[str, Ints], unobserved: str) -> None:
    """Warn of any unobserved `levels`, or raise a ValueError if `unobserved` is "error".

    `levels` has them under the label of their mode.
    """
    if not levels:
        return
    finding = f"Unobserved levels, with no training sample: {describe_levels(levels)}."
    if unobserved == "error":
        raise ValueError(f"{finding} Add samples there, or set unobserved='mean'.")
    stand_in = "zero" if unobserved == "zero" else "the mean of the observed slices"
    warn(f"{finding} They are predicted with {stand_in}. Add samples there.", UnseenValueWarning)


def describe_levels(levels: dict[str, Ints]) -> str:
    """List levels by the label of their mode, as in "3, 7 in column 0; 2 in column 'speed'"."""
    phrases = []
    for label, mode_levels in list(levels.items())[:_MAX_MODES_SHOWN]:
        shown = [str(level) for level in mode_levels[:_MAX_LEVELS_SHOWN]]
        if len(mode_levels) > _MAX_LEVELS_SHOWN:
            shown.append("...")
        phrases.append(f"{', '.join(shown)} in {label}")
    if len(levels) > _MAX_MODES_SHOWN:
        phrases.append("...")
    return "; ".join(phrases)
