"""Which centres of a stream to move, and which clusters they are to split."""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.solvers.kmeans.center_index import CenterIndex


def pairs_to_move(weak: Array, utilities: Array, scatters: Array, index: CenterIndex) -> Array:
    """Move a centre if its rows lose less by going elsewhere than another cluster has along its axis.

    `weak` lists the candidates, the least useful first. Returns (2, n): those that move, and where to.
    """
    is_taken, pairs = np.zeros(len(scatters), bool), []
    donors = iter(np.argsort(-scatters, kind="stable").tolist())
    for j, near in zip(weak.tolist(), index.lists(index.centers, 2, weak).tolist(), strict=True):
        if is_taken[j]:
            continue
        is_taken[j] = True
        donor = next((each for each in donors if not is_taken[each]), None)
        if donor is None or not utilities[j] < scatters[donor]:
            break
        # Two close centres each look useless, but only while the other stays.
        is_taken[[donor, near[near[0] == j]]] = True
        pairs.append((j, donor))
    return np.array(pairs, int).reshape(-1, 2).T
