"""Calibration: find the size of error bars from a model's errors at held-out samples."""

from __future__ import annotations

import numpy as np

from sktt._utils.typing import Floats

# The fraction of the errors that calibrated intervals hold.
_COVERAGE = 0.9
# A standard normal variable lies within this distance of zero with probability _COVERAGE.
_NORMAL_QUANTILE = 1.645


def calibrated_std(errors: Floats) -> float:
    """Return the standard deviation whose 90% interval covers 90% of `errors`.

    It comes from a quantile and not from the root mean square, so that a few large errors do not
    widen every error bar.
    """
    half_width = float(np.quantile(np.abs(errors), _COVERAGE))
    return half_width / _NORMAL_QUANTILE
