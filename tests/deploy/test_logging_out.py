"""A terminal that closes under a job."""

import os
import pty
import signal
import subprocess

import pytest

from tests.deploy.conftest import cluster_file, daemon, wait_until
from tests.deploy.test_slurm import KEYS, slurm  # noqa: F401
from tests.pipeline.conftest import Project
from tests.support import PKM, pkm

pytestmark = pytest.mark.slow

FIT = ["fit", "rows.csv", "-k", 3, "-o", "out.zarr", "--solver", "agp", "--step-size", "1e-9"]


def log_out_at(text, *flags, cwd):
    """Close the job's terminal once it shows the text. Returns the job's status."""
    terminal, far_end = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), far_end)
    variables = {"TERM": "xterm", "COLUMNS": "200"}
    with daemon("setsid", "--ctty", *PKM, *FIT, *flags, cwd=cwd, variables=variables, **streams) as driver:
        os.close(far_end)
        shown = b""
        while text.encode() not in shown:
            shown += os.read(terminal, 4096)
        os.close(terminal)
        # A shell passes the signal on to the job's whole group.
        os.killpg(driver.pid, signal.SIGHUP)
        return driver.wait(90)


def test_a_log_out_saves_a_checkpoint_from_the_workers(tmp_path):
    Project(tmp_path)
    assert log_out_at("iteration", "--workers", 1, "--dashboard", 0, cwd=tmp_path) == 1
    with daemon(*PKM, *FIT, "--dashboard", 0, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as again:
        assert next(line for line in again.stderr if "iteration" in line).startswith("Resuming")


@pytest.mark.parametrize("controller", ["idle", "busy"])
def test_a_log_out_leaves_no_queued_job_and_no_key(slurm, tmp_path, controller):  # noqa: F811
    """A busy controller has queued the second job, and not yet told its id, when the signal comes."""
    Project(tmp_path)
    file = cluster_file(tmp_path, **KEYS, workers=2, setup="sleep 600", sbatch=f"--comment={controller}")
    with daemon(*PKM, *FIT, "--cluster", file, cwd=tmp_path) as driver:
        wait_until(lambda: len(list(tmp_path.rglob("*.log"))) == 2)
        assert list(tmp_path.rglob("key.pem"))
        driver.send_signal(signal.SIGHUP)
        assert driver.wait(90) == 1
    assert len((slurm / "cancelled").read_text().split()) == 2
    assert not list(tmp_path.rglob("key.pem"))


def test_a_job_under_nohup_goes_on(tmp_path):
    Project(tmp_path)
    command = ["nohup", *PKM, *FIT, "--max-iter", 2000, "--dashboard", 0]
    with daemon(*command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        assert any("Live page" in line for line in driver.stderr)
        driver.send_signal(signal.SIGHUP)
        driver.communicate(timeout=90)
        assert driver.returncode == 0
    pkm("evaluate", tmp_path / "out.zarr")
