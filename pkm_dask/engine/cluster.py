"""Starting a cluster, or joining one, for the length of a job."""

import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import InputError
from pkm_dask.events import Connected, Listener, Notice
from pkm_dask.settings import ClusterOptions

_CONNECT_SECONDS = 5
_LEAST_WORKER_MEMORY = 2**29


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
    _check_memory_limit(options.memory_limit)
    with ExitStack() as stack:

        def connect() -> Client:
            stack.enter_context(_quiet_dask())
            if options.scheduler:
                client = _join(options.scheduler)
            else:
                folder = scratch or stack.enter_context(tempfile.TemporaryDirectory(prefix="pkm-"))
                client = Client(stack.enter_context(_local_cluster(options, folder)), set_as_default=False)
            stack.callback(_close, client)
            listener(Notice(f"Dashboard: {client.dashboard_link}"))
            if check:
                check(ClientExecutor(lambda: client, options.worker_timeout))
            listener(Connected(client))
            return client

        executor = ClientExecutor(connect, options.worker_timeout)
        if options.scheduler:
            # A wrong address should not wait for the input to be read.
            executor.workers()
        yield executor


def _check_memory_limit(limit: str | None) -> None:
    try:
        size = _LEAST_WORKER_MEMORY if limit is None else parse_bytes(limit)
    except ValueError:
        raise InputError(f"--memory-limit {limit!r} is not a size. Write it like 2GiB.") from None
    if size < _LEAST_WORKER_MEMORY:
        raise InputError(
            f"--memory-limit {limit} is too little for a worker to start in. Give at least 512MiB."
        )


def _join(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        reason = "nothing answers there" if "Timed out" in str(error) else error
        raise InputError(
            f"Cannot reach the Dask scheduler at {address}: {reason}. Check the address, and that it is running."
        ) from None


def _close(client: Client) -> None:
    # If the scheduler is gone, that has been reported already.
    with suppress(OSError):
        client.close(timeout=_CONNECT_SECONDS)


@contextmanager
def _local_cluster(options: ClusterOptions, folder: str) -> Iterator[LocalCluster]:
    in_process = options.workers is None and options.memory_limit is None
    n_workers = 1 if in_process else options.workers or CPU_COUNT
    settings = {
        "temporary-directory": folder,
        "distributed.scheduler.allowed-failures": 6,
        # Sampling the stacks takes the GIL from tasks a hundred times a second.
        "distributed.worker.profile.interval": "100ms",
    }
    environment = dict(os.environ)
    with dask.config.set(settings), ExitStack() as stack:
        with _workers_deaf_to_ctrl_c(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port 8787 is already in use")
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=CPU_COUNT if in_process else 1,
                processes=not in_process,
                memory_limit=options.memory_limit or "auto",
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:8787",
                worker_dashboard_address="127.0.0.1:0",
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


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Failures reach the user as our own errors, not as Dask's logged tracebacks."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio", "bokeh")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
