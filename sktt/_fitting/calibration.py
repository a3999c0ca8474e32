"""The size of error bars, from errors out of sample."""

from __future__ import annotations

import numpy as np

from sktt._utils.typing import Floats

_COVERED, _NORMAL_QUANTILE = 0.9, 1.645


def calibrated_std(errors: Floats) -> float:
    """That of the normal whose 90% interval is that of `errors`."""
    return float(np.quantile(np.abs(errors), _COVERED)) / _NORMAL_QUANTILE
