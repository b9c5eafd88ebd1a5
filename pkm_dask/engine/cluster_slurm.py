"""Workers as SLURM jobs, one in each, through dask-jobqueue."""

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

from distributed import Security, SpecCluster

from pkm_dask.engine.cluster_remote import (
    WORKER_DASHBOARD,
    await_workers,
    import_extra,
    private_scheduler,
    start_failure,
)
from pkm_dask.engine.cluster_spec import Slurm
from pkm_dask.errors import ClusterError, InputError

_SECONDS_BETWEEN_SQUEUES = 5.0


def job_options(spec: Slurm, folder: Path) -> dict[str, Any]:
    """For ``SLURMJob``, which joins them into a script without quoting any."""
    arguments = ["--protocol", "tls", "--dashboard-address", WORKER_DASHBOARD, "--no-dashboard"]
    for part in ("ca_file", "cert", "key"):
        arguments += [f"--tls-{part.replace('_', '-')}", str(folder / f"{part}.pem")]
    logs = f"{str(folder).replace('%', '%%')}/%j.log"
    return {
        "job_name": "pkm-worker",
        "cores": spec.threads,
        "processes": 1,
        "memory": spec.memory_limit,
        "walltime": shlex.quote(spec.walltime),
        "python": shlex.quote(spec.python or sys.executable),
        "worker_extra_args": [shlex.quote(argument) for argument in arguments],
        "job_extra_directives": [f"--output={shlex.quote(logs)}", *spec.sbatch],
        "job_script_prologue": list(spec.setup),
    }


class _Queue:
    """Notices when every job has ended without a worker arriving."""

    def __init__(self, cluster: SpecCluster, spec: Slurm, folder: Path) -> None:
        self._cluster, self._spec, self._folder = cluster, spec, folder
        self._asked = time.monotonic()

    def raise_failure(self) -> None:
        if time.monotonic() - self._asked < _SECONDS_BETWEEN_SQUEUES:
            return
        self._asked = time.monotonic()
        ids = [job.job_id for job in self._cluster.workers.values()]
        listing = subprocess.run(["squeue", "--noheader", "--jobs", ",".join(ids)], capture_output=True)
        # A controller that is too busy to answer says nothing about the jobs.
        if listing.stdout.strip() or (listing.returncode and b"Invalid job id" not in listing.stderr):
            return
        log = self._folder / f"{ids[0]}.log"
        output = (
            log.read_text(errors="replace") if log.exists() else f"its node cannot write to {self._folder}"
        )
        raise start_failure(f"of SLURM job {ids[0]}", output, self._spec)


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
        for part in ("ca_file", "cert", "key"):
            (folder / f"{part}.pem").touch(0o600)
            (folder / f"{part}.pem").write_text(tls[part])
        with private_scheduler(
            spec, security, {"cls": job_class, "options": job_options(spec, folder)}
        ) as cluster:
            _submit(cluster, spec.workers)
            advice = "See why the jobs wait with squeue, ask for less, or raise it."
            queue = _Queue(cluster, spec, folder)
            await_workers(cluster, spec.workers, spec.start_timeout, queue.raise_failure, advice)
            yield cluster


def _submit(cluster: SpecCluster, n_jobs: int) -> None:
    async def scale() -> None:
        cluster.scale(n_jobs)
        await cluster

    try:
        cluster.sync(scale)
    except RuntimeError as error:
        reason = " ".join(str(error).rpartition("stderr:")[2].split())
        raise ClusterError(
            f"SLURM refused the workers' job: {reason}. Check what the cluster file asks for."
        ) from None
