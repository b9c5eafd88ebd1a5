"""A raw table of 10 numeric and 10 categorical columns: beside its peers in memory, and on small workers.

    python benchmarks/tables.py [--rows 10000000] [--folder DIR]

The tables have K segments, and 1% of each column is missing. With few levels their features are dense, and
with many sparse. Every contender starts from the same pandas frame, and is scored on the same encoding.
"""

import argparse
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from commands import LIMITED, PKM, fit
from harness import Targets, in_new_process, print_row, print_table, timed

K, SEEDS = 8, (0, 1, 2)
LEVELS = {"few": (2, 2, 3, 3, 4, 5, 6, 8, 10, 12), "many": (2, 3, 5, 8, 12, 20, 30, 50, 100, 200)}
FLAGS = ("--categorical", "auto", "--missing", "impute", "--standardize")
MOST_SECONDS = 600


def make_table(levels: str, n_rows: int, part: int = 0):
    import numpy as np
    import pandas as pd

    world, rng = np.random.default_rng(0), np.random.default_rng([1, part])
    segments, columns = rng.choice(K, n_rows, p=world.dirichlet([5] * K)), {}
    for at in range(10):
        values = 10.0 ** (at % 4) * (world.normal(5, 1, K)[segments] + rng.standard_normal(n_rows))
        columns[f"x{at}"] = np.where(rng.random(n_rows) < 0.01, np.nan, values.round(3))
    for at, count in enumerate(LEVELS[levels]):
        ends = world.dirichlet([0.5] * count, K).cumsum(axis=1) + np.arange(K)[:, None]
        codes = np.minimum(np.searchsorted(ends.ravel(), segments + rng.random(n_rows)) % count, count - 1)
        names = [f"level {level}" for level in range(count)]
        column = pd.Categorical.from_codes(np.where(rng.random(n_rows) < 0.01, -1, codes), names)
        columns[f"c{at}"] = pd.Series(column).astype("str").where(column.codes >= 0)
    return pd.DataFrame(columns)


def by_hand(frame):
    """scikit-learn's own way. It scales before it fills, so that the deviations are of the observed cells."""
    from sklearn.compose import ColumnTransformer
    from sklearn.impute import SimpleImputer
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    numbers, categories = ([name for name in frame if name[0] == start] for start in "xc")
    steps = [
        ("x", make_pipeline(StandardScaler(), SimpleImputer()), numbers),
        ("c", OneHotEncoder(), categories),
    ]
    return ColumnTransformer(steps, transformer_weights={"c": 0.5**0.5})


def sse_of(frame, labels) -> float:
    import numpy as np
    from scipy import sparse

    X = sparse.csr_array(by_hand(frame).fit_transform(frame))
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    sums, sizes = (members @ X).toarray(), np.maximum(members.sum(axis=1), 1)
    return float(X.multiply(X).sum() - (np.square(sums).sum(axis=1) / sizes).sum())


def ours(frame, seed: int):
    from pkm_dask import PKMeans

    return (
        PKMeans(K, categorical="auto", missing="impute", standardize=True, random_state=seed)
        .fit(frame)
        .labels_
    )


def scikit_learn(frame, seed: int):
    from sklearn.cluster import KMeans

    return KMeans(K, random_state=seed).fit(by_hand(frame).fit_transform(frame)).labels_


def k_prototypes(frame, seed: int):
    from kmodes.kprototypes import KPrototypes

    numbers, categories = frame.iloc[:, :10], frame.iloc[:, 10:].fillna("missing")
    rows = ((numbers - numbers.mean()) / numbers.std(ddof=0)).fillna(0).join(categories)
    return KPrototypes(K, random_state=seed).fit_predict(rows.to_numpy(object), categorical=[*range(10, 20)])


def measure(contender, levels: str, n_rows: int, seeds=SEEDS) -> tuple[float, float]:
    """The median seconds and SSE, after a fit that loads and compiles what it needs."""
    frame = make_table(levels, n_rows)
    if contender is not k_prototypes:
        contender(frame, 0)
    runs = [timed(contender, frame, seed) for seed in seeds]
    return statistics.median(each for each, _ in runs), statistics.median(
        sse_of(frame, each) for _, each in runs
    )


def measure_or_stop(contender, levels: str, n_rows: int) -> tuple[float, float | None]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(measure, (contender, levels, n_rows, SEEDS[:1])).get(MOST_SECONDS)
        except multiprocessing.TimeoutError:
            return MOST_SECONDS, None


def write_csv(path: Path, levels: str, n_rows: int) -> None:
    import pyarrow as pa
    import pyarrow.csv

    parts = (make_table(levels, min(10**6, n_rows - start), start) for start in range(0, n_rows, 10**6))
    with open(path, "wb") as file:
        for at, part in enumerate(parts):
            options = pyarrow.csv.WriteOptions(include_header=at == 0)
            pyarrow.csv.write_csv(pa.Table.from_pandas(part, preserve_index=False), file, options)


def refuse_ids(folder: Path) -> tuple[float, float]:
    """The seconds and the peak MiB in which a category of a million levels is refused."""
    with open(path := folder / "ids.csv", "w") as file:
        file.writelines(["x,name\n", *(f"{row % 7},name {row}\n" for row in range(10**6))])
    command = [*PKM, "fit", path, "-k", "3", "--categorical", "name", "-o", folder / "ids.zarr"]
    start, process, peak = time.perf_counter(), psutil.Popen(command, stderr=subprocess.PIPE, text=True), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    assert "too many distinct values" in process.stderr.read()
    return time.perf_counter() - start, peak / 2**20


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments, targets = parser.parse_args(), Targets()

    print_table(["Levels", "Rows", "Peer", "pkm-dask, s", "Peer, s", "Its SSE against ours"])
    for levels, n_rows, peer, least in (
        ("few", 10**6, scikit_learn, 1), ("many", 10**6, scikit_learn, 1), ("few", 20_000, k_prototypes, 50),
    ):  # fmt: skip
        seconds, sse = in_new_process(measure, ours, levels, n_rows)
        is_slow = peer is k_prototypes
        theirs = (
            measure_or_stop(peer, levels, n_rows)
            if is_slow
            else in_new_process(measure, peer, levels, n_rows)
        )
        excess = "stopped" if theirs[1] is None else f"{theirs[1] / sse - 1:+.2%}"
        print_row(levels, f"{n_rows:,}", peer.__name__, f"{seconds:.2f}", f"{theirs[0]:.2f}", excess)
        targets.at_least(f"{levels} levels: speed-up over {peer.__name__}", theirs[0] / seconds, least)

    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        print_table(["Levels", "Features", "Seconds", "Reads", "Driver's peak, MiB", "A worker's peak, MiB"])
        for levels in LEVELS:
            in_new_process(write_csv, path := Path(name) / "table.csv", levels, arguments.rows)
            run = fit(path, K, *FLAGS, *LIMITED)
            figures = (
                f"{each:.0f}"
                for each in (run.seconds, run.summary["passes_read"], run.driver_mib, run.worker_mib)
            )
            print_row(levels, run.summary["n_features"], *figures)
            targets.at_most(f"{levels} levels: worker processes", run.n_worker_processes, 2)
        seconds, peak = refuse_ids(Path(name))
        targets.at_most("a million levels: seconds to refuse them", seconds, 10)
        targets.at_most("a million levels: peak MiB", peak, 500)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
