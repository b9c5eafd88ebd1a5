"""Estimators that released versions pickled: the names that have since moved, and their older fields."""

import sys
from dataclasses import replace
from types import ModuleType
from typing import Any

from pkm_dask.core import sparse_rows
from pkm_dask.engine import blocks
from pkm_dask.estimators.fitting import Fitted
from pkm_dask.maps.chain import FeatureMap
from pkm_dask.maps.nystroem import Nystroem
from pkm_dask.maps.pca import Projection
from pkm_dask.maps.scaling import Scaling


class _SlottedMap:
    """The map of version 0.2, with a field for each kind of step."""


_maps = ModuleType("pkm_dask.engine.maps")
vars(_maps).update(FeatureMap=_SlottedMap, Scaling=Scaling, Projection=Projection, Nystroem=Nystroem)
sys.modules.update({_maps.__name__: _maps, "pkm_dask.kernels.sparse_rows": sparse_rows})
vars(blocks)["Scaling"] = Scaling


def upgraded(fitted: Fitted) -> Fitted:
    """Rebuild what version 0.1 or 0.2 pickled, whose model had no `arrays`, and one class for all methods."""
    if "arrays" in (old := vars(fitted.model)):
        return fitted
    # Made anew, the settings lose any NumPy scalars.
    settings, slots = replace(fitted.settings), vars(old["feature_map"]) if "feature_map" in old else old
    steps = filter(None, map(slots.get, ("scaling", "projection", "kernel")))
    arrays = FeatureMap(tuple(steps)).arrays()
    feature_map = FeatureMap.load(settings, arrays, len(fitted.feature_names))
    model = settings.method.load()().model(
        settings, centers=old["centers"], feature_map=feature_map, mapped=old.get("mapped")
    )
    return replace(fitted, model=model, settings=settings)


def missing_since(version: str, missing: Any) -> Any:
    """In version 0.1, "error" dropped the masked cells of a cube."""
    return "auto" if missing == "error" and version.startswith("0.1.") else missing
