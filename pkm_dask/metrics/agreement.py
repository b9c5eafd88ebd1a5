"""How well clusters agree with known classes, from their contingency table alone."""

from typing import Any

import numpy as np
from scipy import sparse

from pkm_dask.core.arrays import Array


def contingency_of(labels: Array, classes: Array, n_clusters: int, n_classes: int) -> Any:
    """Counts by cluster and class, over the rows that have both. It is sparse, since classes may be many."""
    known = (labels >= 0) & (classes >= 0)
    ones = np.ones(int(known.sum()), np.int64)
    return sparse.coo_array((ones, (labels[known], classes[known])), shape=(n_clusters, n_classes)).tocsr()


def _entropy(counts: Array) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log(shares)).sum())


def _pairs(counts: Array) -> int:
    # Python's integers, because the products below overflow 64 bits at about 100,000 rows.
    return sum(count * (count - 1) // 2 for count in counts.tolist())


def agreement(contingency: Any) -> dict[str, float]:
    """NMI with the arithmetic mean, under which it equals the V-measure, and the adjusted Rand index."""
    cells, by_cluster, by_class = contingency.data, contingency.sum(axis=1), contingency.sum(axis=0)
    n_rows = int(cells.sum())
    if n_rows == 0:
        return {}
    entropies = _entropy(by_cluster) + _entropy(by_class)
    nmi = max(2 * (entropies - _entropy(cells)) / entropies, 0.0) if entropies else 1.0

    together, in_cluster, in_class = _pairs(cells), _pairs(by_cluster), _pairs(by_class)
    all_pairs, by_chance = n_rows * (n_rows - 1) // 2, 2 * in_cluster * in_class
    room = (in_cluster + in_class) * all_pairs - by_chance
    ari = (2 * together * all_pairs - by_chance) / room if room else 1.0
    return {"nmi": nmi, "ari": ari, "v_measure": nmi}
