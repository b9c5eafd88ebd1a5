"""Time and error of a whole fit on four large workloads, in memory and on a two-worker cluster.

    python benchmarks/speed.py WORKLOADS [--only NAME ...] [--peers NAME ...] [--seeds N] [--plot FILE.png]

benchmarks/workloads.py makes WORKLOADS. Each figure is the median over the seeds, with its range.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from contenders import contender, local_client, true_sse, warm_up, within
from harness import Targets, in_new_process, print_row, print_table, spread, timed
from workloads import find

# The number of clusters, and the speed-up over scikit-learn that we aim for.
WORKLOADS = {"eeg": (16, 8), "patches": (128, 8), "wide": (10, 3), "blobs": (100, 8)}
PEERS = ["scikit-learn", "minibatch", "faiss", "dask-ml"]
ON_CLUSTER = "pkm-dask, 2 workers"
Outcome = tuple[float, float | None]
"""Seconds, and the SSE if the fit ended within the limit."""


def in_memory(name: str, path: Path, k: int, seed: int) -> Outcome:
    fit, X = contender(name), np.load(path)
    warm_up(fit, X.dtype)
    seconds, centers = timed(fit, X, k, seed)
    return seconds, true_sse(X, centers)


def on_cluster(name: str, path: Path, k: int, seed: int, limit: float) -> Outcome:
    """The rows are in the workers' memory, in eight chunks, before the clock starts."""
    import dask.array
    from distributed import wait

    fit, X = contender(name), np.load(path, mmap_mode="r")
    with local_client(2):
        warm_up(fit, X.dtype, lambda rows: dask.array.from_array(rows, (100, -1)))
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


def run(name: str, path: Path, k: int, seed: int, limit: float) -> Outcome:
    if name in (ON_CLUSTER, "dask-ml"):
        return in_new_process(on_cluster, name.partition(",")[0], path, k, seed, limit)
    return in_new_process(in_memory, name, path, k, seed)


def excess(outcome: Outcome, ours: Outcome) -> float:
    return 100 * (outcome[1] / ours[1] - 1)


def plot(results: dict[str, dict[str, Outcome]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 6), layout="constrained")
    for axes, (workload, outcomes) in zip(figure.subplots(2, 2).flat, results.items(), strict=False):
        for index, (name, outcome) in enumerate(outcomes.items()):
            if outcome[1] is None:
                axes.axvline(
                    outcome[0], color=f"C{index}", linestyle=":", label=f"{name}, stopped unfinished"
                )
            else:
                marker = "o" if name.startswith("pkm") else "s"
                axes.plot(
                    outcome[0],
                    excess(outcome, outcomes["pkm-dask"]),
                    marker,
                    color=f"C{index}",
                    ms=8,
                    label=name,
                )
        axes.set(title=workload, xscale="log", xlabel="seconds", ylabel="SSE above pkm-dask, %")
        axes.grid(alpha=0.3)
    legend = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", nargs="*", default=PEERS, help="bkmeans too, given hours")
    parser.add_argument(
        "--limit", type=float, default=3600, help="stop a fit on the cluster after these seconds"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path)
    arguments, targets, results = parser.parse_args(), Targets(), {}

    print(f"{os.cpu_count()} cores")
    print_table(["workload", "contender", "seconds", "SSE above pkm-dask"])
    for workload in arguments.only:
        (k, speed_up), path = WORKLOADS[workload], find(arguments.workloads, workload)
        outcomes = results[workload] = {}
        for name in ["pkm-dask", ON_CLUSTER, *arguments.peers]:
            runs = [
                run(name, path, k, seed, arguments.limit)
                for seed in range(1 if name == "dask-ml" else arguments.seeds)
            ]
            times, errors = zip(*runs, strict=True)
            outcomes[name] = np.median(times), None if None in errors else np.median(errors)
            if None in errors:
                print_row(workload, name, f"over {arguments.limit:g}", "unfinished")
            else:
                above = [excess(each, outcomes["pkm-dask"]) for each in runs]
                print_row(workload, name, spread(times, ".2f"), spread(above, "+.3f") + "%")
        for peer, ours, factor, slack in [
            ("scikit-learn", "pkm-dask", speed_up, 0.1),
            ("dask-ml", ON_CLUSTER, 10, 0),
        ]:
            if peer in outcomes:
                targets.at_least(
                    f"{workload}: speed-up over {peer}", outcomes[peer][0] / outcomes[ours][0], factor
                )
                if outcomes[peer][1] is not None:
                    targets.at_most(
                        f"{workload}: SSE above {peer}, %", excess(outcomes[ours], outcomes[peer]), slack
                    )
    if arguments.plot:
        plot(results, arguments.plot)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
