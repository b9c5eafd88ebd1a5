"""The phase that searches a sample of sparse rows."""

from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.assign.lloyd import UNASSIGNED
from pkm_dask.kernels.sparse.nearest import nearest_to
from pkm_dask.solvers.kmeans.sparse import Change, heavy_of, sparse_rows_of, table_type
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.sampling import joined
from pkm_dask.solvers.search.searching import Searching
from pkm_dask.solvers.search.sparse_breathing import SparseSearch


def _search(
    blocks: list[Block], *, k: int, seed: list[int], budget: float | None, start: Array | None, **options: Any
) -> tuple[float, Change]:
    sample = joined(blocks)
    search = SparseSearch(sparse_rows_of(sample), sample.weights, np.random.default_rng(seed), **options)
    found = search.descend(None if start is None else nearest_to(sample.values, start).labels, k)
    found = found if budget is None else search.relocate(found, k, budget)
    nowhere = np.full(len(sample.values), UNASSIGNED)
    return found.objective, Change.between(sample, nowhere, found.choices.labels, k, options["heavy"])


class SparseSearching(Searching):
    name = "sparse-search"

    @property
    def has_descended(self) -> bool:
        """A sample has seen too few of the features for its centres to be kept."""
        return False

    def step(self, problem: Problem) -> Self:
        sample, settings, plan = problem.drawn_sample, problem.settings, problem.plan
        search = partial(
            _search, k=settings.n_clusters, budget=plan.search_budget, geometry=problem.geometry,
            dtype=table_type(problem), heavy=heavy_of(problem),
        )  # fmt: skip
        searches = [
            partial(search, seed=[settings.seed, Purpose.SEARCH, at], start=None if at else self.incumbent)
            for at in range(plan.n_searches)
        ]
        results = (sample.executor.gather([each])[0] for each in sample.with_all("search", searches))
        objective, found = min(results, key=lambda pair: pair[0])
        centers, masses = found.sums.toarray(), found.sizes[:, 0]
        centers /= np.where(masses > 0, masses, 1)[:, None]
        centers[:, heavy_of(problem)] = found.heavy.means
        return self.turned(
            problem, centers=problem.geometry.constrain(centers), objective=objective, is_over=True
        )
