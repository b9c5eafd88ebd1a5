"""A model that keeps its prices, and the radius beyond which a row is trimmed."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pkm_dask.caching import computed_once
from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.assign.nearest import Nearest
from pkm_dask.solvers.limits.rule import Rule
from pkm_dask.solvers.model import Assigned, Model

DIMS = {"price": ("cluster",), "size_bounds": ("bound",), "squared_radius": ()}


@dataclass(frozen=True)
class PricedModel(Model):
    """Its arrays are those of `DIMS`. It has bounds, and a radius, only if it was fitted with such."""

    finished: Rule | None = field(default=None, kw_only=True)
    """For the rows of its fit alone, and in the fit's blocks: the rule that also shares out their ties."""

    @property
    def trims(self) -> bool:
        return "squared_radius" in self.arrays

    @property
    def is_finished(self) -> bool:
        return self.finished is not None

    @computed_once
    def rule(self) -> Rule:
        if self.finished:
            return replace(self.finished, centers=self._own_centers)
        prices = np.append(self.arrays["price"], self.arrays.get("squared_radius", np.inf))
        return Rule(self._own_centers, prices, bool(prices[:-1].any()), self.feature_map.is_partial)

    def assign(self, block: Block) -> Assigned:
        if not (self.trims or self.finished or self.rule.has_sizes):
            return super().assign(block)
        cheapest, columns, costs, _ = self.rule.assign(block)
        if not self.trims:
            return Assigned(cheapest)
        is_trimmed, nearest = columns == len(self.centers), cheapest.labels
        farthest = (costs + self.arrays["price"][cheapest.labels]).max(where=~is_trimmed, initial=0.0)
        if self.rule.has_sizes:
            plain = super().assign(block).nearest
            parts = zip(plain, cheapest, strict=True)
            cheapest, nearest = Nearest(*(np.where(is_trimmed, *pair) for pair in parts)), plain.labels
        return Assigned(cheapest, is_trimmed, nearest, float(farthest))

    def with_rule(self, rule: Rule) -> Self:
        """The centres are not kept twice."""
        finished = replace(rule, centers=rule.centers[:0])
        return replace(self, arrays={**self.arrays, "price": rule.prices[:-1] + 0.0}, finished=finished)

    def with_radius(self, farthest: float) -> Self:
        """Any radius between the kept rows and the trimmed ones would do. The model keeps the least."""
        return (
            replace(self, arrays={**self.arrays, "squared_radius": np.array(farthest)})
            if self.trims
            else self
        )

    def for_new_rows(self) -> Self:
        return replace(self, finished=None) if self.finished else self

    def without_limits(self) -> Model:
        return Model(self.centers, self.feature_map, self.mapped, encoding=self.encoding)

    def with_centers(self, centers: Array) -> Model:
        """A centre keeps its price if it is only renumbered, or edited in its place. A new one has none."""
        edited = super().with_centers(centers)
        if np.array_equal(centers, self.centers):
            return edited
        places, own = self.places_of(centers), np.arange(len(centers))
        if len(centers) == len(self.centers):
            places = np.where((places < 0) & ~np.isin(own, places), own, places)
        assert isinstance(edited, PricedModel)
        prices = np.append(self.arrays["price"], 0)[places]
        return replace(edited, arrays={**self.arrays, "price": prices}, finished=None)
