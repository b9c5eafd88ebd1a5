"""Lazy output with many entries for each row, in chunks that stay modest however long the input's are."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.layout import Layout

CHUNK_ENTRIES = 2**23
_ENTRIES_FOR_A_PART = 1024

Cut = Callable[[tuple[int, ...]], tuple[int, tuple[int, ...]]]
"""From the shape of a chunk's rows: the first row of a part of them, in C order, and the part's shape."""


def n_parts_for(width: int) -> int:
    """Into how many to cut a chunk of unknown length, for an output of `width` entries a row."""
    return max(width // _ENTRIES_FOR_A_PART, 1)


def whole(shape: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    return 0, shape


def _region(starts: tuple[int, ...], steps: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    first = sum(start * math.prod(shape[axis + 1 :]) for axis, start in enumerate(starts))
    return first, tuple(min(step, size - at) for at, step, size in zip(starts, steps, shape, strict=True))


def _share(place: int, n_parts: int, shape: tuple[int, ...]) -> Any:
    start, stop = (shape[0] * end // n_parts for end in (place, place + 1))
    return start * math.prod(shape[1:]), (stop - start, *shape[1:])


def _cuts(chunks: Any, width: int, most_rows: int) -> tuple[list[list[tuple[int, int, Any]]], Any]:
    """Along each axis: every part's chunk, its place there and its length. And the `Cut` for such places."""
    if np.isnan(longest := [np.max(sizes) for sizes in chunks]).any():
        counts = [n_parts_for(width) if np.isnan(longest[0]) else 1] + [1] * len(chunks[1:])
        return [
            [(chunk, place, size) for chunk, size in enumerate(sizes) for place in range(count)]
            for sizes, count in zip(chunks, counts, strict=True)
        ], lambda places: partial(_share, places[0], counts[0])
    steps = Layout(tuple(map(int, longest)), most_rows).chunks
    return [
        [
            (chunk, at, min(step, size - at))
            for chunk, size in enumerate(sizes)
            for at in range(0, size or 1, step)
        ]
        for sizes, step in zip(chunks, steps, strict=True)
    ], lambda places: partial(_region, places, steps)


def map_rows(
    function: Callable[..., Array], values: Any, *shared: Any, meta: Array, width: int, name: str,
    unit: int = 1,
) -> Any:  # fmt: skip
    """A Dask array of `width` entries for each row, from ``function(chunk, *shared, block_id=, cut=)``.

    The rows are the leading axes of `values`, and `shared` are Delayed. Parts hold multiples of `unit` rows.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    n_axes = meta.ndim - 1
    axes, cut_at = _cuts(values.chunks[:n_axes], width, max(CHUNK_ENTRIES // width // unit, 1) * unit)
    chunks = (*(tuple(size for *_, size in parts) for parts in axes), (width,))
    if tuple(map(len, axes)) == values.numblocks[:n_axes]:
        new_axis = n_axes if values.ndim == n_axes else None
        return values.map_blocks(
            function, *shared, token=name, chunks=chunks, new_axis=new_axis, dtype=meta.dtype, meta=meta
        )
    name, tasks = f"{name}-{dask.base.tokenize(function, values, shared, chunks)}", dict[Any, Any]()
    for picked in itertools.product(*map(enumerate, axes)):
        index, parts = zip(*picked, strict=True)
        chunk, places, _ = zip(*parts, strict=True)
        key = (values.name, *chunk, *[0] * (values.ndim - n_axes))
        call = partial(function, block_id=chunk, cut=cut_at(places))
        tasks[name, *index, 0] = (call, key, *(each.key for each in shared))
    graph = HighLevelGraph.from_collections(name, tasks, [values, *shared])
    return dask.array.Array(graph, name, chunks, meta=meta)
