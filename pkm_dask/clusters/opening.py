"""Starting a cluster, or joining one, for the length of a job."""

import socket
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeGuard

from dask.utils import parse_bytes
from distributed import Client, LocalCluster
from distributed.utils import format_dashboard_link
from distributed.versions import VersionMismatchWarning

from pkm_dask.clusters.local import local_capacity, local_cluster
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.clusters.performance import check_performance_report, recording_performance
from pkm_dask.clusters.remote import import_extra
from pkm_dask.clusters.running import CONNECT_SECONDS, join
from pkm_dask.clusters.slurm import slurm_cluster
from pkm_dask.clusters.spec import (
    ClusterSpec,
    Kubernetes,
    Local,
    Remote,
    Running,
    Slurm,
    Ssh,
    cluster_spec,
)
from pkm_dask.clusters.ssh import ssh_cluster
from pkm_dask.clusters.versions import require_same_code
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.memory import Allotment, Capacity, Needs
from pkm_dask.errors import InputError
from pkm_dask.events import Connected, Listener, Notice, Stage, leaving_after

_PORT_WARNING = r"Port \d+ is already in use"


@contextmanager
def open_cluster(
    options: ClusterOptions,
    listener: Listener,
    *,
    scratch: str | None = None,
    modules: Sequence[str] = (),
) -> Iterator[ClientExecutor]:
    """A cluster of our own starts when it is first used, and keeps its files in `scratch`.

    If the job is sure to need `modules` on them, worker processes on this machine start at once, and import
    those while the caller goes on.
    """
    spec = cluster_spec(options)
    if isinstance(spec, Local | Remote):
        _check_dashboard(spec.dashboard)
    if options.performance_report:
        check_performance_report(options.performance_report)
    with ExitStack() as stack:
        local = _local(spec, scratch, stack, modules) if modules and _can_start_early(spec) else None

        def connect() -> Client:
            if not isinstance(spec, Local | Running):
                listener(Stage("waiting for the workers"))
            client = _client(spec, scratch, stack, local, listener)
            stack.callback(_close, client)
            listener(Connected(client, _dashboard_link(spec, client), executor.hang))
            connected = ClientExecutor(lambda: client, options.worker_timeout)
            if not isinstance(spec, Local):
                require_same_code(connected, listener)
            if isinstance(spec, Remote | Kubernetes):
                listener(Notice(f"Workers: {len(connected.workers())}"))
            if options.performance_report:
                stack.enter_context(recording_performance(client, options.performance_report, listener))
            return client

        executor = ClientExecutor(connect, options.worker_timeout, _stated_capacity(spec))
        with leaving_after(listener):
            if isinstance(spec, Running):
                # A wrong address should not wait for the input to be read.
                executor.workers()
            yield executor


def _stated_capacity(spec: ClusterSpec) -> Capacity | None:
    """None if only the workers can tell."""
    if isinstance(spec, Local):
        return local_capacity(spec)
    if isinstance(spec, Running) or not (spec.threads and spec.memory_limit):
        return None
    n_workers = (spec.workers or 1) * (len(spec.hosts) if isinstance(spec, Ssh) else 1)
    return Capacity(n_workers, spec.threads, parse_bytes(spec.memory_limit))


def _check_dashboard(address: str) -> None:
    host = address.rpartition(":")[0]
    try:
        socket.create_server((host, 0)).close()
    except OSError as error:
        raise InputError(
            f"The dashboard cannot listen on {host}: {error.strerror}. Give an IPv4 address of this machine."
        ) from None


def _dashboard_link(spec: ClusterSpec, client: Client) -> str:
    """Dask names the scheduler's host, though the dashboard may listen on another address."""
    if not isinstance(spec, Local | Remote) or (host := spec.dashboard.rpartition(":")[0]) == "0.0.0.0":
        return str(client.dashboard_link)
    return str(format_dashboard_link(host, client.scheduler_info()["services"]["dashboard"]))


def _can_start_early(spec: ClusterSpec) -> TypeGuard[Local]:
    """Too many workers for the machine's memory must be refused before they start."""
    if not isinstance(spec, Local) or (capacity := local_capacity(spec)).place == "driver":
        return False
    return not Allotment([Needs()], capacity).shortage


def _local(
    spec: Local, scratch: str | None, stack: ExitStack, modules: Sequence[str] = ()
) -> Callable[[], LocalCluster]:
    folder = scratch or stack.enter_context(tempfile.TemporaryDirectory(prefix="pkm-"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _PORT_WARNING)
        return stack.enter_context(local_cluster(spec, folder, modules))


def _client(
    spec: ClusterSpec,
    scratch: str | None,
    stack: ExitStack,
    local: Callable[[], LocalCluster] | None,
    listener: Listener,
) -> Client:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _PORT_WARNING)
        # `require_same_code` says the same in one line.
        warnings.simplefilter("ignore", VersionMismatchWarning)
        match spec:
            case Running():
                return join(spec)
            case Ssh():
                cluster = stack.enter_context(ssh_cluster(spec))
            case Slurm():
                cluster = stack.enter_context(slurm_cluster(spec, scratch))
            case Kubernetes():
                import_extra("dask_kubernetes.operator", "kubernetes")
                from pkm_dask.clusters.kubernetes.cluster import kubernetes_cluster

                cluster = stack.enter_context(kubernetes_cluster(spec, listener))
            case Local():
                cluster = (local or _local(spec, scratch, stack))()
        return Client(cluster, set_as_default=False)


def _close(client: Client) -> None:
    # If the scheduler is gone, that has been reported already.
    with suppress(OSError):
        client.close(timeout=CONNECT_SECONDS)
