"""The job script, run for real by stand-ins for SLURM's commands, which need root and three daemons."""

import os
import shlex
import sys

import pytest

from pkm_dask.errors import ClusterError, InputError
from tests.deploy.conftest import cluster_file, connect

pytestmark = pytest.mark.slow

SBATCH = """
import os, shlex, shutil, sys, time
script = shutil.copy(sys.argv[1], os.path.join(os.path.dirname(__file__), "job.sh"))
options = [word for line in open(script) if line.startswith("#SBATCH") for word in shlex.split(line)[1:]]
if "--partition=absent" in options:
    sys.exit("sbatch: error: invalid partition specified: absent")
(log,) = [option.removeprefix("--output=") for option in options if option.startswith("--output=")]
if (job := os.fork()) == 0:
    os.setsid()
    output = os.open(log.replace("%j", str(os.getpid())).replace("%%", "%"), os.O_WRONLY | os.O_CREAT)
    os.dup2(output, 1), os.dup2(output, 2)
    os.execvp("bash", ["bash", script])
time.sleep(2 * ("--comment=busy" in options))
print("Submitted batch job", job)
"""
COMMANDS = {
    "sbatch": f"#!{sys.executable}{SBATCH}",
    "scancel": '#!/bin/bash\necho "$1" >> "$(dirname "$0")/cancelled"\nkill -KILL -- "-$1"\n',
    "squeue": '#!/bin/sh\ngrep -s "^State:.[RSD]" "/proc/$3/status"\nexit 0\n',
}
KEYS = {"kind": "slurm", "memory_limit": "1GiB", "dashboard": 0}


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    folder = tmp_path / "bin"
    folder.mkdir()
    for name, text in COMMANDS.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(tmp_path))
    return folder


def test_the_job_script_starts_a_worker_that_fits(slurm, fit_on, tmp_path):
    setup = f"touch {shlex.quote(str(tmp_path / 'prepared'))}"
    file = cluster_file(tmp_path, **KEYS, threads=2, walltime="2:00:00", sbatch=["--qos=low"], setup=[setup])
    output = tmp_path / "50% of it's" / "out.zarr"
    assert list(fit_on(output, cluster=file)["blocks_by_worker"]) == ["0"]
    script = (slurm / "job.sh").read_text()
    for option in ("--cpus-per-task=2", "--mem=1G", "-t 2:00:00", "--qos=low"):
        assert f"#SBATCH {option}\n" in script
    assert "tls://127.0.0.1" in script
    assert "--host 127.0.0.1" in script
    assert "PRIVATE KEY" not in script
    assert (tmp_path / "prepared").exists()
    assert (slurm / "cancelled").exists()
    assert os.listdir(output.parent) == ["out.zarr"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sbatch": "--partition=absent"}, "SLURM refused .* invalid partition"),
        ({"python": "/no/python"}, "SLURM job [0-9]+ did not start: .* Install pkm-dask there"),
        ({"setup": "sleep 60", "start_timeout": 0.5}, "No worker came within 0.5 s"),
    ],
)
def test_jobs_that_bring_no_worker_are_explained(slurm, tmp_path, keys, message):
    with pytest.raises(ClusterError, match=message):
        connect(cluster=cluster_file(tmp_path, **KEYS, **keys))
    assert not list(tmp_path.glob(".pkm-slurm-*"))


def test_a_machine_without_slurm_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="sbatch is not on the PATH"):
        connect(cluster=cluster_file(tmp_path, **KEYS))
