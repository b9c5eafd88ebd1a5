"""Whatever the network does, a fit across the hosts writes the bits of a local run."""

import hashlib
import signal
import time
import uuid

import numpy as np
import pytest

from tests.deploy.conftest import wait_until
from tests.hosts.conftest import WORKERS, cluster_of_hosts
from tests.reliability.processes import finished
from tests.support import blobs, stored_files

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("storage", ["folder", "s3"])]
X = blobs(1200, 4, 5, spread=2)[0]
FLAGS = ("-k", 4, "--block-rows", 200, "--init", "random", "--no-relocate", "--tol", 0.01)
ROWS, STATE = r"staged.*labels/c", r"state/.*/c"


def digests(files):
    """Of all but the header, which names the input."""
    return {name: hashlib.sha256(data).hexdigest() for name, data in files.items() if name != "zarr.json"}


@pytest.fixture(scope="module")
def local_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local") / "run"
    folder.mkdir()
    np.save(folder / "rows.npy", X)
    summary, _ = finished("fit", "rows.npy", *FLAGS, "-o", "out.zarr", cwd=folder)
    return summary, digests(stored_files(folder / "out.zarr"))


class Fit:
    def __init__(self, cluster, storage, local_run):
        self.cluster, self._local_run, name = cluster, local_run, uuid.uuid4().hex[:6]
        self.source, self.output = cluster.net.shared / f"{name}.npy", cluster.net.shared / f"{name}.zarr"
        np.save(self.source, X)
        if storage == "s3":
            cluster.python(f"import s3fs; s3fs.S3FileSystem().put_file('{self.source}', 'bucket/{name}.npy')")
            self.source, self.output = f"s3://bucket/{name}.npy", f"s3://bucket/{name}.zarr"
        self.arguments = ("fit", self.source, *FLAGS, "-o", self.output)

    def hold(self, host, pattern):
        """Returns whether the host has come to such a write."""
        (held := self.cluster.home(host) / "held").unlink(missing_ok=True)
        (self.cluster.home(host) / "hold").write_text(pattern)
        return held.exists

    def release(self, host):
        (self.cluster.home(host) / "hold").unlink()

    def first_held(self, run, pattern):
        """Let the run go on until a worker is in the middle of such a write, and name that worker."""
        held = {host: self.hold(host, pattern) for host in WORKERS}
        run.wait_for(lambda: any(is_held() for is_held in held.values()))
        victim = next(host for host in WORKERS if held[host]())
        for host in set(WORKERS) - {victim}:
            self.release(host)
        return victim

    def assert_local_bits(self, summary):
        expected, files = self._local_run
        found = self.cluster.python(f"""
            import fsspec, hashlib
            store = fsspec.get_mapper({str(self.output)!r})
            files = store.getitems(list(store))
            answer = {{name: hashlib.sha256(data).hexdigest() for name, data in files.items()}}
        """)
        del found["zarr.json"]
        assert found == files
        assert [summary[key] for key in ("sse", "n_iter", "metrics")] == [
            expected[key] for key in ("sse", "n_iter", "metrics")
        ]


@pytest.fixture
def fit(cluster, storage, local_run):
    cluster.restore()
    return Fit(cluster, storage, local_run)


@pytest.fixture(scope="module")
def slow_cluster():
    with cluster_of_hosts(delay_ms=20) as started:
        yield started


def test_with_20_ms_of_delay(slow_cluster, storage, local_run):
    seconds = slow_cluster.python("""
        import time
        client.nthreads()
        start = time.monotonic()
        client.nthreads()
        answer = time.monotonic() - start
    """)
    assert seconds >= 0.04
    fit = Fit(slow_cluster, storage, local_run)
    summary, _ = slow_cluster.finished(*fit.arguments)
    fit.assert_local_bits(summary)
    assert len(summary["blocks_by_worker"]) > 1


def test_with_a_worker_cut_off_for_30_s(fit):
    net = fit.cluster.net
    with fit.cluster.pkm(*fit.arguments, "--checkpoint-every", 1) as run:
        victim = fit.first_held(run, f"{STATE}|{ROWS}")
        net.cut_off(victim)
        fit.release(victim)
        time.sleep(30)
        net.reconnect(victim)
        summary = run.finish()
    # Dask gives a connection up after about as long, and the worker then ends.
    fit.cluster.end_worker(victim)
    fit.assert_local_bits(summary)


def test_with_a_worker_lost_for_good(fit):
    with fit.cluster.pkm(*fit.arguments) as run:
        victim = fit.first_held(run, ROWS)
        fit.cluster.net.cut_off(victim)
        fit.cluster.end_worker(victim)
        fit.release(victim)
        summary = run.finish()
    fit.cluster.net.reconnect(victim)
    fit.assert_local_bits(summary)
    assert victim not in summary["blocks_by_worker"]


def test_a_driver_that_is_cut_off_exits_1_and_resumes(fit):
    is_held = fit.hold("driver", r"000000002/")
    with fit.cluster.pkm(*fit.arguments, "--checkpoint-every", 0, "--worker-timeout", 5) as run:
        run.wait_for(is_held)
        fit.cluster.net.cut_off("driver")
        fit.release("driver")
        run.finish(1)
    fit.cluster.net.reconnect("driver")
    summary, _ = fit.cluster.finished(*fit.arguments)
    assert summary["resumed"]
    fit.assert_local_bits(summary)


def test_a_worker_that_comes_back_late_cannot_damage_the_result(fit):
    with fit.cluster.pkm(*fit.arguments, "-k", 2) as earlier:
        victim = fit.first_held(earlier, ROWS)
        earlier.process.kill()
        earlier.finish(-signal.SIGKILL)
    # The next run has written its rows, and is about to publish them, when that worker writes its own.
    is_held = fit.hold("driver", r"staged.*cluster_size")
    with fit.cluster.pkm(*fit.arguments, joins=False) as run:
        run.wait_for(is_held)
        fit.release(victim)
        busy = "answer = client.run(lambda dask_worker: len(dask_worker.active_threads))"
        wait_until(lambda: not any(fit.cluster.python(busy).values()))
        fit.release("driver")
        summary = run.finish()
    fit.assert_local_bits(summary)
