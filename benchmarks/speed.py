"""Time and error of a whole fit on four large workloads, in memory and on a two-worker cluster.

    python benchmarks/speed.py WORKLOADS [--only NAME ...] [--peers NAME ...] [--plot FILE.png]

WORKLOADS holds eeg.npy, patches.npy, wide.npy and blobs.npy, which docs/performance.md describes.
"""

import argparse
import os
import sys
import threading
from pathlib import Path

import numpy as np
from contenders import contender, local_client, true_sse, warm_up
from harness import Targets, in_new_process, print_row, print_table, timed

# The number of clusters, and the speed-up over scikit-learn that we aim for.
WORKLOADS = {"eeg": (16, 8), "patches": (128, 8), "wide": (10, 3), "blobs": (100, 8)}
PEERS = ["scikit-learn", "minibatch", "faiss", "dask-ml"]
ON_CLUSTER = "pkm-dask, 2 workers"
Outcome = tuple[float, float | None]
"""Seconds, and the SSE if the fit ended within the limit."""


def in_memory(name: str, path: Path, k: int) -> Outcome:
    fit, X = contender(name), np.load(path)
    warm_up(fit, X.dtype)
    seconds, centers = timed(fit, X, k, 0)
    return seconds, true_sse(X, centers)


def on_cluster(name: str, path: Path, k: int, limit: float) -> Outcome:
    """The rows are in the workers' memory, in eight chunks, before the clock starts."""
    import dask.array
    from distributed import wait

    fit, X, ended = contender(name), np.load(path, mmap_mode="r"), []
    with local_client(2):
        warm_up(fit, X.dtype, lambda rows: dask.array.from_array(rows, (100, -1)))
        parts = [dask.delayed(_load_part)(path, part) for part in range(8)]
        shapes = [part.shape for part in np.array_split(X, 8)]
        rows = dask.array.concatenate(
            list(map(dask.array.from_delayed, parts, shapes, [X.dtype] * 8))
        ).persist()
        wait(rows)
        fitting = threading.Thread(target=lambda: ended.append(timed(fit, rows, k, 0)), daemon=True)
        fitting.start()
        fitting.join(limit)
        if not fitting.is_alive() and not ended:
            raise RuntimeError(f"{name} failed")
        # Closing the cluster under an unfinished fit makes it fail, which is no news.
        threading.excepthook = lambda _: None
    return (ended[0][0], true_sse(X, ended[0][1])) if ended else (limit, None)


def _load_part(path: Path, part: int) -> np.ndarray:
    return np.array(np.array_split(np.load(path, mmap_mode="r"), 8)[part])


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
    parser.add_argument("--plot", type=Path)
    arguments, targets, results = parser.parse_args(), Targets(), {}

    print(f"{os.cpu_count()} cores")
    print_table(["workload", "contender", "seconds", "SSE above pkm-dask"])
    for workload in arguments.only:
        (k, speed_up), path = WORKLOADS[workload], arguments.workloads / f"{workload}.npy"
        outcomes = results[workload] = {}
        for name in ["pkm-dask", ON_CLUSTER, *arguments.peers]:
            if name in (ON_CLUSTER, "dask-ml"):
                outcomes[name] = in_new_process(on_cluster, name.partition(",")[0], path, k, arguments.limit)
            else:
                outcomes[name] = in_new_process(in_memory, name, path, k)
            seconds, sse = outcomes[name]
            cells = (
                (f"over {seconds:g}", "unfinished")
                if sse is None
                else (f"{seconds:.2f}", f"{excess(outcomes[name], outcomes['pkm-dask']):+.3f}%")
            )
            print_row(workload, name, *cells)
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
