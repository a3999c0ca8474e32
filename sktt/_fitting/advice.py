"""Saying that a fit has failed."""

from __future__ import annotations

from sktt._utils.warnings import PoorFitWarning, warn

# Validation errors are themselves uncertain by about a tenth, so beyond this may well mean 1.
NO_BETTER_THAN_THE_MEAN = 0.9


def warn_if_poor(validation_error: float, mend: str) -> None:
    if validation_error > NO_BETTER_THAN_THE_MEAN:
        warn(
            f"The fit does not generalise: its validation error is {validation_error:.0%} of that "
            "of predicting the mean, so the model explains next to nothing. The samples are too "
            f"few or too noisy, or the response has no low rank in these columns. {mend}",
            PoorFitWarning,
        )
