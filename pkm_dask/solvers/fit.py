"""The one `fit` behind the command, the pipelines and the estimators."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.engine.blocks import Block, Scaling, refuse_worst_value
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.errors import InputError, StartError
from pkm_dask.events import Listener, NotConverged, Notice, Stage, ignore
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments, moments_of
from pkm_dask.settings import PAPER_SOLVERS, Settings
from pkm_dask.solvers import phases, plan, vertex
from pkm_dask.solvers.keeper import Keeper
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.numbering import in_order_of, in_standard_order
from pkm_dask.solvers.progress import Outcome, Problem, Progress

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
    for text in settings.without_effect():
        listener(Notice(text, warning=True))
    settings = plan.decide(settings, sweeper.blocks.n_rows, len(sweeper.blocks.feature_names))
    listener(Stage("survey"))
    moments, scaling = _survey(sweeper, settings)
    if centers is not None:
        centers = Model(_checked_start(centers, settings, moments), scaling).scaled_centers
    problem = Problem(sweeper, settings, moments)

    restored, history = keeper.restore(sweeper)
    if restored is None:
        _say_what_to_expect(problem, listener)
    progress = _descend(
        problem, restored or phases.first_phase(problem, centers, listener), history, keeper, listener
    )
    if not (converged := phases.has_converged(progress)):
        text = f"Stopped at max_iter = {settings.max_iter} before converging. Raise it to go on."
        listener(NotConverged(text, warning=True))
    outcome = progress.outcome(problem)
    model = _model(problem, _numbered(outcome, centers, settings), outcome.objective, scaling)
    return Solution(
        model, settings, np.array(history, np.float64), converged, restored is not None, moments,
        outcome.soft_state,
    )  # fmt: skip


def _descend(
    problem: Problem, progress: Progress, history: list[float], keeper: Keeper, listener: Listener
) -> Progress:
    def is_finished() -> bool:
        is_done = progress.is_over and phases.is_last(problem, progress)
        return is_done or progress.iteration == problem.settings.max_iter

    try:
        while True:
            progress = keeper.after_step(problem.sweeper, progress, history, is_last=is_finished())
            if is_finished():
                return progress
            after = (
                phases.next_phase(problem, progress, listener) if progress.is_over else progress.step(problem)
            )
            if after.iteration > progress.iteration:
                event = after.event()
                history.append(event.objective)
                listener(event)
            progress = after
    except KeyboardInterrupt:
        keeper.on_interrupt(problem.sweeper, progress, history[: progress.iteration])
        raise


def _numbered(outcome: Outcome, given: Array | None, settings: Settings) -> Array:
    """Given centres keep their numbers, and so do the columns of a P that is still soft."""
    if outcome.soft_state is not None:
        return outcome.centers
    if given is None:
        return in_standard_order(outcome.centers)
    return in_order_of(given, outcome.centers) if settings.relocate else outcome.centers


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
