"""Workers as SLURM jobs, one in each, through dask-jobqueue."""

import asyncio
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distributed import SpecCluster

from pkm_dask.clusters.remote import (
    WORKER_DASHBOARD,
    all_of,
    await_workers,
    import_extra,
    private_scheduler,
    start_failure,
)
from pkm_dask.clusters.spec import Slurm, is_loopback
from pkm_dask.clusters.tls import Security
from pkm_dask.errors import ClusterError, InputError

_SECONDS_BETWEEN_SQUEUES = 5.0
_TLS_FILES = ("ca_file", "cert", "key")


def _job_options(spec: Slurm, folder: Path) -> dict[str, Any]:
    """For ``SLURMJob``, which joins them into a script without quoting any."""
    arguments = ["--protocol", "tls", "--dashboard-address", WORKER_DASHBOARD, "--no-dashboard"]
    arguments += ["--host", spec.listen] if is_loopback(spec.listen) else []
    for part in _TLS_FILES:
        arguments += [f"--tls-{part.replace('_', '-')}", str(folder / f"{part}.pem")]
    logs = f"{str(folder).replace('%', '%%')}/%j.log"
    return {
        "job_name": "pkm-worker",
        "cores": spec.threads,
        "processes": 1,
        "memory": spec.memory_limit,
        "walltime": shlex.quote(spec.walltime),
        "python": shlex.quote(os.path.expanduser(spec.python or sys.executable)),
        "worker_extra_args": [shlex.quote(argument) for argument in arguments],
        "job_extra_directives": [f"--output={shlex.quote(logs)}", *spec.sbatch],
        "job_script_prologue": list(spec.setup),
    }


class _Queue:
    """Notices when every job has ended without a worker arriving."""

    def __init__(self, ids: list[str], spec: Slurm, folder: Path) -> None:
        self._ids, self._spec, self._folder = ids, spec, folder
        self._asked = time.monotonic()

    def raise_failure(self) -> None:
        if time.monotonic() - self._asked < _SECONDS_BETWEEN_SQUEUES:
            return
        self._asked = time.monotonic()
        listing = subprocess.run(["squeue", "--noheader", "--jobs", ",".join(self._ids)], capture_output=True)
        # A controller that is too busy to answer says nothing about the jobs.
        if listing.stdout.strip() or (listing.returncode and b"Invalid job id" not in listing.stderr):
            return
        log = self._folder / f"{self._ids[0]}.log"
        output = (
            log.read_text(errors="replace") if log.exists() else f"its node cannot write to {self._folder}"
        )
        raise start_failure(f"of SLURM job {self._ids[0]}", output, self._spec)


@contextmanager
def slurm_cluster(spec: Slurm, scratch: str | None) -> Iterator[SpecCluster]:
    """The jobs read their key from `scratch`, or from the home folder, so the nodes must share it."""
    job_class = import_extra("dask_jobqueue.slurm", "slurm").SLURMJob
    import_extra("cryptography", "slurm")
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on the PATH. Run this on a machine that can submit SLURM jobs.")
    parent, security = scratch or Path.home(), Security.temporary()
    os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".pkm-slurm-", dir=parent, ignore_cleanup_errors=True) as name:
        folder, tls = Path(name), security.get_tls_config_for_role("worker")
        for part in _TLS_FILES:
            (folder / f"{part}.pem").touch(0o600)
            (folder / f"{part}.pem").write_text(tls[part])
        with private_scheduler(spec, security) as cluster:
            address, options = cluster.scheduler_address, _job_options(spec, folder)
            jobs = [job_class(address, name=str(index), **options) for index in range(spec.workers)]
            try:
                _submit(cluster, jobs)
                advice = "See why the jobs wait with squeue, ask for less, or raise it."
                queue = _Queue([job.job_id for job in jobs], spec, folder)
                await_workers(cluster, len(jobs), spec.start_timeout, queue.raise_failure, lambda: advice)
                yield cluster
            finally:
                cluster.sync(all_of, [_cancel(job) for job in jobs])


async def _start(job: Any) -> None:
    """Awaiting a job submits it, under its lock. Dask cancels the call that a signal interrupts."""
    await asyncio.shield(job)


async def _cancel(job: Any) -> None:
    """Wait for an sbatch that is under way: only its answer tells which job to cancel."""
    async with job.lock:
        await job.close()


def _submit(cluster: SpecCluster, jobs: list[Any]) -> None:
    try:
        for job in jobs:
            cluster.sync(_start, job)
    except RuntimeError as error:
        reason = " ".join(str(error).rpartition("stderr:")[2].split())
        raise ClusterError(
            f"SLURM refused the workers' job: {reason}. Check what the cluster file asks for."
        ) from None
