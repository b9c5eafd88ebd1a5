"""Score a result again from its stored rows, a block at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.summary import Additive
from pkm_dask.engine.executor import ThreadExecutor, add_as_tree, groups_of
from pkm_dask.jobs.fit import summary_of
from pkm_dask.metrics.agreement import agreement, contingency_of
from pkm_dask.metrics.compactness import davies_bouldin
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result

_BLOCKS_AT_ONCE = 64


@dataclass(frozen=True)
class StoredTally(Additive):
    sse: float
    counts: Array
    contingency: Any
    """Sparse counts or weights by cluster and class, if the result has classes."""


def _tally_block(result: Result, block: int, n_classes: int) -> StoredTally:
    labels, n_clusters = result.rows("labels", block), result.attributes["n_clusters"]
    weights = result.rows("weights", block) if "weights" in result else None
    # Before `cluster_weight`, only the SSE was weighted.
    scored_by = weights if "cluster_weight" in result else None
    table = (
        contingency_of(labels, result.rows("classes", block), n_clusters, n_classes, scored_by)
        if "classes" in result
        else None
    )
    kept = labels >= 0
    sse = float((np.square(result.rows("distance", block)) * (1 if weights is None else weights))[kept].sum())
    return StoredTally(sse, np.bincount(labels[kept], minlength=n_clusters), table)


def tally_result(result: Result) -> StoredTally:
    executor, n_classes = ThreadExecutor(), len(result.class_names)
    tasks = [partial(_tally_block, result, block, n_classes) for block in range(len(result.layout.regions))]
    # A tally has K counts, so those of all blocks are not held at once.
    return add_as_tree(
        tally for some in groups_of(_BLOCKS_AT_ONCE, tasks) for tally in executor.run("evaluate", some)
    )


def run_evaluate(path: str) -> dict[str, Any]:
    result = Result.open(Location.of(path))
    result.verify()
    tally = tally_result(result)
    masses = result.arrays(["cluster_weight"]).get("cluster_weight", tally.counts)
    metrics = {"dbi": davies_bouldin(result.array("cluster_mean"), result.array("cluster_spread"), masses)}
    metrics |= agreement(tally.contingency) if "classes" in result else {}
    return summary_of(result) | {"sse": tally.sse, "metrics": metrics, "cluster_sizes": tally.counts.tolist()}
