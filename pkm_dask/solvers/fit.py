"""The one `fit` behind the command, the pipelines and the estimators."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pkm_dask.engine.blocks import Scaling
from pkm_dask.engine.readiness import announce_compiling
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.errors import StartError
from pkm_dask.events import Iteration, Listener, NotConverged, Notice, Stage, ignore
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.matching import order_of
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.partition import Partition
from pkm_dask.settings import PAPER_SOLVERS, Settings
from pkm_dask.solvers import phases, plan
from pkm_dask.solvers.keeper import Keeper
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.numbering import standard_order
from pkm_dask.solvers.progress import Outcome, Problem, Progress
from pkm_dask.solvers.searching import Searching
from pkm_dask.solvers.survey import survey

_MANY_ITERATIONS = 5000


class LastPass(Protocol):
    """Labels every row, and does with the labels whatever the caller wants."""

    def __call__(self, solution: "Solution", is_check: bool) -> Partition | None:
        """A check returns the rows' partition.

        If that is not good enough, the fit goes on and calls again.
        """


@dataclass(frozen=True)
class Solution:
    model: Model
    settings: Settings
    """With every automatic choice decided."""
    history: Array
    """J after each iteration."""
    converged: bool
    resumed: bool
    moments: Moments
    """Of the rows as they were clustered, so after any scaling."""
    soft_state: State | None
    """P, if the run reached `max_iter` before a vertex."""


def fit(
    sweeper: Sweeper,
    settings: Settings,
    last_pass: LastPass,
    *,
    centers: Array | None = None,
    listener: Listener = ignore,
    keeper: Keeper | None = None,
) -> Solution:
    """Cluster the sweeper's blocks, starting from `centers` (in the input's units) if they are given.

    With `settings.standardize`, the sweeper is left holding the scaled blocks.
    """
    keeper = keeper or Keeper()
    for text in settings.without_effect():
        listener(Notice(text, warning=True))
    settings = plan.decide(settings, sweeper.blocks.n_rows, len(sweeper.blocks.feature_names))
    restored, history = keeper.restore(sweeper)
    announce_compiling(sweeper, listener)
    listener(Stage("survey"))
    passes = sweeper.meter.passes
    problem, scaling = survey(sweeper, settings)
    if centers is not None:
        centers = Model(_checked_start(centers, settings, problem.moments), scaling).scaled_centers
    if restored is None:
        _say_what_to_expect(problem, listener)
        progress = phases.first_phase(problem, centers, listener)
    else:
        # The interrupted run counted its survey.
        progress, sweeper.meter.passes = restored, passes

    def record(after: Progress) -> Progress:
        if after.iteration > len(history) or (isinstance(after, Searching) and after.turn > 1):
            event = after.event()
            if isinstance(event, Iteration):
                history.extend([*after.earlier_objectives(), event.objective])
            listener(event)
        return after

    try:
        while True:
            is_last = phases.is_finished(problem, progress)
            if progress is not restored:
                progress = keeper.after_step(sweeper, progress, history, is_last=is_last)
            problem = phases.supplied_for(progress, problem)
            if not is_last:
                progress = record(
                    phases.next_phase(problem, progress, listener)
                    if progress.is_over
                    else progress.step(problem)
                )
                continue
            outcome = progress.outcome(problem)
            order = _numbering(outcome, centers, settings)
            model = _model(problem, outcome.centers[order], outcome.objective, scaling)
            converged = phases.has_converged(progress)
            solution = Solution(
                model,
                settings,
                np.array(history),
                converged,
                restored is not None,
                problem.moments,
                outcome.soft_state,
            )
            is_check = outcome.needs_check and progress.iteration != settings.max_iter
            found = last_pass(solution, is_check)
            if found is None or not is_check:
                break
            checked = record(progress.checked(problem, found.reordered(np.argsort(order))))
            if checked.is_over and np.array_equal(checked.outcome(problem).centers, outcome.centers):
                break
            progress = checked
    except KeyboardInterrupt:
        keeper.on_interrupt(sweeper, progress, history[: progress.iteration])
        raise
    if not converged:
        text = f"Stopped at max_iter = {settings.max_iter} before converging. Raise it to go on."
        listener(NotConverged(text, warning=True))
    return replace(solution, history=np.array(history, np.float64))


def _numbering(outcome: Outcome, given: Array | None, settings: Settings) -> Array:
    """The order of the centres. Given ones keep their numbers, and so do the columns of a P that is soft."""
    if outcome.soft_state is not None or (given is not None and not settings.relocate):
        return np.arange(len(outcome.centers))
    return standard_order(outcome.centers) if given is None else order_of(given, outcome.centers)


def few_clusters_warning(counts: Array) -> str | None:
    n_filled = np.count_nonzero(counts)
    if n_filled == len(counts):
        return None
    return (
        f"Number of distinct clusters ({n_filled}) is smaller than k ({len(counts)}). The data may have "
        "too few distinct rows; choose a smaller k."
    )


def _checked_start(centers: Array, settings: Settings, moments: Moments) -> Array:
    wanted = (settings.n_clusters, len(moments.mean))
    if centers.shape != wanted:
        raise StartError(
            f"The initial centres have shape {centers.shape}, but k and the features need {wanted}."
        )
    if not np.isfinite(centers).all():
        raise StartError("The initial centres hold NaN or infinity. Give finite ones.")
    return centers


def _say_what_to_expect(problem: Problem, listener: Listener) -> None:
    settings = problem.settings
    expected = problem.moments.n_rows * (settings.n_clusters - 1)
    is_slow = settings.solver in PAPER_SOLVERS and settings.init == "random" and expected >= _MANY_ITERATIONS
    if is_slow:
        amount = "at least" if settings.solver == "agp" else "about"
        text = (
            f"{settings.solver} activates one constraint an iteration, so expect {amount} {expected:,} "
            "iterations. The solver `batched` needs only tens."
        )
        listener(Notice(text, warning=True))


def _model(problem: Problem, centers: Array, objective: float, scaling: Scaling | None) -> Model:
    fuzziness = problem.settings.m if problem.settings.solver == "fcm" else None
    exact = Model(scaling.undo(centers) if scaling else centers, scaling, fuzziness)
    rounded = Model(exact.centers.astype(problem.sweeper.blocks.dtype), scaling, fuzziness)
    # Far from zero, float32 is too coarse for a mean. The centres then stay in float64.
    harm = problem.moments.mass * np.square(rounded.scaled_centers - centers).sum(axis=1).max()
    return rounded if harm <= 1e-8 * (objective or problem.moments.total_scatter) else exact
