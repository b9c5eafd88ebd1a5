"""What a result says of its limits on size and of its trimming, for the summary and the report."""

from typing import Any

import numpy as np

from pkm_dask.store.result import Result


def limits_of(result: Result) -> dict[str, Any]:
    """The keys ``size_bounds`` and ``trim_radius``, as far as it has those. JSON holds their values."""
    arrays, found = result.arrays(["price", "size_bounds", "squared_radius"]), dict[str, Any]()
    if "squared_radius" in arrays:
        found["trim_radius"] = float(np.sqrt(arrays["squared_radius"]))
    # A prediction has its model's bounds, which were not for its own rows.
    if "size_bounds" in arrays and "n_iter" in result.attributes and len(result.array("objective")):
        least, most = (int(size) if size.is_integer() else size for size in arrays["size_bounds"].tolist())
        # Under balance, only the differences between prices mean anything.
        prices = arrays["price"] - np.median(arrays["price"]) * result.attributes["balance"]
        found["size_bounds"] = {
            "least": least or None,
            "most": None if most == np.inf else most,
            "held_up": np.flatnonzero(prices < 0).tolist(),
            "held_down": np.flatnonzero(prices > 0).tolist(),
        }
        if "cluster_weight" in result:
            weights = result.array("cluster_weight")
            found["size_bounds"]["weights"] = [float(weights.min()), float(weights.max())]
    return found


def bounds_in_words(bounds: dict[str, Any]) -> str:
    least, most = (None if bounds[name] is None else f"{bounds[name]:,.10g}" for name in ("least", "most"))
    if least and most:
        return least if least == most else f"{least} to {most}"
    return f"at most {most}" if most else f"at least {least or 0}"
