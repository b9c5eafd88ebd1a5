"""The model for all the files that count, from the tree of their summaries."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.executor import Executor
from pkm_dask.events import Listener, Stage
from pkm_dask.pipeline.nights import fit_of, write_model
from pkm_dask.pipeline.summaries import Summarizer
from pkm_dask.pipeline.tree import Node, frontier
from pkm_dask.settings import Settings
from pkm_dask.solvers.coreset.points import FITTED_CORESETS, Coreset, full_size, size_for
from pkm_dask.solvers.coreset.refit import Refit, refit
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result


@dataclass(frozen=True)
class Refitted:
    """A model, and its clusters as the summaries tell them."""

    refit: Refit
    sizes: Array
    masses: Array
    errors: Array

    @property
    def mean_error(self) -> float | None:
        return float(self.errors.sum() / self.masses.sum()) if self.masses.any() else None

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "n_samples": int(self.sizes.sum()),
            "sse": float(self.errors.sum()),
            "cluster_sizes": self.sizes.tolist(),
        }

    def stored_at(self, place: Location, like: Result) -> Result:
        """A spread is here the root mean square distance, since summaries keep no other."""
        fit, found = fit_of(like), self.refit
        attributes = {**fit.attributes, "n_iter": len(found.history), "converged": found.converged}
        spreads = np.sqrt(self.errors / np.where(self.masses > 0, self.masses, 1))
        arrays = {"cluster_size": self.sizes, "cluster_weight": self.masses, "cluster_spread": spreads}
        fit = replace(fit, history=found.history, attributes=attributes)
        return write_model(place, like, found.model, fit, arrays, float(self.errors.sum()))


def merged_nodes(
    root: Node | None, summarizer: Summarizer, executor: Executor, listener: Listener
) -> list[Node]:
    """Those that a fit sees, all stored."""
    model = summarizer.model
    size_of, most_points = partial(size_for, model=model), FITTED_CORESETS * full_size(model)
    nodes = frontier(root, summarizer.aging, size_of, most_points) if root else []
    listener(Stage("merging the summaries"))
    summarizer.merge(nodes, executor)
    return nodes


def refit_on(
    root: Node, new: Collection[str | None], summarizer: Summarizer, settings: Settings | None,
    executor: Executor, listener: Listener,
) -> Refitted:  # fmt: skip
    """Without `settings` the model stays. Numbers follow the rows of the leaves that are not `new`."""
    model, nodes = summarizer.model, merged_nodes(root, summarizer, executor, listener)
    parts = [summarizer.load(node, root.stamp) for node in nodes]
    is_old = np.repeat(
        [all(each.key not in new for each in node.walk()) for node in nodes], list(map(len, parts))
    )
    coreset = Coreset.joined(parts)
    parts.clear()
    found = Refit(model, np.empty(0), True, [])
    if settings:
        found = refit(coreset, model, settings, listener, is_old if is_old.any() else None)
    nearest = coreset.nearest(found.model)
    errors = coreset.masses * nearest.squared_distances + coreset.scatters
    sizes, masses, errors = (
        np.bincount(nearest.labels, each, len(model.centers))
        for each in (coreset.counts, coreset.masses, errors)
    )
    return Refitted(found, sizes.astype(np.int64), masses, errors)
