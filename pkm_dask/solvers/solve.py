"""The fit of one candidate: survey the rows, take the method's phases to their end, and label the rows."""

from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.core.arrays import Array, squares_fit
from pkm_dask.core.partition import Partition
from pkm_dask.core.sparse_rows import Matrix
from pkm_dask.engine.batches import Batches, Deal
from pkm_dask.engine.readiness import announce_compiling
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.errors import StartError
from pkm_dask.events import Listener, NotConverged, Notice, Stage
from pkm_dask.maps.chain import NO_MAP, FeatureMap, most_features
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import Checkpointer, Progress
from pkm_dask.solvers.kmeans import working_set
from pkm_dask.solvers.kmeans.distinct import centers_on
from pkm_dask.solvers.kmeans.refill import refill
from pkm_dask.solvers.labelling import Labelled, Rows, Sink
from pkm_dask.solvers.layout import entry_bytes
from pkm_dask.solvers.methods import Method, has_converged
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.numbering import order_of, standard_order
from pkm_dask.solvers.phase import OnEveryRow, Outcome, Phase, Problem, Refilled
from pkm_dask.solvers.plan import DataShape, Plan, make_plan, needs_explained
from pkm_dask.solvers.sampling import draw_sample, explained_share
from pkm_dask.solvers.search.searching import Searching
from pkm_dask.solvers.survey import standardized, survey


@dataclass(frozen=True)
class Candidate:
    """One fit to try."""

    settings: Settings
    start: Model | None = None
    """Its centres are those to start from."""
    feature_map: FeatureMap | None = None
    """In place of the one that the settings would fit."""
    plan: Plan | None = None
    """In place of the one that `make_plan` would give. A test forces a route with it."""
    name: str = ""
    """Of its folder of checkpoints."""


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
    run = _Run(rows.sweeper, candidate, checkpointer, listener)
    try:
        while True:
            run.go_to_end()
            phase, plan = run.progress.phase, run.problem.plan
            outcome = run.outcome_of(phase)
            order = _numbering(outcome, run.given, plan)
            model = run.model(outcome.centers[order], outcome.objective)
            is_check = outcome.needs_check and phase.iteration != plan.max_iter
            labelled = sink.label(rows, model, outcome.soft_state, is_check)
            if labelled.moves is not None:
                found = Partition.counted(model.mapped_centers, labelled.moves, run.problem.geometry)
                run.record(checked := phase.checked(run.problem, found.reordered(np.argsort(order))))
                if not (checked.is_over and np.array_equal(run.outcome_of(checked).centers, outcome.centers)):
                    run.reach(checked)
                    continue
            if not (refilled := run.refilled(model, labelled, np.argsort(order))):
                break
            run.record(refilled)
            run.reach(refilled)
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
    return Fit(
        model, plan.decided(candidate.settings), plan, np.array(run.history, np.float64), converged,
        run.resumed, run.n_passes, outcome.soft_state, labelled, warning,
    )  # fmt: skip


