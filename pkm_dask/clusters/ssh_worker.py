"""The far end of an SSH cluster: one worker, which lives until its standard input ends."""

import asyncio
import json
import os
import sys
import threading
from typing import Any

from dask.system import CPU_COUNT
from distributed import Nanny
from distributed.comm import get_address_host
from distributed.system import MEMORY_LIMIT
from distributed.utils import get_ip

from pkm_dask.clusters.tls import Security

_CONNECT_SECONDS = 30


async def _serve(orders: dict[str, Any]) -> None:
    tls, n_workers = orders["tls"], orders["workers_on_host"]
    nanny = Nanny(
        orders["scheduler"],
        name=orders["name"],
        # Only the interface that leads to the scheduler, where Dask would take them all.
        host=get_ip(get_address_host(orders["scheduler"])),
        nthreads=orders["threads"] or max(1, CPU_COUNT // n_workers),
        memory_limit=orders["memory_limit"] or MEMORY_LIMIT // n_workers,
        security=Security(
            require_encryption=True,
            tls_ca_file=tls["ca_file"],
            tls_worker_cert=tls["cert"],
            tls_worker_key=tls["key"],
        ),
        dashboard_address=orders["dashboard"],
        death_timeout=_CONNECT_SECONDS,
    )
    loop = asyncio.get_running_loop()

    def close_with_the_connection() -> None:
        # Not through sys.stdin, whose lock a waiting thread would hold while Python exits.
        while os.read(sys.stdin.fileno(), 1024):
            pass
        asyncio.run_coroutine_threadsafe(nanny.close(), loop)

    async with nanny:
        threading.Thread(target=close_with_the_connection, daemon=True).start()
        await nanny.finished()


if __name__ == "__main__":
    asyncio.run(_serve(json.loads(sys.stdin.readline())))
