"""Cheap steps between two pricings, in which each row chooses among a short list of centres.

No problem of transportation is solved. Each price follows its own cluster's size instead, by the weight that
lies near that cluster's boundary. Trimmed rows stay trimmed. None of this need lower J, so the next pricing
judges the centres that come of it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.geometry import lengths_of
from pkm_dask.core.partition import Partition
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.assign.listed import ScaledCenters, choose_among
from pkm_dask.kernels.assign.touched import Touched
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.plan import Plan

# In usual gaps: the change of price that would about empty a cluster, and the most that the lists allow.
_SLOPE, _LEEWAY = 1.3, 2
_DAMPING = 0.7
# Shares of the weight that are out of place: enough for the centres to move on, and too much to go on at all.
_USUALLY_MISPLACED, _MOST_MISPLACED = 0.02, 0.06
# The prices have stalled if a try leaves this share of that.
_MOST_TRIES, _STALLED = 5, 0.8


def list_bytes(plan: Plan) -> dict[str, int]:
    return {"labels": 4, "lists": 4 * plan.list_length, "weights": 8}


def expected_change(found: Partition, centers: Array, prices: Array) -> Array:
    """(K,): of the prices, if the centres move here. One that comes nearer to its rows would draw more."""
    before, after = (np.square(lengths_of(each - found.centroids)) for each in (found.centers, centers))
    # No price changes its sign, and one of 0 stays.
    least, most = np.where(prices > 0, -prices, -np.inf), np.where(prices > 0, np.inf, -prices)
    return np.clip(before - after, least, most) * (prices != 0)


def _list_rows(block: Block, *, index: CenterIndex, length: int) -> StepResult[Array]:
    """The summary is each cluster's sum of w log(gap)."""
    k, columns = len(index.centers), block.state["labels"]
    labels, weights = np.minimum(columns, np.int32(k - 1)), block.weights * (columns < k)
    gaps = np.clip(block.state["gaps"], 1e-6 * block.state["costs"] + 1e-300, 1e300)
    state = {"labels": labels, "lists": index.lists(block.X, length), "weights": weights}
    return StepResult(state, np.bincount(labels, weights * np.log(gaps), k))


def _step(block: Block, *, scaled: ScaledCenters) -> StepResult[Touched]:
    state, labels = block.state, block.state["labels"].copy()
    moves = choose_among(block.X, frozen(state["weights"]), frozen(state["lists"]), labels, scaled)
    return StepResult({**state, "labels": labels}, moves)


@dataclass
class _Steps:
    sweeper: Sweeper
    plan: Plan
    bounds: Bounds
    state: State
    now: Partition
    prices: Array
    slopes: Array
    room: Array
    """(2, K): the least and the greatest price for which the lists hold."""

    def go_to(self, centers: Array) -> tuple[float, float]:
        """Assign the rows, until the sizes are nearly right. Gives J and the share that is out of place.

        Centres that followed sizes which are off would swing to and fro.
        """
        now, (low, high), excess = self.now, self.bounds.columns[0], np.zeros(len(centers))
        change = expected_change(now, centers, self.prices)
        prices, self.room = self.prices + change, self.room + change
        counts = now.geometry.effective_counts(now.sizes[:, 1], now.centroids)
        scaled = ScaledCenters.allowing_for_shifts(centers, counts, centers.dtype)
        for _ in range(_MOST_TRIES):
            step = partial(_step, scaled=replace(scaled, prices=prices))
            self.state, moves = self.sweeper.advance("descend", step, self.state, list_bytes(self.plan))
            self.sweeper.forget_all_but(self.state)
            now = now.after(moves.as_moves(centers.shape[1]), centers)
            masses, before = now.sizes[:, 0], excess
            excess = self.bounds.excess(masses, prices)
            self.slopes = np.where(excess * before < -np.square(before) / 2, _DAMPING, 1) * self.slopes
            objective = now.objective + prices @ excess + self.slopes @ np.square(excess) / 2
            # A price is above 0 only to keep its cluster down to the upper bound, and likewise below.
            over, under = (prices + self.slopes * (masses - bound) for bound in (high, low))
            prices = np.clip(np.maximum(over, 0) + np.minimum(under, 0), *self.room)
            misplaced, was = (np.abs(each).sum() / self.bounds.mass for each in (excess, before))
            if misplaced <= _USUALLY_MISPLACED or misplaced > _STALLED * was > 0:
                break
        self.now, self.prices = now, prices
        return float(objective), float(misplaced)


def cheap_steps(
    problem: Problem, start: Partition, state: State, prices: Array, bounds: Bounds, n_steps: int, tol: float
) -> tuple[Array, Array, float]:
    """Centres and prices (K,) to try next, and about their J. The state has the start's `PLACES`."""
    sweeper, plan = problem.sweeper, problem.plan
    reached = start.means, prices + expected_change(start, start.means, prices), np.inf
    rng = np.random.default_rng([problem.settings.seed, Purpose.CENTER_INDEX])
    index = replace(CenterIndex.of(reached[0], plan.most_probes, rng), handicaps=-reached[1])
    list_rows = partial(_list_rows, index=index, length=plan.list_length)
    state, log_gaps = sweeper.advance("list", list_rows, state, list_bytes(plan))
    masses = np.maximum(start.sizes[:, 0], np.finfo(float).tiny)
    gaps = np.exp(log_gaps / masses) * bounds.has_sizes
    room = prices + _LEEWAY * np.median(gaps) * np.array([[-1], [1]])
    steps = _Steps(sweeper, plan, bounds, state, start, prices, _SLOPE * gaps / masses, room)
    before, objective = start.means, np.inf
    for _ in range(n_steps):
        centers, before = steps.now.ahead_of(before).astype(sweeper.blocks.dtype, copy=False), steps.now.means
        earlier, (objective, misplaced) = objective, steps.go_to(centers)
        if misplaced > _MOST_MISPLACED or not steps.now.sizes[:, 1].all():
            break
        means = steps.now.means
        reached = means, steps.prices + expected_change(steps.now, means, steps.prices), objective
        if abs(earlier - objective) <= tol * objective:
            break
        if objective > earlier:
            before = steps.now.means
    return reached
