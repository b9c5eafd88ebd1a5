"""The charts of a fit's course and of its clusters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm

from pkm_dask.core.arrays import Array
from pkm_dask.report.drawing import (
    ACCENT,
    HALF,
    INK,
    WHOLE,
    Panel,
    cluster_colours,
    evenly,
    largest,
    name_ticks,
    new_axes,
    panel,
    share_note,
    whole_ticks,
    write_cells,
)
from pkm_dask.store.result import Preview

_MOST_POINTS = 1500
_MOST_BARS = 120
_MOST_NUMBERED = 40
_MOST_CELLS_A_SIDE = 60
_MOST_WRITTEN_A_SIDE = 14


def convergence(objective: Array) -> Panel:
    axes, shown = new_axes(), evenly(len(objective), _MOST_POINTS)
    axes.plot(shown + 1, objective[shown], color=ACCENT, marker="o" if len(shown) <= 60 else "", markersize=3)
    axes.set(xlabel="iteration", ylabel="objective")
    axes.grid(axis="y", alpha=0.3)
    whole_ticks(axes.xaxis)
    return panel(axes, "Convergence", "The objective after each iteration.")


def choice_of_k(table: Sequence[Mapping[str, Any]], kept: int) -> Panel:
    axes = new_axes()
    widths = np.array([row["silhouette"] for row in table], float)
    axes.plot([row["k"] for row in table], widths, color=ACCENT, marker="o", markersize=4)
    axes.axvline(kept, color=INK, linestyle=":", linewidth=1)
    axes.set(xlabel="k", ylabel="silhouette")
    whole_ticks(axes.xaxis)
    return panel(
        axes, "Choice of k", f"The silhouette of a sample for each k. The fit with k = {kept} was kept."
    )


def cluster_sizes(sizes: Array, bounds: Sequence[float] = ()) -> Panel:
    """Sizes that are not integers are weights."""
    axes, are_rows = new_axes(), sizes.dtype.kind in "iu"
    # A bound that is far above every cluster would flatten the chart.
    for bound in (drawn := [each for each in bounds if each <= 2 * sizes.max()]):
        axes.axhline(bound, color=INK, linestyle="--", linewidth=1)
    if len(sizes) <= _MOST_BARS:
        axes.bar(np.arange(len(sizes)), sizes, color=cluster_colours(len(sizes)))
        axes.set(xlabel="cluster", xlim=(-1, len(sizes)) if len(sizes) < 3 else (-0.7, len(sizes) - 0.3))
        whole_ticks(axes.xaxis, most=15)
    else:
        ranks = evenly(len(sizes), _MOST_POINTS)
        axes.fill_between(ranks + 1, np.sort(sizes)[::-1][ranks], color=ACCENT, linewidth=0)
        axes.set(
            xlabel="clusters, largest first",
            xlim=(1, len(sizes)),
            ylim=(0, 1.05 * max([sizes.max(), *drawn])),
        )
        whole_ticks(axes.xaxis)
    axes.set_ylabel("rows" if are_rows else "weight")
    if are_rows:
        whole_ticks(axes.yaxis)
    caption = f"From {sizes.min():,.10g} to {sizes.max():,.10g} {'rows' if are_rows else 'in weight'}."
    return panel(axes, "Cluster sizes", caption + " Dashes mark the bounds." * bool(drawn))


def projection(preview: Preview, n_features: int, width: float) -> Panel:
    axes, n_clusters = new_axes(width, 4.4), len(preview.centers)
    points, colours = preview.points.copy(), cluster_colours(n_clusters)
    caption = f"{len(points):,} rows and the centres, on the first two principal axes of those rows."
    axes.set_xlabel(f"first axis ({preview.explained[0]:.1%} of the variance)")
    if n_features == 1:
        points[:, 1] = np.random.default_rng(0).uniform(-1, 1, len(points))
        caption = f"{len(points):,} rows and the centres along the one feature, spread upwards at random."
        axes.set_yticks([])
    else:
        axes.set_ylabel(f"second axis ({preview.explained[1]:.1%})")
    area = np.clip(14000 / len(points), 5, 22)
    axes.scatter(*points.T, c=colours[preview.labels], s=area, alpha=0.7, linewidths=0, rasterized=True)
    if n_clusters <= _MOST_NUMBERED:
        axes.update_datalim(preview.centers)
        for cluster, center in enumerate(preview.centers):
            disc = {"boxstyle": "circle,pad=0.25", "fc": "white", "ec": colours[cluster], "lw": 1.5}
            axes.text(*center, str(cluster), ha="center", va="center", fontsize=8, color=INK, bbox=disc)
    else:
        axes.scatter(*preview.centers.T, c=INK, s=3, linewidths=0, rasterized=True)
    return panel(axes, "Projection", caption)


def _amount(count: float) -> str:
    """A count of rows, or a sum of weights."""
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}" if count else ""


def clusters_against_classes(contingency: Any, class_names: Sequence[str]) -> Panel:
    by_cluster, by_class = contingency.sum(axis=1), contingency.sum(axis=0)
    clusters, classes = largest(by_cluster, _MOST_CELLS_A_SIDE), largest(by_class, _MOST_CELLS_A_SIDE)
    # Shorter names first puts 9 before 10.
    are_numbers = all(class_names[index].isdecimal() for index in classes)
    classes = np.array(
        sorted(classes, key=lambda index: (are_numbers * len(class_names[index]), class_names[index]))
    )
    counts = contingency[clusters][:, classes].toarray()
    # In the order of their main class, agreement shows as a diagonal.
    order = np.argsort(counts.argmax(axis=1), kind="stable")
    clusters, counts = clusters[order], counts[order]
    shares = counts / np.where(by_cluster > 0, by_cluster, 1)[clusters, None]
    is_small = max(counts.shape) <= _MOST_WRITTEN_A_SIDE
    axes = new_axes(HALF, 4.4) if is_small else new_axes(WHOLE, max(3.3, 1.2 + 0.135 * len(clusters)))
    image = axes.imshow(
        shares, cmap="Blues", norm=PowerNorm(0.7, 0, shares.max() or 1), aspect="auto", interpolation="none"
    )
    if is_small:
        texts = [[_amount(count) for count in row] for row in counts]
        write_cells(axes, texts, shares > 0.5 * shares.max())
    else:
        axes.figure.colorbar(image, format="{x:.0%}", aspect=35, pad=0.015)
    name_ticks(axes.xaxis, [class_names[index] for index in classes], _MOST_CELLS_A_SIDE)
    name_ticks(axes.yaxis, clusters, _MOST_CELLS_A_SIDE)
    axes.set(xlabel="known label", ylabel="cluster")
    caption = "The darker a cell, the larger that label's share of the cluster."
    caption += share_note(len(clusters), len(by_cluster), "clusters")
    caption += share_note(len(classes), len(by_class), "labels")
    return panel(axes, "Clusters against labels", caption)
