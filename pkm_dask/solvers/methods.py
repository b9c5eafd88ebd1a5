"""What a method has to provide, and the order of phases that all of them share.

A fit searches a sample and then descends. If it starts elsewhere, it descends, relocates and confirms.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Stage
from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans.descent import Vertex
from pkm_dask.solvers.kmeans.rescue import Rescued
from pkm_dask.solvers.kmeans.soft import Soft
from pkm_dask.solvers.kmeans.sparse import SparseVertex
from pkm_dask.solvers.labelling import Labelled
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.phase import Outcome, Phase, Prelude, Problem
from pkm_dask.solvers.plan import Plan
from pkm_dask.solvers.search.multi_start import MultiStart
from pkm_dask.solvers.search.searching import Searching
from pkm_dask.solvers.search.span import InSpan
from pkm_dask.solvers.search.sparse_search import SparseSearching
from pkm_dask.solvers.search.tree import Tree
from pkm_dask.solvers.stream.descent import Stream

_SEARCHES: dict[str | None, type[Searching]] = {
    "multi-start": MultiStart,
    "span": InSpan,
    "tree": Tree,
    "sparse": SparseSearching,
}
_BY_CONSTRAINTS = ("descend", "release")


class Method(ABC):
    """A solver. Its entry in `entries.METHODS` names it."""

    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The arrays that it adds to a result, and their dimensions."""
    minimises_sse: ClassVar[bool] = True

    @abstractmethod
    def descend(self, problem: Problem, centers: Array | None) -> Phase:
        """Begin the descent from these centres, or else from a random P."""

    def arrays(self, problem: Problem, centers: Array) -> dict[str, Array]:
        """Those of `dims`, for the final centres."""
        return {}

    def model(self, settings: Settings, **fields: Any) -> Model:
        """Make the model from its fields, after a fit or from a store."""
        return Model(**fields)

    def warning(self, problem: Problem, outcome: Outcome, labelled: Labelled) -> str | None:
        """Why its clusters are not to be trusted, if it has a reason of its own."""
        return None

    def within_bounds(self, problem: Problem, outcome: Outcome, labelled: Labelled) -> Phase | None:
        """The phase to go on with, if the last pass has shown sizes that it does not allow."""
        return None

    def finish(
        self, problem: Problem, sweeper: Sweeper, model: Model, prices: Array, reaches: Array
    ) -> Model:
        """Make the prices of an `Outcome` exact for the model's centres and the rows to be labelled."""
        return model

    def first_phase(self, problem: Problem, centers: Array | None) -> Phase:
        is_sampled = problem.plan.start == "sample"
        problem.listener(Stage("sample" if is_sampled else "start"))
        return _search(problem) if is_sampled else self.descend(problem, centers)

    def next_phase(self, problem: Problem, ended: Phase) -> Phase | None:
        """None if the fit is over."""
        if isinstance(ended, Prelude):
            return ended.successor(problem)
        if isinstance(ended, Searching):
            return self._after_search(problem, ended)
        if isinstance(ended, Rescued) and (problem.sweeper.blocks.is_sparse or not problem.plan.in_rounds):
            return _by_vertices(problem, ended.centers, False).following(ended)
        if _has_yet_to_relocate(problem, ended):
            problem.listener(Stage("relocate"))
            return _search(problem).but(
                iteration=ended.iteration, incumbent=ended.centers, incumbent_objective=ended.objective
            )
        return None

    def _after_search(self, problem: Problem, ended: Searching) -> Phase | None:
        if problem.plan.trusts_sample and ended.has_descended and ended.incumbent is None:
            return None
        if ended.incumbent is None:
            problem.listener(Stage("stream" if problem.plan.descent == "stream" else "descend"))
            return self.descend(problem, ended.centers)
        problem.listener(Stage("confirm"))
        return _by_vertices(problem, ended.centers, problem.plan.merge_split).following(ended)


class Batched(Method):
    """The default solver, whose steps each change many constraints."""

    def descend(self, problem: Problem, centers: Array | None) -> Phase:
        if problem.plan.descent == "stream" and centers is not None:
            return Stream.start(problem, centers)
        return _by_vertices(problem, centers, problem.plan.merge_split)


def stages_of(plan: Plan) -> tuple[str, ...]:
    """The way that `Method.next_phase` will take, unless the last pass finds more to do."""
    descents = {"stream": ("stream",), "deferred": _BY_CONSTRAINTS, "active-set": _BY_CONSTRAINTS}
    descent = descents.get(plan.descent, ("descend",))
    if plan.start == "sample":
        return ("sample",) if plan.trusts_sample else ("sample", *descent)
    return (*descent, "relocate", "confirm") if plan.search else descent


def has_converged(problem: Problem, last: Phase) -> bool:
    """Whether the fit has a local minimum, and has made any search for a better one that it planned."""
    is_minimum = last.is_over and not isinstance(last, Prelude)
    return last.incumbent is not None or (is_minimum and not _has_yet_to_relocate(problem, last))


def _has_yet_to_relocate(problem: Problem, phase: Phase) -> bool:
    is_planned = bool(problem.plan.search) and problem.plan.start != "sample"
    return is_planned and phase.incumbent is None and not phase.is_past_search


def _search(problem: Problem) -> Searching:
    return _SEARCHES[problem.plan.search](centers=np.empty((0, len(problem.moments.mean))))


def _by_vertices(problem: Problem, centers: Array | None, merges: bool) -> Phase:
    if problem.sweeper.blocks.is_sparse:
        return SparseVertex.start(problem, centers)
    return Soft.start(problem) if centers is None else Vertex.start(centers, merges=merges)
