"""The prices at which fixed centres meet their bounds.

One sweep gives the band, and the driver solves the transportation problem on it. That is the exact optimum
for all the rows if no size was left out of place at a price's reach, and no two prices moved as far apart as
the gap of a row that was not drawn.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.transport.choices import tie_keys
from pkm_dask.kernels.transport.scaling import Limits, Transport, rough_transport, transport
from pkm_dask.solvers.limits.band import Band, Draw, band_of
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.islands import FAR_APART, islands_of
from pkm_dask.solvers.limits.quotas import Quotas
from pkm_dask.solvers.limits.rule import BLUR, Rule

PLACES = {"labels": 4, "costs": 8, "gaps": 8}
"""A state with the last three fields of `Placed`, and its bytes for a row."""

# Costs are rounded to about twelve digits of the prices. The radius may be far larger, and keeps fifteen.
_GRID_BITS, _RADIUS_BITS = 40, 50
# A rough solution's unit is this quantile of the groups' masses, if a column has enough such units. Ties of
# fewer units than the last get no quota there.
_UNIT_QUANTILE, _LEAST_UNITS, _BULK_UNITS = 0.3, 50, 8
# A reach that was too short grows by this factor, and each time in a row by so much more.
_GROWTH, _FASTER, _MOST_GROWTH = 2.5, 1.4, 64
_DRIFT_GROWTH = 6
# After so many sweeps that were not exact, the band grows.
_USUAL_SWEEPS = 3
# Each reach allows for the change of this share of the prices, unless rows would then have many choices.
_USUAL_SHARE, _MANY_CHOICES = 0.9, 5


@dataclass(frozen=True)
class Pricing:
    rule: Rule
    bounds: Bounds
    """Of the rows that were swept."""
    spread: float
    """How far any two prices have moved apart."""
    moves: Array
    """(K + 1,): how far each has moved, or most have if that is farther."""
    drift: float
    """How far islands have moved as wholes, which `moves` leaves out."""
    is_short: Array
    """(K + 1,): whether its reach has kept a column from its size."""
    misplaced: float
    """The share of the weight that this comes to."""
    is_adrift: Array
    """(H + 1,): likewise for each island."""
    is_certain: bool
    """Whether no row that was left out of the band can have moved."""
    state: State | None
    """The `PLACES` before the change, if they were asked for."""


def _band(block: Block, *, rule: Rule, draw: Draw) -> Band:
    return band_of(block, rule, rule.place(block.rows), draw)


def _band_and_places(block: Block, *, rule: Rule, draw: Draw) -> StepResult[Band]:
    placed = rule.place(block.rows)
    return StepResult(dict(zip(PLACES, placed[1:], strict=True)), band_of(block, rule, placed, draw))


def _on_grid(rule: Rule, bounds: Bounds, draw: Draw) -> tuple[Rule, Draw]:
    """The prices that are fixed get a reach of 0."""
    reaches, islands = draw.reaches, draw.islands
    farthest = (islands.widened(reaches) if islands else reaches).max()
    prices = bounds.levelled(rule.prices) if bounds.has_sizes else rule.prices
    is_free = np.append(np.full(bounds.n_clusters, bounds.has_sizes), bool(bounds.trimmed))
    largest, radius = max(np.abs(prices[:-1]).max(), farthest), abs(prices[-1]) if bounds.trimmed else 0
    grid = math.ldexp(
        1, math.frexp(max(math.ldexp(largest, -_GRID_BITS), math.ldexp(radius, -_RADIUS_BITS)))[1]
    )
    rule = replace(rule, prices=np.rint(prices / grid) * grid, grid=grid, quotas=None)
    reaches = np.maximum(np.rint(reaches / grid), BLUR) * grid * is_free
    islands = islands and islands._replace(drifts=np.ceil(islands.drifts / grid) * grid)
    return rule, replace(draw, reaches=reaches, islands=islands)


def _sweep(sweeper: Sweeper, rule: Rule, draw: Draw, keeps_places: bool) -> tuple[State | None, Band]:
    # A choice that is just out of reach must not tie after the change.
    draw = replace(draw, reaches=draw.reaches + BLUR * rule.grid)
    if keeps_places:
        return sweeper.advance("price", partial(_band_and_places, rule=rule, draw=draw), None, PLACES)
    return None, sweeper.summarize("price", partial(_band, rule=rule, draw=draw))


def _quotas(found: Transport, blocks: Array, least: float) -> Quotas | None:
    """For the tied groups that have more than the least mass in a column."""
    if not len(entries := np.flatnonzero(found.amounts > least)) and least:
        return None
    keys = tie_keys(found.choices, found.shifts)
    if not len(tied := entries[keys[entries] > 0]) and least:
        return None
    groups = found.groups[np.searchsorted(found.choices.starts, tied, "right") - 1]
    return Quotas.of(keys[tied], blocks[groups], found.choices.labels[tied], found.amounts[tied])


def _solve(band: Band, rule: Rule, bounds: Bounds, draw: Draw, state: State | None) -> Pricing:
    (choices, masses, blocks), reaches, unit = band.joined(), draw.reaches, 0.0
    if draw.is_rough and len(masses):
        rank = int(_UNIT_QUANTILE * len(masses))
        unit = float(np.partition(masses, rank)[rank])
        unit *= unit * _LEAST_UNITS * len(reaches) < bounds.mass
    solver = partial(rough_transport, unit=unit) if unit else transport
    found = solver(choices, masses, band.sizes, Limits(bounds.columns, rule.prices, reaches, draw.islands))
    shifts, moves = found.shifts[: bounds.n_clusters + bool(bounds.trimmed)], np.abs(found.shifts)
    spread = float(shifts.max() - shifts.min()) + BLUR * rule.grid
    drift, is_adrift = 0.0, np.zeros(0, bool)
    if islands := draw.islands:
        numbers, has_drift = islands.numbers, islands.drifts > 0
        means = np.bincount(numbers, found.shifts) / np.bincount(numbers) * has_drift
        moves = np.abs(found.shifts - means[numbers])
        drift = float(np.quantile(np.abs(means[:-1]), _USUAL_SHARE))
        is_adrift = np.abs(np.bincount(numbers, found.excess)) > 1e-12 * bounds.mass
        is_adrift &= np.abs(means) > islands.drifts / 2
    if len(made := np.sort(moves[moves > 0])):
        narrower = np.sort(reaches)[len(reaches) // 2] * (_MANY_CHOICES / max(band.n_choices, 1)) ** 0.5
        moves = np.maximum(
            moves * (moves > narrower), min(made[int(_USUAL_SHARE * len(made))], narrower / 2 or np.inf)
        )
    is_short = np.abs(found.excess) > 1e-12 * bounds.mass
    misplaced = float(np.abs(found.excess) @ is_short / bounds.mass)
    rule = replace(rule, prices=rule.prices + found.shifts, quotas=_quotas(found, blocks, _BULK_UNITS * unit))
    is_certain = all(spread <= part.certain for part in band.parts)
    return Pricing(rule, bounds, spread, moves, drift, is_short, misplaced, is_adrift, is_certain, state)


def pricings(
    sweeper: Sweeper, rule: Rule, bounds: Bounds, draw: Draw, keeps_places: bool = False
) -> Iterator[Pricing]:
    """Ever better prices, one sweep for each. This is the boxstep method of Marsten, Hogan and Blankenship.

    Each sweep also gives the value of the dual problem, which must rise. If a draw has misled, so that it
    falls, the prices go back and the draw grows.
    """
    best, highest, growths = rule, -np.inf, np.full(len(rule.prices), _GROWTH)
    for turn in itertools.count(1):
        if bounds.has_sizes and turn == (1 if draw.drift else _USUAL_SWEEPS):
            drift = draw.drift or float(draw.reaches[:-1].max())
            draw = replace(draw, islands=islands_of(rule.centers, FAR_APART, drift))
        rule, draw = _on_grid(rule, bounds, draw)
        state, band = _sweep(sweeper, rule, draw, keeps_places)
        reaches, islands = draw.reaches, draw.islands
        own = bounds.of_mass(float(band.sizes.sum()))
        if (dual := band.cost + own.penalty(band.sizes, rule.prices)) < highest - 1e-9 * abs(highest):
            rule, highest, growths = best, -np.inf, np.full(len(reaches), _GROWTH)
            islands = islands and islands._replace(drifts=islands.drifts / 4)
            draw = replace(
                draw, reaches=reaches / 4, share=min(2 * draw.share, 1), turn=turn, islands=islands
            )
            continue
        yield (pricing := _solve(band, rule, own, draw, state))
        best, highest, rule = rule, -np.inf if pricing.is_certain else dual, pricing.rule
        if pricing.misplaced:
            reaches = np.where(pricing.is_short, growths, 1) * reaches
        else:
            reaches = pricing.moves / 2 + reaches / 16
        if islands:
            factors = np.where(pricing.is_adrift, _DRIFT_GROWTH, 1) if pricing.misplaced else 1 / 4
            islands = islands._replace(drifts=islands.drifts * factors)
        growths = np.where(pricing.is_short, np.minimum(_FASTER * growths, _MOST_GROWTH), _GROWTH)
        share = min(draw.share * (2 if turn >= _USUAL_SWEEPS and not pricing.misplaced else 1), 1)
        draw = replace(draw, reaches=reaches, share=share, turn=turn, islands=islands)


def _usual(block: Block, *, rule: Rule, share: float) -> list[tuple[float, float]]:
    """The cost that this share of the rows exceed, and a middling margin."""
    some = np.flatnonzero(block.weights)[:: max(len(block.weights) // 1024, 1)]
    if not len(some):
        return []
    placed = rule.place(block.rows[some])
    far = np.quantile(placed.costs, 1 - share, weights=block.weights[some], method="inverted_cdf")
    return [
        (float(far), float(np.median(np.minimum(placed.cheapest.margins, far)) if rule.has_sizes else far))
    ]


def first_guess(sweeper: Sweeper, rule: Rule, bounds: Bounds) -> tuple[Array, float]:
    """Prices to start from, and a reach. The radius starts low, since far rows may make it anything."""
    # Any finite radius makes the costs those that trimming goes by.
    free = replace(rule, prices=np.append(rule.prices[:-1], 0.0))
    usual = partial(_usual, rule=free, share=min(1.5 * bounds.trimmed / bounds.mass, 1))
    far, margin = np.median(sweeper.summarize("price", usual), axis=0)
    return np.append(rule.prices[:-1], far if bounds.trimmed else np.inf), float(margin) / 2
