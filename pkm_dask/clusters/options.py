"""Where to compute. This module imports nothing heavy, since the command's help needs it."""

from dataclasses import dataclass

from pkm_dask.checks import require_number, require_whole
from pkm_dask.errors import InputError
from pkm_dask.settings import DEFAULT_WORKER_TIMEOUT


@dataclass(frozen=True)
class ClusterOptions:
    """None of this changes the result."""

    workers: int | None = None
    """Start this many worker processes. Without it, one worker runs in this process on all cores."""
    memory_limit: str | None = None
    """The memory of each worker, such as 2GiB."""
    scheduler: str | None = None
    """Join the Dask scheduler at this address."""
    worker_timeout: float = DEFAULT_WORKER_TIMEOUT
    """Give up after this many seconds without a worker that can move, or an answer from the scheduler."""
    cluster: str | None = None
    """A YAML file that describes the cluster: local, a scheduler with TLS, SSH, SLURM or Kubernetes."""
    dashboard: str | None = None
    """The port or HOST:PORT of the dashboard, which has no login. By default 127.0.0.1:8787."""
    performance_report: str | None = None
    """Save Dask's task stream and profiles to this HTML file."""

    def __post_init__(self) -> None:
        require_number("--worker-timeout", self.worker_timeout, 0, inclusive=False)
        if self.workers is not None:
            require_whole("--workers", self.workers, 1)
        if self.scheduler and (self.workers or self.memory_limit):
            raise InputError(
                "--scheduler joins a running cluster, so leave out --workers and --memory-limit."
            )
