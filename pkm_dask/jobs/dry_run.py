"""What a fit would do, and whether it has the memory, without fitting."""

from collections.abc import Iterator
from typing import Any

from pkm_dask.events import Listener
from pkm_dask.jobs.fit import FitJob, candidates_of, settings_of
from pkm_dask.jobs.inputs import open_session
from pkm_dask.readers.files import input_files
from pkm_dask.settings import Settings
from pkm_dask.solvers.fit import needs_of
from pkm_dask.solvers.layout import fit_layout, readable
from pkm_dask.solvers.memory import Sizes, fit_needs, likely_plans
from pkm_dask.solvers.plan import ROUTE, Plan
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.workspace import refuse_foreign_output, refuse_overlap


def dry_run(job: FitJob, listener: Listener) -> dict[str, Any]:
    """An input that cannot be read in place is ingested, to learn its shape, and the copy is removed."""
    (settings, earlier), output = settings_of(job, listener), Location.of(job.output)
    refuse_overlap(output, input_files(job.source, job.read))
    refuse_foreign_output(output, "result")
    # The output's own work folder may hold the checkpoints of a run that is to be resumed.
    aside = output.sibling(".dry-run").url
    with open_session(job.source, job.read, aside, "result", job.cluster, listener) as session:
        dataset, _ = session.open_input(job.source, job.read)
        dataset, candidates = candidates_of(job, settings, earlier, dataset)
        dataset = readable(dataset, settings, candidates[0].feature_map, listener)
        with session.executor.allotting(needs_of(dataset, candidates)) as allotment:
            spare = session.executor.spare_memory()
        was_ingested = session.workspace.record.exists()
    routes = [route for each in candidates for route in _routes(dataset, each, spare)]
    (driver, worker), capacity = allotment.peaks(spare), allotment.capacity
    in_driver = capacity.place == "driver"
    return {
        "n_samples": dataset.n_rows, "n_features": len(dataset.feature_names), "ingested": was_ingested,
        "routes": routes, "workers": 0 if in_driver else capacity.n_workers, "tasks_at_once": allotment.n_tasks,
        "memory": {"driver": driver, "worker": None if in_driver else worker, "limit": capacity.limit},
        "fits": not allotment.shortage, "shortage": allotment.shortage,
    }  # fmt: skip


def _routes(dataset: Dataset, candidate: Candidate, spare: int) -> Iterator[dict[str, Any]]:
    settings = candidate.settings
    sizes = Sizes.of(dataset, fit_layout(dataset, settings), settings)
    needs = fit_needs(sizes, candidate)
    holds_rows = needs.rows + needs.state <= spare
    for plan in likely_plans(sizes, candidate):
        reads = 1 if holds_rows else _least_reads(plan, settings)
        route = {name: getattr(plan, name) for name in ROUTE}
        yield {"k": settings.n_clusters, **route, "holds_rows": holds_rows, "reads": reads}


def _least_reads(plan: Plan, settings: Settings) -> int:
    """The map, the survey, the descent and the labels. Only a stream knows its passes beforehand."""
    descent = -(-plan.stream_turns // plan.n_batches) if plan.descent == "stream" else 1 - plan.trusts_sample
    for_maps = sum(bool(step.load().dims) for step in settings.map_steps) * settings.changes_geometry
    return for_maps + 1 + descent + 1
