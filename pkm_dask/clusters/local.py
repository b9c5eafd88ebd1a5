"""A cluster on this machine: worker processes, or one worker in this process."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import LocalCluster

from pkm_dask.clusters.closing import abandon_tasks, closing_in_time
from pkm_dask.clusters.dashboard import load_on_demand
from pkm_dask.clusters.remote import WORKER_DASHBOARD
from pkm_dask.clusters.spec import LOOPBACK, Local
from pkm_dask.engine.memory import Capacity, machine_memory
from pkm_dask.errors import HangError

_PRELOAD = "pkm_dask.clusters.preload"


def local_capacity(spec: Local) -> Capacity:
    """Without a limit, Dask gives a worker its threads' share of the machine."""
    in_process, machine = spec.workers is None and spec.memory_limit is None, machine_memory()
    threads = spec.threads or (CPU_COUNT if in_process else 1)
    n_workers = 1 if in_process else spec.workers or max(1, CPU_COUNT // threads)
    limit = parse_bytes(spec.memory_limit) if spec.memory_limit else machine * threads // CPU_COUNT
    return Capacity(n_workers, threads, min(limit, machine), "driver" if in_process else "machine")


@contextmanager
def local_cluster(
    spec: Local, folder: str, modules: Sequence[str] = ()
) -> Iterator[Callable[[], LocalCluster]]:
    """The workers start in the background, and import the modules. What it gives waits for them."""
    capacity = local_capacity(spec)
    in_process, threads, n_workers = capacity.place == "driver", capacity.threads, capacity.n_workers
    settings = {
        "temporary-directory": folder,
        "distributed.scheduler.allowed-failures": 6,
        # Sampling the stacks takes the GIL from tasks a hundred times a second.
        "distributed.worker.profile.interval": "100ms",
        # At fifty health checks a second, the scheduler takes a twentieth of a core from the workers.
        "distributed.admin.tick.interval": "250ms",
        # Dask would set it here too, where Arrow is yet to read it.
        "distributed.nanny.pre-spawn-environ.OMP_NUM_THREADS": None,
        "distributed.nanny.environ.OMP_NUM_THREADS": 1,
    }
    environment = dict(os.environ)
    with dask.config.set(settings), ExitStack() as stack:
        with _workers_deaf_to_ctrl_c():
            cluster: Any = LocalCluster(
                n_workers=0,
                threads_per_worker=threads,
                processes=not in_process,
                memory_limit=spec.memory_limit or "auto",
                protocol="tcp://",
                host=LOOPBACK,
                dashboard_address=spec.dashboard,
                scheduler_kwargs={"dashboard": False},
                worker_dashboard_address=WORKER_DASHBOARD,
                silence_logs=logging.CRITICAL,
                preload=[] if in_process else [_PRELOAD, *modules],
            )
            stack.callback(_restore_environment, environment)
            stack.enter_context(closing_in_time(cluster))
        load_on_demand(cluster.scheduler)
        starting = asyncio.run_coroutine_threadsafe(
            _with_workers(cluster, n_workers), cluster.loop.asyncio_loop
        )
        try:
            yield starting.result
        except HangError:
            if in_process:
                abandon_tasks(cluster)
            raise


async def _with_workers(cluster: LocalCluster, count: int) -> LocalCluster:
    cluster.new_spec["options"]["dashboard"] = False
    for _ in range(count):
        cluster.worker_spec.update(cluster.new_worker_spec())
    return await cluster


def _restore_environment(environment: dict[str, str]) -> None:
    """Dask sets the BLAS thread variables in this process too, which would slow its later children."""
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment)


@contextmanager
def _workers_deaf_to_ctrl_c() -> Iterator[None]:
    """Ctrl-C and a log-out reach the whole process group, which the workers must outlive for the checkpoint.

    The thread that starts them inherits the blocked signals, and they do from it. Here they are only put off.
    """
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    stopping = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    handlers = [signal.signal(number, lambda number, _: received.append(number)) for number in stopping]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    # Starting this helper process unblocks Ctrl-C, so it has to be running beforehand.
    resource_tracker.ensure_running()
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in zip(stopping, handlers, strict=True):
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
