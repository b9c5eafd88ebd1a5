"""The three efforts against the least errors that others have published.

    python benchmarks/published.py DATA [--seeds 3] [--only SET ...]

DATA/published holds best.csv (set, k, best_sse) and NAME.npz, each with one matrix X.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import EFFORTS, contender, true_sse, warm_up
from harness import Targets, print_table, timed


def run_pairs(folder: Path, pairs: pd.DataFrame, n_seeds: int) -> pd.DataFrame:
    """For each set, k and effort, the median excess in percent and the median seconds."""
    fits, lines = {effort: contender(name) for effort, name in EFFORTS.items()}, []
    for fit in fits.values():
        warm_up(fit, float)
    for pair in pairs.itertuples():
        X = np.ascontiguousarray(np.load(folder / f"{pair.set}.npz")["X"], float)
        for seed in range(n_seeds):
            for effort, fit in fits.items():
                seconds, centers = timed(fit, X, pair.k, seed)
                excess = 100 * (true_sse(X, centers) / pair.best_sse - 1)
                lines.append(
                    {"effort": effort, "set": pair.set, "k": pair.k, "excess": excess, "seconds": seconds}
                )
    return pd.DataFrame(lines).groupby(["effort", "set", "k"]).median()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+")
    arguments, targets = parser.parse_args(), Targets()
    pairs = pd.read_csv(arguments.data / "published" / "best.csv")
    pairs = pairs[pairs.set.isin(arguments.only or pairs.set)]
    results = run_pairs(arguments.data / "published", pairs, arguments.seeds)
    default, best = results.loc["default"], results.loc["best"]
    ratios = best.seconds / default.seconds
    misses = best.assign(default=default.excess, ratio=ratios)[(best.excess > 0.02) | (default.excess > 0.02)]
    print_table(
        ["set", "k", "default, %", "best, %", "best, s", "times the default"],
        [
            [*at, f"{line.default:+.3f}", f"{line.excess:+.3f}", f"{line.seconds:.1f}", f"{line.ratio:.0f}"]
            for at, line in misses.iterrows()
        ],
    )
    by_effort = {effort: results.loc[effort] for effort in EFFORTS}
    print_table(
        ["effort", "within 0.02%", "within 0.1%", "worst, %", "total, s"],
        [
            [
                effort,
                *((own.excess <= limit).sum() for limit in (0.02, 0.1)),
                f"{own.excess.max():.3f}",
                f"{own.seconds.sum():.1f}",
            ]
            for effort, own in by_effort.items()
        ],
    )
    targets.at_least("best: pairs within 0.02%, %", 100 * (best.excess <= 0.02).mean(), 95)
    targets.at_most("best: worst excess, %", best.excess.max(), 0.1)
    targets.at_most("best: time over the default's, at worst", ratios.max(), 30)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
