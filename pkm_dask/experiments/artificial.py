"""Stand-ins for the paper's artificial set, which is unpublished: two large clusters and two tiny ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SIZES = (150, 150, 5, 5)
DEVIATIONS = (1.0, 1.0, 0.3, 0.3)
LAYOUTS = {
    "cross": ((0, 0), (10, 0), (5, 12), (5, -12)),
    "square": ((0, 0), (8, 0), (0, 9), (8, 9)),
    "line": ((0, 0), (8, 0), (-9, 0), (17, 0)),
}


def make_layout(name: str, seed: int = 0) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """The rows, of shape (310, 2), and the cluster that each was drawn from."""
    labels = np.repeat(np.arange(len(SIZES)), SIZES)
    noise = np.random.default_rng(seed).standard_normal((len(labels), 2))
    return np.array(LAYOUTS[name], float)[labels] + noise * np.array(DEVIATIONS)[labels, None], labels


def is_recovered(found: NDArray[Any], labels: NDArray[Any]) -> bool:
    """Whether the two are the same partition, whatever the clusters' numbers."""
    n_pairs = len(set(zip(found.tolist(), labels.tolist(), strict=True)))
    return n_pairs == len(np.unique(found)) == len(np.unique(labels))
