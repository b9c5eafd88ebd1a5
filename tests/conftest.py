import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import local_client

SHARED_DATA = Path(os.environ.get("PKM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def skip_or_fail(reason):
    """CI has everything, so there a missing part is a failure."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        skip_or_fail("the public data sets are absent; set PKM_TEST_DATA to their folder")
    return SHARED_DATA


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback, shared by all tests. Make it the active one with `as_current`."""
    with local_client(2) as started:
        yield started
