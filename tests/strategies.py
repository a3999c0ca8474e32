"""What hypothesis draws for several test modules."""

import naive
import numpy as np
from hypothesis import strategies as st

from sktt import TensorTrain


@st.composite
def trains(draw):
    shape = draw(st.lists(st.integers(1, 4), min_size=1, max_size=5))
    ranks = [draw(st.integers(1, 5)) for _ in shape[1:]]
    return TensorTrain(naive.random_cores(shape, ranks, np.random.default_rng(sum(ranks))))
