"""The centres of a table with categories: a line for each number, and for each level's share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.maps.encoding import Encoding
from pkm_dask.report.drawing import largest, share_note
from pkm_dask.report.tables import coloured

_MOST_CLUSTERS, _MOST_LEVELS, _MOST_COLUMNS = 12, 8, 200


@dataclass(frozen=True)
class Line:
    column: str
    """Empty below the first level of a category."""
    level: str
    cells: list[tuple[str, int]]
    """The text for each cluster, and the length of its bar in percent."""


@dataclass(frozen=True)
class Segments:
    caption: str
    clusters: list[tuple[int, str]]
    lines: list[Line]


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def segments_of(centers: Array, sizes: Array, names: Sequence[str], encoding: Encoding) -> Segments:
    clusters, lines, used = largest(sizes, _MOST_CLUSTERS), [], np.unique(encoding.sources)
    for column in used[:_MOST_COLUMNS]:
        name, features = str(encoding.columns[column]), np.flatnonzero(encoding.sources == column)
        values = centers[np.ix_(clusters, features)].T
        if not np.isnan(encoding.means[column]):
            lines.append(Line(name, "", [(_number(value), 0) for value in values[0]]))
            continue
        shown = np.sort(np.argsort(-values.max(axis=1), kind="stable")[:_MOST_LEVELS])
        shares = {names[features[at]].removeprefix(f"{name}="): values[at] for at in shown}
        if n_more := len(features) - len(shown):
            shares[f"{n_more:,} more"] = np.delete(values, shown, axis=0).sum(axis=0)
        for place, (level, some) in enumerate(shares.items()):
            cells = [(f"{share:.0%}", round(100 * float(np.clip(share, 0, 1)))) for share in some]
            lines.append(Line("" if place else name, level, cells))
    caption = "Numbers are in the input's units, and each level has its share of the cluster's rows."
    caption += share_note(len(clusters), len(centers), "clusters")
    if len(used) > _MOST_COLUMNS:
        caption += f" The first {_MOST_COLUMNS} columns of {len(used):,} are shown."
    return Segments(caption, coloured(clusters, len(centers)), lines)
