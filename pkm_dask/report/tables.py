"""The report's numbers, as text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from pkm_dask.core.arrays import Array
from pkm_dask.jobs.limits import bounds_in_words
from pkm_dask.maps.chain import FeatureMap
from pkm_dask.readers.options import NOT_FLAGS
from pkm_dask.readers.rules import ReadRules
from pkm_dask.report.drawing import cluster_colours, largest, share_note
from pkm_dask.settings import Settings
from pkm_dask.store.result import Result

_MOST_ROWS = 100
_HELD = {"held_down": "held down", "held_up": "held up"}
_METRICS = {"dbi": "Davies-Bouldin", "nmi": "NMI", "ari": "ARI", "v_measure": "V-measure"}


@dataclass(frozen=True)
class ClusterTable:
    title: str
    caption: str
    clusters: list[tuple[int, str]]
    """The number and the colour of the cluster on each line."""
    columns: dict[str, list[str]]


def coloured(shown: Array, n_clusters: int) -> list[tuple[int, str]]:
    colours = cluster_colours(n_clusters)
    return [(cluster, to_hex(colours[cluster])) for cluster in shown.tolist()]


def headline(result: Result) -> dict[str, str]:
    attributes = result.attributes
    counts = {
        "n_samples": "Rows", "n_trimmed": "Trimmed", "n_dropped": "Dropped", "n_features": "Features",
        "n_clusters": "Clusters",
    }  # fmt: skip
    figures = {label: f"{attributes[name]:,}" for name, label in counts.items() if attributes.get(name)}
    if "n_iter" in attributes:
        figures["Iterations" if attributes["converged"] else "Iterations (not converged)"] = (
            f"{attributes['n_iter']:,}"
        )
    if attributes.get("sse") is not None:
        figures["SSE"] = f"{attributes['sse']:,.7g}"
    for name, value in attributes.get("metrics", {}).items():
        figures[_METRICS.get(name, name)] = "undefined" if value is None else f"{value:.4f}"
    return figures


def space(feature_map: FeatureMap) -> str:
    """What the figures are measured in, if that is not the input's units."""
    if not feature_map:
        return ""
    if not feature_map.has_inverse:
        centres = "Each centre is drawn as the mean of its members, in the input's units."
    else:
        centres = feature_map.geometry.note
    return f"The SSE, the spreads and the projection are of the mapped rows: {feature_map}. {centres}"


def limits(result: Result, found: Mapping[str, Any]) -> str:
    """The bounds and the trimming that `limits_of` has found, in sentences."""
    sentences, attributes = [], result.attributes
    if bounds := found.get("size_bounds"):
        what = "weight" if "cluster_weight" in result else "number of rows"
        leeway = ", to within the heaviest row's" * (what == "weight")
        sentences.append(f"Each cluster's {what} must be {bounds_in_words(bounds)}{leeway}.")
        held = [f"{len(bounds[key]):,} {words}" for key, words in _HELD.items() if bounds[key]]
        effect = "So a row's cluster is not always that of its nearest centre."
        pressing = f"Clusters that press against that: {' and '.join(held)}. {effect}"
        sentences.append(pressing if held else "No cluster presses against that.")
    if count := attributes.get("n_trimmed"):
        share, prices = count / (count + attributes["n_samples"]), result.array("price").any()
        sentences.append(
            f"Trimmed: {count:,} row{'s' * (count > 1)}, or {share:.2%}, beyond a distance of "
            f"{found['trim_radius']:,.4g} from every centre{' (with its price)' * bool(prices)}. No figure "
            "or chart here counts them."
        )
    return " ".join(sentences)


def provenance(result: Result) -> dict[str, str]:
    names = ("input", "model", *(field.name for field in fields(Settings)), "pkm_version")
    stated = {name: result.attributes.get(name) for name in names} | ReadRules.stored_in(result).flags
    stated |= {
        name: value
        for name, value in result.attributes.get("read_options", {}).items()
        if value is not None and value != []
    }
    return {
        name: ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        for name, value in stated.items()
        if value not in (None, []) and name not in (*NOT_FLAGS, "is_encoded")
    }


def clusters(
    result: Result, sizes: Array, contingency: Any, bounds: Mapping[str, Any] | None
) -> ClusterTable:
    shown, decimals = largest(sizes, _MOST_ROWS), max(len(str(len(sizes))) - 1, 1)
    columns = {
        "Rows": [f"{size:,}" for size in sizes[shown]],
        "Share": [f"{share:.{decimals}%}" for share in sizes[shown] / max(sizes.sum(), 1)],
    }
    caption = ""
    if "cluster_spread" in result:
        columns["Spread"] = [f"{spread:.4g}" for spread in result.array("cluster_spread")[shown]]
        caption = "Spread is the mean distance of a cluster's rows from their mean."
    if bounds:
        held = {cluster: words for key, words in _HELD.items() for cluster in bounds[key]}
        columns["At its bound"] = [held.get(cluster, "") for cluster in shown.tolist()]
        columns["Price"] = [f"{price:.4g}" for price in result.array("price")[shown]]
        caption += " A row goes to the cluster of least squared distance plus price."
    if contingency is not None:
        names, counts = result.class_names, contingency[shown]
        totals, most = counts.sum(axis=1), counts.max(axis=1).toarray().ravel()
        main = np.ravel(counts.argmax(axis=1))
        columns["Main label"] = [
            names[index] if total else "" for index, total in zip(main, totals, strict=True)
        ]
        columns["Its share"] = [
            f"{count / total:.0%}" if total else "" for count, total in zip(most, totals, strict=True)
        ]
    caption += share_note(len(shown), len(sizes), "clusters")
    return ClusterTable("Clusters", caption, coloured(shown, len(sizes)), columns)


def movement(drift: Mapping[str, Sequence[Any]]) -> ClusterTable:
    shifts = np.array(drift["center_shift"])
    shown = largest(shifts, _MOST_ROWS)
    before, after = np.array(drift["sizes_before"])[shown], np.array(drift["sizes_after"])[shown]
    relative = [drift["relative_shift"][cluster] for cluster in shown]
    columns = {
        "Centre moved by": [f"{shift:.4g}" for shift in shifts[shown]],
        "Share of its spread": ["" if share is None else f"{share:.1%}" for share in relative],
        "Rows before": [f"{size:,}" for size in before],
        "Rows now": [f"{size:,}" for size in after],
        "Change": [f"{change:+,}" for change in after - before],
    }
    caption = "This fit started from the previous one's centres." + share_note(
        len(shown), len(shifts), "moves"
    )
    return ClusterTable("Since the previous run", caption, coloured(shown, len(shifts)), columns)
