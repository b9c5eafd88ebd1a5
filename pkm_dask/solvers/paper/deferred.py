"""`fmsagp` from a random P, on many rows: the same iterates, with one sweep for many of them.

A sweep brings P up to date and picks the rows to watch. The driver then iterates on those alone.

A row's direction is affine in the row. So while its free entries stay the same, it can be brought up to date
later from two running sums, and its share in the centres' motion is a constant matrix. The driver stops once
the centres have moved so far that a deferred row could be next. Without deferring, `fmsagp` skips only the
rows that are at a vertex.

It watches the 5 sqrt(L) rows nearest to a breakpoint. That needs K (D + 1) of at most 2,048, and L of at
least twice that, and 1,000.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.soft import SoftSums, random_probabilities
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.solvers.paper.active_set import ActiveSet
from pkm_dask.solvers.paper.watch import (
    LEAST_MASS,
    Census,
    Promise,
    Watch,
    extended,
    pin_watched,
    release_watched,
    safe_multipliers,
    safe_times,
    woken,
)
from pkm_dask.solvers.phase import Outcome, Phase, Prelude, Problem

# Multiples of the root of the rows, which balances the cost of a sweep against that of an iteration.
_WATCHED, _WATCHED_AT_A_VERTEX = 5, 16
_SPARE_ROWS = 16


@dataclass(frozen=True)
class _Start(Additive):
    totals: Array
    products: Array
    """The sum of w z z'."""


def _first_rows(block: Block, *, n_clusters: int, seed: int, moments: Moments) -> StepResult[_Start]:
    P = random_probabilities(len(block.X), n_clusters, np.float64, block.rng(seed, Purpose.START))
    Z = extended(block.X, moments)
    weighted = Z * (block.weights / moments.mass)[:, None]
    return StepResult({"probabilities": P}, _Start(P.T @ weighted, Z.T @ weighted))


def _wake(
    block: Block,
    *,
    moments: Moments,
    pending: Array,
    places: Array,
    watched: Array,
    promise: Promise,
    is_at_vertex: bool,
) -> StepResult[Census]:
    Z, weights, is_here = (
        extended(block.X, moments),
        block.weights / moments.mass,
        places[:, 0] == block.index,
    )
    P = woken(Z, block.state["probabilities"], pending)
    P[places[is_here, 1]] = watched[is_here]
    P /= P.sum(axis=1, keepdims=True)
    keys = (safe_multipliers if is_at_vertex else safe_times)(Z, P, promise)
    share = (_WATCHED_AT_A_VERTEX if is_at_vertex else _WATCHED) / moments.n_rows**0.5
    size, n_free = int(share * len(P)) + _SPARE_ROWS, np.count_nonzero(P, axis=1)
    all_places = np.column_stack([np.full(len(P), block.index), np.arange(len(P))])
    watch = Watch.among(size, keys, all_places, Z, weights, P)
    n_soft, n_remaining = int(np.count_nonzero(n_free > 1)), int(n_free.sum()) - len(P)
    return StepResult({"probabilities": P}, Census((P.T * weights) @ Z, n_soft, n_remaining, watch))


def _row_bytes(problem: Problem) -> dict[str, int]:
    return {"probabilities": 8 * problem.settings.n_clusters}


@dataclass(frozen=True, kw_only=True)
class Deferred(Prelude):
    name = "deferred"

    totals: Array
    rates: Array
    pending: Array
    """What P has yet to take, but for the rows at `places`, which are `watched`."""
    places: Array
    watched: Array
    slack: float = 0.0
    is_at_vertex: bool = False

    @classmethod
    def start(cls, problem: Problem) -> Self:
        n_clusters, moments = problem.settings.n_clusters, problem.moments
        draw = partial(_first_rows, n_clusters=n_clusters, seed=problem.settings.seed, moments=moments)
        state, start = problem.sweeper.advance("start", draw, None, _row_bytes(problem))
        return cls(
            centers=np.tile(moments.mean, (n_clusters, 1)),
            state=state,
            totals=start.totals,
            rates=np.kron(np.eye(n_clusters) - 1 / n_clusters, start.products),
            pending=np.zeros_like(start.totals),
            places=np.empty((0, 2), int),
            watched=np.empty((0, n_clusters)),
        )._moved_to(start.totals, problem)

    def catch_up(self, problem: Problem) -> tuple[Self, Census]:
        wake = partial(
            _wake, moments=problem.moments, pending=self.pending, places=self.places, watched=self.watched,
            promise=Promise.of(self.totals, self.slack), is_at_vertex=self.is_at_vertex,
        )  # fmt: skip
        state, census = problem.sweeper.advance("project", wake, self.state, _row_bytes(problem))
        return self.but(
            state=state,
            pending=np.zeros_like(self.pending),
            places=self.places[:0],
            watched=self.watched[:0],
            soft_share=census.n_soft / problem.moments.n_rows,
            remaining=census.n_remaining,
        ), census

    def step(self, problem: Problem) -> Self:
        """It is over where ties, tiny clusters or the last multipliers need the precision of plain sweeps."""
        (now, census), moments = self.catch_up(problem), problem.moments
        masses = census.totals[:, -1]
        if masses[(masses > 0) | self.is_at_vertex].min() <= LEAST_MASS:
            return now.but(is_over=True)
        if census.n_soft == 0 and not self.is_at_vertex:
            return now.but(is_at_vertex=True, slack=0.0, rates=np.empty(0))
        iterate = release_watched if self.is_at_vertex else pin_watched
        most = (problem.plan.max_iter or np.inf) - self.iteration
        with single_threaded_blas():
            stretch = iterate(census, self.rates, Promise.of(self.totals, self.slack), most)
        if not len(stretch.explained):
            return now.but(slack=0.0, is_over=self.slack == 0)
        objectives = moments.total_scatter * np.maximum(1 - stretch.explained, 0)
        return now._moved_to(stretch.totals, problem).but(
            iteration=self.iteration + len(objectives),
            earlier=objectives[:-1],
            rates=stretch.rates,
            pending=stretch.pending,
            places=census.watch.places,
            watched=stretch.P,
            slack=stretch.slack,
            length=stretch.length / moments.spread**2,
            remaining=max(census.n_remaining - len(objectives), 0),
        )

    def successor(self, problem: Problem) -> Phase:
        return ActiveSet.start(
            problem, self.centers, self.state, keeps_free_lists=True, iteration=self.iteration
        )

    def outcome(self, problem: Problem) -> Outcome:
        now = self.catch_up(problem)[0]
        return Outcome(now.centers, now.objective, now.state if now.soft_share > 0 else None)

    def _moved_to(self, totals: Array, problem: Problem) -> Self:
        mass = problem.moments.mass
        sums = SoftSums(totals[:, :-1] * (mass * problem.moments.spread), totals[:, -1] * mass)
        return self.with_sums(sums.without_rounding(mass), problem).but(totals=totals)
