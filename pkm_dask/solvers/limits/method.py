"""The default solver with limits on size, or trimming.

Bounds that may not bind are first ignored. The fit turns to prices once a search of the sample, or the last
pass, shows that they do. So a fit that meets them by itself is the plain one, to the bit.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block, as_subset
from pkm_dask.engine.layout import rows_to_outweigh_summary
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Stage
from pkm_dask.kernels.sparse.nearest import nearest_to
from pkm_dask.maps.screen import Screen
from pkm_dask.settings import Settings
from pkm_dask.solvers.labelling import Labelled
from pkm_dask.solvers.limits.descent import Priced, bounds_of
from pkm_dask.solvers.limits.finish import exact_rule
from pkm_dask.solvers.limits.model import DIMS, PricedModel
from pkm_dask.solvers.limits.search import ManyMoves, Relocating, SeveralSearches
from pkm_dask.solvers.methods import Batched
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.phase import Outcome, Phase, Problem
from pkm_dask.solvers.search.searching import Searching

# A sample's cluster is taken to break a bound if it does so by this many standard errors.
_SIGNIFICANCE = 3
# A weight that misses its bound by more than this share of it draws a warning.
_FAR_OFF = 0.1


def _masses(block: Block, *, centers: Array) -> Array:
    """(2, K): the sums of the weights, and of their squares."""
    labels = nearest_to(block.rows, centers).labels
    return np.array([np.bincount(labels, block.weights**power, len(centers)) for power in (1, 2)])


def _breaks_bounds(problem: Problem, sweeper: Sweeper, centers: Array) -> bool:
    masses, squares = sweeper.summarize("sizes", partial(_masses, centers=centers))
    is_estimate = sweeper.blocks.n_rows < problem.moments.n_weighted
    return not bounds_of(problem).are_met(masses, _SIGNIFICANCE * np.sqrt(squares) * is_estimate)


def _needs_prices(problem: Problem, search: Searching) -> bool:
    if problem.plan.descent == "priced":
        return True
    # A tree that has not descended on its sample says little of the sizes to come.
    return search.has_descended and _breaks_bounds(problem, problem.drawn_sample, search.centers)


def _inliers(block: Block, *, screen: Screen) -> StepResult[int]:
    is_near = screen.passes(block.rows)
    return StepResult(as_subset(block.rows[is_near], block.weights[is_near]), 0)


@dataclass(frozen=True, kw_only=True)
class Screened(Searching):
    """A plain search of the sample without its wildest rows, on which it would else spend its centres."""

    name = "screened"

    search: Searching

    def step(self, problem: Problem) -> Self:
        sample, k = problem.drawn_sample, problem.settings.n_clusters
        inliers = partial(_inliers, screen=Screen.of(sample, problem.settings.trim))
        sample, _ = sample.subset("screen", inliers, sample.blocks.n_rows, {}, rows_to_outweigh_summary(k))
        after = self.search.step(replace(problem, sample=sample))
        return self.but(search=after, centers=after.centers, is_over=after.is_over)


class Limited(Batched):
    dims: ClassVar = DIMS

    def arrays(self, problem: Problem, centers: Array) -> dict[str, Array]:
        bounds, names = bounds_of(problem), problem.settings.limits.keys()
        arrays = {"price": np.zeros(len(centers))}
        arrays |= {"size_bounds": np.array([bounds.least, bounds.most])} if names - {"trim"} else {}
        return arrays | ({"squared_radius": np.array(np.inf)} if "trim" in names else {})

    def model(self, settings: Settings, **fields: Any) -> Model:
        return PricedModel(**fields)

    def warning(self, problem: Problem, outcome: Outcome, labelled: Labelled) -> str | None:
        bounds, masses = bounds_of(problem), labelled.sizes[:, 0]
        is_off = masses.min() < (1 - _FAR_OFF) * bounds.least or masses.max() > (1 + _FAR_OFF) * bounds.most
        if not (is_off and problem.sweeper.blocks.is_weighted):
            return super().warning(problem, outcome, labelled)
        return (
            f"The clusters weigh from {masses.min():,.6g} to {masses.max():,.6g}. No row is split, so each "
            "may miss its bound by the heaviest row's weight. To come nearer, split heavy rows into copies."
        )

    def first_phase(self, problem: Problem, centers: Array | None) -> Phase:
        plan, is_certain = problem.plan, problem.plan.descent == "priced"
        if centers is not None and (is_certain or _breaks_bounds(problem, problem.sweeper, centers)):
            return self._with_prices(problem, centers)
        first = super().first_phase(problem, centers)
        if not (is_certain and isinstance(first, Searching)):
            return first
        if plan.search in ("multi-start", "span"):
            return SeveralSearches(centers=first.centers)
        return Screened(centers=first.centers, search=first) if bounds_of(problem).trimmed else first

    def next_phase(self, problem: Problem, ended: Phase) -> Phase | None:
        plan = problem.plan
        if isinstance(ended, Priced):
            return None
        if isinstance(ended, Relocating):
            if ended.best and isinstance(ended, ManyMoves) and not plan.tree_rounds:
                return ended.best.but(iteration=ended.iteration)
            problem.listener(Stage("descend"))
            return ended.descent(problem)
        if isinstance(ended, Searching) and ended.incumbent is None and _needs_prices(problem, ended):
            return self._with_prices(problem, ended.centers).but(iteration=ended.iteration)
        return super().next_phase(problem, ended)

    def within_bounds(self, problem: Problem, outcome: Outcome, labelled: Labelled) -> Phase | None:
        if outcome.prices is not None or bounds_of(problem).are_met(labelled.sizes[:, 0]):
            return None
        return self._with_prices(problem, outcome.centers)

    def _with_prices(self, problem: Problem, centers: Array) -> Phase:
        plan = problem.plan
        if not (plan.relocate and plan.search and len(centers) > 1):
            problem.listener(Stage("descend"))
            return Priced.start(problem, centers, plan.priced_tol, plan.priced_cheap_steps).but(is_last=True)
        problem.listener(Stage("prices"))
        return (ManyMoves if plan.search == "tree" else SeveralSearches)(centers=centers)

    def finish(
        self, problem: Problem, sweeper: Sweeper, model: Model, prices: Array, reaches: Array
    ) -> Model:
        assert isinstance(model, PricedModel)
        bounds = bounds_of(problem)
        problem.listener(Stage("finish"))
        rule = replace(model.rule, prices=prices, has_sizes=bounds.has_sizes)
        return model.with_rule(exact_rule(sweeper, rule, bounds, reaches, problem.settings.seed))
