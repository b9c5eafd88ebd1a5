"""The one `fit` behind the command, the pipelines and the estimators."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.partition import Partition
from pkm_dask.engine.maps import FeatureMap
from pkm_dask.engine.readiness import announce_compiling
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.errors import StartError
from pkm_dask.events import Iteration, Listener, NotConverged, Notice, Stage, ignore
from pkm_dask.settings import PAPER_SOLVERS, Settings
from pkm_dask.solvers import methods as phases
from pkm_dask.solvers import plan
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.mapping import fit_map
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.numbering import order_of, standard_order
from pkm_dask.solvers.phase import Outcome, Phase, Problem
from pkm_dask.solvers.search.multi_start import Searching
from pkm_dask.solvers.survey import require_enough_rows, survey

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
    """If its map has no inverse, `with_member_means` has yet to give it its `centers`."""
    settings: Settings
    """With every automatic choice decided."""
    history: Array
    """J after each iteration."""
    converged: bool
    resumed: bool
    moments: Moments
    """Of the rows as they were clustered, so after any map."""
    soft_state: State | None
    """P, if the run reached `max_iter` before a vertex."""


def fit(
    sweeper: Sweeper,
    settings: Settings,
    last_pass: LastPass,
    *,
    start: Model | None = None,
    feature_map: FeatureMap | None = None,
    listener: Listener = ignore,
    checkpointer: Checkpointer | None = None,
) -> Solution:
    """Cluster the sweeper's blocks, from the centres of `start` if it is given.

    A `feature_map` takes the place of the one that the settings would fit. The sweeper is left with the map.
    """
    checkpointer = checkpointer or Checkpointer()
    for text in settings.without_effect():
        listener(Notice(text, warning=True))
    blocks = sweeper.cache.input
    settings = plan.decide(settings, blocks.n_rows, len(blocks.feature_names), blocks.is_sparse)
    require_enough_rows(settings.n_clusters, blocks.n_rows)
    if start is not None:
        _check_start(start.centers, (settings.n_clusters, len(blocks.feature_names)))
    restored, history = checkpointer.restore(sweeper)
    announce_compiling(sweeper, listener)
    passes = sweeper.meter.passes
    sweeper.map_with(checkpointer.feature_map or feature_map or fit_map(sweeper, settings, listener))
    # Mapped rows that an interrupted run left in the spill store would take the room of this run's.
    sweeper.forget_all_but(restored.state if restored else None)
    listener(Stage("survey"))
    problem = survey(sweeper, settings)
    centers = start.centers_under(sweeper.cache.feature_map) if start else None
    if restored is None:
        _say_what_to_expect(problem, listener)
        progress = phases.first_phase(problem, centers, listener)
    else:
        # The interrupted run counted its survey.
        progress, sweeper.meter.passes = restored, passes

    def record(after: Phase) -> Phase:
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
                progress = checkpointer.after_step(sweeper, progress, history, is_last=is_last)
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
            model = _model(problem, outcome.centers[order], outcome.objective)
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
        checkpointer.on_interrupt(sweeper, progress, history[: progress.iteration])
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


def _check_start(centers: Array, wanted: tuple[int, int]) -> None:
    if centers.shape != wanted:
        raise StartError(
            f"The initial centres have shape {centers.shape}, but k and the features need {wanted}."
        )
    if not np.isfinite(centers).all():
        raise StartError("The initial centres hold NaN or infinity. Give finite ones.")


def _say_what_to_expect(problem: Problem, listener: Listener) -> None:
    settings = problem.settings
    given = problem.sweeper.cache.input
    if (
        settings.metric == "cosine"
        and not given.drops_missing
        and (lost := given.n_rows - problem.moments.n_rows)
    ):
        text = f"Cosine needs a direction, which {lost:,} of the rows lack. They get the label -1."
        listener(Notice(text, warning=True))
    expected = problem.moments.n_rows * (settings.n_clusters - 1)
    is_slow = settings.solver in PAPER_SOLVERS and settings.init == "random" and expected >= _MANY_ITERATIONS
    if is_slow:
        amount = "at least" if settings.solver == "agp" else "about"
        text = (
            f"{settings.solver} activates one constraint an iteration, so expect {amount} {expected:,} "
            "iterations. The solver `batched` needs only tens."
        )
        listener(Notice(text, warning=True))


def _model(problem: Problem, centers: Array, objective: float) -> Model:
    fuzziness = problem.settings.m if problem.settings.solver == "fcm" else None
    exact = Model.of_mapped(centers, problem.sweeper.cache.feature_map, fuzziness)
    rounded = replace(exact, centers=exact.centers.astype(problem.sweeper.blocks.dtype))
    # Far from zero, float32 is too coarse for a mean. The centres then stay in float64.
    errors = rounded.mapped_centers
    errors -= centers
    harm = problem.moments.mass * np.einsum("jf,jf->j", errors, errors).max()
    return rounded if harm <= 1e-8 * (objective or problem.moments.total_scatter) else exact
