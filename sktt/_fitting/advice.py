"""Warn the user that a fitted model has learnt next to nothing."""

from __future__ import annotations

from sktt._utils.warnings import PoorFitWarning, warn

#: The validation error beyond which a model counts as having failed. Predicting the mean has an
#: error of 1, and validation errors are themselves uncertain by about a tenth, so anything beyond
#: this may well be 1.
NO_BETTER_THAN_THE_MEAN = 0.9


def warn_if_poor(validation_error: float, remedy: str) -> None:
    """Issue a `PoorFitWarning` if a model is hardly better than the mean of the response.

    `validation_error` is the model's error at held-out samples, divided by that of the mean.
    `remedy` is a sentence on what the user can do, and ends the message.
    """
    if validation_error > NO_BETTER_THAN_THE_MEAN:
        warn(
            f"The fit does not generalise: its validation error is {validation_error:.0%} of that "
            "of predicting the mean, so the model explains next to nothing. The samples are too "
            f"few or too noisy, or the response has no low rank in these columns. {remedy}",
            PoorFitWarning,
        )
