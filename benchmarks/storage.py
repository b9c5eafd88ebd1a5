"""Data that outgrows memory: the whole command, beside one read of the data and two streaming peers.

    python benchmarks/storage.py WORKLOADS [--only NAME ...] [--seeds N] [--peers NAME ...]

Every contender has 2 GiB in all: two workers of 1 GiB, or one process.
"""

import argparse
import resource
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from commands import LIMITED, fit
from contenders import contender, local_client, true_sse, within
from harness import Outcome, Targets, excess, in_new_process, print_row, print_table, spread, timed
from workloads import WORKLOADS, find

NAMES = ("eeg_large", "sorted", "embeddings")
_SEEDS, _LIMIT, _BATCH_ROWS = 3, 240, 4096


@dataclass(frozen=True)
class Case:
    """What was measured on one workload. Our figures are medians over the seeds."""

    n_bytes: int
    read_seconds: float
    ours: Outcome
    n_reads: float
    peers: dict[str, Outcome | str]
    """A string says how the peer failed."""


Results = dict[str, Case]


def _files(path: Path) -> list[Path]:
    return sorted(file for file in path.rglob("*") if file.is_file())


def read_once(path: Path) -> None:
    """The stored bytes, on two threads, into reused buffers."""

    def read(files: list[Path]) -> None:
        buffer = bytearray(2**22)
        for file in files:
            with file.open("rb", buffering=0) as stream:
                while stream.readinto(buffer):
                    pass

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(read, (_files(path)[::2], _files(path)[1::2])))


def _vectors(file: Path) -> np.ndarray:
    import pyarrow.parquet

    column = pyarrow.parquet.read_table(file)["embedding"].combine_chunks()
    return column.flatten().to_numpy().reshape(len(column), -1)


def bands(path: Path) -> Iterator[np.ndarray]:
    import zarr

    if path.suffix != ".zarr":
        return map(_vectors, _files(path))
    array = zarr.open_array(path)
    return (array.blocks[number] for number in range(array.cdata_shape[0]))


def minibatch(path: Path, k: int, limit: float) -> tuple[float, np.ndarray]:
    """One epoch of ``partial_fit`` in the stored order, and a second pass for the labels.

    Nothing is written.
    """
    from sklearn.cluster import MiniBatchKMeans

    def train_and_label() -> np.ndarray:
        model = MiniBatchKMeans(k, random_state=0, compute_labels=False)
        for band in bands(path):
            for start in range(0, len(band), _BATCH_ROWS):
                model.partial_fit(band[start : start + _BATCH_ROWS])
        for band in bands(path):
            model.predict(band)
        return model.cluster_centers_

    outcome = timed(train_and_label)
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 2**21
    return outcome


def dask_ml(path: Path, k: int, limit: float) -> tuple[float, np.ndarray | None]:
    import dask.array

    if path.suffix == ".zarr":
        rows = dask.array.from_zarr(str(path))
    else:
        shape = _vectors(_files(path)[0]).shape
        rows = dask.array.concatenate(
            [dask.array.from_delayed(dask.delayed(_vectors)(file), shape, "f4") for file in _files(path)]
        )
    with local_client(2, memory_limit="1GiB"):
        return within(limit, contender("dask-ml"), rows, k, 0)


PEERS = {"minibatch": minibatch, "dask-ml": dask_ml}


def _run_peer(peer: str, name: str, path: Path, limit: float, ours: Outcome) -> Outcome | str:
    try:
        seconds, centers = in_new_process(PEERS[peer], path, WORKLOADS[name].k, limit)
    except RuntimeError as error:
        print_row(name, peer, error, "", "")
        return str(error)
    outcome = seconds, None if centers is None else sum(true_sse(band, centers) for band in bands(path))
    above = "unfinished" if centers is None else f"{excess(outcome, ours):+.2f}%"
    print_row(name, peer, f"{seconds:.1f}", "", above)
    return outcome


def compare(
    folder: Path,
    targets: Targets,
    only: Sequence[str] = NAMES,
    peers: Sequence[str] = tuple(PEERS),
    n_seeds: int = _SEEDS,
    limit: float = _LIMIT,
) -> Results:
    """Run the command and the peers on each workload, and print the figures as they come."""
    results = {}
    print_table(["workload", "contender", "seconds", "reads", "SSE above pkm-dask"])
    for name in only:
        path, k = find(folder, name), WORKLOADS[name].k
        size = sum(file.stat().st_size for file in _files(path))
        # Untimed, since in a new clone it compiles the kernels.
        fit(path, k, *LIMITED)
        read_once(path)
        read_seconds = timed(read_once, path)[0]
        print_row(name, "one read", f"{read_seconds:.1f}", 1, "")
        runs = [fit(path, k, *LIMITED, "--seed", seed) for seed in range(n_seeds)]
        times, errors = [run.seconds for run in runs], [run.summary["sse"] for run in runs]
        ours, reads = (np.median(times), np.median(errors)), [run.bytes_read / size for run in runs]
        above = [excess(each, ours) for each in zip(times, errors, strict=True)]
        print_row(name, "pkm fit", spread(times, ".1f"), spread(reads, ".1f"), spread(above, "+.3f") + "%")
        targets.at_most(f"{name}: driver, MiB", max(run.driver_mib for run in runs), 400)
        targets.at_most(f"{name}: worker restarts", max(run.n_worker_processes for run in runs) - 2, 0)
        if path.suffix == ".zarr":
            targets.at_most(f"{name}: reads", max(reads), 5)
        theirs = {peer: _run_peer(peer, name, path, limit, ours) for peer in peers}
        results[name] = Case(size, read_seconds, ours, np.median(reads), theirs)
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", type=int, default=_SEEDS)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--limit", type=float, default=_LIMIT, help="stop dask-ml after these seconds")
    arguments, targets = parser.parse_args(), Targets()
    compare(arguments.workloads, targets, arguments.only, arguments.peers, arguments.seeds, arguments.limit)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
