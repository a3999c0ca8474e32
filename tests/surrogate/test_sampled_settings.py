import numpy as np
import pytest

from sktt._surrogate.sampled_settings import SampledSettings


@pytest.mark.parametrize(
    "values, shows_noise",
    [
        ([1, 1, 2], False),
        ([1, 2, 2], True),
        ([[1, 5], [1, np.nan], [2, 6]], False),
        ([[np.nan, 5], [1, np.nan], [2, np.nan]], False),
        ([[1, 5], [np.nan, 4], [2, 6]], True),
    ],
)
def test_only_repeats_that_differ_show_noise(values, shows_noise):
    points = np.array([[0.0], [0.0], [1.0]])
    settings = SampledSettings.from_samples(points, np.array(values, float), seed=0)
    assert settings.shows_noise is shows_noise
