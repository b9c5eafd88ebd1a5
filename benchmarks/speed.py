"""Time and error of a whole fit on eight workloads, for each effort and each peer.

    python benchmarks/speed.py WORKLOADS [--only NAME ...] [--contenders NAME ...] [--seeds N] [--plot FILE]

benchmarks/workloads.py makes WORKLOADS. Each figure is the median over the seeds, with its range. With no
--contenders, it runs those of `make bench`.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from contenders import (
    E_MEANS,
    EFFORTS,
    TRAIN_ONLY,
    contender,
    labelling_seconds,
    local_client,
    true_sse,
    warm_up,
    within,
)
from harness import Outcome, Targets, excess, in_new_process, print_row, print_table, spread
from speed_plot import plot
from workloads import find

# The rows, the number of clusters, and at small K the speed-up over scikit-learn that we aim for.
WORKLOADS = {
    "eeg": ("eeg", 16, 8),
    "patches": ("patches", 128, 8),
    "wide": ("wide", 10, 3),
    "blobs": ("blobs", 100, 8),
    "glove": ("glove", 2048, None),
    "wide-1024": ("wide", 1024, None),
    "tokens": ("tokens", 1024, None),
    "tokens_half": ("tokens_half", 1024, None),
}
DEFAULT, FAST, ON_CLUSTER = EFFORTS["default"], EFFORTS["fast"], "pkm-dask, 2 workers"
# The default runs beside either group, as the measure of the others' error.
HEADLINE = (FAST, "faiss", *E_MEANS.values(), "superkmeans", "lance", "minibatch", "scikit-learn")
LONG = (EFFORTS["best"], "intelex", ON_CLUSTER, "dask-ml")
_SEEDS, _LIMIT, _ONE_SEED_SECONDS = 3, 120, 10
_ALL_SEEDS = (DEFAULT, FAST, *E_MEANS.values())

Results = dict[str, dict[str, Outcome]]
"""The median outcome of each contender, by workload."""


def title(workload: str, quote: str = "") -> str:
    rows, k, _ = WORKLOADS[workload]
    return f"{quote}{rows}{quote}, K = {k:,}"


def in_memory(name: str, path: Path, k: int, seed: int, limit: float) -> Outcome:
    fit, X = contender(name), np.load(path)
    warm_up(fit, X.dtype)
    if name in EFFORTS.values():
        # Large data needs kernels that small data does not.
        contender(DEFAULT)(X[:60_000, :16], 512, 0)
    seconds, centers = within(limit, fit, X, k, seed)
    if centers is None:
        return seconds, None
    return seconds + (labelling_seconds(X, centers) if name in TRAIN_ONLY else 0), true_sse(X, centers)


def on_cluster(name: str, path: Path, k: int, seed: int, limit: float) -> Outcome:
    """The rows are in the workers' memory, in eight chunks, before the clock starts."""
    import dask.array
    from distributed import wait

    fit, X = contender(name), np.load(path, mmap_mode="r")
    with local_client(2):
        warm_up(fit, X.dtype, lambda rows: dask.array.from_array(rows, (100, -1)))
        if name in EFFORTS.values():
            contender(DEFAULT)(dask.array.from_array(np.array(X[:60_000, :16]), (8000, -1)), 512, 0)
        parts = [dask.delayed(_load_part)(path, part) for part in range(8)]
        shapes = [part.shape for part in np.array_split(X, 8)]
        rows = dask.array.concatenate(
            list(map(dask.array.from_delayed, parts, shapes, [X.dtype] * 8))
        ).persist()
        wait(rows)
        seconds, centers = within(limit, fit, rows, k, seed)
    return seconds, None if centers is None else true_sse(X, centers)


def _load_part(path: Path, part: int) -> np.ndarray:
    return np.array(np.array_split(np.load(path, mmap_mode="r"), 8)[part])


