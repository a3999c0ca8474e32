"""Settings and fixtures for all tests."""

import pytest
from hypothesis import HealthCheck, settings

from sktt._kernels import dispatch

# Property tests try the same few examples in every run, and never fail for being slow.
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(params=dispatch.vector_paths())
def vector_path(request):
    """Run a test once on each vector path that this build has and this CPU supports."""
    before = dispatch.vector_path()
    dispatch.use_vector_path(request.param)
    yield request.param
    dispatch.use_vector_path(before)
