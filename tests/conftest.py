"""Settings for all tests."""

import os

from hypothesis import HealthCheck, settings

from tests import launch  # noqa: F401  (copies the environment before MPI adds to it)

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
