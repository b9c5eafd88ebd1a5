"""What a night costs, how near its centres are to a whole fit's, and when it raises the alarm.

    python benchmarks/nightly.py WORKLOADS [--only cost quality alarms] [--seeds 3]

It needs about 15 GiB of temporary space.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from harness import Targets, print_row, print_table, spread, timed
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import pairwise_distances_argmin_min
from workloads import find

from pkm_dask import PKMeans
from pkm_dask.errors import RejectedError
from pkm_dask.events import ignore
from pkm_dask.pipeline.loading import load_pipeline
from pkm_dask.pipeline.runner import run_pipeline

_NIGHTS, _ROWS, _K = 30, 60_000, 8
_NAMES = [f"f{column}" for column in range(24)]
_GROUPS = np.random.default_rng(0).normal(0, 2, (_K, 24))
_SHIPPED = Path(__file__).parents[1] / "pipelines" / "nightly.yaml"
_STREAMS = {"eeg, shuffled": ("eeg", 16), "eeg, sorted": ("eeg", 16), "patches, sorted": ("patches", 256)}


def _readings(night: int, n_rows: int = _ROWS) -> pd.DataFrame:
    rng = np.random.default_rng(night + 1)
    return pd.DataFrame(
        _GROUPS[rng.integers(_K, size=n_rows)] + rng.standard_normal((n_rows, 24)), columns=_NAMES
    )


class _Feed:
    def __init__(self, folder: Path, **keys: Any) -> None:
        self.input, self.output, self.file = folder / "in", folder / "out", folder / "job.yaml"
        self.input.mkdir(parents=True, exist_ok=True)
        usual = {"fit": {"k": _K}, "export": "parquet", "runs": {"update": "incremental"}}
        places = {"input": "in", "output": "out", "cluster": {"dashboard": "127.0.0.1:0"}}
        self.file.write_text(yaml.safe_dump(usual | places | keys))

    def add(self, night: int, table: pd.DataFrame) -> None:
        table.to_parquet(self.input / f"day{night}.parquet")

    def command(self, status: int = 0) -> float:
        """The seconds of the whole command."""
        seconds, done = timed(
            lambda: subprocess.run(
                [sys.executable, "-m", "pkm_dask", "run", self.file], capture_output=True, text=True
            )
        )
        if done.returncode != status:
            raise SystemExit(f"The status is {done.returncode}, not {status}: {done.stderr}")
        return seconds

    def fire(self) -> dict[str, Any]:
        """In this process."""
        records: list[dict[str, Any]] = []
        with suppress(RejectedError):
            records.append(run_pipeline(load_pipeline(str(self.file)), ignore, on_failure=records.append))
        return records[0]


def _cost(folder: Path, targets: Targets) -> None:
    feed, n_files, seconds = _Feed(folder, checks={"error_ratio": 1.2}), 0, {}
    n_for_4_gib = 2**32 // (_ROWS * 24 * 8) + 1
    print_table(["files before", "a night, s", "share of the output written"])
    for history in (30, 40, 300, n_for_4_gib):
        for night in range(n_files, history):
            feed.add(night, _readings(night))
        feed.command()
        times, shares, n_files = [], [], history + 3
        for night in range(history, n_files):
            feed.add(night, _readings(night))
            began = time.time_ns()
            times.append(feed.command())
            files = {
                (status := file.stat()).st_ino: status for file in feed.output.rglob("*") if file.is_file()
            }.values()
            shares.append(
                sum(each.st_size for each in files if each.st_mtime_ns >= began)
                / sum(each.st_size for each in files)
            )
        seconds[history] = statistics.median(times)
        print_row(history, spread(times, ".1f"), spread(shares, ".1%"))
        targets.at_most(f"share of the output that a night writes after {history} files", max(shares), 0.2)
        if history == 40:
            feed.add(n_files, _readings(n_files) + 1)
            feed.command(status=3)
    whole = _Feed(folder, output="whole", runs={"start_from_previous": True}, checks={"error_ratio": 1.2})
    whole.command()
    times = []
    for night in range(n_files, n_files + 3):
        whole.add(night, _readings(night))
        times.append(whole.command())
    print_row(f"{n_files}, with update: full", spread(times, ".1f"), "")
    targets.at_most("a night at 300 files against one at 30", seconds[300] / seconds[30], 1.5)
    targets.at_most(
        "a night at 4 GiB against a full one", seconds[n_for_4_gib] / statistics.median(times), 0.2
    )


def _sse(X: np.ndarray, centers: np.ndarray) -> float:
    parts = (
        pairwise_distances_argmin_min(part.astype(float), centers.astype(float))[1]
        for part in np.array_split(X, 32)
    )
    return sum(float(distances @ distances) for distances in parts)


def _by_pipeline(batches: list[np.ndarray], k: int, seed: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        feed = _Feed(Path(folder), fit={"k": k, "seed": seed, "probabilities": False}, report=False)
        for night, batch in enumerate(batches):
            np.save(feed.input / f"day{night}.npy", batch)
            record = feed.fire()
        return PKMeans.load(record["outputs"]["result"]).cluster_centers_


def _by_partial_fit(
    kind: type, batches: list[np.ndarray], k: int, seed: int, size: int | None = None
) -> np.ndarray:
    model = kind(k, random_state=seed)
    for batch in batches:
        for start in range(0, len(batch), size or len(batch)):
            model.partial_fit(batch[start : start + (size or len(batch))])
    return model.cluster_centers_


def _quality(workloads: Path, n_seeds: int, targets: Targets) -> None:
    contenders: dict[str, Callable[..., np.ndarray]] = {
        "pipeline": _by_pipeline,
        "partial_fit": partial(_by_partial_fit, PKMeans),
        "MiniBatchKMeans": partial(_by_partial_fit, MiniBatchKMeans),
        "MiniBatchKMeans, 1,024 rows a call": partial(_by_partial_fit, MiniBatchKMeans, size=1024),
    }
    print_table(["stream", "contender", "SSE above a whole fit's, %", "seconds"])
    for stream, (name, k) in _STREAMS.items():
        X = np.load(find(workloads, name))
        wholes = [PKMeans(k, random_state=seed).fit(X) for seed in range(n_seeds)]
        whole = statistics.median(_sse(X, model.cluster_centers_) for model in wholes)
        is_sorted = stream.endswith("sorted")
        order = (
            np.argsort(wholes[0].labels_, kind="stable")
            if is_sorted
            else np.random.default_rng(0).permutation(len(X))
        )
        batches = np.array_split(X[order], _NIGHTS)
        for contender, fit in contenders.items():
            times, centers = zip(*(timed(fit, batches, k, seed) for seed in range(n_seeds)), strict=True)
            excess = [100 * (_sse(X, each) / whole - 1) for each in centers]
            print_row(stream, contender, spread(excess, ".2f"), spread(times, ".1f"))
            if not contender.startswith("MiniBatch"):
                targets.at_most(
                    f"{stream}, {contender}: SSE above a whole fit's, %", statistics.median(excess), 0.5
                )


def _first_alarm(folder: Path, table_of: Callable[[int], pd.DataFrame]) -> tuple[int, str]:
    """The night, counted from 1, and its message. With the settings and checks of the shipped pipeline."""
    shipped = yaml.safe_load(_SHIPPED.read_text())
    feed = _Feed(
        folder,
        **{key: shipped[key] for key in ("read", "runs", "checks")},
        fit=shipped["fit"] | {"k": _K},
        report=False,
    )
    for night in range(1, _NIGHTS + 1):
        feed.add(night, table_of(night))
        if (record := feed.fire())["outcome"] == "rejected":
            return night, record["error"]
    return _NIGHTS + 1, ""


def _alarms(folder: Path, targets: Targets) -> None:
    print_table(["rows a night", "feed", "first alarm, night"])
    for n_rows in (2000, _ROWS):
        usual = partial(_readings, n_rows=n_rows)
        feeds: dict[str, tuple[Callable[[int], pd.DataFrame], range]] = {
            "no drift": (usual, range(31, 32)),
            "f7 sticks on night 10": (
                lambda night, usual=usual: usual(night).assign(f7=0.3) if night >= 10 else usual(night),
                range(10, 11),
            ),
            "f7 creeps": (
                lambda night, usual=usual: usual(night).eval(f"f7 = f7 + {0.1 * (night - 1)}"),
                range(2, 16),
            ),
        }
        for name, (table_of, wanted) in feeds.items():
            night, message = _first_alarm(folder / f"{name} {n_rows}", table_of)
            print_row(f"{n_rows:,}", name, night if message else "none")
            is_right = night in wanted and (not message or "f7" in message)
            targets.at_least(f"{name}, {n_rows:,} rows: the alarm is as it should be", is_right, 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parts = ("cost", "quality", "alarms")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=3)
    arguments, targets = parser.parse_args(), Targets()
    for name, measure in (("cost", _cost), ("alarms", _alarms)):
        if name in arguments.only:
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder), targets)
    if "quality" in arguments.only:
        _quality(arguments.workloads, arguments.seeds, targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
