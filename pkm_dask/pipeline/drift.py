"""How far the clusters moved from one run to the next."""

from typing import Any

import numpy as np

from pkm_dask.jobs.starts import centers_over
from pkm_dask.solvers.model import Model
from pkm_dask.store.result import Result


def drift_between(previous: Result, result: Result) -> dict[str, Any]:
    """Distances are in the space that the new fit clustered in."""
    before, after, names = Model.load(previous), Model.load(result), result.feature_names
    if names != previous.feature_names and (before.encoding or set(names) == set(previous.feature_names)):
        before = Model(centers_over(names, previous))
    shifts = np.linalg.norm(after.mapped_centers - before.centers_under(after.feature_map), axis=1).tolist()
    pairs = zip(shifts, result.array("cluster_spread").tolist(), strict=True)
    return {
        "since": str(previous.location),
        "center_shift": shifts,
        "relative_shift": [shift / spread if spread else None for shift, spread in pairs],
        "sizes_before": previous.arrays(["cluster_size"])
        .get("cluster_size", np.zeros(len(shifts), int))
        .tolist(),
        "sizes_after": result.array("cluster_size").tolist(),
    }


def drift_in_words(drift: dict[str, Any]) -> str:
    shifts, changes = drift["center_shift"], np.subtract(drift["sizes_after"], drift["sizes_before"])
    furthest, most = int(np.argmax(shifts)), int(np.abs(changes).argmax())
    share = drift["relative_shift"][furthest]
    relative = "" if share is None else f", {share:.1%} of its spread"
    return (
        f"Since the previous run, centre {furthest} moved furthest ({shifts[furthest]:.4g}{relative}), and "
        f"cluster {most} changed most in size ({changes[most]:+,} rows)."
    )
