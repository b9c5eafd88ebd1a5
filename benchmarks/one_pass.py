"""One full pass on one thread, with no row skipped: every label, and the new centres.

    python benchmarks/one_pass.py [--dtype float32]

Both sides run their inner routine, in turn and in one process, because a pass is too short to time fairly
across processes. Each figure is the best of several repeats.
"""

import argparse
import sys

import numpy as np
from harness import Targets, print_row, print_table, timed
from sklearn.cluster._k_means_lloyd import lloyd_iter_chunked_dense
from threadpoolctl import threadpool_limits

from pkm_dask.core.arrays import frozen
from pkm_dask.core.partition import Partition
from pkm_dask.kernels.assign.first_pass import assign

SHAPES = [(2, 5), (2, 100), (2, 1024), (8, 5), (16, 26), (32, 100), (64, 16), (64, 1024), (178, 5), (784, 10),
          (1200, 5), (1200, 38), (1200, 1024)]  # fmt: skip


def nanoseconds_a_row(n_features: int, k: int, dtype: str, repeats: int) -> list[float]:
    """For reading the rows, for pkm-dask and for scikit-learn."""
    n_rows = int(min(2**19, 2**25 / n_features, 2**33 / n_features / k))
    X = frozen(np.random.default_rng(0).random((n_rows, n_features), dtype))
    centers, weights, their_weights = X[:k].copy(), frozen(np.ones(n_rows)), np.ones(n_rows, dtype)

    def ours() -> np.ndarray:
        start = centers.astype(float)
        return Partition.counted(start, assign(X, weights, start)[1]).means

    def theirs() -> np.ndarray:
        means, labels = np.zeros_like(centers), np.empty(n_rows, np.int32)
        lloyd_iter_chunked_dense(
            X, their_weights, centers, means, np.zeros(k, dtype), labels, np.zeros(k, dtype), 1
        )
        return means

    assert np.median(np.abs(ours() - theirs())) < 1e-3
    passes = (lambda: X.ravel() @ X.ravel(), ours, theirs)
    return list(np.min([[timed(each)[0] for each in passes] for _ in range(repeats)], axis=0) / n_rows * 1e9)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--repeats", type=int, default=25)
    arguments, targets = parser.parse_args(), Targets()
    print_table(["D", "K", "read, ns a row", "pkm-dask", "scikit-learn", "speed-up"])
    with threadpool_limits(1):
        for n_features, k in SHAPES:
            read, ours, theirs = nanoseconds_a_row(n_features, k, arguments.dtype, arguments.repeats)
            print_row(n_features, k, f"{read:.1f}", f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.2f}")
            targets.at_least(
                f"D = {n_features}, K = {k}", theirs / ours, 2 if (n_features, k) == (178, 5) else 1
            )
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
