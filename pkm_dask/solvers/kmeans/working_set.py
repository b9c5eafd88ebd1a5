"""The entries of P that can still change, and the cheap sweeps that descend on them alone.

Along the columns, they are each row's few nearest centres. Along the rows, they are those near a boundary.
Where even these are many, a weighted draw stands for them: it only has to estimate how the exact sums will
change.

A row keeps its 8 nearest centres, or 4 if K is at most 16. The rows are the fifth that is nearest to a
boundary, thinned to a sixteenth of L, at most 64 MiB and at least 4,096 a cluster.

The cheap steps keep 0.9 of their momentum, and allow for the shift of both centres when a row moves, as
Hartigan's method does. Neither need lower J, so a round that fails is taken back, and after two failures
Lloyd's steps take over. The pass that writes the labels also checks the estimate.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.partition import Moves, Partition
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.blocks import Block, Blocks, as_subset
from pkm_dask.engine.layout import rows_to_outweigh_summary
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.stretches import is_worth_leading, led, repeat
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.assign.first_pass import assign
from pkm_dask.kernels.assign.listed import ScaledCenters, choose_among
from pkm_dask.kernels.assign.lloyd import UNASSIGNED
from pkm_dask.kernels.assign.split import Planes, sums_beyond
from pkm_dask.kernels.assign.touched import Touched
from pkm_dask.solvers.effort import pricing_seconds
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.kmeans.merge_split import Halves, merge_and_split
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.plan import Plan

_NEAR_SHARE = 0.2
# A row whose next centre is this much farther than its own stays where it is for a round.
_SAFE_GAP = 0.5
_STEPS_ON_ALL_ROWS, _STEPS_ON_SOME = 10, 30
_SECONDS_AN_ENTRY = 1e-10
ROUND_ARRAYS = 20
"""Of K x D in float64, on the driver or on the worker that leads in its place."""


def state_bytes(plan: Plan) -> dict[str, int]:
    return {"labels": 4, "lists": 4 * plan.list_length}


def bytes_a_row(plan: Plan, blocks: Blocks) -> float:
    """The memory of the working set, spread over all the rows."""
    own = sum(state_bytes(plan).values())
    return (own + blocks.row_bytes + 8) * plan.working_rows / blocks.n_rows if plan.working_rows else own


def _price_all(
    block: Block, *, index: CenterIndex, length: int, scaled: ScaledCenters
) -> StepResult[Touched]:
    lists = frozen(index.lists(block.X, length))
    labels = np.full(len(lists), UNASSIGNED, np.int32)
    moves = choose_among(block.X, block.weights, lists, labels, scaled)
    return StepResult({"labels": labels, "lists": lists}, moves)


def _draw_near(gaps: Array, size: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """About `size` of the rows with the least gaps, and the chance of each. The very least are certain."""
    probe = np.sort(gaps[:: max(len(gaps) // 2048, 1)])
    share = min(max(_NEAR_SHARE, size / len(gaps)), 1)
    near = np.maximum(probe[: max(int(share * len(probe)), 1)], np.finfo(np.float32).tiny).astype(np.float64)
    # The rows that are expected if those up to each of `near` are certain, and the others go by 1 / gap.
    expected = (np.arange(len(near)) + near * np.cumsum(1 / near[::-1])[::-1]) * len(gaps) / len(probe)
    certain = near[min(np.searchsorted(expected, size), len(near) - 1)]
    rows = np.flatnonzero((gaps <= near[-1]) & (gaps < _SAFE_GAP))
    chances = certain / np.maximum(gaps[rows], certain)
    chances *= min(1.1 * size / max(chances.sum(), 1), 1)
    drawn = rng.random(len(rows)) < chances
    return rows[drawn], chances[drawn]


def _price_and_draw(
    block: Block, *, index: CenterIndex, length: int, share: float, seed: int, turn: int
) -> StepResult[Moves]:
    X, weights = block.X, block.weights
    (labels, upper, lower), moves = assign(X, weights, index.centers)
    with np.errstate(all="ignore"):
        gaps = lower / upper - 1
    gaps = np.where((weights > 0) & (gaps < _SAFE_GAP), gaps, _SAFE_GAP)
    rows, chances = (
        _draw_near(gaps, share * len(X), block.rng(seed, Purpose.WORKING_SET, turn))
        if len(X)
        else (np.empty(0, int), np.empty(0))
    )
    chosen = frozen(X[rows])
    lists = index.lists(chosen, length)
    return StepResult(
        as_subset(chosen, weights[rows] / chances) | {"labels": labels[rows], "lists": lists}, moves
    )


def _step(block: Block, *, scaled: ScaledCenters) -> StepResult[Touched]:
    lists, labels = block.state["lists"], block.state["labels"].copy()
    return StepResult(
        {"labels": labels, "lists": lists}, choose_among(block.X, block.weights, lists, labels, scaled)
    )


def _sums_beyond(block: Block, *, planes: Planes) -> Moves:
    return sums_beyond(block.X, block.weights, block.state["labels"], planes)


@dataclass(frozen=True)
class Descent:
    best: Partition
    merged: Array | None = None
    """Centres after merges and splits, if any were asked for and found."""
    gain: float = 0.0
    """The fall in J that those are sure of."""


def _descend(
    sweeper: Sweeper,
    state: State | None,
    *,
    start: Partition,
    n_steps: int,
    least_gain: float,
    split_seed: list[int] | None,
    plan: Plan,
) -> tuple[None, Descent]:
    """Neither momentum nor moving all rows at once need lower J, so the best partition is returned."""
    best = now = start
    before, sizes = start.means, state_bytes(plan)
    for _ in range(n_steps):
        # Rows are measured against centres of their own type anyway, and those may be half the size to send.
        rounded, before = now.ahead_of(before).astype(sweeper.blocks.dtype, copy=False), now.means
        counts = now.geometry.effective_counts(now.sizes[:, 1], now.centroids)
        scaled = ScaledCenters.allowing_for_shifts(rounded, counts, rounded.dtype)
        state, moves = sweeper.advance("descend", partial(_step, scaled=scaled), state, sizes)
        sweeper.forget_all_but(state)
        now, was_best = now.after(moves.as_moves(rounded.shape[1]), rounded), now is best
        gain = best.objective - now.objective
        if gain > 0 and moves.n_moved:
            best = now
        else:
            before = now.means
        if gain <= least_gain and (gain >= -least_gain or not was_best):
            break
    if split_seed is None:
        return None, Descent(best)
    rng = np.random.default_rng(split_seed)
    planes = Planes(now.centroids, rng.standard_normal(now.means.shape), np.zeros(len(now.means)))
    for _ in range(plan.split_steps):
        halves = Halves.of(now, sweeper.summarize("split", partial(_sums_beyond, planes=planes), state))
        planes = halves.planes(now.centroids)
    centers, gain = merge_and_split(now, halves, CenterIndex.of(now.means, plan.most_probes, rng))
    gain -= now.objective - best.objective
    return None, Descent(best, centers, gain) if gain > 0 else Descent(best)


@dataclass(frozen=True)
class WorkingSet:
    sweeper: Sweeper
    state: State | None
    priced: Partition
    """Of all the rows."""
    has_all_rows: bool
    is_probed: bool = False
    """Whether the rows saw only some of the centres."""

    @classmethod
    def price(cls, problem: Problem, centers: Array, turn: int) -> "WorkingSet":
        """A full sweep: every row goes to its nearest centre, and the working set is chosen."""
        sweeper, plan, seed = problem.sweeper, problem.plan, problem.settings.seed
        rng, sizes = np.random.default_rng([seed, Purpose.CENTER_INDEX, turn]), state_bytes(plan)
        index, counted = CenterIndex.of(centers, plan.most_probes, rng), partial(Partition.counted, centers)
        if plan.working_rows is None:
            scaled = ScaledCenters.plain(centers, sweeper.blocks.dtype)
            price = partial(_price_all, index=index, length=plan.list_length, scaled=scaled)
            state, touched = sweeper.advance("assign", price, None, sizes)
            priced = counted(touched.as_moves(centers.shape[1]), problem.geometry)
            return cls(sweeper, state, priced, True, index.n_probes > 0)
        share, block_rows = plan.working_rows / sweeper.blocks.n_rows, rows_to_outweigh_summary(len(centers))
        draw = partial(
            _price_and_draw, index=index, length=plan.list_length, share=share, seed=seed, turn=turn
        )
        subset, moves = sweeper.subset("assign", draw, plan.working_rows, sizes, block_rows)
        return cls(subset, None, counted(moves, problem.geometry), False)

    def descend(self, problem: Problem, split_turn: int | None = None) -> Descent:
        """Its J is exact only if the set has all the rows. With a `split_turn`, it merges at the end."""
        blocks, plan = self.sweeper.blocks, problem.plan
        affordable = int(plan.list_sweeps * max(problem.moments.n_rows / blocks.n_rows, 1))
        n_steps = min(affordable, _STEPS_ON_ALL_ROWS if self.has_all_rows else _STEPS_ON_SOME)
        # A step on few rows is so cheap that a far smaller gain repays it.
        least_gain = plan.tol * self.priced.objective * (0.5 if self.has_all_rows else 0.1)
        split_seed = None if split_turn is None else [problem.settings.seed, Purpose.SPLIT, split_turn]
        descend = partial(
            _descend,
            start=self.priced,
            n_steps=n_steps,
            least_gain=least_gain,
            split_seed=split_seed,
            plan=plan,
        )
        seconds = _step_seconds(blocks, plan)
        if self.state is None and _can_be_led(self.sweeper, seconds, len(self.priced.centers)):
            return led(self.sweeper, "descend", partial(descend, state=None))[1]
        return repeat(self.sweeper, "descend", descend, self.state, seconds)[1]


def _step_seconds(blocks: Blocks, plan: Plan) -> float:
    return _SECONDS_AN_ENTRY * blocks.n_rows * plan.list_length * (len(blocks.feature_names) + 32)


def _can_be_led(sweeper: Sweeper, seconds: float, n_clusters: int) -> bool:
    """At worst, no two runs' sums can be added before they reach the leader."""
    held = sweeper.cache.held
    nbytes = (ROUND_ARRAYS + len(held)) * 8 * n_clusters * len(sweeper.blocks.feature_names)
    return bool(held) and is_worth_leading(sweeper, seconds, nbytes)


def is_short_round(problem: Problem) -> bool:
    """Whether a worker should lead a whole round, with its pricing."""
    blocks, plan, k = problem.sweeper.blocks, problem.plan, problem.settings.n_clusters
    pricing = pricing_seconds(blocks, k, plan.most_probes) / _STEPS_ON_ALL_ROWS
    seconds = max(_step_seconds(blocks, plan), pricing)
    return plan.working_rows is None and _can_be_led(problem.sweeper, seconds, k)
