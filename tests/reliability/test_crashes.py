"""Real processes, really killed. PKM_TEST_KILLS=20 runs the long form of the first test."""

import os
import random
import signal
import subprocess
import sys
import time

import psutil
import pytest

from tests.reliability.processes import Running, finished, wait_until
from tests.support import pkm, stored_files

pytestmark = pytest.mark.slow

# What to wait for, and the most seconds after it at which the kill comes.
MOMENTS = {
    "ingest": (lambda job: (job.work / "data").exists, 0.01),
    "soft": (lambda job: "soft: iteration", 0.4),
    "checkpoint-write": (lambda job: (job.work / "checkpoints/k9/000000004").exists, 0.004),
    "final-write": (lambda job: job.is_writing, 0.1),
    "vertex": (lambda job: "vertex: iteration", 0.2),
    "relocation": (lambda job: "searching for better", 0.1),
    "confirm": (lambda job: "confirm: iteration", 0.1),
    "start-up": (lambda job: "Read 45,000", 0.8),
}
KILLS = [list(MOMENTS)[index % len(MOMENTS)] for index in range(int(os.environ.get("PKM_TEST_KILLS", 4)))]


@pytest.mark.parametrize(("seed", "moment"), list(enumerate(KILLS)))
def test_a_killed_driver_resumes_to_the_same_bits(job, seed, moment):
    condition, delay = MOMENTS[moment]
    with Running(*job.arguments, *(["--workers", 2] if seed % 3 == 1 else []), cwd=job.folder) as run:
        run.wait_for(condition(job))
        time.sleep(random.Random(seed).uniform(0, delay))
        run.process.kill()
        run.finish(-signal.SIGKILL)
    had_checkpoint = bool(job.checkpoints())
    summary, messages = finished(*job.arguments, cwd=job.folder)
    assert summary["resumed"] == ("Resuming from" in messages) == had_checkpoint
    job.assert_undisturbed_result()


def test_killing_one_worker_and_then_all_changes_nothing(job):
    # Without checkpoints, the lost state has to be recomputed from the start.
    with Running(*job.arguments, "--workers", 2, "--checkpoint-every", 3600, cwd=job.folder) as run:
        run.wait_for("soft: iteration")
        first, second = run.workers()
        first.kill()
        run.wait_for("vertex: iteration")
        survivors = run.workers()
        assert first not in survivors
        for worker in {second, *survivors}:
            worker.kill()
        run.finish()
    job.assert_undisturbed_result()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "sigterm"])
def test_a_signal_saves_a_checkpoint(job, number):
    with Running(*job.arguments, "--workers", 2, "--checkpoint-every", 3600, cwd=job.folder) as run:
        run.wait_for("soft: iteration")
        # A terminal sends Ctrl-C to the workers too.
        (os.killpg if number == signal.SIGINT else os.kill)(run.process.pid, number)
        run.finish(1)
    assert "Run the same command again" in run.messages
    assert sorted(os.listdir(job.work)) == ["checkpoints", "data", "input.json"]
    assert finished(*job.arguments, cwd=job.folder)[0]["resumed"]
    job.assert_undisturbed_result()


def test_a_second_run_exits_75_and_the_earlier_result_stays_whole(job):
    finished(*job.arguments, "--max-iter", 1, cwd=job.folder)
    earlier = stored_files(job.folder / "out.zarr")
    with Running(*job.arguments, cwd=job.folder) as run:
        run.wait_for(job.is_writing)
        run.process.send_signal(signal.SIGSTOP)
        assert "Another run" in pkm(*job.arguments, cwd=job.folder, status=75).stderr
        assert stored_files(job.folder / "out.zarr") == earlier
        run.process.send_signal(signal.SIGCONT)
        run.finish()
    job.assert_undisturbed_result()


@pytest.fixture
def outside_cluster(tmp_path):
    """A scheduler and a worker that nothing restarts."""
    dask, record = [sys.executable, "-m", "distributed.cli.dask_scheduler"], tmp_path / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        record,
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
    ]
    options = {"stderr": subprocess.DEVNULL, "env": {**os.environ, "TMPDIR": str(tmp_path)}}
    scheduler = psutil.Popen([*dask, *common, "--port", "0"], **options)
    worker = psutil.Popen([*dask[:2], "distributed.cli.dask_worker", *common, "--no-nanny"], **options)
    try:
        wait_until(lambda: record.exists() and record.read_text().endswith("}"))
        address = next(part for part in record.read_text().split('"') if part.startswith("tcp://"))
        yield address, {"scheduler": scheduler, "worker": worker}
    finally:
        for process in (scheduler, worker):
            if process.poll() is None:
                process.kill()
            process.wait()


@pytest.mark.parametrize(
    ("victim", "words"), [("worker", "no workers for 10 s"), ("scheduler", "scheduler was lost")]
)
def test_a_lost_cluster_ends_the_run_which_then_resumes(job, outside_cluster, victim, words):
    address, processes = outside_cluster
    with Running(*job.arguments, "--scheduler", address, "--worker-timeout", 10, cwd=job.folder) as run:
        run.wait_for(job.checkpoints)
        processes[victim].kill()
        run.finish(1)
    assert words in run.messages
    assert finished(*job.arguments, cwd=job.folder)[0]["resumed"]
    job.assert_undisturbed_result()