class _Run:
    """Where a fit stands. It is made at the first phase, or at that of a checkpoint."""

    def __init__(
        self, sweeper: Sweeper, candidate: Candidate, checkpointer: Checkpointer, listener: Listener
    ) -> None:
        self.method: Method = candidate.settings.method.load()()
        self.sweeper, self.checkpointer, self._uncounted = sweeper, checkpointer, sweeper.meter.passes
        sweeper.spill_store = checkpointer.spill_store
        if candidate.start:
            _check_start(candidate.start.centers, candidate.settings, sweeper)
        restored = checkpointer.restore(sweeper)
        announce_compiling(sweeper, listener)
        self.problem, self.feature_map, few_rows = _set_up(sweeper, candidate, restored, listener)
        self.given = candidate.start.centers_under(self.feature_map) if candidate.start else None
        self.resumed, self.history = restored is not None, list(restored.history if restored else ())
        if restored:
            self._supply(restored.phase)
            # The interrupted run has counted the passes up to here.
            self.progress, self._uncounted = restored, sweeper.meter.passes - restored.n_passes
        else:
            _warn_of_dropped_rows(self.problem, self.feature_map)
            if few_rows is None:
                self.reach(self.method.first_phase(self.problem, self.given))
            else:
                self._settle_on(few_rows)

    def _settle_on(self, rows: Matrix) -> None:
        text = f"The distinct rows number only {len(rows):,}, so each is a centre, and the error is 0."
        self.problem.listener(Notice(text))
        centers = centers_on(rows, self.problem.settings.n_clusters, self.given)
        self.record(phase := OnEveryRow(centers=centers, iteration=1, objective=0.0))
        self.reach(phase)

    @property
    def is_cut_short(self) -> bool:
        return len(self.history) == self.problem.plan.max_iter

    @property
    def n_passes(self) -> int:
        return self.sweeper.meter.passes - self._uncounted

    def go_to_end(self) -> None:
        while self.progress.phase.iteration != self.problem.plan.max_iter and self._go_on():
            pass
        self.progress = self.checkpointer.at_end(self.sweeper, self.progress)

    def _go_on(self) -> bool:
        phase = self.progress.phase
        after = self.method.next_phase(self.problem, phase) if phase.is_over else phase.step(self.problem)
        if after:
            self.record(after)
            self.reach(after)
        return after is not None

    def record(self, phase: Phase) -> None:
        """Note and tell the iterations that led to the phase, if any did."""
        if phase.iteration > len(self.history):
            event = phase.event()
            if phase.incumbent is not None:
                event = replace(
                    event, phase="confirm", objective=min(event.objective, phase.incumbent_objective)
                )
            event = replace(event, objective=event.objective + (rest := self._unrepresented()))
            self.history += [*(phase.earlier + rest).tolist(), event.objective]
            self.problem.listener(event)

    def _unrepresented(self) -> float:
        """The part of the SSE that a partial map leaves out of J. No centre can change it."""
        moments = self.problem.moments
        is_left_out = self.feature_map.is_partial and self.method.minimises_sse
        return max(moments.mass - float(moments.squares.sum()), 0.0) if is_left_out else 0.0

    def refilled(self, model: Model, labelled: Labelled, order: Array) -> Phase | None:
        """Whatever the route, no cluster stays empty while a row lies apart from every centre.

        `order` takes the model's numbers back to the phase's.
        """
        phase, is_empty, error = self.progress.phase, labelled.sizes[:, 1] == 0, labelled.error
        is_stuck = isinstance(phase, OnEveryRow) or (isinstance(phase, Refilled) and error >= phase.objective)
        if not (self.method.minimises_sse and is_empty.any()) or is_stuck or self.is_cut_short:
            return None
        centers = refill(self.problem, model.mapped_centers, is_empty)
        if np.array_equal(centers, model.mapped_centers):
            return None
        masses, iteration = labelled.sizes[order, 0], len(self.history) + 1
        return Refilled(centers=centers[order], iteration=iteration, objective=error, masses=masses)

    def reach(self, phase: Phase) -> None:
        self._supply(phase)
        self.progress = Progress(phase, self.history, self.n_passes, self.feature_map.arrays())
        self.progress = self.checkpointer.after_step(self.sweeper, self.progress)

    def outcome_of(self, phase: Phase) -> Outcome:
        """What relocation found is kept only if J ends lower."""
        if phase.incumbent is not None and phase.incumbent_objective <= phase.objective:
            return Outcome(phase.incumbent, phase.incumbent_objective)
        return phase.outcome(self.problem)

    def model(self, centers: Array, objective: float) -> Model:
        """If the map has no inverse, the model has no `centers` yet."""
        problem, feature_map = self.problem, self.feature_map
        own, mapped = (
            (feature_map.to_input(centers), None) if feature_map.has_inverse else (centers[:, :0], centers)
        )
        arrays = self.method.arrays(problem, centers)
        exact = self.method.model(
            problem.settings, centers=own, feature_map=feature_map, mapped=mapped, arrays=arrays
        )
        rounded = replace(exact, centers=own.astype(self.sweeper.blocks.dtype))
        # Far from zero, float32 is too coarse for a mean. The centres then stay in float64.
        errors = rounded.mapped_centers
        errors -= centers
        harm = problem.moments.mass * np.einsum("jf,jf->j", errors, errors).max()
        return rounded if harm <= 1e-8 * (objective or problem.moments.total_scatter) else exact

    def _supply(self, phase: Phase) -> None:
        """Keep a sample only while it is needed."""
        problem = self.problem
        is_needed = (isinstance(phase, Searching) and not phase.is_over) or problem.plan.sample_steps
        self.problem = replace(
            problem, sample=(problem.sample or draw_sample(problem)) if is_needed else None
        )