def run_all(names: list[str], path: Path, k: int, n_seeds: int, limit: float) -> dict[str, list[Outcome]]:
    """The contenders take turns, so that a drift of the machine's speed falls on all. Slow ones run once."""
    runs: dict[str, list[Outcome]] = {name: [] for name in names}
    for seed in range(n_seeds):
        for name in names:
            if seed and name not in _ALL_SEEDS and runs[name][0][0] > _ONE_SEED_SECONDS:
                continue
            if name in (ON_CLUSTER, "dask-ml"):
                runs[name].append(in_new_process(on_cluster, name.partition(",")[0], path, k, seed, limit))
            else:
                runs[name].append(in_new_process(in_memory, name, path, k, seed, limit))
    return runs


def _rivals(workload: str) -> list[tuple[str, str, float | None, float | None]]:
    """A rival, one of ours, our least speed-up over it, and the most percent that our SSE may lie above."""
    rows, _, speed_up = WORKLOADS[workload]
    if speed_up:
        return [
            ("scikit-learn", DEFAULT, speed_up, 0.1),
            ("dask-ml", ON_CLUSTER, 10, 0),
            ("faiss", FAST, 1, 0),
        ]
    if rows.startswith("tokens"):
        return [(E_MEANS[5], DEFAULT, 1.5, 0.1), (E_MEANS[2], FAST, 1, None), (DEFAULT, FAST, None, 1)]
    return [(peer, FAST, 1 / 1.25, 0) for peer in TRAIN_ONLY]


def check(workload: str, outcomes: dict[str, Outcome], targets: Targets) -> None:
    for peer, ours, factor, slack in _rivals(workload):
        if peer in outcomes and ours in outcomes:
            name = f"{workload}: {ours} against {peer}"
            if factor is not None:
                targets.at_least(f"{name}, speed-up", outcomes[peer][0] / outcomes[ours][0], factor)
            if slack is not None and outcomes[peer][1] is not None:
                targets.at_most(f"{name}, SSE in %", excess(outcomes[ours], outcomes[peer]), slack)


def draw(results: Results, path: Path) -> None:
    plot({title(workload): outcomes for workload, outcomes in results.items()}, path)


def compare(
    folder: Path,
    contenders: Sequence[str],
    targets: Targets,
    only: Sequence[str] = tuple(WORKLOADS),
    n_seeds: int = _SEEDS,
    limit: float = _LIMIT,
) -> Results:
    """Run the default and the contenders on each workload, and print the figures as they come."""
    names, results = list(dict.fromkeys([DEFAULT, *contenders])), {}
    print(f"{os.cpu_count()} cores")
    print_table(["workload", "contender", "seconds", "SSE above pkm-dask"])
    for workload in only:
        rows, k, _ = WORKLOADS[workload]
        outcomes = results[workload] = {}
        for name, runs in run_all(names, find(folder, rows), k, n_seeds, limit).items():
            times, errors = zip(*runs, strict=True)
            outcomes[name] = np.median(times), None if None in errors else np.median(errors)
            if outcomes[DEFAULT][1] is None:
                raise SystemExit(f"{DEFAULT} was stopped on {workload}, so no SSE can be compared with it.")
            if None in errors:
                print_row(workload, name, f"over {limit:g}", "unfinished")
            else:
                above = [excess(each, outcomes[DEFAULT]) for each in runs]
                print_row(workload, name, spread(times, ".2f"), spread(above, "+.3f") + "%")
        check(workload, outcomes, targets)
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--contenders", nargs="*", choices=[*HEADLINE, *LONG, "bkmeans"], default=HEADLINE)
    parser.add_argument("--limit", type=float, default=_LIMIT, help="stop a fit after these seconds")
    parser.add_argument("--seeds", type=int, default=_SEEDS)
    parser.add_argument("--plot", type=Path)
    arguments, targets = parser.parse_args(), Targets()
    results = compare(
        arguments.workloads, arguments.contenders, targets, arguments.only, arguments.seeds, arguments.limit
    )
    if arguments.plot:
        draw(results, arguments.plot)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
