"""The fit of one candidate: survey the rows, take the method's phases to their end, and label the rows."""

from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.engine.sweep import State
from pkm_dask.events import Listener, NotConverged, Stage
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.labelling import Check, Labelled, Rows, Sink
from pkm_dask.solvers.methods import has_converged
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.numbering import order_of, standard_order
from pkm_dask.solvers.phase import OnEveryRow, Outcome
from pkm_dask.solvers.plan import Plan
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.solvers.run import Run


@dataclass(frozen=True)
class Fit:
    model: Model
    settings: Settings
    """With every automatic one decided."""
    plan: Plan
    history: Array
    """J after each iteration."""
    converged: bool
    resumed: bool
    n_passes: int
    soft_state: State | None
    """P, if the run reached `max_iter` before a vertex."""
    labelled: Labelled
    warning: str | None
    """Why its clusters are fewer than k, or otherwise not to be trusted."""


def solve(
    rows: Rows, candidate: Candidate, sink: Sink, checkpointer: Checkpointer, listener: Listener
) -> Fit:
    """Fit one candidate, and give its labels to the sink. The sweeper is left with the model's map."""
    run = Run(rows.sweeper, candidate, checkpointer, listener)
    try:
        while True:
            run.go_to_end()
            phase, plan = run.progress.phase, run.problem.plan
            outcome = run.outcome_of(phase)
            order = _numbering(outcome, run.given, plan)
            model = run.model(outcome.centers[order], outcome.objective)
            if outcome.prices is not None:
                model = run.method.finish(run.problem, rows.sweeper, model, *outcome.prices[:, [*order, -1]])
            is_check = outcome.needs_check and phase.iteration != plan.max_iter
            check = run.check_for_rescue(outcome) or (Check() if is_check else None)
            listener(Stage(sink.stage))
            labelled = sink.label(rows, model, outcome.soft_state, check)
            if bounded := run.method.within_bounds(run.problem, outcome, labelled):
                run.reach(bounded.but(iteration=phase.iteration))
                continue
            if is_check and labelled.moves:
                found = Partition.counted(model.mapped_centers, labelled.moves, run.problem.geometry)
                run.record(checked := phase.checked(run.problem, found.reordered(np.argsort(order))))
                if not (checked.is_over and np.array_equal(run.outcome_of(checked).centers, outcome.centers)):
                    listener(Stage("improve"))
                    run.reach(checked)
                    continue
            if outcome.prices is not None:
                plan = replace(plan, descent="priced")
                break
            mended = run.rescued(model, labelled) or run.refilled(model, labelled, np.argsort(order))
            if not mended:
                break
            listener(Stage("improve"))
            run.record(mended)
            run.reach(mended)
    except KeyboardInterrupt:
        checkpointer.on_interrupt(rows.sweeper, run.progress)
        raise
    if not (converged := has_converged(run.problem, phase)):
        text = f"Stopped at max_iter = {plan.max_iter} before converging. Raise it to go on."
        listener(NotConverged(text, warning=True))
    warning = None if isinstance(phase, OnEveryRow) else run.method.warning(run.problem, outcome, labelled)
    warning = warning or _empty_clusters_warning(
        labelled, run.is_cut_short and not isinstance(phase, OnEveryRow)
    )
    model = model.with_radius(max(labelled.farthest))
    return Fit(
        model, plan.decided(candidate.settings), plan, np.array(run.history, np.float64), converged,
        run.resumed, run.n_passes, outcome.soft_state, labelled, warning,
    )  # fmt: skip


def _numbering(outcome: Outcome, given: Array | None, plan: Plan) -> Array:
    """The order of the centres. Given ones keep their numbers, and so do the columns of a P that is soft."""
    if outcome.soft_state is not None or (given is not None and not plan.relocate):
        return np.arange(len(outcome.centers))
    return standard_order(outcome.centers) if given is None else order_of(given, outcome.centers)


def _empty_clusters_warning(labelled: Labelled, is_cut_short: bool) -> str | None:
    n_filled, k = np.count_nonzero(labelled.sizes[:, 1]), len(labelled.sizes)
    cause = (
        "The fit was stopped before it filled the others."
        if is_cut_short
        else "The data has too few distinct rows; choose a smaller k."
    )
    return (
        f"Number of distinct clusters ({n_filled}) is smaller than k ({k}). {cause}" if n_filled < k else None
    )
