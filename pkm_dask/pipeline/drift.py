"""How far the clusters moved from one run to the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.solvers.model import Model
from pkm_dask.store.result import Result


@dataclass(frozen=True)
class Baseline:
    """The previous run's clusters, read before an undated run replaces them."""

    model: Model
    sizes: Array
    feature_names: tuple[str, ...]

    @classmethod
    def of(cls, result: Result) -> "Baseline":
        return cls(Model.load(result), result.array("cluster_size"), result.feature_names)

    def drift_to(self, result: Result) -> dict[str, Any]:
        """Distances are in the space that the new fit clustered in."""
        before, after, names = self.model, Model.load(result), result.feature_names
        if names != self.feature_names and set(names) == set(self.feature_names):
            position = {name: index for index, name in enumerate(self.feature_names)}
            before = Model(before.centers[:, [position[name] for name in names]])
        shifts = np.linalg.norm(
            after.mapped_centers - before.centers_under(after.feature_map), axis=1
        ).tolist()
        spreads, sizes = result.array("cluster_spread").tolist(), result.array("cluster_size")
        return {
            "center_shift": shifts,
            "relative_shift": [
                shift / spread if spread else None for shift, spread in zip(shifts, spreads, strict=True)
            ],
            "sizes_before": self.sizes.tolist(),
            "sizes_after": sizes.tolist(),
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
