"""The paper's three solvers, which differ in their step and in what they keep between steps."""

from pkm_dask.core.arrays import Array
from pkm_dask.events import Notice
from pkm_dask.solvers.methods import Method
from pkm_dask.solvers.paper.active_set import ActiveSet
from pkm_dask.solvers.paper.deferred import Deferred
from pkm_dask.solvers.phase import Phase, Problem

_MANY_ITERATIONS = 5000


class MSAGP(Method):
    """Maximum-step active gradient projection."""

    certainty = "about"

    def first_phase(self, problem: Problem, centers: Array | None) -> Phase:
        expected = problem.moments.n_rows * (problem.settings.n_clusters - 1)
        if problem.plan.start == "random" and expected >= _MANY_ITERATIONS:
            text = (
                f"{problem.settings.solver} activates one constraint an iteration, so expect "
                f"{self.certainty} {expected:,} iterations. The solver `batched` needs only tens."
            )
            problem.listener(Notice(text, warning=True))
        return super().first_phase(problem, centers)

    def descend(self, problem: Problem, centers: Array | None) -> Phase:
        return ActiveSet.start(problem, centers)


class AGP(MSAGP):
    """With steps of a fixed length."""

    certainty = "at least"

    def descend(self, problem: Problem, centers: Array | None) -> Phase:
        return ActiveSet.start(problem, centers, longest_step=problem.settings.step_size)


class FMSAGP(MSAGP):
    """With the same iterates as `MSAGP`, for less work."""

    def descend(self, problem: Problem, centers: Array | None) -> Phase:
        if problem.plan.descent == "deferred":
            return Deferred.start(problem)
        return ActiveSet.start(problem, centers, keeps_free_lists=True)
