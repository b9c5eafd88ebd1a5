import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml

from pkm_dask.clusters.opening import open_cluster
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.events import ignore
from pkm_dask.jobs.fit import FitJob, run_fit
from pkm_dask.settings import Settings
from tests.support import blobs

CLUSTER_CONFIG = Path(__file__).parents[2] / "cluster_config"
DASK = [sys.executable, "-m", "dask"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return outcome


def listening(processes):
    """Each address and port that the processes or their children listen on."""
    found = set()
    for process in {member for parent in processes for member in (parent, *parent.children(recursive=True))}:
        with suppress(psutil.NoSuchProcess):
            found |= {tuple(link.laddr) for link in process.net_connections() if link.status == "LISTEN"}
    return found


@contextmanager
def daemon(*command, port=None, variables=(), **options):
    """A process of ours, which is ended with its children. With `port`, it is listening there."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with psutil.Popen(list(map(str, command)), env=os.environ | dict(variables), **options) as process:
        try:
            if port:
                wait_until(lambda: process.poll() is not None or ("127.0.0.1", port) in listening([process]))
                assert process.poll() is None, f"{command[0]} did not start"
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for member in (*process.children(recursive=True), process):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


def cluster_file(folder, **keys):
    (folder / "cluster.yaml").write_text(yaml.safe_dump(keys))
    return str(folder / "cluster.yaml")


def connect(listener=ignore, **options):
    with open_cluster(ClusterOptions(**options), listener) as executor:
        return executor.workers()


@pytest.fixture(scope="session")
def fit_on(tmp_path_factory, client):
    """Fits the same rows on any cluster, and checks that every bit is as on the tests' own."""
    folder = tmp_path_factory.mktemp("rows")
    np.save(folder / "rows.npy", blobs(800)[0])

    def fit(output, listener, **options):
        settings = Settings(3, init="sample", relocate=False, block_rows=100)
        job = FitJob(str(folder / "rows.npy"), str(output), settings, cluster=ClusterOptions(**options))
        return run_fit(job, listener)

    expected = fit(folder / "expected.zarr", ignore, scheduler=client.scheduler.address)

    def checked(output, listener=ignore, **options):
        summary = fit(output, listener, **options)
        assert (summary["sse"], summary["cluster_sizes"]) == (expected["sse"], expected["cluster_sizes"])
        return summary

    return checked
