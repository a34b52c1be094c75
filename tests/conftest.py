"""Settings for all tests."""

import collections
import os

import pytest
from hypothesis import HealthCheck, settings

from tests import launch  # Copies the environment before MPI adds to it.
from tests.tools import SMALL_CASE

os.environ.setdefault("OMP_NUM_THREADS", "1")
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


@pytest.fixture(autouse=True)
def _estimate(request, monkeypatch):
    """Runs estimate their error in time, as they do by default; but not in studies and families of many runs."""
    is_dear = any(map(request.node.get_closest_marker, ("slow", "sampled", "hypothesis", "without_estimate")))
    monkeypatch.setenv("PARPME_ERROR_ESTIMATE", value := "0" if is_dear else "")
    monkeypatch.setitem(launch.ENVIRONMENT, "PARPME_ERROR_ESTIMATE", value)


@pytest.fixture
def case(tmp_path):
    """A small case file."""
    path = tmp_path / "small.toml"
    path.write_text(SMALL_CASE)
    return path
