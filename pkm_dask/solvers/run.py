"""A fit on its way through the phases."""

from dataclasses import replace

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.core.sparse_rows import Matrix
from pkm_dask.engine.readiness import announce_compiling
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Listener, Notice, Planned
from pkm_dask.solvers.checkpointing import Checkpointer, Progress
from pkm_dask.solvers.kmeans.distinct import centers_on
from pkm_dask.solvers.kmeans.refill import refill
from pkm_dask.solvers.kmeans.rescue import Rescued, keeping_costliest, least_gain, rescue
from pkm_dask.solvers.labelling import Check, Labelled
from pkm_dask.solvers.limits.descent import Priced
from pkm_dask.solvers.methods import Method, stages_of
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.phase import OnEveryRow, Outcome, Phase, Refilled
from pkm_dask.solvers.preparing import Candidate, check_start, set_up, warn_of_dropped_rows
from pkm_dask.solvers.sampling import draw_sample
from pkm_dask.solvers.search.searching import Searching


class Run:
    """Where a fit stands. It is made at the first phase, or at that of a checkpoint."""

    def __init__(
        self, sweeper: Sweeper, candidate: Candidate, checkpointer: Checkpointer, listener: Listener
    ) -> None:
        self.method: Method = candidate.settings.method.load()()
        self.sweeper, self.checkpointer, self._uncounted = sweeper, checkpointer, sweeper.meter.passes
        sweeper.spill_store = checkpointer.spill_store
        if candidate.start:
            check_start(candidate.start.centers, candidate.settings, sweeper)
        restored = checkpointer.restore(sweeper)
        announce_compiling(sweeper, listener)
        self.problem, self.feature_map, few_rows = set_up(sweeper, candidate, restored, listener)
        self.given = candidate.start.centers_under(self.feature_map) if candidate.start else None
        self.resumed, self.history = restored is not None, list(restored.history if restored else ())
        listener(Planned(stages_of(self.problem.plan), tuple(self.history) if restored else None))
        if restored:
            self._supply(restored.phase)
            # The interrupted run has counted the passes up to here.
            self.progress, self._uncounted = restored, sweeper.meter.passes - restored.n_passes
        else:
            warn_of_dropped_rows(self.problem, self.feature_map)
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
            if phase.incumbent is not None and not isinstance(phase, Rescued):
                event = replace(
                    event, phase="confirm", objective=min(event.objective, phase.incumbent_objective)
                )
            event = replace(event, objective=event.objective + (rest := self._unrepresented()))
            self.history += [*(phase.earlier + rest).tolist(), event.objective]
            self.problem.listener(event)

    def _unrepresented(self) -> float:
        """The part of the SSE that a partial map leaves out of J. No centre can change it."""
        moments = self.problem.moments
        # Trimming goes by whole distances, so its J has that part already.
        is_counted = bool(self.problem.bounds and self.problem.bounds.trimmed)
        is_left_out = self.feature_map.is_partial and self.method.minimises_sse and not is_counted
        return max(moments.mass - float(moments.squares.sum()), 0.0) if is_left_out else 0.0

    def check_for_rescue(self, outcome: Outcome) -> Check | None:
        """A rescue is relocation, so it needs the plan's leave."""
        is_plain = self.method.minimises_sse and not outcome.soft_state and outcome.prices is None
        is_allowed = self.problem.plan.relocate and is_plain
        is_open = not (self.is_cut_short or isinstance(self.progress.phase, OnEveryRow | Refilled))
        return keeping_costliest(self.problem, outcome.objective) if is_allowed and is_open else None

    def rescued(self, model: Model, labelled: Labelled) -> Phase | None:
        """Rescues go on for as long as each bears fruit."""
        problem, phase, error, centers = (
            self.problem,
            self.progress.phase,
            labelled.error,
            model.mapped_centers,
        )
        is_barren = (
            phase.follows_rescue and phase.incumbent_objective - error <= least_gain(problem, error) / 2
        )
        if labelled.costliest is None or is_barren or self.is_cut_short:
            return None
        # Sparse rows bring no residuals. Their descent ends on the means.
        residuals = labelled.moves.residuals if labelled.moves else np.zeros(centers.shape)
        found = Partition(centers, residuals, labelled.sizes, error, geometry=problem.geometry)
        if not (better := rescue(problem, found, labelled.costliest)):
            return None
        clusters, objective = better
        return Rescued(
            centers=problem.geometry.constrain(clusters.means), iteration=len(self.history) + 1,
            objective=objective, masses=clusters.masses, incumbent=centers, incumbent_objective=error,
            follows_rescue=True,
        )  # fmt: skip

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
        moments = problem.moments
        return exact.rounded(
            self.sweeper.blocks.dtype, centers, moments.mass, objective or moments.total_scatter
        )

    def _supply(self, phase: Phase) -> None:
        """Keep a sample only while it is needed, or while bounds may yet turn out to bind."""
        problem, is_open = self.problem, self.problem.bounds is not None and not isinstance(phase, Priced)
        is_searching = isinstance(phase, Searching) and (is_open or not phase.is_over)
        if is_searching or problem.plan.sample_steps:
            self.problem = replace(problem, sample=problem.sample or draw_sample(problem))
        elif not is_open:
            self.problem = replace(problem, sample=None)