def _set_up(
    sweeper: Sweeper, candidate: Candidate, restored: Progress | None, listener: Listener
) -> tuple[Problem, FeatureMap, Matrix | None]:
    """Map the rows, plan, survey them, and plan again. Also gives the distinct rows, if at most k."""
    settings, n_features = candidate.settings, len(sweeper.cache.input.feature_names)
    if not settings.changes_geometry:
        feature_map = NO_MAP
    elif restored:
        feature_map = FeatureMap.load(settings, restored.map_arrays, n_features)
    else:
        feature_map = candidate.feature_map or FeatureMap.fit(sweeper, settings, listener)
    sweeper.map_with(feature_map)
    # Mapped rows that an interrupted run left in the spill store would take the room of this run's.
    sweeper.forget_all_but(restored.phase.state if restored else None)

    listener(Stage("survey"))
    blocks, will_scale = sweeper.blocks, settings.standardize and not feature_map
    width = most_features(settings, n_features) or n_features
    shape = DataShape(blocks, feature_map.geometry, width, blocks.n_rows, blocks.n_rows)
    first = candidate.plan or make_plan(settings, shape)
    soft_bytes = settings.method.keeps_p * entry_bytes(settings, first.start, blocks.dtype.itemsize)
    state_bytes = max(soft_bytes * settings.n_clusters, working_set.bytes_a_row(first, blocks))
    sweeper.keep_blocks(state_bytes := 4 if blocks.is_sparse else state_bytes)
    batches = _batches(sweeper, first, settings)
    surveyed, sample = survey(sweeper, settings, first, will_scale, batches)
    if not (will_scale or squares_fit(surveyed.moments.spread, blocks.dtype)):
        # Only the phases work on these. The labels come from the rows as they are.
        sweeper = sweeper.widened()
        sweeper.keep_blocks(2 * state_bytes)
        batches = _batches(sweeper, first, settings)
        surveyed, sample = survey(sweeper, settings, first, will_scale, batches)
    moments, few_rows = surveyed.moments, surveyed.few.rows
    shape = replace(shape, n_kept=moments.n_rows, n_weighted=moments.n_weighted)
    if sample and first.descent != "stream" and needs_explained(first, settings, shape):
        shape = replace(shape, explained=explained_share(sample, settings.seed))
    plan = candidate.plan or make_plan(settings, shape)
    sample = sample if plan.search == first.search else None
    problem = Problem(settings, plan, moments, shape.geometry, sweeper, listener, sample, batches)
    if will_scale:
        problem, feature_map = standardized(problem, state_bytes)
        few_rows = None if few_rows is None else feature_map.apply(few_rows)[0]
    if plan.descent != first.descent:
        problem = replace(problem, batches=_batches(sweeper, plan, settings))
    return problem, feature_map, few_rows


def _batches(sweeper: Sweeper, plan: Plan, settings: Settings) -> Batches | None:
    deal = Deal(plan.n_batches, min(plan.n_batches, plan.stream_turns), settings.seed)
    return Batches(sweeper, deal) if plan.descent == "stream" else None


def _numbering(outcome: Outcome, given: Array | None, plan: Plan) -> Array:
    """The order of the centres. Given ones keep their numbers, and so do the columns of a P that is soft."""
    if outcome.soft_state is not None or (given is not None and not plan.relocate):
        return np.arange(len(outcome.centers))
    return standard_order(outcome.centers) if given is None else order_of(given, outcome.centers)


def _check_start(centers: Array, settings: Settings, sweeper: Sweeper) -> None:
    if centers.shape != (wanted := (settings.n_clusters, len(sweeper.cache.input.feature_names))):
        raise StartError(
            f"The initial centres have shape {centers.shape}, but k and the features need {wanted}."
        )
    if not np.isfinite(centers).all():
        raise StartError("The initial centres hold NaN or infinity. Give finite ones.")


def _warn_of_dropped_rows(problem: Problem, feature_map: FeatureMap) -> None:
    blocks = problem.sweeper.cache.input
    if (
        feature_map.drop_reason
        and not blocks.drops_missing
        and (lost := blocks.n_rows - problem.moments.n_rows)
    ):
        text = f"{feature_map.drop_reason}, which {lost:,} of the rows lack. They get the label -1."
        problem.listener(Notice(text, warning=True))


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
