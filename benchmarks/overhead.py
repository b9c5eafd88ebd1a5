"""What the scheduler, the checkpoints and the live page cost, and whether memory stays flat over a long fit.

python benchmarks/overhead.py [--only CASE ...]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from contenders import local_client
from harness import Targets, print_table, timed

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.core.partition import Moves
from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Event, Iteration, Listener, Notice, ignore
from pkm_dask.jobs.fit import FitJob, run_fit
from pkm_dask.monitor.live import LivePage
from pkm_dask.settings import DEFAULT_CHECKPOINT_SECONDS, Settings


def _do_nothing(block: Any, *, centers: np.ndarray) -> StepResult[Moves]:
    return StepResult({}, Moves(np.zeros_like(centers), np.zeros((len(centers), 2)), 0.0, 0, 0))


def scheduler(client: Any, folder: Path, targets: Targets) -> None:
    """Sweeps whose kernel does nothing but take centres and return a summary of the real size."""
    counts, centers, wall, cpu = [8, 128, 10_000], np.zeros((100, 64)), [], []
    for n_blocks in counts:
        blocks = Blocks.of(
            Layout((n_blocks,), 1).spans, [np.zeros((1, 1))] * n_blocks, None, ["f"], "float64"
        )
        sweeper, state, runs = Sweeper(ClientExecutor(lambda: client), blocks), None, []
        sweeper.keep_blocks(0)
        for _ in range(5):
            before = sum(psutil.Process().cpu_times()[:2])
            sweep = partial(sweeper.advance, "idle", partial(_do_nothing, centers=centers), state, {})
            seconds, (state, _) = timed(sweep)
            runs.append((seconds, sum(psutil.Process().cpu_times()[:2]) - before))
        for series, value in zip((wall, cpu), 1000 * np.median(runs, axis=0), strict=True):
            series.append(value)
    print_table(
        ["blocks", "a sweep, ms", "driver and scheduler, CPU ms"],
        zip(counts, np.round(wall), np.round(cpu), strict=True),
    )
    summary = _do_nothing(None, centers=centers).summary
    print(f"\nEach task costs the driver and the scheduler {cpu[0] / counts[0]:.2f} ms.")
    targets.at_most(f"each of {counts[-1]:,} blocks, CPU ms", cpu[-1] / counts[-1], 0.25)
    seconds = timed(lambda: sum([summary] * 1000, summary))[0]
    print(f"Adding two summaries takes {seconds * 1000:.0f} µs.")


def _fit(client: Any, source: Path, settings: Settings, interval: float, listener: Listener = ignore) -> dict:
    cluster = ClusterOptions(scheduler=client.scheduler.address)
    output = str(source.with_suffix(".zarr"))
    job = FitJob(
        str(source), output, settings, cluster=cluster, probabilities=False, checkpoint_every=interval
    )
    return run_fit(job, listener)


def checkpoints(client: Any, folder: Path, targets: Targets) -> None:
    """A checkpoint at every iteration against none, which gives the cost of one above the noise."""
    np.save(folder / "rows.npy", np.random.default_rng(0).random((2**21, 16), "f4"))
    rows = []
    for name, init in {"P of 512 MiB": "random", "centres alone": "sample"}.items():
        settings = Settings(64, init=init, relocate=False, max_iter=6)
        _fit(client, folder / "rows.npy", Settings(64, init=init, relocate=False, max_iter=1), 1e9)
        never, always = (
            _fit(client, folder / "rows.npy", settings, interval)["seconds"] for interval in (1e9, 0)
        )
        each = (always - never) / settings.max_iter
        rows.append([name, f"{never:.1f}", f"{always:.1f}", f"{each:.2f}"])
        targets.at_most(
            f"{name}: cost at the default interval, %", 100 * each / DEFAULT_CHECKPOINT_SECONDS, 5
        )
    print_table(
        ["state of 2 million rows", "no checkpoints, s", "one each iteration, s", "one checkpoint, s"], rows
    )


_VIEWER = """
import select, sys, urllib.request
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
page, _, run = sys.stdin.readline().strip().partition("#")
while not select.select([sys.stdin], [], [], 0)[0]:
    direct.open(f"{page}/runs.json?viewer=benchmark&wait=yes&run={run}").read()
"""


def live_page(client: Any, folder: Path, targets: Targets) -> None:
    """Fits in turn without the page and with a process that asks for it as a browser does."""
    np.save(folder / "many.npy", np.random.default_rng(0).random((2**20, 32), "f4"))
    np.save(folder / "few.npy", np.random.default_rng(0).random((4000, 16)))
    rows = []

    def seconds(source: str, settings: Settings, is_watched: bool) -> float:
        def open_page(event: Event) -> None:
            if isinstance(event, Notice) and event.text.startswith("Live page: "):
                print(event.text.split()[-1], file=viewer.stdin, flush=True)

        # It is running before the clock starts, as a browser would be.
        with subprocess.Popen([sys.executable, "-c", _VIEWER], stdin=subprocess.PIPE, text=True) as viewer:
            time.sleep(0.5)
            listener = LivePage(open_page) if is_watched else ignore
            return _fit(client, folder / source, settings, DEFAULT_CHECKPOINT_SECONDS, listener)["seconds"]

    for name, case in {
        "the default, K = 1,000": ("many.npy", Settings(1000)),
        "fcm, K = 16": ("many.npy", Settings(16, "fcm", init="random", tol=0, max_iter=100)),
        "fmsagp, K = 8": ("few.npy", Settings(8, "fmsagp")),
    }.items():
        seconds(*case, True)
        # Each goes first as often as the other, within one.
        turns = [
            (is_watched, seconds(*case, is_watched)) for is_watched in ([False, True, True, False] * 5)[:18]
        ]
        alone, watched = (np.median([each for was, each in turns if was == side]) for side in (False, True))
        rows.append([name, f"{alone:.2f}", f"{watched:.2f}"])
        targets.at_most(f"{name}: cost of the page, %", 100 * (watched / alone - 1), 2)
    print_table(["fit", "without the page, s", "watched, s"], rows)


def _resident_mib() -> float:
    return psutil.Process().memory_info().rss / 2**20


def long_run(client: Any, folder: Path, targets: Targets) -> None:
    np.save(folder / "long.npy", np.random.default_rng(0).random((3000, 8)))
    rows = []

    def look(event: Event) -> None:
        if isinstance(event, Iteration) and event.number >= 1000 * (len(rows) + 1):
            n_tasks = len(client.cluster.scheduler.tasks)
            rows.append([event.number, _resident_mib(), max(client.run(_resident_mib).values()), n_tasks])

    settings = Settings(3, "msagp", max_iter=5000, block_rows=1500)
    # Each iteration is then a round of the cluster, as it is on large data.
    with mock.patch.object(ClientExecutor, "round_seconds", 0.0):
        _fit(client, folder / "long.npy", settings, DEFAULT_CHECKPOINT_SECONDS, look)
    print_table(
        ["iteration", "driver and scheduler, MiB", "a worker, MiB", "tasks known"], np.round(rows).astype(int)
    )
    for column, name in enumerate(["the scheduler", "a worker"], 1):
        targets.at_most(
            f"growth of {name} from iteration 1,000 to 5,000, %",
            100 * (rows[-1][column] / rows[0][column] - 1),
            5,
        )


CASES = {case.__name__: case for case in (scheduler, checkpoints, live_page, long_run)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    targets = Targets()
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as folder, local_client(2) as client:
            CASES[name](client, Path(folder), targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
