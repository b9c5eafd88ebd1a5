"""Which phase a fit begins with, and which follows each. The solvers do not know of each other."""

from dataclasses import replace
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.events import Listener, Stage
from pkm_dask.settings import PAPER_SOLVERS
from pkm_dask.solvers.fuzzy import Fuzzy, uses_sample
from pkm_dask.solvers.kmeans.descent import Confirm, Vertex
from pkm_dask.solvers.kmeans.soft import Soft
from pkm_dask.solvers.kmeans.sparse import SparseSearching, SparseVertex
from pkm_dask.solvers.paper.active_set import ActiveSet
from pkm_dask.solvers.paper.deferred import Deferred, is_worthwhile
from pkm_dask.solvers.phase import Phase, Problem
from pkm_dask.solvers.sampling import SampleSize, draw_sample
from pkm_dask.solvers.search.multi_start import MultiStart, Searching, Tree

PHASES: dict[str, type[Phase]] = {
    kind.phase: kind
    for kind in (
        MultiStart,
        Tree,
        Soft,
        Deferred,
        ActiveSet,
        Fuzzy,
        Vertex,
        Confirm,
        SparseSearching,
        SparseVertex,
    )
}


def first_phase(problem: Problem, centers: Array | None, listener: Listener) -> Phase:
    is_sampled = problem.settings.init == "sample"
    listener(Stage("sample" if is_sampled else "start"))
    return _start_search(problem) if is_sampled else _descent(problem, centers)


def _start_search(problem: Problem, ended: Phase | None = None) -> Searching:
    common: dict[str, Any] = {}
    if ended:
        common = {
            "iteration": ended.iteration,
            "kept_centers": ended.centers,
            "kept_objective": ended.objective,
        }
    nothing = np.empty((0, len(problem.moments.mean)))
    if problem.sweeper.blocks.is_sparse:
        return SparseSearching(centers=nothing, **common)
    if SampleSize.of_problem(problem).is_for_tree:
        return Tree.start(nothing, **common)
    return MultiStart(centers=nothing, rivals=nothing, rival_objectives=np.empty(0), **common)


def _descent(problem: Problem, centers: Array | None, merges: bool = False) -> Phase:
    if problem.settings.solver in PAPER_SOLVERS:
        is_lazy = centers is None and is_worthwhile(problem)
        return Deferred.start(problem) if is_lazy else ActiveSet.start(problem, centers)
    if problem.settings.solver == "fcm":
        return Fuzzy.start(problem, centers)
    if problem.sweeper.blocks.is_sparse:
        return SparseVertex.start(problem, centers)
    return Soft.start(problem) if centers is None else Vertex.start(centers, merges=merges)


def supplied_for(progress: Phase, problem: Problem) -> Problem:
    """The problem, with a sample only while the phase needs one."""
    is_searching = isinstance(progress, Searching) and not progress.is_over
    if not (is_searching or uses_sample(problem)):
        return replace(problem, sample=None)
    if problem.sample:
        return problem
    meter = problem.sweeper.meter
    passes, sample = meter.passes, draw_sample(problem)
    if not isinstance(progress, Searching) or progress.turn:
        # The interrupted run counted this pass.
        meter.passes = passes
    return replace(problem, sample=sample)


def is_finished(problem: Problem, progress: Phase) -> bool:
    settings = problem.settings
    if isinstance(progress, Searching):
        is_enough = not problem.effort.descends and progress.kept_centers is None and progress.has_descended
        return progress.is_over and is_enough
    # A sampled start has relocated already.
    relocates = settings.relocate and settings.init != "sample" and settings.n_clusters > 1
    is_last = progress.is_on_trial or not (progress.is_prelude or relocates)
    return (progress.is_over and is_last) or progress.iteration == settings.max_iter


def has_converged(progress: Phase) -> bool:
    """Whether a local minimum has been reached, even if the search for a better one was cut short."""
    return progress.is_on_trial or (progress.is_over and not progress.is_prelude)


def next_phase(problem: Problem, ended: Phase, listener: Listener) -> Phase:
    if isinstance(ended, Soft):
        return Vertex.start(ended.centers, ended.iteration, precedes_search=bool(problem.settings.relocate))
    if isinstance(ended, Deferred):
        return ActiveSet.start(problem, ended.centers, ended.state).but(iteration=ended.iteration)
    if not isinstance(ended, Searching):
        listener(Stage("relocate"))
        return _start_search(problem, ended)
    listener(Stage("descend"))
    size = SampleSize.of_problem(problem)
    is_left_to_do = not size.is_for_regrouping or problem.effort.always_regroups
    merges = bool(problem.settings.relocate) and size.is_for_tree and is_left_to_do
    if ended.kept_centers is None:
        return _descent(problem, ended.centers, merges)
    kept: dict[str, Any] = {"kept_centers": ended.kept_centers, "kept_objective": ended.kept_objective}
    if isinstance(ended, SparseSearching):
        return SparseVertex.start(problem, ended.centers).but(iteration=ended.iteration, **kept)
    return Confirm.start(ended.centers, ended.iteration, merges=merges, **kept)
