"""The paper's solvers, `agp`, `msagp` and `fmsagp`: one constraint changes in an iteration."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import Advanced
from pkm_dask.events import Iteration
from pkm_dask.kernels import active_set as kernels
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.nearest import nearest_centers
from pkm_dask.kernels.soft import SoftSums, random_probabilities, soft_sums
from pkm_dask.solvers.model import one_hot
from pkm_dask.solvers.progress import Outcome, Problem, Progress, Purpose
from pkm_dask.solvers.refill import refill

ENTRY_BYTES = 20


def _first_rows(
    block: Block, *, centers: Array | None, n_clusters: int, seed: int, moments: Moments, fast: bool
) -> Advanced[SoftSums]:
    if centers is None:
        P = random_probabilities(len(block.X), n_clusters, np.float64, block.rng(seed, Purpose.START))
    else:
        P = one_hot(nearest_centers(block.X, centers).labels, np.arange(n_clusters), np.float64)
    return Advanced(kernels.start_from(P, fast=fast)._asdict(), soft_sums(block.X, block.weights, P, moments))


def _iterate(
    block: Block, *, mean: Array, centers: Array, step: float, release: Array | None
) -> Advanced[kernels.Survey]:
    entry = (kernels.NO_ROW, kernels.NO_ROW)
    if release is not None and release[0] == block.index:
        entry = (int(release[1]), int(release[2]))
    after, survey = kernels.iterate_block(
        block.X, block.weights, mean, centers, kernels.Iterate(**block.state), step, entry, block.index
    )
    return Advanced(after._asdict(), survey)


def _lowest_multiplier(block: Block, *, centers: Array, floor: float) -> kernels.Multiplier:
    value, row, column = kernels.lowest_multiplier(
        block.X, block.state["probabilities"], np.array(centers), floor
    )
    return kernels.Multiplier(value, block.index, row, column)


def _row_bytes(problem: Problem) -> dict[str, int]:
    n_clusters = problem.settings.n_clusters
    return {"probabilities": 8 * n_clusters, "direction": 8 * n_clusters, "free": 4 * n_clusters}


@dataclass(frozen=True, kw_only=True)
class ActiveSet(Progress):
    phase = "active-set"

    masses: Array
    settled: Array
    """For `fmsagp`, (K, D + 1): the sums and masses of the rows outside the working set."""
    release: Array | None = None
    """The block, row and column that the next sweep releases."""
    length: float | None = None
    step_is_due: bool = False
    """`centers` are those after a step of `length`, but P has yet to take it."""
    soft_share: float = 0.0

    @classmethod
    def start(cls, problem: Problem, centers: Array | None) -> Self:
        """From a random P, or from the vertex of the given centres."""
        settings, moments = problem.settings, problem.moments
        first_rows = partial(
            _first_rows, centers=centers, n_clusters=settings.n_clusters, seed=settings.seed, moments=moments,
            fast=settings.solver == "fmsagp",
        )  # fmt: skip
        state, sums = problem.sweeper.advance("start", first_rows, None, _row_bytes(problem))
        return cls(
            centers=sums.centers(moments, moments.mean if centers is None else centers),
            objective=sums.objective(moments),
            state=state,
            masses=sums.masses,
            settled=np.zeros((settings.n_clusters, len(moments.mean) + 1)),
        )

    def catch_up(self, problem: Problem) -> tuple[Self, kernels.Survey]:
        """Let P take the step that is due, release what is to be released, and find the next direction."""
        length = self.length if self.step_is_due and self.length else 0.0
        iterate = partial(
            _iterate, mean=problem.moments.mean, centers=self.centers, step=length, release=self.release
        )
        state, survey = problem.sweeper.advance("project", iterate, self.state, _row_bytes(problem))
        settled = self.settled + np.column_stack([survey.settling.sums, survey.settling.masses])
        soft_share = survey.n_soft / problem.moments.n_rows
        return self.but(
            state=state, settled=settled, release=None, step_is_due=False, soft_share=soft_share
        ), survey

    def step(self, problem: Problem) -> Self:
        settings, moments = problem.settings, problem.moments
        now, survey = self.catch_up(problem)
        sums = survey.moving + SoftSums(now.settled[:, :-1], now.settled[:, -1])

        if self.release is not None and self.release[2] == kernels.NO_ROW:
            # Breaking the tie moved a row, so the direction just found is out of date.
            return now._moved_to(sums, moments).stepped(length=None)
        if np.isfinite(survey.max_step):
            length = min(settings.step_size, survey.max_step) if settings.solver == "agp" else survey.max_step
            sums += SoftSums(length * survey.rates.sums, length * survey.rates.masses)
            return now._moved_to(sums, moments).stepped(length=length, step_is_due=True)
        if survey.first_soft is not None:
            return now.but(release=np.array([*survey.first_soft, kernels.NO_ROW]))

        centers = refill(problem, now.centers, now.masses == 0, moments.resolution)
        search = partial(_lowest_multiplier, centers=centers, floor=moments.resolution**2)
        lowest = problem.sweeper.summarize("multipliers", search, now.state)
        if lowest.value == 0:
            return now.but(is_over=True, state=None)
        return now.but(centers=centers, release=np.array([lowest.block, lowest.row, lowest.column]))

    def event(self) -> Iteration:
        sizes = tuple(self.masses.tolist())
        return Iteration(self.phase, self.iteration, self.objective, sizes, self.length, self.soft_share)

    def outcome(self, problem: Problem) -> Outcome:
        now = self.catch_up(problem)[0] if self.step_is_due else self
        return Outcome(now.centers, now.objective, now.state if now.soft_share > 0 else None)

    def _moved_to(self, sums: SoftSums, moments: Moments) -> Self:
        # The mass of a cluster that has just emptied is the rounding of a subtraction.
        filled = sums.masses > 1e-14 * moments.mass
        sums = SoftSums(sums.sums * filled[:, None], sums.masses * filled)
        return self.but(
            centers=sums.centers(moments, self.centers), objective=sums.objective(moments), masses=sums.masses
        )
