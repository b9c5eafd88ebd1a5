"""The search for rows with far more features than the sample has rows.

Every mean of n rows lies in their span, where n coordinates give the same distances as all the features.
Centres pass from one space to the other as the means of the same rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.geometry import Geometry
from pkm_dask.engine.blocks import Block, Blocks
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.kernels.stats.members import offset_sums
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.sampling import joined
from pkm_dask.solvers.search.multi_start import MultiStart
from pkm_dask.solvers.search.searching import Searching

_LEAST_SLAB_ENTRIES = 2**16


def coordinates_of(X: Array, geometry: Geometry) -> Array:
    """Rotate rows (n, D) to (n, n), by a QR decomposition that takes a slab of features at a time.

    Their products would be quicker, but lose close rows beside a far one.
    """
    width, triangle = max(4 * len(X), _LEAST_SLAB_ENTRIES // len(X)), np.zeros((len(X), len(X)))
    with single_threaded_blas():
        for first in range(0, X.shape[1], width):
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, X[:, first : first + width].T]), "r"))
    # Near zero they lose least to the rows' type. The sphere has an origin of its own.
    origin = np.median(triangle.T, axis=0) if geometry.centers_are_means else 0
    return np.ascontiguousarray(triangle.T - origin, X.dtype)


def _carried(centers: Array, source: Array, target: Array, weights: Array, geometry: Geometry) -> Array:
    """The centres in `target` of the clusters in `source`. An empty one goes to a far row."""
    labels, squares, _ = nearest_centers(source, centers)
    members = np.resize(np.argsort(-squares, kind="stable"), len(centers))
    filled, first = np.unique(labels, return_index=True)
    members[filled] = first
    anchors = target[members].astype(np.float64)
    masses = np.bincount(labels, weights, len(centers))
    (offsets,) = offset_sums(target, labels, anchors, [weights])
    return geometry.constrain(anchors + offsets / np.where(masses > 0, masses, 1)[:, None])


def _enter(
    centers: Array | None, geometry: Geometry, blocks: list[Block]
) -> tuple[Array, Array, Array | None]:
    sample = joined(blocks)
    rows = coordinates_of(sample.X, geometry)
    carried = None if centers is None else _carried(centers, sample.X, rows, sample.weights, geometry)
    return rows, sample.weights, carried


def _leave(centers: Array, rows: Array, geometry: Geometry, blocks: list[Block]) -> Array:
    sample = joined(blocks)
    return _carried(centers, rows, sample.X, sample.weights, geometry)


@dataclass(frozen=True, kw_only=True)
class InSpan(Searching):
    """A whole multi-start search on the sample's coordinates, in one step."""

    name = "span"

    def step(self, problem: Problem) -> Self:
        sample, geometry = problem.drawn_sample, problem.geometry
        executor = sample.executor
        entered = sample.with_all("span", [partial(_enter, self.incumbent, geometry)])
        ((rows, weights, incumbent),) = executor.gather(entered)
        blocks = Blocks.of([(0, len(rows))], [rows], [weights], [""] * len(rows), rows.dtype.name)
        within = replace(problem, sample=Sweeper(executor, blocks))
        search = MultiStart(centers=rows[:0], incumbent=incumbent)
        while not search.is_over:
            search = search.step(within)
        (centers,) = executor.gather(
            sample.with_all("span", [partial(_leave, search.centers, rows, geometry)])
        )
        return self.turned(problem, centers=centers, objective=search.objective, is_over=True)
