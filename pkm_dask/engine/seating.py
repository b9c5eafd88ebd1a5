"""Which peer works on which held result. No task is stolen among peers, so the shares have to be even."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress

from dask.typing import Key
from distributed import Scheduler

from pkm_dask.engine.peers import Seat

Copies = dict[str, dict[Key, list[str]]]
"""For each worker: the results that it has yet to fetch, and their holders."""


def seats_for(
    threads: Mapping[str, int], keys: Sequence[Key], holders: Sequence[Sequence[str]]
) -> tuple[list[Seat], Copies]:
    """The seats of these workers, in the order of their first results. Without results, each has one.

    A result stays where it is, unless that worker has more than its share.
    """
    if not (threads and keys):
        return [Seat(at, count, {}) for at, count in threads.items()], {}
    most = -(-len(keys) // sum(threads.values()))
    shares: dict[str, dict[int, Key]] = {at: {} for at in threads}
    copies: Copies = {}

    def load(at: str) -> float:
        return len(shares[at]) / threads[at]

    left = []
    for number, (key, some) in enumerate(zip(keys, holders, strict=True)):
        if able := [at for at in sorted(some) if at in threads and load(at) < most]:
            shares[min(able, key=load)][number] = key
        else:
            left.append(number)
    for number in left:
        shares[taker := min(threads, key=load)][number] = keys[number]
        copies.setdefault(taker, {})[keys[number]] = list(holders[number])
    seats = [Seat(at, threads[at], share) for at, share in shares.items() if share]
    return sorted(seats, key=lambda seat: min(seat.keys)), copies


async def copy_results(copies: Copies, seconds: float, dask_scheduler: Scheduler) -> None:
    """Runs on the scheduler, which later drops the spare copies. A failure shows when the peers start."""
    fetching = (dask_scheduler.gather_on_worker(at, wanted) for at, wanted in copies.items())
    with suppress(TimeoutError):
        await asyncio.wait_for(asyncio.gather(*fetching, return_exceptions=True), seconds)
