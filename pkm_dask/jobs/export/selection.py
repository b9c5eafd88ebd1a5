"""Which rows to keep: the nearest of each cluster, or an even sample. Only K cut-offs stay in memory."""

from bisect import bisect_right
from pathlib import Path

import numpy as np
import pyarrow as pa

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.jobs.export.sorting import is_up_to, ranked
from pkm_dask.store.result import Result

_ROWS_SEED, _CLUSTERS_SEED = 0, 1


def even_shares(sizes: Array, total: int) -> Array:
    """As equal as the sizes allow. What does not divide goes to clusters drawn at random."""
    level = bisect_right(range(sizes.max() + 1), total, key=lambda most: np.minimum(sizes, most).sum()) - 1
    shares = np.minimum(sizes, level)
    with_more = np.random.default_rng(_CLUSTERS_SEED).permutation(np.flatnonzero(sizes > level))
    shares[with_more[: total - shares.sum()]] += 1
    return shares


class Selection:
    """Each cluster keeps its rows of the lowest scores, which are distances or random numbers."""

    def __init__(self, result: Result, options: ExportOptions, scratch: Path) -> None:
        self._result, self._is_random = result, options.sample is not None
        blocks, sizes = range(len(result.layout.spans)), np.zeros(result.attributes["n_clusters"], np.int64)
        for block in blocks:
            sizes += np.bincount(result.rows("labels", block) + 1, minlength=len(sizes) + 1)[1:]
        if not (count := min(options.sample or options.nearest or 0, int(sizes.sum()))):
            raise InputError(f"No row of {result.location} is in a cluster. Export all of its rows instead.")
        shares = even_shares(sizes, count) if self._is_random else np.minimum(sizes, count)
        self.n_rows = int(shares.sum())
        # Label -1 takes the last entry, and keeps nothing.
        shares = np.append(shares, 0)
        self._last_score, self._last_row = np.full(len(shares), -np.inf), np.full(len(shares), -1)
        keys = (pa.table(list(self._keys(block)), names=["label", "score", "row"]) for block in blocks)
        for table, ranks in ranked(keys, "score", "row", scratch):
            is_last = ranks + 1 == shares[np.asarray(table["label"])]
            labels, scores, rows = map(np.asarray, table.filter(is_last).columns)
            self._last_score[labels], self._last_row[labels] = scores, rows

    def _keys(self, block: int) -> tuple[Array, Array, Array]:
        start, stop = self._result.layout.spans[block]
        if self._is_random:
            # A row's number decides its draw, whatever the blocks.
            scores = np.random.PCG64(_ROWS_SEED).advance(start).random_raw(stop - start).astype(float)
        else:
            scores = self._result.rows("distance", block)
        return self._result.rows("labels", block), scores, np.arange(start, stop)

    def kept(self, block: int) -> Array:
        """The places within the block."""
        labels, scores, rows = self._keys(block)
        return np.flatnonzero(is_up_to(scores, rows, self._last_score[labels], self._last_row[labels]))
