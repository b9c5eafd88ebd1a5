"""Starting a cluster, or joining one, for the length of a job."""

import logging
import os
import signal
import socket
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security
from distributed.versions import VersionMismatchWarning

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.cluster_kubernetes import kubernetes_cluster
from pkm_dask.engine.cluster_performance import check_performance_report, recording_performance
from pkm_dask.engine.cluster_remote import WORKER_DASHBOARD
from pkm_dask.engine.cluster_slurm import slurm_cluster
from pkm_dask.engine.cluster_spec import (
    LOOPBACK,
    ClusterSpec,
    Kubernetes,
    Local,
    Remote,
    Running,
    Slurm,
    Ssh,
    Tls,
    cluster_spec,
)
from pkm_dask.engine.cluster_ssh import ssh_cluster
from pkm_dask.engine.cluster_versions import require_same_code
from pkm_dask.errors import InputError
from pkm_dask.events import Connected, Listener, Notice, Stage
from pkm_dask.settings import ClusterOptions

_CONNECT_SECONDS = 5


@contextmanager
def open_cluster(
    options: ClusterOptions,
    listener: Listener,
    *,
    scratch: str | None = None,
    check: Callable[[ClientExecutor], None] | None = None,
) -> Iterator[ClientExecutor]:
    """A cluster of our own starts when it is first needed, and keeps its files in `scratch`.

    `check` sees the cluster before any task does.
    """
    spec = cluster_spec(options)
    if isinstance(spec, Local | Remote):
        _check_dashboard(spec.dashboard)
    if options.performance_report:
        check_performance_report(options.performance_report)
    with ExitStack() as stack:

        def connect() -> Client:
            if not isinstance(spec, Local | Running):
                listener(Stage("waiting for the workers"))
            client = _client(spec, scratch, stack)
            stack.callback(_close, client)
            listener(Notice(f"Dashboard: {client.dashboard_link}"))
            connected = ClientExecutor(lambda: client, options.worker_timeout)
            if not isinstance(spec, Local):
                require_same_code(connected, listener)
            if isinstance(spec, Remote | Kubernetes):
                listener(Notice(f"Workers: {len(connected.workers())}"))
            if check:
                check(connected)
            if options.performance_report:
                stack.enter_context(recording_performance(client, options.performance_report, listener))
            listener(Connected(client))
            return client

        executor = ClientExecutor(connect, options.worker_timeout)
        if isinstance(spec, Running):
            # A wrong address should not wait for the input to be read.
            executor.workers()
        yield executor


def _check_dashboard(address: str) -> None:
    host = address.rpartition(":")[0]
    try:
        socket.create_server((host, 0)).close()
    except OSError as error:
        raise InputError(
            f"The dashboard cannot listen on {host}: {error.strerror}. Give an IPv4 address of this machine."
        ) from None


def _client(spec: ClusterSpec, scratch: str | None, stack: ExitStack) -> Client:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        # `require_same_code` says the same in one line.
        warnings.simplefilter("ignore", VersionMismatchWarning)
        match spec:
            case Running():
                return _join(spec)
            case Ssh():
                cluster = stack.enter_context(ssh_cluster(spec))
            case Slurm():
                cluster = stack.enter_context(slurm_cluster(spec, scratch))
            case Kubernetes():
                cluster = stack.enter_context(kubernetes_cluster(spec))
            case Local():
                folder = scratch or stack.enter_context(tempfile.TemporaryDirectory(prefix="pkm-"))
                cluster = stack.enter_context(_local_cluster(spec, folder))
        return Client(cluster, set_as_default=False)


def _security(tls: Tls) -> Security:
    for key, path in tls:
        if path and not os.access(path, os.R_OK):
            raise InputError(f"Cannot read {path}. Check tls.{key} in the cluster file.")
    security = Security(
        require_encryption=True, tls_ca_file=tls.ca_file, tls_client_cert=tls.cert, tls_client_key=tls.key
    )
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot use the TLS files: {error}. Give PEM files, with the certificate's own key."
        ) from None
    return security


def _join(spec: Running) -> Client:
    address = spec.address or ""
    if spec.tls and "://" not in address:
        address = f"tls://{address}"
    security = _security(spec.tls) if spec.tls else None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, security=security, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        reason = "nothing answers there" if "Timed out" in str(error) else str(error).rstrip(".")
        if spec.tls:
            fix = "Check that it runs at a tls:// address, and that one authority signed both certificates."
        elif address.startswith("tls://"):
            reason = "TLS needs a certificate" if isinstance(error, TypeError) else reason
            fix = "Check the address, and give --cluster a file with a `tls` section."
        else:
            fix = "Check the address, and that it is running."
        raise InputError(f"Cannot reach the Dask scheduler at {address}: {reason}. {fix}") from None


def _close(client: Client) -> None:
    # If the scheduler is gone, that has been reported already.
    with suppress(OSError):
        client.close(timeout=_CONNECT_SECONDS)


@contextmanager
def _local_cluster(spec: Local, folder: str) -> Iterator[LocalCluster]:
    in_process = spec.workers is None and spec.memory_limit is None
    threads = spec.threads or (CPU_COUNT if in_process else 1)
    n_workers = 1 if in_process else spec.workers or max(1, CPU_COUNT // threads)
    settings = {
        "temporary-directory": folder,
        "distributed.scheduler.allowed-failures": 6,
        # Sampling the stacks takes the GIL from tasks a hundred times a second.
        "distributed.worker.profile.interval": "100ms",
        # At fifty health checks a second, the scheduler takes a twentieth of a core from the workers.
        "distributed.admin.tick.interval": "250ms",
    }
    environment = dict(os.environ)
    with dask.config.set(settings), ExitStack() as stack:
        with _workers_deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=threads,
                processes=not in_process,
                memory_limit=spec.memory_limit or "auto",
                protocol="tcp://",
                host=LOOPBACK,
                dashboard_address=spec.dashboard,
                worker_dashboard_address=WORKER_DASHBOARD,
                silence_logs=logging.CRITICAL,
            )
            stack.callback(_restore_environment, environment)
            stack.enter_context(cluster)
        yield cluster


def _restore_environment(environment: dict[str, str]) -> None:
    """Dask sets the BLAS thread variables in this process too, which would slow its later children."""
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment)


@contextmanager
def _workers_deaf_to_ctrl_c() -> Iterator[None]:
    """Ctrl-C reaches the whole process group, and the workers must outlive it to write the checkpoint.

    A child inherits the blocked signal. Here it is only put off until the workers have started.
    """
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread() is not threading.main_thread():
        yield
        return
    # Starting this helper process unblocks the signal, so it has to be running beforehand.
    resource_tracker.ensure_running()
    received: list[int] = []
    stopping = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, lambda number, _: received.append(number)) for number in stopping]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in zip(stopping, handlers, strict=True):
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
