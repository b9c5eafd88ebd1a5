"""The prices at which fixed centres meet their bounds.

One sweep gives the band, and the driver solves the transportation problem on it. That is the exact optimum for
all the rows if no price reached the wall of its box, and none moved as far as a row that was not drawn.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.transport.choices import tie_keys
from pkm_dask.kernels.transport.paths import Tariff, transport
from pkm_dask.solvers.limits.band import Band, Draw, band_of
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.quotas import Quotas
from pkm_dask.solvers.limits.rule import BLUR, Rule

# Costs are rounded to about twelve digits of the prices. The radius may be far beyond them, and keeps fifteen.
_GRID_BITS, _RADIUS_BITS = 40, 50


@dataclass(frozen=True)
class Pricing:
    rule: Rule
    bounds: Bounds
    """Of the rows that were swept."""
    spread: float
    """How far any two prices have moved apart."""
    misplaced: float
    """The share of the weight that the box kept from its place."""
    is_exact: bool
    state: State | None
    """Each row's column, cost and gap before the change, if they were asked for."""


def _band(block: Block, *, rule: Rule, draw: Draw) -> Band:
    return band_of(block, rule, rule.place(block.rows), draw)


def _band_and_places(block: Block, *, rule: Rule, draw: Draw) -> StepResult[Band]:
    placed = rule.place(block.rows)
    state = {"labels": placed.columns, "costs": placed.costs, "gaps": placed.gaps}
    return StepResult(state, band_of(block, rule, placed, draw))


PLACES = {"labels": 4, "costs": 8, "gaps": 8}


def _on_grid(rule: Rule, bounds: Bounds, reach: float) -> Rule:
    prices = bounds.levelled(rule.prices) if bounds.has_sizes else rule.prices
    radius = abs(prices[-1]) if bounds.trimmed else 0.0
    least = max(
        math.ldexp(max(np.abs(prices[:-1]).max(), reach), -_GRID_BITS), math.ldexp(radius, -_RADIUS_BITS)
    )
    grid = math.ldexp(1, math.frexp(least)[1])
    return replace(rule, prices=np.rint(prices / grid) * grid, grid=grid, quotas=None)


def reprice(sweeper: Sweeper, rule: Rule, bounds: Bounds, draw: Draw, keeps_places: bool = False) -> Pricing:
    """One sweep, and the best prices within half the reach of the rule's."""
    rule, state = _on_grid(rule, bounds, draw.reach), None
    half = max(draw.reach / 2 // rule.grid, BLUR) * rule.grid
    draw = replace(draw, reach=2 * half + 2 * BLUR * rule.grid)
    if keeps_places:
        state, band = sweeper.advance("price", partial(_band_and_places, rule=rule, draw=draw), None, PLACES)
    else:
        band = sweeper.summarize("price", partial(_band, rule=rule, draw=draw))
    bounds, (choices, masses, blocks) = bounds.of_mass(band.mass), band.joined()
    walls = np.append(np.full(bounds.n_clusters, half * bounds.has_sizes), half)
    tariff = Tariff(bounds.columns, np.column_stack([-walls, np.clip(-rule.prices, -walls, walls), walls]))
    amounts, shifts, sizes = transport(choices, masses, band.others, tariff)
    prices, keys = rule.prices + shifts, tie_keys(choices, shifts)
    tied = np.flatnonzero((keys > 0) & (amounts > 0))
    quotas = Quotas.of(keys[tied], blocks[tied], choices.labels[tied], amounts[tied])
    spread = float(np.ptp(shifts[np.isfinite(prices)])) + BLUR * rule.grid
    misplaced = float(np.abs(bounds.excess(sizes, prices)).sum() / band.mass)
    is_exact = misplaced < 1e-12 * len(prices) and all(spread <= part.certain for part in band.parts)
    return Pricing(replace(rule, prices=prices, quotas=quotas), bounds, spread, misplaced, is_exact, state)


def _far_cost(block: Block, *, rule: Rule, share: float) -> list[tuple[float, float]]:
    costs, weights = rule.place(block.rows).costs, block.weights
    if not weights.any():
        return []
    order = np.argsort(costs[:: (step := max(len(costs) // 4096, 1))])
    passed = np.cumsum(weights[::step][order])
    far = costs[::step][order[np.searchsorted(passed, (1 - share) * passed[-1])]]
    return [(float(far), float(np.average(np.minimum(costs, far), weights=weights)))]


def first_guess(sweeper: Sweeper, rule: Rule, bounds: Bounds) -> tuple[Array, float]:
    """Prices to start from, and a reach. The radius starts low, since far rows may make it anything."""
    share = min(2 * bounds.trimmed / bounds.mass, 1)
    # Any finite radius makes the costs those that trimming goes by.
    free = replace(rule, prices=np.append(rule.prices[:-1], 0.0))
    far, usual = np.median(sweeper.summarize("price", partial(_far_cost, rule=free, share=share)), axis=0)
    return np.append(rule.prices[:-1], far if bounds.trimmed else np.inf), float(usual)
