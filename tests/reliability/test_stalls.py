"""A run in which nothing can move ends with the cause."""

import logging
import os
import sys

import dask
import dask.array as da
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status

from pkm_dask import PKMeans
from pkm_dask.errors import ClusterError
from tests.reliability.processes import finished
from tests.support import blobs, local_client

pytestmark = [pytest.mark.slow, pytest.mark.timeout(180)]
X = blobs()[0]


def test_a_worker_that_pauses_for_memory_ends_the_run(job):
    environment = os.environ | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "0.2"}
    flags = ("--workers", 1, "--memory-limit", "512MiB", "--worker-timeout", 4)
    _, messages = finished(*job.arguments, *flags, cwd=job.folder, env=environment, status=1)
    assert "paused for lack of memory" in messages
    finished(*job.arguments, cwd=job.folder)
    job.assert_undisturbed_result()


NEVER_CLOSING = """
import asyncio, distributed, pkm_dask.cli, pkm_dask.clusters.closing
pkm_dask.clusters.closing._CLOSE_SECONDS = 1
distributed.Nanny.close = lambda *_, **__: asyncio.Event().wait()
pkm_dask.cli.main()
"""


def test_a_cluster_that_never_closes_does_not_hold_up_the_result(job):
    finished(*job.arguments, "--workers", 1, cwd=job.folder, program=[sys.executable, "-c", NEVER_CLOSING])
    job.assert_undisturbed_result()


@pytest.fixture
def own_client():
    with (
        local_client(1, processes=False, protocol="tcp://", memory_limit=None) as client,
        client.as_current(),
    ):
        yield client


def test_an_estimator_gives_up_too(own_client):
    own_client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
    with pytest.raises(ClusterError, match="paused"):
        PKMeans(3, worker_timeout=2).fit(X)


def test_tasks_that_no_worker_can_take_end_the_fit(own_client):
    with dask.config.set({"optimization.fuse.active": False}):
        with dask.annotate(resources={"GPU": 1}):
            rows = (da.from_array(X, 200) + 1).persist()
        with pytest.raises(ClusterError, match="no worker can take"):
            PKMeans(3, worker_timeout=2).fit(rows)


def test_an_adaptive_cluster_starts_from_no_worker():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=0, maximum=2)
        with Client(cluster, set_as_default=False) as client, client.as_current():
            found = PKMeans(3, random_state=0).fit(X)
    assert found.inertia_ == PKMeans(3, random_state=0).fit(X).inertia_
