"""What hypothesis draws for several test modules."""

import naive
import numpy as np
from hypothesis import strategies as st

from sktt import TensorTrain


@st.composite
def trains(draw):
    """Draw a train that is small enough to be multiplied out.

    It may have a single mode, modes of size 1, and higher ranks than its shape can use.
    """
    shape = draw(st.lists(st.integers(1, 4), min_size=1, max_size=5))
    ranks = [draw(st.integers(1, 5)) for _ in shape[1:]]
    rng = np.random.default_rng(sum(ranks))
    return TensorTrain(naive.random_cores(shape, ranks, rng))
