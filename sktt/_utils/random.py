"""Turn the user's ``random_state`` into a generator or a seed, in one way for the whole package.

The two functions differ in what None means. A function whose purpose is to draw random numbers uses
`as_generator`, and gives new ones on each call. A fit uses `fixed_seed`, and gives the same model
on each call unless the user asks otherwise.
"""

from __future__ import annotations

import numpy as np
from sklearn.utils import check_random_state

from sktt._utils.typing import Seed

# A `Generator` is seeded with this many integers from a `RandomState`. Four make 124 bits, so that
# two different states will not give the same generator by chance.
_N_SEED_WORDS = 4
# Each of them is below this bound, which fits the default integer of `randint` on every platform.
_SEED_WORD_BOUND = 2**31 - 1
# The seeds of fits are below this bound, so that they fit a signed 64-bit integer with room to
# spare.
_FIT_SEED_BOUND = 2**62


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a NumPy `Generator` for any ``random_state``.

    A `Generator` is returned itself. Anything else is read as in scikit-learn, where None stands
    for NumPy's global state, and then seeds a new generator. That advances a `RandomState`.
    """
    if isinstance(random_state, np.random.Generator):
        return random_state
    legacy_state = check_random_state(random_state)
    seed_words = legacy_state.randint(_SEED_WORD_BOUND, size=_N_SEED_WORDS)
    return np.random.default_rng(seed_words)


def fixed_seed(random_state: Seed) -> int:
    """Return the integer from which a fit seeds all its generators. For None, that is always 0.

    The result is meant for `numpy.random.default_rng`. It is no valid ``random_state`` itself,
    since a `RandomState` refuses seeds of more than 32 bits.
    """
    if random_state is None:
        return 0
    return int(as_generator(random_state).integers(_FIT_SEED_BOUND))
