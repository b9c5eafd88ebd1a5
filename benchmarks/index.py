"""The recall of a faiss IVF index on our centres, beside that of faiss's own training.

    python benchmarks/index.py WORKLOADS [--seeds N]

The queries are rows that are kept out of the training and of the index. A probe costs more where the lists
are unequal, so each recall stands with the rows that a query scanned. Each figure is the mean over the seeds.
"""

import argparse
import sys
from pathlib import Path

import faiss
import numpy as np
from contenders import EFFORTS, contender
from harness import print_row, print_table
from workloads import WORKLOADS, find

N_QUERIES, N_NEIGHBOURS, PROBES = 2000, 10, (1, 4, 16, 64)
NAMES = (EFFORTS["default"], EFFORTS["fast"], "faiss")


def index_of(name: str, rows: np.ndarray, k: int, seed: int) -> faiss.IndexIVFFlat:
    lists = faiss.IndexFlatL2(rows.shape[1])
    if name != "faiss":
        lists.add(contender(name)(rows, k, seed))
    index = faiss.IndexIVFFlat(lists, rows.shape[1], k)
    if not index.is_trained:
        index.cp.seed = seed
        index.train(rows)
    index.add(rows)
    return index


def probed(index: faiss.IndexIVFFlat, queries: np.ndarray, truth: np.ndarray) -> list[tuple[float, float]]:
    """For each number of probes, the recall and the rows scanned for a query."""
    figures, counts = [], faiss.cvar.indexIVF_stats
    for n_probes in PROBES:
        index.nprobe = n_probes
        counts.reset()
        found = index.search(queries, N_NEIGHBOURS)[1]
        figures.append(((truth[:, :, None] == found[:, None]).any(axis=2).mean(), counts.ndis / len(queries)))
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()

    X, k = np.load(find(arguments.workloads, "tokens"), "r"), WORKLOADS["tokens"].k
    held_out = np.random.default_rng(0).permutation(len(X)) < N_QUERIES
    queries, rows = np.asarray(X[held_out]), np.asarray(X[~held_out])
    truth = faiss.knn(queries, rows, N_NEIGHBOURS)[1]
    print_table(["Centres", *(f"`nprobe` = {n_probes}" for n_probes in PROBES)])
    for name in NAMES:
        runs = [probed(index_of(name, rows, k, seed), queries, truth) for seed in range(arguments.seeds)]
        print_row(name, *(f"{recall:.1%} ({n_rows:,.0f})" for recall, n_rows in np.mean(runs, axis=0)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
