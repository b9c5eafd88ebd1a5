"""A run in which nothing can move ends with the cause."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import fsspec
import psutil
import pytest
import zarr
from distributed import Client, LocalCluster
from distributed.core import Status

from pkm_dask import PKMeans
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import ClusterError
from pkm_dask.store.transient import patiently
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


def test_a_read_that_hangs_ends_the_command(tmp_path):
    (folder := tmp_path / "run").mkdir()
    zarr.create_array(folder / "a.zarr", data=blobs(6400)[0], chunks=(100, 4))
    (chunk := folder / "a.zarr/c/41/0").unlink()
    os.mkfifo(chunk)
    flags = ("-k", 3, "--block-rows", 100, "--worker-timeout", 2)
    _, messages = finished("fit", "a.zarr", *flags, "-o", "out.zarr", cwd=folder, status=1)
    assert "hangs" in messages
    assert os.listdir(folder) == ["a.zarr"]


@pytest.mark.parametrize("is_a_task", [True, False])
def test_waiting_in_a_loop_is_a_hang(own_client, tmp_path, is_a_task):
    def wait():
        while not (tmp_path / "over").exists():
            time.sleep(0.1)

    executor = ClientExecutor(lambda: own_client, 1)
    try:
        with pytest.raises(ClusterError, match="hangs"):
            executor.run("wait", [wait]) if is_a_task else executor.ask_workers(wait)
    finally:
        (tmp_path / "over").touch()


def test_a_frozen_worker_is_a_hang():
    with local_client(1) as client:
        (worker,) = map(psutil.Process, client.run(os.getpid).values())

        def freeze():
            # Long enough for the scheduler to hear that the task has begun.
            time.sleep(1.5)
            os.kill(os.getpid(), signal.SIGSTOP)

        try:
            with pytest.raises(ClusterError, match="hangs"):
                ClientExecutor(lambda: client, 2).run("freeze", [freeze])
        finally:
            worker.resume()


LONG = 4


def compute():
    end = time.monotonic() + LONG
    while time.monotonic() < end:
        pass


def compute_in_another_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(compute).result()


def compute_in_another_process():
    script = f"import time\nend = time.time() + {LONG}\nwhile time.time() < end: pass"
    subprocess.run([sys.executable, "-c", script], check=True)


def read_slowly():
    with open(__file__, "rb", buffering=0) as file:
        for _ in range(2 * LONG):
            file.read(1)
            time.sleep(0.5)


def download_slowly():
    def serve():
        with server.accept()[0] as link:
            link.recv(2**16)
            link.sendall(f"HTTP/1.1 200 OK\r\nContent-Length: {4 * LONG}\r\n\r\n".encode())
            for _ in range(4 * LONG):
                time.sleep(0.25)
                link.sendall(b"x")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        fsspec.filesystem("http").cat_file(f"http://127.0.0.1:{server.getsockname()[1]}/a")


def wait_out_an_outage():
    end = time.monotonic() + LONG

    def request():
        if time.monotonic() < end:
            raise ConnectionError

    patiently("storage", request)


@pytest.mark.parametrize(
    "work",
    [compute_in_another_thread, compute_in_another_process, read_slowly, download_slowly, wait_out_an_outage],
)
def test_a_long_task_that_moves_is_waited_for(own_client, work):
    assert ClientExecutor(lambda: own_client, 1).run("work", [work]) == [None]


def test_an_adaptive_cluster_starts_from_no_worker():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=0, maximum=2)
        with Client(cluster, set_as_default=False) as client, client.as_current():
            found = PKMeans(3, random_state=0).fit(X)
    assert found.inertia_ == PKMeans(3, random_state=0).fit(X).inertia_
