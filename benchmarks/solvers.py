"""The paper's solver, the random start, fuzzy c-means and a first run.

python benchmarks/solvers.py WORKLOADS DATA [--only CASE ...]
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import commands
import numpy as np
import pandas as pd
from harness import Targets, print_row, print_table, spread, timed

from pkm_dask import FuzzyCMeans, PKMeans

_FIRST_FIT = "import pkm_dask, sklearn.datasets as d; pkm_dask.PKMeans(3).fit(d.load_iris().data)"


def fmsagp(workloads: Path, data: Path, targets: Targets) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(shutil.copy(data / "sets/epileptic.csv.gz", folder))
        flags = "--label", "label", "--solver", "fmsagp"
        commands.fit(source, 5, *flags, "--max-iter", 2, "--workers", 1)
        run = commands.fit(source, 5, *flags, "--workers", 2)
    X = pd.read_csv(data / "sets/epileptic.csv.gz").drop(columns="label").to_numpy(float)
    seconds, model = timed(PKMeans(5, solver="fmsagp", random_state=0).fit, X)
    print_table(["fmsagp on epileptic", "seconds", "iterations", "passes", "SSE"])
    print_row(
        "two workers", f"{run.seconds:.0f}", *(run.summary[key] for key in ("n_iter", "n_passes", "sse"))
    )
    print_row("threads", f"{seconds:.0f}", model.n_iter_, "", model.inertia_)
    targets.at_most("fmsagp on two workers, s", run.seconds, 180)
    targets.at_most("its SSE against that on threads", abs(run.summary["sse"] - model.inertia_), 0)


def _starts(X: np.ndarray, k: int, init: str, n_seeds: int) -> tuple[list[float], list[float]]:
    PKMeans(k, init=init, random_state=0).fit(X[:100_000])
    runs = [timed(PKMeans(k, init=init, random_state=seed).fit, X) for seed in range(n_seeds)]
    return [seconds for seconds, _ in runs], [model.inertia_ for _, model in runs]


def random(workloads: Path, data: Path, targets: Targets) -> None:
    seconds, errors = _starts(np.load(workloads / "eeg.npy"), 16, "random", 3)
    print_table(
        ["start on eeg", "seconds", "SSE"], [["random", spread(seconds, ".2f"), spread(errors, ".5g")]]
    )


def threshold(workloads: Path, data: Path, targets: Targets) -> None:
    """The random start against the sampled one, by the size of P."""
    print_table(["set", "rows", "K", "log2 of L x K", "log2 of L x D", "time, random / sample", "SSE, %"])
    ks = pd.read_csv(data / "reference.csv").set_index("set").k
    sets = [
        (name, pd.read_csv(data / f"sets/{name}.csv.gz").drop(columns="label").to_numpy(float), k)
        for name, k in ks.items()
    ]
    for name, k in {"eeg": 16, "patches": 128, "wide": 10, "blobs": 100}.items():
        X = np.load(workloads / f"{name}.npy")
        sets += [
            (name, X[:: len(X) * k // size].copy(), k)
            for size in (2**18, 2**20, 2**22, 2**24)
            if size <= len(X) * k
        ]
    for name, X, k in sorted(sets, key=lambda each: len(each[1]) * each[2]):
        soft, sampled = (np.median(_starts(X, k, init, 5), axis=1) for init in ("random", "sample"))
        time, error = soft / sampled
        sizes = (f"{np.log2(size):.1f}" for size in (len(X) * k, X.size))
        print_row(name, len(X), k, *sizes, f"{time:.2f}", f"{100 * (error - 1):+.3f}")


def fcm(workloads: Path, data: Path, targets: Targets) -> None:
    """An iteration is the difference between fits of 22 and of 2."""
    X = np.load(workloads / "eeg.npy")
    print_table(["fcm on eeg", "an iteration, s"])
    for m in (1.3, 2.0):
        model = partial(FuzzyCMeans, 16, m=m, init=X[::80_000][:16], tol=0)
        model(max_iter=1).fit(X[:100])
        seconds = [
            (timed(model(max_iter=22).fit, X)[0] - timed(model(max_iter=2).fit, X)[0]) / 20 for _ in range(3)
        ]
        print_row(f"m = {m:g}", spread(seconds, ".3f"))


def fcm_passes(workloads: Path, data: Path, targets: Targets) -> None:
    X = np.load(workloads / "eeg.npy")
    print_table(["a whole fcm on eeg", "seconds", "passes over all rows"])
    for m in (1.3, 2.0):
        runs = [timed(FuzzyCMeans(16, m=m, random_state=seed).fit, X) for seed in range(3)]
        print_row(
            f"m = {m:g}",
            spread([run[0] for run in runs], ".0f"),
            spread([run[1].n_iter_ for run in runs], "d"),
        )


def first_run(workloads: Path, data: Path, targets: Targets) -> None:
    """A new process that imports the package and fits Iris."""
    runs = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            fit = partial(
                subprocess.run, [sys.executable, "-c", _FIRST_FIT], cwd=cache,
                env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True, capture_output=True,
            )  # fmt: skip
            runs.append((timed(fit)[0], timed(fit)[0]))
    first, second = zip(*runs, strict=True)
    print_table(
        ["Iris", "seconds"], [["empty cache", spread(first, ".1f")], ["next run", spread(second, ".1f")]]
    )
    targets.at_most("a first run, s", statistics.median(first), 10)


CASES = {case.__name__: case for case in (fmsagp, random, threshold, fcm, fcm_passes, first_run)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    arguments, targets = parser.parse_args(), Targets()
    warnings.simplefilter("ignore")
    for name in arguments.only:
        CASES[name](arguments.workloads, arguments.data, targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
