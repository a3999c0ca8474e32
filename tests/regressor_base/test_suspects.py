import itertools

import numpy as np

from sktt import TTRegressor
from sktt._regressor_base.samples import read_samples
from sktt._regressor_base.suspects import sample_locations


def test_every_column_of_a_sorted_grid_counts_for_the_locations():
    X = np.array(list(itertools.product([0.0, 1.0], repeat=9)))
    y = X.sum(axis=1)
    surrogate = TTRegressor(random_state=0).fit(X, y)._surrogate
    reading = read_samples(X, y, None, categorical_features=None, screen_response=False)
    # All columns have the same effect, which 500 samples measure to a few percent.
    extents = np.ptp(sample_locations(reading.samples, surrogate), axis=0)
    assert extents.min() > 0.8 * extents.max()
