"""Data that outgrows memory: the whole command, beside one read of the data and two streaming peers.

    python benchmarks/storage.py WORKLOADS [--only NAME ...] [--seeds N] [--peers NAME ...]

Every contender has 2 GiB in all: two workers of 1 GiB, or one process. Reads are all the bytes that the
command reads from any file, its own copies too, over the input's size. What it reads to start is left out.
"""

import argparse
import resource
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from commands import LIMITED, fit
from contenders import contender, local_client, true_sse, within
from harness import Outcome, Targets, excess, in_new_process, print_row, print_table, spread, timed
from workloads import WORKLOADS, find

NAMES = ("eeg_large", "sorted", "embeddings", "tokens", "tokens_sorted")
_MOST_READS = {"eeg_large": 5, "sorted": 5, "embeddings": 6, "tokens": 8}
# What a descent that reads `tokens` 56 times ends at.
_TOKENS_SSE = 4.7474e6
_SEEDS, _LIMIT, _BATCH_ROWS = 3, 240, 4096
_NPY_BANDS = 16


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
    return [path] if path.is_file() else sorted(file for file in path.rglob("*") if file.is_file())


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


def _npy_band(path: Path, number: int) -> np.ndarray:
    return np.array(np.array_split(np.load(path, "r"), _NPY_BANDS)[number])


def _zarr_band(path: Path, number: int) -> np.ndarray:
    return zarr.open_array(path, mode="r").blocks[number]


def _readers(path: Path) -> list[Callable[[], np.ndarray]]:
    """One for each band of rows, in order."""
    if path.suffix == ".npy":
        return [partial(_npy_band, path, number) for number in range(_NPY_BANDS)]
    if path.suffix == ".zarr":
        n_bands = zarr.open_array(path, mode="r").cdata_shape[0]
        return [partial(_zarr_band, path, number) for number in range(n_bands)]
    return [partial(_vectors, file) for file in _files(path)]


def bands(path: Path) -> Iterator[np.ndarray]:
    return (read() for read in _readers(path))


def _sse(path: Path, centers: np.ndarray) -> float:
    return sum(true_sse(band, centers) for band in bands(path))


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
        parts = [dask.array.from_delayed(dask.delayed(read)(), read().shape, "f4") for read in _readers(path)]
        rows = dask.array.concatenate(parts)
    with local_client(2, memory_limit="1GiB"):
        return within(limit, contender("dask-ml"), rows, k, 0)


PEERS = {"minibatch": minibatch, "dask-ml": dask_ml}


def _run_peer(peer: str, name: str, path: Path, limit: float, ours: Outcome) -> Outcome | str:
    try:
        seconds, centers = in_new_process(PEERS[peer], path, WORKLOADS[name].k, limit)
    except RuntimeError as error:
        print_row(name, peer, error, "", "")
        return str(error)
    outcome = seconds, None if centers is None else _sse(path, centers)
    above = "unfinished" if centers is None else f"{excess(outcome, ours):+.2f}%"
    print_row(name, peer, f"{seconds:.1f}", "", above)
    return outcome


def _bytes_to_start() -> int:
    """What a fit of next to nothing reads: the modules and the compiled kernels."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "rows.npy"), np.random.default_rng(0).random((100, 2), "f4"))
        # The first may compile.
        return min(fit(path, 2, *LIMITED).bytes_read for _ in range(2))


def check_tokens(results: Results, targets: Targets) -> None:
    if not (as_is := results.get("tokens")):
        return
    targets.at_most(f"tokens: SSE in % above {_TOKENS_SSE:g}", 100 * (as_is.ours[1] / _TOKENS_SSE - 1), 0.1)
    if in_order := results.get("tokens_sorted"):
        targets.at_most("tokens_sorted: reads beyond tokens", round(in_order.n_reads - as_is.n_reads, 1), 2)
        targets.at_most("tokens_sorted: SSE in % above tokens", excess(in_order.ours, as_is.ours), 0.3)


def compare(
    folder: Path,
    targets: Targets,
    only: Sequence[str] = NAMES,
    peers: Sequence[str] = tuple(PEERS),
    n_seeds: int = _SEEDS,
    limit: float = _LIMIT,
) -> Results:
    """Run the command and the peers on each workload, and print the figures as they come."""
    results, to_start = {}, _bytes_to_start()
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
        times, errors = [run.seconds for run in runs], [_sse(path, run.centers) for run in runs]
        ours = np.median(times), np.median(errors)
        reads = [round((run.bytes_read - to_start) / size, 1) for run in runs]
        above = [excess(each, ours) for each in zip(times, errors, strict=True)]
        print_row(name, "pkm fit", spread(times, ".1f"), spread(reads, ".1f"), spread(above, "+.3f") + "%")
        targets.at_most(f"{name}: driver, MiB", max(run.driver_mib for run in runs), 400)
        targets.at_most(f"{name}: worker restarts", max(run.n_worker_processes for run in runs) - 2, 0)
        if name in _MOST_READS:
            targets.at_most(f"{name}: reads", max(reads), _MOST_READS[name])
        theirs = {peer: _run_peer(peer, name, path, limit, ours) for peer in peers}
        results[name] = Case(size, read_seconds, ours, np.median(reads), theirs)
    check_tokens(results, targets)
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
