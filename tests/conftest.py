"""Settings for all tests."""

import collections
import os

import pytest
from hypothesis import HealthCheck, settings

from tests import launch  # Copies the environment before MPI adds to it.
from tests.tools import SMALL_CASE

os.environ.setdefault("OMP_NUM_THREADS", "1")
# On tiny grids the estimate takes longer than the run. Its own tests ask for it.
launch.ENVIRONMENT["PARPME_ERROR_ESTIMATE"] = os.environ.setdefault("PARPME_ERROR_ESTIMATE", "0")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a sample of each large family of cases among the quick tests."""
    seen = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            if seen[item.function] % marker.kwargs["every"]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture
def case(tmp_path):
    """A small case file."""
    path = tmp_path / "small.toml"
    path.write_text(SMALL_CASE)
    return path
