"""Which phase a fit begins with, and which follows each. The solvers do not know of each other."""

from pkm_dask.events import Listener, Stage
from pkm_dask.kernels.compile import Array
from pkm_dask.settings import PAPER_SOLVERS
from pkm_dask.solvers.active_set import ActiveSet
from pkm_dask.solvers.batched import Soft
from pkm_dask.solvers.fuzzy import Fuzzy
from pkm_dask.solvers.progress import Problem, Progress
from pkm_dask.solvers.sampled import regroups_on_all_rows, search_sample
from pkm_dask.solvers.vertex import Confirm, Vertex

PHASES: dict[str, type[Progress]] = {kind.phase: kind for kind in (Soft, ActiveSet, Fuzzy, Vertex, Confirm)}


def first_phase(problem: Problem, centers: Array | None, listener: Listener) -> Progress:
    settings = problem.settings
    listener(Stage("sample" if settings.init == "sample" else "start"))
    if settings.init == "sample":
        centers = search_sample(problem)
        listener(Stage("descend"))
    if settings.solver in PAPER_SOLVERS:
        return ActiveSet.start(problem, centers)
    if settings.solver == "fcm":
        return Fuzzy.start(problem, centers)
    if centers is None:
        return Soft.start(problem)
    return Vertex.start(centers, regroups=settings.init == "sample" and regroups_on_all_rows(problem))


def is_finished(problem: Problem, progress: Progress) -> bool:
    settings = problem.settings
    # A sampled start has relocated already.
    relocates = settings.relocate and settings.init != "sample" and settings.n_clusters > 1
    is_last = isinstance(progress, Confirm) or not (isinstance(progress, Soft) or relocates)
    return (progress.is_over and is_last) or progress.iteration == settings.max_iter


def has_converged(progress: Progress) -> bool:
    """Whether a local minimum has been reached, even if the search for a better one was cut short."""
    return isinstance(progress, Confirm) or (progress.is_over and not isinstance(progress, Soft))


def next_phase(problem: Problem, ended: Progress, listener: Listener) -> Progress:
    if isinstance(ended, Soft):
        return Vertex.start(ended.centers, ended.iteration)
    listener(Stage("relocate"))
    centers = search_sample(problem, ended.centers)
    listener(Stage("descend"))
    return Confirm.start(
        centers,
        ended.iteration,
        kept_centers=ended.centers,
        kept_objective=ended.objective,
        regroups=regroups_on_all_rows(problem),
    )
