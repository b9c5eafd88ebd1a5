"""The one `fit` behind the command, the pipelines and the estimators."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pkm_dask.engine.blocks import Block, Scaling, refuse_worst_value
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.errors import InputError, StartError
from pkm_dask.events import Iteration, Listener, NotConverged, Notice, Stage, ignore
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments, moments_of
from pkm_dask.settings import PAPER_SOLVERS, Settings
from pkm_dask.solvers import active_set, batched, fuzzy, plan, sampled, vertex
from pkm_dask.solvers.keeper import Keeper
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.progress import Phase, Problem, Progress

_MANY_ITERATIONS = 5000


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
    *,
    centers: Array | None = None,
    listener: Listener = ignore,
    keeper: Keeper | None = None,
) -> Solution:
    """Cluster the sweeper's blocks, starting from `centers` (in the input's units) if they are given.

    With `settings.standardize`, the sweeper is left holding the scaled blocks.
    """
    keeper = keeper or Keeper()
    settings = plan.decide(settings, sweeper.blocks.n_rows, len(sweeper.blocks.feature_names))
    listener(Stage("survey"))
    moments, scaling = _survey(sweeper, settings)
    if centers is not None:
        centers = Model(_checked_start(centers, settings, moments), scaling).scaled_centers
    problem = Problem(sweeper, settings, moments, centers)

    progress, history = keeper.restore(sweeper)
    resumed = progress.phase != Phase.START
    _say_what_to_expect(problem, progress, listener)
    try:
        while progress.phase != Phase.DONE and progress.iteration != settings.max_iter:
            if progress.phase in (Phase.START, Phase.RELOCATE):
                listener(Stage("sample" if settings.init == "sample" else progress.phase.value))
            after = _STEPS[progress.phase](problem, progress)
            if after.iteration > progress.iteration:
                history.append(after.best_objective)
                listener(_event(progress.phase, after))
            progress = after
            progress = keeper.after_step(sweeper, progress, history)
    except KeyboardInterrupt:
        keeper.on_interrupt(sweeper, progress, history[: progress.iteration])
        raise

    if progress.step_is_due:
        progress = active_set.catch_up(problem, progress)[0]
    is_soft = progress.phase in (Phase.SOFT, Phase.ACTIVE_SET) and progress.soft_share > 0
    if not progress.converged:
        text = f"Stopped at max_iter = {settings.max_iter} before converging. Raise it to go on."
        listener(NotConverged(text, warning=True))
    model = _model(problem, progress, scaling)
    soft_state = progress.state if is_soft else None
    return Solution(
        model, settings, np.array(history, np.float64), progress.converged, resumed, moments, soft_state
    )


def _start(problem: Problem, progress: Progress) -> Progress:
    settings, centers = problem.settings, problem.given_centers
    if settings.init == "sample":
        centers = sampled.search_sample(problem)
    if settings.solver in PAPER_SOLVERS:
        return active_set.start(problem, progress, centers)
    if settings.solver == "fcm":
        return progress.but(
            phase=Phase.FUZZY, centers=fuzzy.random_centers(problem) if centers is None else centers
        )
    return (
        batched.start(problem, progress)
        if centers is None
        else progress.but(phase=Phase.VERTEX, centers=centers)
    )


_STEPS: dict[Phase, Callable[[Problem, Progress], Progress]] = {
    Phase.START: _start,
    Phase.SOFT: batched.step,
    Phase.ACTIVE_SET: active_set.step,
    Phase.FUZZY: fuzzy.step,
    Phase.VERTEX: vertex.step,
    Phase.RELOCATE: sampled.relocate,
    Phase.CONFIRM: vertex.step,
}


def _block_moments(block: Block) -> Moments:
    moments = moments_of(block.X, block.weights)
    if not moments.total_scatter < 1e290:
        refuse_worst_value(block)
    return moments


def _survey(sweeper: Sweeper, settings: Settings) -> tuple[Moments, Scaling | None]:
    """Load the blocks if they fit, check every value, and scale them if asked."""
    n_rows, itemsize = sweeper.blocks.n_rows, sweeper.blocks.dtype.itemsize
    require_enough_rows(settings.n_clusters, n_rows)
    soft_bytes = (settings.solver != "fcm") * plan.soft_bytes(settings, itemsize) * settings.n_clusters
    state_bytes = max(soft_bytes, sum(vertex.row_bytes(itemsize).values()))
    sweeper.keep_blocks(state_bytes)
    moments = sweeper.summarize("survey", _block_moments)
    if moments.n_rows == 0:
        raise InputError("Every row has a missing value. Leave out the column that is empty.")
    if moments.mass == 0:
        raise InputError("Every weight is zero. At least one row needs a weight above zero.")
    require_enough_rows(settings.n_clusters, moments.n_rows)
    if not settings.standardize:
        return moments, None
    deviations = np.sqrt(moments.scatter / moments.mass)
    scaling = Scaling(moments.mean, np.where(deviations > 0, deviations, 1.0))
    sweeper.blocks = sweeper.blocks.scaled(scaling)
    sweeper.keep_blocks(state_bytes)
    return sweeper.summarize("survey", _block_moments), scaling


def require_enough_rows(n_clusters: int, n_rows: int) -> None:
    if n_rows == 0:
        raise InputError("The input has no rows. Check the file or the filter that made it.")
    if n_clusters > n_rows:
        raise InputError(
            f"There are more clusters (k = {n_clusters}) than rows (n_samples={n_rows}). Choose a smaller k."
        )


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


def _say_what_to_expect(problem: Problem, progress: Progress, listener: Listener) -> None:
    settings = problem.settings
    expected = problem.moments.n_rows * (settings.n_clusters - 1)
    is_slow = settings.solver in PAPER_SOLVERS and settings.init == "random" and expected >= _MANY_ITERATIONS
    if is_slow and progress.phase == Phase.START:
        amount = "at least" if settings.solver == "agp" else "about"
        text = (
            f"{settings.solver} activates one constraint an iteration, so expect {amount} {expected:,} "
            "iterations. The solver `batched` needs only tens."
        )
        listener(Notice(text, warning=True))


def _event(phase: Phase, progress: Progress) -> Iteration:
    sizes = tuple(progress.sizes[:, 0].tolist())
    return Iteration(
        phase.value, progress.iteration, progress.best_objective, sizes, progress.step, progress.soft_share,
        progress.moved,
    )  # fmt: skip


def _model(problem: Problem, progress: Progress, scaling: Scaling | None) -> Model:
    centers = progress.centers
    if progress.kept_centers is not None and progress.kept_objective <= progress.objective:
        centers = progress.kept_centers
    fuzziness = problem.settings.m if problem.settings.solver == "fcm" else None
    exact = Model(scaling.undo(centers) if scaling else centers, scaling, fuzziness)
    rounded = Model(exact.centers.astype(problem.sweeper.blocks.dtype), scaling, fuzziness)
    # Far from zero, float32 is too coarse for a mean. The centres then stay in float64.
    harm = problem.moments.mass * np.square(rounded.scaled_centers - centers).sum(axis=1).max()
    return rounded if harm <= 1e-8 * (progress.best_objective or problem.moments.total_scatter) else exact
