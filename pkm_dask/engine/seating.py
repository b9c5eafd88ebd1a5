"""Which peer works on which held result. No task is stolen among peers, so the shares have to be even."""

from collections.abc import Mapping, Sequence

from dask.typing import Key

from pkm_dask.engine.peers import Seat


def seats_for(
    threads: Mapping[str, int], keys: Sequence[Key], holders: Sequence[Sequence[str]]
) -> list[Seat]:
    """The seats of these workers, in the order of their first results. Without results, each has one.

    A result stays where it is, unless that worker has more than its share.
    """
    if not (threads and keys):
        return [Seat(at, count) for at, count in threads.items()]
    most = -(-len(keys) // sum(threads.values()))
    shares: dict[str, dict[int, Key]] = {at: {} for at in threads}

    def load(at: str) -> float:
        return len(shares[at]) / threads[at]

    left = []
    for number, (key, some) in enumerate(zip(keys, holders, strict=True)):
        if able := [at for at in sorted(some) if at in threads and load(at) < most]:
            shares[min(able, key=load)][number] = key
        else:
            left.append(number)
    for number in left:
        shares[min(threads, key=load)][number] = keys[number]
    seats = [
        Seat(at, threads[at], share, {key: holders[number] for number, key in share.items()})
        for at, share in shares.items()
        if share
    ]
    return sorted(seats, key=lambda seat: min(seat.keys))
