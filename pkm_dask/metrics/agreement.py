"""How well clusters agree with known classes, from their contingency table alone."""

from typing import Any

import numpy as np
from scipy import sparse

from pkm_dask.core.arrays import Array


def contingency_of(
    labels: Array, classes: Array, n_clusters: int, n_classes: int, weights: Array | None = None
) -> Any:
    """Counts or weights by cluster and class, of the rows that have both. Sparse, as classes may be many."""
    amounts = np.ones(len(labels), np.int64) if weights is None else weights
    known = (labels >= 0) & (classes >= 0) & (amounts > 0)
    places = labels[known], classes[known]
    return sparse.coo_array((amounts[known], places), shape=(n_clusters, n_classes)).tocsr()


def _entropy(counts: Array) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log(shares)).sum())


def _pairs(shares: Array, one: float) -> float:
    """The share of all pairs of rows that lie within a part, where a single row has the share `one`."""
    return float(shares @ (shares - one))


def agreement(contingency: Any) -> dict[str, float]:
    """NMI with the arithmetic mean, under which it equals the V-measure, and the adjusted Rand index."""
    if not contingency.nnz:
        return {}
    # If weights are only fractions, the least cell counts as a row.
    shares, one = contingency / contingency.sum(), min(contingency.data.min(), 1) / contingency.sum()
    cells, by_cluster, by_class = shares.data, shares.sum(axis=1), shares.sum(axis=0)
    entropies = _entropy(by_cluster) + _entropy(by_class)
    nmi = max(2 * (entropies - _entropy(cells)) / entropies, 0.0) if entropies else 1.0

    together, in_cluster, in_class = (_pairs(each, one) for each in (cells, by_cluster, by_class))
    all_pairs, by_chance = 1 - one, 2 * in_cluster * in_class
    room = (in_cluster + in_class) * all_pairs - by_chance
    ari = float((2 * together * all_pairs - by_chance) / room) if room > 1e-14 * by_chance else 1.0
    return {"nmi": nmi, "ari": ari, "v_measure": nmi}
