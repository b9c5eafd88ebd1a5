"""Putting the report together. Nothing here holds more than one block of rows."""

from collections.abc import Iterator, Mapping
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.jobs.evaluate import tally_result
from pkm_dask.jobs.limits import limits_of
from pkm_dask.jobs.pixels import pixels_of
from pkm_dask.maps.chain import FeatureMap
from pkm_dask.maps.encoding import Encoding
from pkm_dask.report import centers, charts, history, tables
from pkm_dask.report.drawing import HALF, WHOLE, Panel, report_style
from pkm_dask.report.options import ReportOptions
from pkm_dask.report.raster import label_map
from pkm_dask.report.segments import segments_of
from pkm_dask.store.files import replacing_file
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.workspace import refuse_overlap

_MARK = b'<meta name="generator" content="pkm-dask report">'


def check_report_output(target: Location) -> None:
    """An existing file is replaced only if it is an earlier report of ours."""
    if not target.exists():
        return
    filesystem = target.filesystem
    if target.is_folder() or _MARK not in filesystem.cat_file(target.url, start=0, end=512):
        raise InputError(
            f"{target} exists and is not a pkm-dask report. Remove it yourself, or choose another output."
        )


def run_report(
    path: str,
    output: str,
    options: ReportOptions,
    *,
    title: str | None = None,
    drift: Mapping[str, Any] | None = None,
    nights: history.Nights = (),
    note: str = "",
) -> dict[str, Any]:
    """A pipeline gives the `drift` since its previous run, and its last `nights`.

    A `note` says that the result has only some of the fitted rows, so the fit's objective is left out.
    """
    result, target = Result.open(Location.of(path)), Location.of(output)
    refuse_overlap(target, [result.location])
    check_report_output(target)
    with report_style():
        content = _content(result, options, drift, shows_objective=not note) | {
            "nights": list(history.panels(nights)),
            "note": note,
        }
    template = jinja2.Template(
        (files("pkm_dask.report") / "page.html").read_text("utf-8"), autoescape=True, trim_blocks=True
    )
    with replacing_file(target) as draft:
        page = template.render(title=title or result.location.name, **content)
        draft.write_text(page, "utf-8", errors="replace")
    return {"output": str(target)}


def _content(
    result: Result, options: ReportOptions, drift: Mapping[str, Any] | None, *, shows_objective: bool
) -> dict[str, Any]:
    means, feature_map = result.array("centers"), FeatureMap.stored_in(result)
    shape, column_major = (
        (options.shape, options.column_major) if options.shape else pixels_of(result.attributes)
    )
    encoding = Encoding.stored_in(result)
    has_levels = encoding is not None and bool(encoding.categorical)
    if shape:
        centers.check_image_shape(shape, means.shape[1])
    sizes = result.array("cluster_size") if "cluster_size" in result else _counted_sizes(result, len(means))
    contingency = tally_result(result).contingency if "classes" in result else None
    if contingency is not None and not contingency.nnz:
        contingency = None
    bounds = (limits := limits_of(result)).get("size_bounds")
    panels = list(_panels(result, means, sizes, contingency, shows_objective, bounds))
    if preview := result.preview:
        # It takes the width that leaves no gap in the two columns.
        has_gap = sum(not panel.is_wide for panel in panels) % 2
        panels.insert(
            0,
            charts.projection(preview, feature_map.new_width or means.shape[1], HALF if has_gap else WHOLE),
        )
    if not (shape or has_levels):
        panels.append(
            centers.profiles(means, sizes, result.feature_names, not result.attributes.get("standardize"))
        )
    listed = [tables.movement(drift)] if drift else []
    if sizes.any():
        listed.append(tables.clusters(result, sizes, contingency, bounds))
    return {
        "headline": tables.headline(result),
        "space": tables.space(feature_map),
        "limits": tables.limits(result, limits),
        "panels": sorted(panels, key=lambda panel: panel.is_wide),
        "gallery": shape and centers.gallery(means, sizes, shape, column_major),
        "segments": encoding and has_levels and segments_of(means, sizes, result.feature_names, encoding),
        "filled": {name: f"{count:,}" for name, count in result.attributes.get("filled", {}).items()},
        "tables": listed,
        "provenance": tables.provenance(result),
    }


def _counted_sizes(result: Result, n_clusters: int) -> Array:
    """A saved estimator has no cluster statistics, and may have no rows."""
    sizes = np.zeros(n_clusters, np.int64)
    for block in range(len(result.layout.regions) if "labels" in result else 0):
        labels = result.rows("labels", block)
        sizes += np.bincount(labels[labels >= 0], minlength=n_clusters)
    return sizes


def _panels(
    result: Result,
    means: Array,
    sizes: Array,
    contingency: Any,
    shows_objective: bool,
    bounds: Mapping[str, Any] | None,
) -> Iterator[Panel]:
    if contingency is not None:
        yield charts.clusters_against_classes(contingency, result.class_names)
    if shows_objective and len(objective := result.array("objective")):
        yield charts.convergence(objective)
    if sizes.any():
        # Bounds are on the weight, if there are weights.
        is_weighted = bounds and "cluster_weight" in result
        lines = [size for name in ("least", "most") if bounds and (size := bounds[name])]
        yield charts.cluster_sizes(result.array("cluster_weight") if is_weighted else sizes, lines)
    if "k_range" in result.attributes:
        yield charts.choice_of_k(result.attributes["k_range"], len(means))
    if "labels" in result and len(result.layout.shape) >= 2:
        yield label_map(result, len(means))
