"""The time and the error on both sides of each threshold in the plan.

    python benchmarks/thresholds.py [--only FIELD ...] [--seeds N]

One more row, feature or cluster changes the route, and should change little else. The rows are Gaussian round
overlapping topics. The error above a threshold is that of its centres on the rows and features below it.
"""

import argparse
import statistics
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from contenders import true_sse
from harness import Targets, print_row, print_table, timed

from pkm_dask import FuzzyCMeans, PKMeans

ROWS, FEATURES, CLUSTERS = range(3)
MOST_RATIO, N_TOPICS = 3, 200
# A difference of fewer seconds than this is no cliff.
_NOTICED_SECONDS = 0.25


@dataclass(frozen=True)
class Threshold:
    field: str
    """Of the plan."""
    shape: tuple[int, int, int]
    """Rows, features and clusters, just below it."""
    axis: int
    effort: str = "default"
    """Or "fcm"."""
    separation: float = 1.0
    """The spread of the topics, against that within one."""


THRESHOLDS = (
    Threshold("start", (2**16, 8, 8), ROWS),
    Threshold("start", (2**13, 1024, 4), ROWS),
    Threshold("in_rounds", (2**15, 32, 24), ROWS),
    Threshold("working_rows", (2**14 * 16 - 1, 32, 16), ROWS),
    Threshold("list_length", (200_000, 32, 16), CLUSTERS),
    Threshold("most_probes", (200_000, 32, 255), CLUSTERS),
    Threshold("search", (100_000, 256, 32), CLUSTERS),
    Threshold("search", (100_000, 256, 32), CLUSTERS, "fast"),
    Threshold("search", (60_000, 128, 128), CLUSTERS, "best"),
    Threshold("search", (200_000, 16, 205), CLUSTERS),
    Threshold("search", (4000, 1024, 80), CLUSTERS),
    Threshold("search", (500, 32_000, 3), ROWS),
    Threshold("search", (400, 1599, 20), FEATURES),
    Threshold("merge_split", (2 * 128 * 1000 - 1, 64, 1000), ROWS),
    Threshold("descent", (2**21, 64, 256), ROWS),
    Threshold("descent", (2**14 * 200 - 1, 64, 200), ROWS),
    Threshold("descent", (16 * 2500 - 1, 128, 2500), ROWS, separation=0.5),
    Threshold("descent", (200_000, 127, 500), FEATURES, separation=0.5),
    Threshold("descent", (8 * 2**15 - 1, 16, 8), ROWS, "fcm"),
)


def rows_for(threshold: Threshold) -> np.ndarray:
    """With one row and one feature to spare. That feature is zero, so that the errors compare."""
    rng, (n_rows, n_features, _) = np.random.default_rng(0), threshold.shape
    topics = threshold.separation * rng.standard_normal((N_TOPICS, n_features + 1), "f4")
    rows = rng.standard_normal((n_rows + 1, n_features + 1), "f4")
    rows += topics[rng.integers(N_TOPICS, size=len(rows))]
    rows[:, -1] = 0
    return rows


def side(threshold: Threshold, rows: np.ndarray, more: int, n_seeds: int) -> tuple[Any, float, float]:
    """The plan's field, and the median seconds and SSE."""
    n_rows, n_features, k = (size + more * (at == threshold.axis) for at, size in enumerate(threshold.shape))
    X, below = np.ascontiguousarray(rows[:n_rows, :n_features]), rows[:-1, :-1]
    times, errors = [], []
    # The first fit may compile.
    for seed in (0, *range(n_seeds)):
        model = FuzzyCMeans(k, m=1.02) if threshold.effort == "fcm" else PKMeans(k, effort=threshold.effort)
        times.append(timed(model.set_params(random_state=seed).fit, X)[0])
        errors.append(true_sse(below, model.cluster_centers_[:, : below.shape[1]]))
    return model._fitted.plan[threshold.field], statistics.median(times[1:]), statistics.median(errors[1:])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=sorted({each.field for each in THRESHOLDS}))
    parser.add_argument("--seeds", type=int, default=3)
    arguments, targets = parser.parse_args(), Targets()

    print_table(["Field", "L, D and K", "One more", "Effort", "Below", "Above", "Seconds", "SSE above"])
    for each in THRESHOLDS:
        if arguments.only and each.field not in arguments.only:
            continue
        rows = rows_for(each)
        values, times, errors = zip(
            *(side(each, rows, more, arguments.seeds) for more in (0, 1)), strict=True
        )
        print_row(
            each.field, each.shape, ("row", "feature", "cluster")[each.axis], each.effort, *values,
            f"{times[0]:.2f}, {times[1]:.2f}", f"{errors[1] / errors[0] - 1:+.2%}",
        )  # fmt: skip
        name = f"{each.field} at {each.shape}, {each.effort}"
        targets.at_least(f"{name}: routes", len(set(values)), 2)
        ratio = max(times) / max(min(times), _NOTICED_SECONDS)
        targets.at_most(f"{name}: the longer time over the shorter", ratio, MOST_RATIO)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
