"""What the phases that look for good centres on the sample have in common."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pkm_dask.core.partition import Partition
from pkm_dask.events import Estimate
from pkm_dask.solvers.kmeans.descent import checked_as_estimate
from pkm_dask.solvers.phase import Outcome, Phase, Problem


@dataclass(frozen=True, kw_only=True)
class Searching(Phase):
    """Its steps are turns, not iterations, since the J of a sample is only an estimate."""

    turn: int = 0

    @property
    def has_descended(self) -> bool:
        """Whether its centres are a local minimum of the sample. Those of a bare tree are not."""
        return self.objective < np.inf

    def turned(self, problem: Problem, **changes: Any) -> Self:
        after = self.but(turn=self.turn + 1, **changes)
        if self.turn:
            problem.listener(Estimate("search", after.turn, after.objective))
        return after

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.centers, self.objective, needs_check=True)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        return checked_as_estimate(problem, self, found)
