"""Error and time on many small sets, against the best known error.

    python benchmarks/quality.py DATA [--seeds 5] [--starts 1000] [--peers NAME ...]

DATA holds reference.csv (set, k, best_known_sse) and sets/NAME.csv.gz, each with its label last.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import contender, true_sse, warm_up
from harness import Targets, in_new_process, print_table, timed

PEERS = ("bkmeans", "scikit-learn-x10", "scikit-learn", "minibatch", "faiss")
_SEEDS, _STARTS = 5, 1000


@dataclass(frozen=True)
class Results:
    sets: dict[str, pd.DataFrame]
    """What `run_sets` returns, by contender."""
    recovered: dict[str, int]
    """The starts that recovered each artificial layout."""
    n_starts: int


def run_sets(name: str, data: Path, n_seeds: int) -> pd.DataFrame:
    """For each set: the mean excess over the best known error, in percent, and the mean seconds."""
    fit, lines = contender(name), {}
    warm_up(fit, float)
    for known in pd.read_csv(data / "reference.csv").itertuples():
        X = np.ascontiguousarray(pd.read_csv(data / "sets" / f"{known.set}.csv.gz").iloc[:, :-1], float)
        runs = [timed(fit, X, known.k, seed) for seed in range(n_seeds)]
        excess = [100 * (true_sse(X, centers) / known.best_known_sse - 1) for _, centers in runs]
        lines[known.set] = {"excess": np.mean(excess), "seconds": np.mean([seconds for seconds, _ in runs])}
    return pd.DataFrame(lines).T


def count_recoveries(layout: str, n_starts: int) -> int:
    from pkm_dask import PKMeans
    from pkm_dask.experiments.artificial import is_recovered, make_layout

    X, labels = make_layout(layout)
    return sum(is_recovered(PKMeans(4, random_state=seed).fit_predict(X), labels) for seed in range(n_starts))


def compare(
    data: Path, targets: Targets, peers: Sequence[str] = PEERS, n_seeds: int = _SEEDS, n_starts: int = _STARTS
) -> Results:
    """Run pkm-dask and the peers on every set, and print the figures."""
    names = ["pkm-dask", *peers]
    results = {name: in_new_process(run_sets, name, data, n_seeds) for name in names}
    ours = results["pkm-dask"]
    rows = [[name, *(f"{result.excess[name]:.3f}" for result in results.values())] for name in ours.index]
    rows.append(["**mean, %**", *(f"{result.excess.mean():.3f}" for result in results.values())])
    rows.append(["**worst, %**", *(f"{result.excess.max():.3f}" for result in results.values())])
    rows.append(["**total, s**", *(f"{result.seconds.sum():.1f}" for result in results.values())])
    print_table(["set", *names], rows)
    targets.at_most("mean excess, %", ours.excess.mean(), 0.05)
    targets.at_most("worst excess, %", ours.excess.max(), 0.4)
    if "scikit-learn-x10" in results:
        targets.at_most(
            "time over scikit-learn-x10", ours.seconds.sum() / results["scikit-learn-x10"].seconds.sum(), 1
        )
    recovered = {}
    for layout in ("cross", "square", "line") if n_starts else ():
        recovered[layout] = in_new_process(count_recoveries, layout, n_starts)
        targets.at_least(f"{layout} recovered, %", 100 * recovered[layout] / n_starts, 99)
    return Results(results, recovered, n_starts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=_SEEDS)
    parser.add_argument("--starts", type=int, default=_STARTS, help="on each artificial layout")
    parser.add_argument("--peers", nargs="*", default=PEERS)
    arguments, targets = parser.parse_args(), Targets()
    compare(arguments.data, targets, arguments.peers, arguments.seeds, arguments.starts)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
