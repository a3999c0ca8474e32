"""One reading of ``random_state`` for the whole package."""

from __future__ import annotations

import numpy as np
from sklearn.utils import check_random_state

from sktt._utils.typing import Seed


def as_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))


def fixed_seed(random_state: Seed) -> int:
    """For fits that are deterministic unless asked otherwise: None is one fixed seed."""
    return 0 if random_state is None else int(as_generator(random_state).integers(2**62))


generator = as_generator  # SHIM
