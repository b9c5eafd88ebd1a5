"""What the clusters with workers on other machines share."""

import asyncio
import importlib
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import psutil
from distributed import Scheduler, SpecCluster

from pkm_dask.clusters.closing import closing_in_time
from pkm_dask.clusters.spec import Remote, is_loopback
from pkm_dask.clusters.tls import Security
from pkm_dask.errors import ClusterError, InputError

WORKER_DASHBOARD = "127.0.0.1:0"
_POLL_SECONDS = 0.25
# Once one worker runs, its allocation is being spent on the wait for the others.
_STRAGGLER_SECONDS = 30.0


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        with warnings.catch_warnings():
            # What these libraries use of other libraries is nothing that a user can mend.
            warnings.simplefilter("ignore")
            return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"A cluster of kind `{extra}` needs {error.name or module}. Install pkm-dask with its {extra} "
            f"extra: in the project's folder, pip install '.[{extra}]'."
        ) from None


@contextmanager
def private_scheduler(spec: Remote, security: Security) -> Iterator[SpecCluster]:
    """A scheduler in this process. Whoever reaches one can run code on it, so it always requires TLS."""
    options = {
        "interface" if spec.listen in psutil.net_if_addrs() else "host": spec.listen,
        "protocol": "tls",
        "port": 0,
        "security": security,
        "dashboard_address": spec.dashboard,
    }
    try:
        cluster = SpecCluster(
            scheduler={"cls": Scheduler, "options": options},
            security=security,
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(
            f"Cannot listen on {spec.listen}: {cause}. Set `listen` to an address or a network interface of "
            "this machine."
        ) from None
    with closing_in_time(cluster):
        yield cluster


async def all_of(calls: list[Any]) -> None:
    """Let every coroutine finish before a failure is raised, so that none is left half started."""
    for outcome in await asyncio.gather(*calls, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome


def await_workers(
    cluster: Any, wanted: int, timeout: float, raise_failure: Callable[[], None], advice: Callable[[], str]
) -> None:
    """Return with all the workers, or with those that came soon after the first."""
    deadline = time.monotonic() + timeout
    while (present := len(cluster.scheduler_info["workers"])) < wanted:
        raise_failure()
        if present:
            deadline = min(deadline, time.monotonic() + _STRAGGLER_SECONDS)
        if time.monotonic() > deadline:
            if present:
                return
            raise ClusterError(f"No worker came within {timeout:g} s (start_timeout). {advice()}")
        time.sleep(_POLL_SECONDS)


def start_failure(worker: str, output: str, spec: Remote) -> ClusterError:
    """From what a worker printed before it ended."""
    lines = [line.strip() for line in output.splitlines() if line.strip()]
    last = lines[-1].rstrip(".") if lines else "it printed nothing"
    if any(sign in last for sign in ("No module named", "not found", "No such file")):
        fix = "Install pkm-dask there, and set `python` in the cluster file to the interpreter that has it."
    elif is_loopback(spec.listen):
        fix = "If it is another machine, set `listen` to an address of this one that it can reach."
    else:
        fix = f"Check that it can reach {spec.listen}."
    return ClusterError(f"The worker {worker} did not start: {last}. {fix}")
