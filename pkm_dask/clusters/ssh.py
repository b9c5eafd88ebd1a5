"""Workers started over SSH.

Dask's own SSHCluster puts the whole Dask configuration, secrets included, on the remote command line, and
leaves its workers running when the driver is killed. Here the orders go to standard input, whose end stops
the worker.
"""

import asyncio
import json
import re
import shlex
import sys
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import cycle, islice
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
from pkm_dask.clusters.spec import Ssh
from pkm_dask.clusters.tls import Security
from pkm_dask.errors import InputError

_CONNECT_SECONDS = 20
# By default sshd starts to drop connections once ten are logging in, and other people's count too.
_LOGINS_AT_ONCE = 4
_WORKER_MODULE = "pkm_dask.clusters.ssh_worker"


class _Session:
    """One connection, and the worker that runs for as long as it is open."""

    def __init__(self, spec: Ssh, host: str) -> None:
        self._spec, self._host = spec, host
        self._connection: Any = None
        self._reader: asyncio.Task[None] | None = None
        self._last_lines: deque[str] = deque(maxlen=5)

    async def start(self, orders: dict[str, Any]) -> None:
        import asyncssh

        spec = self._spec
        given = {"username": spec.user, "port": spec.port, "known_hosts": spec.known_hosts}
        options: dict[str, Any] = {name: value for name, value in given.items() if value}
        options |= {"client_keys": [spec.key]} if spec.key else {}
        try:
            self._connection = await asyncssh.connect(
                self._host, connect_timeout=_CONNECT_SECONDS, keepalive_interval=30, **options
            )
        except (asyncssh.Error, OSError, ValueError) as error:
            if isinstance(error, asyncssh.HostKeyNotVerifiable):
                fix = "Connect once with ssh to check and record its key, or set `known_hosts`."
            else:
                fix = "Check `hosts`, `port`, `user` and `key`: the login must need no password."
            reason = str(error).rstrip(".") or "it does not answer"
            raise InputError(f"Cannot log in to {self._host}: {reason}. {fix}") from None
        # Quoted, ~ would mean nothing, but the command starts in the home folder.
        python = re.sub("^~/", "./", spec.python or sys.executable)
        command = shlex.join(["exec", python, "-P", "-m", _WORKER_MODULE])
        process = await self._connection.create_process(command, stderr=asyncssh.STDOUT, errors="replace")
        self._reader = asyncio.create_task(self._read(process))
        # If the command has failed already, its output says why.
        with suppress(BrokenPipeError):
            process.stdin.write(json.dumps(orders) + "\n")

    async def _read(self, process: Any) -> None:
        with suppress(Exception):
            async for line in process.stdout:
                self._last_lines.append(line)

    def raise_failure(self) -> None:
        if self._reader and self._reader.done():
            raise start_failure(f"on {self._host}", "".join(self._last_lines), self._spec)

    async def close(self) -> None:
        if self._connection:
            self._connection.close()
            await self._connection.wait_closed()


def _queues(hosts: list[str]) -> list[list[int]]:
    """The workers, by their places in `hosts`, in a few queues for each host."""
    by_host = [[at for at, host in enumerate(hosts) if host == name] for name in dict.fromkeys(hosts)]
    return [places[first::_LOGINS_AT_ONCE] for places in by_host for first in range(_LOGINS_AT_ONCE)]


@contextmanager
def ssh_cluster(spec: Ssh) -> Iterator[SpecCluster]:
    import_extra("asyncssh", "ssh")
    hosts = list(islice(cycle(spec.hosts), spec.workers or len(spec.hosts)))
    sessions, sharing = [_Session(spec, host) for host in hosts], Counter(hosts)
    security = Security.temporary()

    def raise_failure() -> None:
        for session in sessions:
            session.raise_failure()

    with private_scheduler(spec, security) as cluster:
        orders = {
            "scheduler": cluster.scheduler_address,
            "tls": security.get_tls_config_for_role("worker"),
            "threads": spec.threads,
            "memory_limit": spec.memory_limit,
            "dashboard": WORKER_DASHBOARD,
        }

        async def start_in_turn(indices: list[int]) -> None:
            for index in indices:
                host = hosts[index]
                await sessions[index].start(
                    orders | {"name": f"{host}-{index}", "workers_on_host": sharing[host]}
                )

        try:
            cluster.sync(all_of, [start_in_turn(queue) for queue in _queues(hosts)])
            advice = f"Check that the hosts can reach this machine at {spec.listen} (`listen`)."
            await_workers(cluster, len(hosts), spec.start_timeout, raise_failure, lambda: advice)
            yield cluster
        finally:
            cluster.sync(all_of, [session.close() for session in sessions])
