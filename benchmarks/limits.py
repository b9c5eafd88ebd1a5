"""Limits on size and trimming: against an exact solver, the best known errors, two peers and a plain fit.

    python benchmarks/limits.py WORKLOADS DATA [--only exact quality peers scale trimming] [--seeds 3]

DATA also needs `balanced.csv` (`set`, `k`, `best_sse`), from the method of Lin, He and Xiao (2019).
"""

import argparse
import statistics
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from commands import LIMITED, fit
from harness import Targets, in_new_process, print_row, print_table, spread, timed
from workloads import find


def _public(data: Path, name: str) -> Any:
    return np.ascontiguousarray(pd.read_csv(data / "sets" / f"{name}.csv.gz").drop(columns="label"), float)


def _sse(X: Any, centers: Any, labels: Any) -> float:
    """Of the labels as they are given, in float64. A row labelled -1 adds nothing."""
    parts = (slice(start, start + 2**16) for start in range(0, len(X), 2**16))
    squares = (np.square(X[part] - centers.astype(float)[labels[part]]).sum(axis=1) for part in parts)
    return float(np.concatenate(list(squares))[labels >= 0].sum())


def _fit(name: str, X: Any, k: int, seed: int, options: dict[str, Any]) -> tuple[Any, Any]:
    if name == "e-means":
        from faiss.contrib.e_means import NumpyEmeansBalanced

        return NumpyEmeansBalanced(X.shape[1], k, seed=seed).train(X)
    if name == "k-means-constrained":
        from k_means_constrained import KMeansConstrained

        model = KMeansConstrained(k, len(X) // k, -(-len(X) // k), n_init=1, random_state=seed).fit(X)
    else:
        from pkm_dask import PKMeans

        model = PKMeans(k, random_state=seed, **options).fit(X)
    return model.cluster_centers_, model.labels_


def _runs(name: str, source: Any, k: int, n_seeds: int, options: dict[str, Any]) -> list[tuple[float, ...]]:
    X, found = np.load(source) if isinstance(source, Path) else source, []
    # A first fit loads or compiles what the others need.
    _fit(name, X if name == "pkm-dask" else X[: 20 * k], k, 0, options)
    for seed in range(n_seeds):
        seconds, (centers, labels) = timed(_fit, name, X, k, seed, options)
        sizes = np.bincount(labels[labels >= 0], minlength=k)
        found.append((seconds, _sse(X, centers, labels), sizes.min(), sizes.max()))
    return found


def _measured(
    title: str, name: str, source: Any, k: int, n_seeds: int, **options: Any
) -> tuple[float, float, int]:
    """The median seconds and SSE, and the range of the sizes, in a process of its own."""
    seconds, errors, least, most = zip(*in_new_process(_runs, name, source, k, n_seeds, options), strict=True)
    print_row(
        title, name, options, spread(seconds, ".3g"), spread(errors, ".6g"), f"{min(least)} to {max(most)}"
    )
    return statistics.median(seconds), statistics.median(errors), max(most) - min(least)


def exact(_: argparse.Namespace, targets: Targets) -> None:
    """Equal sizes, so that the problem is one of optimal transport as POT takes it."""
    import ot

    from pkm_dask import PKMeans

    warnings.filterwarnings("ignore", "The clusters weigh")
    gaps, excesses, strays = [], [], []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        k, is_weighted = int(rng.integers(2, 9)), seed % 2
        X = rng.integers(4, size=(k * int(rng.integers(2, 30)), 2)).astype(float)
        weights = rng.lognormal(size=len(X)) if is_weighted else np.ones(len(X))
        model = PKMeans(k, balance=True, random_state=0).fit(
            X, sample_weight=weights if is_weighted else None
        )
        costs = ot.dist(X, model.cluster_centers_)
        best = ot.emd2(weights, np.full(k, weights.sum() / k), costs)
        difference = (weights @ costs[np.arange(len(X)), model.labels_] - best) / max(best, 1)
        (excesses if is_weighted else gaps).append(difference if is_weighted else abs(difference))
        strays.append(
            np.abs(np.bincount(model.labels_, weights, k) - weights.sum() / k).max() / weights.max()
        )
    targets.at_most("exact: cost against POT's, worst", max(gaps), 1e-9)
    targets.at_most("exact, with weights: cost above POT's, worst", max(excesses), 1e-9)
    targets.at_most("exact: weight off its bound, in heaviest rows, worst", max(strays), 1)


def quality(arguments: argparse.Namespace, targets: Targets) -> None:
    excesses = []
    for name, k, best in pd.read_csv(arguments.data / "balanced.csv").itertuples(index=False):
        runs = _runs("pkm-dask", _public(arguments.data, name), k, arguments.seeds, {"balance": True})
        seconds, errors, *_ = zip(*runs, strict=True)
        excesses.append(100 * (statistics.median(errors) / best - 1))
        print_row(name, "pkm-dask", "balance", spread(seconds, ".3g"), f"{excesses[-1]:+.4f}%", "")
    targets.at_most("balanced sets: mean excess, %", statistics.mean(excesses), 0.05)
    targets.at_most("balanced sets: worst excess, %", max(excesses), 0.2)


def peers(arguments: argparse.Namespace, targets: Targets) -> None:
    cases = {
        "letter": ("k-means-constrained", _public(arguments.data, "letter"), 26, 20, 0),
        "glove": ("e-means", find(arguments.workloads, "glove"), 256, 1, 0.1),
        "eeg": ("e-means", find(arguments.workloads, "eeg"), 16, 1, 0.1),
    }
    for title, (peer, source, k, speed_up, excess) in cases.items():
        ours = _measured(title, "pkm-dask", source, k, arguments.seeds, balance=True)
        theirs = _measured(title, peer, source, k, arguments.seeds)
        targets.at_least(f"{title}: speed-up over {peer}", theirs[0] / ours[0], speed_up)
        targets.at_most(f"{title}: SSE above {peer}, %", 100 * (ours[1] / theirs[1] - 1), excess)
        targets.at_most(f"{title}: range of sizes", ours[2], 1)


def _against_plain(arguments: argparse.Namespace, title: str, k: int, **options: Any) -> float:
    source = find(arguments.workloads, title)
    plain, limited = (
        _measured(title, "pkm-dask", source, k, arguments.seeds, **each) for each in ({}, options)
    )
    return limited[0] / plain[0]


def scale(arguments: argparse.Namespace, targets: Targets) -> None:
    source = find(arguments.workloads, "eeg_large")
    runs = [fit(source, 16, "--balance", "--seed", seed, *LIMITED) for seed in range(arguments.seeds)]
    reads, sizes = (
        [run.summary["passes_read"] for run in runs],
        [run.summary["cluster_sizes"] for run in runs],
    )
    seconds, errors = [run.seconds for run in runs], [run.summary["sse"] for run in runs]
    print_row(
        "eeg_large", "pkm fit", f"{reads} reads", spread(seconds, ".3g"), spread(errors, ".6g"), np.ptp(sizes)
    )
    targets.at_most("eeg_large: reads", statistics.median(reads), 8)
    targets.at_most("eeg_large: range of sizes", np.ptp(sizes), 1)
    targets.at_most("eeg_large: workers started", max(run.n_worker_processes for run in runs), 2)
    targets.at_most(
        "glove, K = 2,048: time in plain fits", _against_plain(arguments, "glove", 2048, size_max=390), 3
    )
    targets.at_most(
        "eeg, bounds that do not bind: time in plain fits",
        _against_plain(arguments, "eeg", 16, size_max=0.9),
        1.2,
    )


def trimming(arguments: argparse.Namespace, targets: Targets) -> None:
    clean, kept, ratios = _public(arguments.data, "s3"), [], []
    for seed in range(arguments.seeds):
        rng = np.random.default_rng(seed)
        angles = rng.uniform(0, 2 * np.pi, 100)
        wild = (
            np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(2, 50, (100, 1)) * np.ptp(clean)
        )
        X = np.vstack([clean, clean.mean(axis=0) + wild])
        centers, labels = _fit("pkm-dask", X, 15, seed, {"trim": 0.02})
        kept.append(np.count_nonzero(labels[len(clean) :] >= 0))
        ratios.append(_sse(X, centers, labels) / _sse(clean, *_fit("pkm-dask", clean, 15, seed, {})))
    targets.at_most("s3: wild rows kept", max(kept), 0)
    targets.at_most("s3: SSE against the clean set's", statistics.median(ratios), 1)
    targets.at_most("eeg, trimmed: time in plain fits", _against_plain(arguments, "eeg", 16, trim=0.02), 1.5)


def main() -> int:
    parts = {part.__name__: part for part in (exact, quality, peers, scale, trimming)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=3)
    arguments, targets = parser.parse_args(), Targets()
    print_table(["Rows", "Contender", "Settings", "Seconds", "SSE", "Sizes"])
    for name in arguments.only:
        parts[name](arguments, targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
