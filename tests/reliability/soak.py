"""200 kills at random moments, each of the driver, a worker or the scheduler. `make soak` runs it."""

import os
import random
import shutil
import signal
import subprocess
import time
from collections import Counter
from contextlib import ExitStack, suppress

import numpy as np
import pytest
from distributed import Client
from scipy import sparse

from tests.deploy.conftest import DASK, daemon, free_port
from tests.reliability.processes import Running, finished
from tests.support import blobs, stored_files, write_table

KILLS_A_FIT = 20
FITS = {
    "default": "large.csv -k 9 --label kind --block-rows 15000",
    "fast": "large.npy -k 40 --effort fast --block-rows 10000",
    "best": "large.npy -k 12 --effort best --block-rows 20000",
    "soft": "small.npy -k 5 --init random --block-rows 1000",
    "fmsagp": "tiny.npy -k 3 --solver fmsagp --block-rows 20",
    "msagp": "tiny.npy -k 3 --solver msagp --block-rows 20",
    "agp": "tiny.npy -k 3 --solver agp --max-iter 60 --block-rows 20",
    "fcm-and-components": "small.npy -k 3:5 --solver fcm --standardize --pca 4 --block-rows 1500",
    "kernel": "large.npy -k 6 --kernel rbf --landmarks 64 --block-rows 15000",
    "sparse-and-cosine": "sparse.npz -k 6 --metric cosine --block-rows 2000",
}
VICTIMS = ("driver", "worker", "scheduler")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    X, members = blobs(60_000, 12, 14, spread=1.2)
    write_table(folder / "large.csv", X.round(3), kind=members)
    for name, n_rows in {"large": len(X), "small": 3000, "tiny": 40}.items():
        np.save(folder / f"{name}.npy", X[:n_rows])
    sparse.save_npz(
        folder / "sparse.npz", sparse.random_array((6000, 900), density=0.02, format="csr", rng=0)
    )
    return folder


class Cluster:
    """A scheduler and two workers, each replaced once it is killed."""

    def __init__(self, stack, folder):
        self._stack, self._variables = stack, {"TMPDIR": str(folder)}
        self.start()

    def _run(self, *words, port=None):
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        return self._stack.enter_context(daemon(*DASK, *words, *local, port=port, variables=self._variables))

    def _new_worker(self):
        return self._run(
            "worker", self.address, "--no-nanny", "--nthreads", 1, "--preload", "pkm_dask.jobs.fit"
        )

    def wait(self):
        """So that kills fall in the work, not in the wait for workers."""
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(2, 120)

    def start(self):
        self.address = f"tcp://127.0.0.1:{(port := free_port())}"
        self.workers = [self._new_worker(), self._new_worker()]
        self.scheduler = self._run("scheduler", "--port", port, port=port)

    def replace_worker(self, index):
        self.workers[index].kill()
        self.workers[index] = self._new_worker()

    def kill_scheduler(self):
        for process in (self.scheduler, *self.workers):
            process.kill()


def disturb(run, cluster, chance, seconds, kills):
    """Kill until the run has ended. Returns the exit statuses that it may then have."""
    allowed, lost_workers = {0}, 0
    while kills.total() < KILLS_A_FIT:
        with suppress(subprocess.TimeoutExpired):
            run.process.wait(chance.uniform(0, seconds))
        if run.process.poll() is not None:
            break
        kills[victim := chance.choice(VICTIMS)] += 1
        if victim == "driver":
            run.process.kill()
            return allowed | {-signal.SIGKILL}
        if victim == "scheduler":
            cluster.kill_scheduler()
            cluster.start()
            return {0, 1}
        cluster.replace_worker(chance.randrange(2))
        # Dask gives up a task that has outlived three workers.
        allowed |= {1} if (lost_workers := lost_workers + 1) > 3 else set()
    return allowed


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("name", FITS)
def test_every_run_ends_in_the_same_bits(inputs, tmp_path, name):
    source, *flags = FITS[name].split()
    arguments = ("fit", inputs / source, *flags, "-o", "out.zarr")
    (folder := tmp_path / "run").mkdir()
    finished(*arguments, cwd=folder)
    expected = stored_files(folder / "out.zarr")
    chance, kills, ends = random.Random(f"{name}{os.environ.get('PKM_SOAK_SEED', '')}"), Counter(), Counter()
    with ExitStack() as stack:
        cluster, durations = Cluster(stack, tmp_path), {}
        while True:
            cluster.wait()
            interval, earlier_kills = chance.choice([0, 0, 0.2, 3600]), kills.total()
            options = ("--scheduler", cluster.address, "--worker-timeout", 20, "--checkpoint-every", interval)
            with Running(*arguments, *options, cwd=folder) as run:
                run.wait_for(lambda: run.lines)
                began, seconds = time.monotonic(), durations.get(interval)
                allowed = disturb(run, cluster, chance, seconds, kills) if seconds else {0}
                status = run.process.wait()
                assert status in allowed, run.messages
                took, summary = time.monotonic() - began, run.finish(status)
            if status == 0:
                assert stored_files(folder / "out.zarr") == expected
                is_whole = not summary["resumed"]
                if is_whole and kills.total() == earlier_kills:
                    durations[interval] = took
                ends["from the start" if is_whole else "resumed"] += 1
                if kills.total() == KILLS_A_FIT:
                    break
                shutil.rmtree(folder / "out.zarr")
    print(f"\n{name}: kills {dict(kills)}, ended in the same bits {dict(ends)}")
