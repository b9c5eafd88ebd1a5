"""A method and a map step that the package does not have. A test lists them in a copy of its table."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pkm_dask.engine.moments import block_moments
from pkm_dask.maps.step import Step
from pkm_dask.solvers.methods import Method
from pkm_dask.solvers.phase import Phase

N_STEPS = 6


def _sums(block, *, centers):
    """For each cluster: the sum of its rows, their count and their error."""
    squares = np.square(block.X[:, None] - centers).sum(axis=2)
    members = np.eye(len(centers))[squares.argmin(axis=1)].T
    return members @ np.column_stack([block.X, np.ones(len(block.X)), squares.min(axis=1)])


@dataclass(frozen=True, kw_only=True)
class Halfway(Phase):
    """Each centre goes half of the way to its mean."""

    name = "halfway"

    def step(self, problem):
        if self.iteration == 3 and (fuse := Path("fuse")).exists():
            fuse.unlink()
            os._exit(9)
        sums = problem.sweeper.summarize("halfway", partial(_sums, centers=self.centers))
        centers = (self.centers + sums[:, :-2] / sums[:, -2:-1]) / 2
        is_over = self.iteration + 1 == N_STEPS
        return self.stepped(centers=centers, objective=sums[:, -1].sum(), masses=sums[:, -2], is_over=is_over)


class Damped(Method):
    dims = {"center_length": ("cluster",)}  # noqa: RUF012

    def descend(self, problem, centers):
        return Halfway(centers=centers)

    def arrays(self, problem, centers):
        return {"center_length": np.linalg.norm(centers, axis=1)}


@dataclass(frozen=True, eq=False)
class Squashing(Step):
    """The inverse hyperbolic sine of each feature's distance from its mean."""

    dims = {"squash_origin": ("feature",)}  # noqa: RUF012

    origin: np.ndarray

    @classmethod
    def fit(cls, sweeper, settings):
        return cls(sweeper.summarize("squash", block_moments).mean)

    def apply(self, rows):
        return np.arcsinh(rows - self.origin).astype(rows.dtype), None

    def __str__(self):
        return "squashed"
