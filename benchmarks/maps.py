"""The feature maps and sparse rows: what they find, and what they cost.

python benchmarks/maps.py WORKLOADS DATA [--only PART ...] [--seeds N]
"""

import argparse
import sys
from pathlib import Path
from statistics import mean, median

import numpy as np
import pandas as pd
import psutil
from commands import LIMITED, MIB, fit, peak_bytes
from contenders import contender, warm_up
from harness import Targets, in_new_process, print_row, print_table, spread, timed
from scipy import sparse
from workloads import WORKLOADS, find, topic_of

MAPS = {
    "none": {},
    "cosine": {"metric": "cosine"},
    "cosine, 100 whitened": {"metric": "cosine", "pca": 100, "whiten": True},
    "rbf": {"kernel": "rbf"},
}
LEAST_NMI = {
    "epileptic": ("rbf", 0.22),
    "yaleb_2000x600": ("cosine", 0.8),
    "yaleb_ext_32x32": ("cosine, 100 whitened", 0.5),
    "fashion_mnist_10k": None,
}
LARGE = ("", "--metric cosine", "--pca 16", "--metric cosine --pca 16 --whiten", "--kernel rbf")


def agreement(arguments: argparse.Namespace, targets: Targets) -> None:
    from sklearn.metrics import normalized_mutual_info_score

    from pkm_dask import PKMeans

    print_table(["set", *MAPS])
    for name, target in LEAST_NMI.items():
        table = pd.read_csv(arguments.data / "sets" / f"{name}.csv.gz")
        classes, X, scores = table.pop("label"), table.to_numpy(float), {}
        for title, options in MAPS.items():
            fits = (
                PKMeans(classes.nunique(), random_state=seed, **options).fit(X) for seed in arguments.seeds
            )
            scores[title] = mean(normalized_mutual_info_score(classes, each.labels_) for each in fits)
        print_row(name, *(f"{score:.3f}" for score in scores.values()))
        if target:
            targets.at_least(f"{name}, {target[0]}: NMI", scores[target[0]], target[1])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _spherical_faiss(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    import faiss

    model, rows = faiss.Kmeans(X.shape[1], k, seed=seed, spherical=True), _unit(X)
    model.train(rows)
    model.assign(rows)
    return model.centroids


def _on_glove(path: Path, name: str, seed: int) -> tuple[float, float]:
    """The seconds, and the mean of 1 - cosine from each row to its best centre."""
    from pkm_dask import PKMeans

    def ours(X: np.ndarray, k: int, seed: int) -> np.ndarray:
        return PKMeans(k, metric=name, random_state=seed).fit(X).cluster_centers_

    X, train = np.load(path), _spherical_faiss if name == "faiss" else ours
    train(X[:40_000], 300, 0)
    seconds, centers = timed(train, X, WORKLOADS["glove"].k, seed)
    axes = _unit(centers.astype(float)).T
    best = [(_unit(part.astype(float)) @ axes).max(axis=1) for part in np.array_split(X, 100)]
    return seconds, 1 - np.concatenate(best).mean()


def cosine(arguments: argparse.Namespace, targets: Targets) -> None:
    path, names = find(arguments.workloads, "glove"), ("euclidean", "cosine", "faiss")
    # In turn, so that a busy minute slows each alike.
    runs = np.array(
        [[in_new_process(_on_glove, path, name, seed) for name in names] for seed in arguments.seeds]
    )
    print_table(["glove", "seconds", "mean of 1 - cosine"])
    for name, (seconds, errors) in zip(names, runs.transpose(1, 2, 0), strict=True):
        print_row(name, spread(seconds, ".1f"), spread(errors, ".5f"))
    (plain, _), (seconds, error), (_, theirs) = runs.mean(axis=0)
    targets.at_most("cosine over Euclidean seconds", seconds / plain, 1.2)
    targets.at_most("cosine objective over faiss's", error / theirs, 1)


def _on_news(path: Path, name: str, seed: int) -> tuple[float, float, float]:
    X, train = sparse.load_npz(path), contender(name)
    warm_up(train, X.dtype, lambda _: X[:400])
    seconds, centers = timed(train, X, 30, seed)
    peak = peak_bytes(psutil.Process()) / MIB
    X, centers = X.astype(float), centers.astype(float)
    nearest = (np.square(centers).sum(axis=1) - 2 * X @ centers.T).min(axis=1)
    return seconds, np.square(X.data).sum() + nearest.sum(), peak


def news(arguments: argparse.Namespace, targets: Targets) -> None:
    path, names = (
        arguments.data / "sparse" / "news20_tfidf.npz",
        ("pkm-dask", "pkm-dask, fast", "scikit-learn"),
    )
    runs = np.array(
        [[in_new_process(_on_news, path, name, seed) for name in names] for seed in arguments.seeds]
    )
    print_table(["news20", "seconds", "SSE", "peak MiB"])
    for name, (seconds, errors, peaks) in zip(names, runs.transpose(1, 2, 0), strict=True):
        print_row(name, spread(seconds, ".1f"), spread(errors, ",.0f"), f"{max(peaks):.0f}")
    ours, _, theirs = runs.mean(axis=0)
    targets.at_most("news20: seconds over scikit-learn's", ours[0] / theirs[0], 1)
    targets.at_most("news20: SSE over scikit-learn's", ours[1] / theirs[1], 1)
    targets.at_most("news20: MiB", runs[:, 0, 2].max(), 1024)


def _planted_sse(X: sparse.csr_array) -> float:
    members = topic_of(np.arange(X.shape[0]))
    sums = sparse.csr_array((np.ones(len(members)), (members, np.arange(len(members))))) @ X
    return np.square(X.data, dtype=float).sum() - (sums.power(2).sum(axis=1) / np.bincount(members)).sum()


def terabyte(arguments: argparse.Namespace, targets: Targets) -> None:
    path = find(arguments.workloads, "topics")
    planted = _planted_sse(sparse.load_npz(path))
    runs = [fit(path, WORKLOADS["topics"].k, *LIMITED, "--seed", seed) for seed in arguments.seeds]
    print_table(["workload", "seconds", "SSE above the planted topics'", "driver MiB", "worker MiB"])
    print_row(
        "topics",
        spread([run.seconds for run in runs], ".0f"),
        spread([100 * (run.summary["sse"] / planted - 1) for run in runs], "+.3f") + "%",
        *(f"{max(getattr(run, part) for run in runs):.0f}" for part in ("driver_mib", "worker_mib")),
    )
    targets.at_most("topics: worker restarts", max(run.n_worker_processes for run in runs) - 2, 0)


def large(arguments: argparse.Namespace, targets: Targets) -> None:
    path, reads = find(arguments.workloads, "eeg_large"), {}
    print_table(["eeg_large", "seconds", "reads of X", "worker MiB"])
    for flags in LARGE:
        runs = [fit(path, 16, *LIMITED, *flags.split(), "--seed", seed) for seed in arguments.seeds]
        counts = [run.summary["passes_read"] for run in runs]
        reads[flags] = mean(counts)
        seconds, peak = median(run.seconds for run in runs), max(run.worker_mib for run in runs)
        print_row(f"`{flags}`" if flags else "no map", f"{seconds:.0f}", spread(counts, "g"), f"{peak:.0f}")
        targets.at_most(f"{flags or 'no map'}: more reads", reads[flags] - reads[""], 2)
        targets.at_most(f"{flags or 'no map'}: restarts", max(run.n_worker_processes for run in runs) - 2, 0)


PARTS = {part.__name__: part for part in (agreement, cosine, news, terabyte, large)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=lambda count: range(int(count)), default=range(5))
    arguments, targets = parser.parse_args(), Targets()
    for name in arguments.only:
        PARTS[name](arguments, targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
