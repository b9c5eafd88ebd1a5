"""What more workers gain: two of them against two threads, and an estimate for up to 64."""

import os
import statistics
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import speed
from contenders import local_client
from harness import Targets, in_new_process, print_row, print_table, timed
from layout_model import Costs, laid_out, measure_costs
from recording import MEMORY_LIMIT, Event, Recorder
from replaying import replay
from workloads import WORKLOADS, find

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.events import ignore
from pkm_dask.jobs.fit import FitJob, run_fit
from pkm_dask.settings import Settings

COUNTS, _CHECKED_COUNTS, _SLEEPERS = (1, 2, 4, 8, 16, 64), (1, 2), 16
# The least speed-up on 16 workers.
_WANTED = {"eeg_large": 6, "embeddings": 6, "tokens": 6, "glove": 6, "glove_large": 12}
_N_SEEDS, _MOST_ERROR = 3, 25
Fits = dict[tuple[str, int], list[list[Event]]]
"""For a workload and a count of workers: each seed's events."""


def against_threads(workloads: Path, targets: Targets) -> None:
    print_table(["workload", "two threads, s", "two workers that hold the rows, s"])
    for name in ("eeg", "glove", "wide-1024"):
        rows, k, _ = speed.WORKLOADS[name]
        runs = speed.run_all([speed.DEFAULT, speed.ON_CLUSTER], find(workloads, rows), k, _N_SEEDS, 120)
        threads, workers = (statistics.median(seconds for seconds, _ in each) for each in runs.values())
        print_row(speed.title(name), f"{threads:.2f}", f"{workers:.2f}")
        targets.at_most(f"{name} on two workers, s", workers, 1.25 * threads + 0.3)


@contextmanager
def _fitted(source: Path, k: int, seed: int, executor: ClientExecutor) -> Iterator[float]:
    """The seconds of all that the command does once its cluster is up. The result is removed after."""
    with tempfile.TemporaryDirectory() as folder:
        job = FitJob(str(source), f"{folder}/out.zarr", Settings(k, seed=seed))
        yield run_fit(job, ignore, executor)["seconds"]


def _record(source: Path, k: int, n_workers: int) -> list[list[Event]]:
    """The first fit loads the kernels and the readers, and is left out."""
    recorded = []
    for seed in (0, *range(_N_SEEDS)):
        with _fitted(source, k, seed, recorder := Recorder(n_workers)):
            recorded.append(recorder.finished())
    return recorded[1:]


def _real_seconds(source: Path, k: int, n_workers: int) -> float:
    times = []
    with local_client(n_workers, memory_limit=MEMORY_LIMIT) as client:
        for seed in (0, *range(_N_SEEDS)):
            with _fitted(source, k, seed, ClientExecutor(lambda: client)) as seconds:
                times.append(seconds)
    return statistics.median(times[1:])


def _costs() -> Costs:
    with local_client(2) as client:
        return measure_costs(client)


def _replayed(fits: dict[str, list[list[Event]]]) -> tuple[Costs, dict[str, float]]:
    """So many processes on few cores pay more for every message, so the costs are measured on them."""
    with local_client(_SLEEPERS, memory_limit=MEMORY_LIMIT) as client:
        costs, executor = measure_costs(client), ClientExecutor(lambda: client)
        replay(next(iter(fits.values()))[0], executor)
        times = {name: [timed(replay, each, executor)[0] for each in seeds] for name, seeds in fits.items()}
    return costs, {name: statistics.median(some) for name, some in times.items()}


def _estimate(seeds: list[list[Event]], costs: Costs, **options: float) -> float:
    return statistics.median(laid_out(events, costs, **options) for events in seeds)


def estimate(workloads: Path, targets: Targets, plot: Path | None = None) -> None:
    costs, fits, real, n_cores = in_new_process(_costs), Fits(), {}, os.cpu_count()
    print(
        f"\nA batch costs {1e3 * costs.batch:.1f} ms; a task {1e3 * costs.scheduler_task:.2f} ms on the "
        f"scheduler and {1e3 * costs.worker_task:.2f} on its worker; a message {1e3 * costs.message:.2f} ms, "
        f"and {1e9 * costs.byte:.2f} more for each MB."
    )
    print_table(["workload", "one worker, s", *(f"speed-up on {count}" for count in COUNTS[1:])])
    speed_ups = {}
    for name, wanted in _WANTED.items():
        source, k = find(workloads, name), WORKLOADS[name].k
        for count in COUNTS:
            fits[name, count] = in_new_process(_record, source, k, count)
            # Beside its recording, since the machine's speed drifts.
            if count in _CHECKED_COUNTS:
                real[name, count] = in_new_process(_real_seconds, source, k, count)
        seconds = {count: _estimate(fits[name, count], costs) for count in COUNTS}
        gains = speed_ups[name] = {count: seconds[1] / each for count, each in seconds.items()}
        print_row(name, f"{seconds[1]:.1f}", *(f"{gains[count]:.1f}" for count in COUNTS[1:]))
        targets.at_least(f"{name}: speed-up on 16", gains[16], wanted)
        targets.at_least(f"{name}: speed-up on 64", gains[64], gains[16])

    crowded, slept = in_new_process(_replayed, {name: fits[name, _SLEEPERS] for name in _WANTED})
    print_table(["workload", "workers", f"the model, on {n_cores} cores, s", "real, s"])
    for (name, count), seconds in (real | {(name, _SLEEPERS): each for name, each in slept.items()}).items():
        sleeps = count == _SLEEPERS
        told = _estimate(fits[name, count], crowded if sleeps else costs, n_cores=n_cores, sleeps=sleeps)
        print_row(name, f"{count}{', sleeping' * sleeps}", f"{told:.1f}", f"{seconds:.1f}")
        targets.at_most(
            f"{name} on {count}: the model's error, %", 100 * abs(told / seconds - 1), _MOST_ERROR
        )
    if plot:
        draw(speed_ups, plot)


def draw(speed_ups: dict[str, dict[int, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="workers of one thread", ylabel="speed-up")
    for name, gains in speed_ups.items():
        axes.plot(gains.keys(), gains.values(), "o-", label=f"{name}, K = {WORKLOADS[name].k:,}")
    axes.plot(COUNTS, COUNTS, ":", color="grey", label="perfect")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks([2**power for power in range(7)])
        axis.set_ticks([], minor=True)
        axis.set_major_formatter("{x:g}")
    axes.set(title="An estimate, from the measured times of the tasks", ylim=(0.9, 32))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=90)
