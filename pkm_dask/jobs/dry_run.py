"""What a fit would do, and whether it has the memory, without fitting."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pkm_dask.events import Listener
from pkm_dask.jobs.fit import FitJob, candidates_of, settings_of
from pkm_dask.jobs.inputs import open_session
from pkm_dask.metrics.compactness import sums_directions
from pkm_dask.readers.files import input_files
from pkm_dask.solvers.effort import pricing_seconds, sparse_row_cost
from pkm_dask.solvers.fit import needs_of
from pkm_dask.solvers.layout import readable
from pkm_dask.solvers.memory import Sizes, likely_plans
from pkm_dask.solvers.plan import ROUTE, Plan
from pkm_dask.solvers.preparing import Candidate, state_bytes
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.workspace import refuse_foreign_output, refuse_overlap

# What a thread reads and checks, and what the scheduler spends on a task and on those that add its result.
_BYTES_A_SECOND, _SECONDS_A_TASK = 1e9, 0.002


def dry_run(job: FitJob, listener: Listener) -> dict[str, Any]:
    """An input that cannot be read in place is ingested, to learn its shape, and the copy is removed."""
    listener(job.event("dry run"))
    (settings, earlier), output = settings_of(job, listener), Location.of(job.output)
    refuse_overlap(output, input_files(job.source, job.read))
    refuse_foreign_output(output, "result")
    with open_session(job.source, job.read, _aside(output), "result", job.cluster, listener) as session:
        dataset, _ = session.open_input(job.source, job.read)
        encoded, candidates = candidates_of(job, settings, earlier, dataset, session.executor, listener)
        dataset = readable(encoded.dataset, encoded.settings, candidates[0].feature_map, listener)
        with session.executor.allotting(needs_of(dataset, candidates)) as allotment:
            spare = session.executor.spare_memory()
        was_ingested = session.workspace.record.exists()
    (driver, worker), capacity = allotment.peaks(spare), allotment.capacity
    in_driver = capacity.place == "driver"
    n_threads = max(useful_threads(Sizes.of(dataset, each)) for each in candidates)
    return {
        "n_samples": dataset.n_rows,
        "n_features": len(dataset.feature_names),
        "ingested": was_ingested,
        "routes": [route for each in candidates for route in _routes(dataset, each, spare)],
        "workers": 0 if in_driver else capacity.n_workers,
        "useful_workers": -(-n_threads // (1 if in_driver else allotment.n_tasks)),
        "tasks_at_once": allotment.n_tasks,
        "memory": {"driver": driver, "worker": None if in_driver else worker, "limit": capacity.limit},
        "fits": not allotment.shortage,
        "shortage": allotment.shortage or allotment.risk,
    }


def useful_threads(sizes: Sizes) -> int:
    """At most one for each block. On N, a pass takes its work / N and N tasks' costs, which has a least."""
    blocks = sizes.blocks
    if blocks.entries_a_row is None:
        seconds = pricing_seconds(blocks, sizes.k, None)
    else:
        seconds = 1e-9 * blocks.n_rows * sparse_row_cost(blocks.entries_a_row, sizes.k)
    seconds += blocks.nbytes / _BYTES_A_SECOND
    return max(min(len(sizes.layout.spans), round((seconds / _SECONDS_A_TASK) ** 0.5)), 1)


def _aside(output: Location) -> str:
    """A place in a folder that exists. The output's own work folder may hold a run that is to be resumed."""
    if output.is_local:
        path = Path(output.url).absolute()
        output = Location.of(next(each for each in (path, *path.parents) if each.parent.exists()))
    return output.sibling(".dry-run").url


def _routes(dataset: Dataset, candidate: Candidate, spare: int) -> Iterator[dict[str, Any]]:
    settings = candidate.settings
    sizes = Sizes.of(dataset, candidate)
    blocks = sizes.blocks
    for plan in likely_plans(sizes, candidate):
        holds_rows = blocks.nbytes + 2 * blocks.n_rows * state_bytes(plan, settings, blocks) <= spare
        # Mapped rows are kept on disk, if not in memory.
        reads_once = holds_rows or bool(sizes.new_width)
        reads_each_step = not (plan.descent == "stream" or plan.trusts_sample or plan.working_rows)
        yield {
            "k": settings.n_clusters,
            **{name: getattr(plan, name) for name in ROUTE},
            "holds_rows": holds_rows,
            "reads": bool(dataset.encoder) + (1 if reads_once else _least_reads(plan, sizes)),
            "reads_each_step": reads_each_step and not (reads_once or plan.sample_steps),
        }


def _least_reads(plan: Plan, sizes: Sizes) -> int:
    """The survey, the descent, the labels and their spreads. Only a stream knows its passes beforehand."""
    descent = -(-plan.stream_turns // plan.n_batches) if plan.descent == "stream" else 1 - plan.trusts_sample
    has_spreads = not sizes.blocks.is_sparse and sums_directions(sizes.k, len(sizes.blocks.feature_names))
    return 1 + descent + 1 + (not has_spreads)
