from contextlib import nullcontext
from functools import partial

import pytest

from pkm_dask import FuzzyCMeans, PKMeans


@pytest.fixture(params=["threads", "client"])
def scheduler(request):
    """Run the test on threads, and again with the cluster's client active."""
    on_client = request.param == "client"
    with request.getfixturevalue("client").as_current() if on_client else nullcontext():
        yield request.param


@pytest.fixture(params=[PKMeans, FuzzyCMeans], ids=lambda kind: kind.__name__)
def estimator(request):
    """Either class, seeded."""
    return partial(request.param, random_state=0)
