"""What a fitted model says about each row: at once for rows in memory, and lazily for lazy ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.engine.blocks import BadValueError, Block, Recipe, refuse_worst_value
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.estimators.containers import bare, is_dask_array, like
from pkm_dask.estimators.rows import Rows, as_table
from pkm_dask.kernels.blas import single_threaded_blas
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.fuzzy import distances_to
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model, one_hot

_MAX_CHUNK_BYTES = 2**28


def _labels(block: Block, model: Model) -> Array:
    return block.with_gaps(model.nearest(block).labels, -1)


def _margins(block: Block, model: Model) -> Array:
    return block.with_gaps(model.nearest(block).margins, np.nan)


def _distances(block: Block, model: Model) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        distances = distances_to(block.X, model.scaled_centers)
    if not np.isfinite(distances).all():
        refuse_worst_value(block)
    return block.with_gaps(distances, np.nan)


def _probabilities(block: Block, model: Model) -> Array:
    labels = _labels(block, model)  # This refuses bad values, which the memberships would hide.
    if (soft := model.soft_probabilities(block)) is not None:
        return block.with_gaps(soft, np.nan)
    return one_hot(labels, np.arange(len(model.centers)), block.X.dtype)


@dataclass(frozen=True)
class Measure:
    name: str
    of_block: Callable[[Block, Model], Array]
    dtype: str | None = None
    """Without one, there is a value for each cluster, in the type of the rows."""

    def of(self, rows: Rows, model: Model) -> Any:
        values = self._lazily(rows, model) if rows.is_lazy else self._now(rows, model)
        return like(rows.template, values, self.name)

    def _now(self, rows: Rows, model: Model) -> Array:
        # Even with a client: sending rows to the workers costs more than this one pass.
        blocks = rows.blocks(rows.cuts(sizing_for(model))).scaled(model.scaling)
        return joined(Sweeper(ThreadExecutor(), blocks).collect(self.name, self.of_block, model=model), rows)

    def _lazily(self, rows: Rows, model: Model) -> Any:
        values = _with_whole_features(rows.values)
        recipe = Recipe(0, 0, rows.dtype, rows.drops_missing, model.scaling)
        measure = partial(_measure_chunk, self, model, recipe, rows.feature_names)
        if self.dtype:
            shape: dict[str, Any] = {"drop_axis": values.ndim - 1}
        else:
            shape = {"chunks": (*values.chunks[:-1], (len(model.centers),))}
        meta = np.empty((0,) * (values.ndim - bool(self.dtype)), self.dtype or rows.dtype)
        return values.map_blocks(measure, token=self.name, meta=meta, dtype=meta.dtype, **shape)


LABELS = Measure("labels", _labels, "int32")
MARGIN = Measure("margin", _margins, "float64")
DISTANCES = Measure("distances", _distances)
PROBABILITIES = Measure("probabilities", _probabilities)


def sizing_for(model: Model) -> Settings:
    """Settings under which the blocks suit one pass with the model."""
    return Settings(len(model.centers), "fcm" if model.m else "batched", "sample")


def joined(parts: list[Array], rows: Rows) -> Array:
    """The blocks' values as one array, in the shape of the rows."""
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return values.reshape(*rows.shape, *values.shape[1:])


def one_hot_of(labels: Any, n_clusters: int, dtype: str) -> Any:
    values, expand = bare(labels), partial(one_hot, clusters=np.arange(n_clusters), dtype=dtype)
    if not is_dask_array(values):
        return like(labels, expand(values), PROBABILITIES.name)
    meta = np.empty((0,) * (values.ndim + 1), dtype)
    lazy = values.map_blocks(expand, new_axis=values.ndim, chunks=(*values.chunks, (n_clusters,)), meta=meta)
    return like(labels, lazy, PROBABILITIES.name)


def _with_whole_features(values: Any) -> Any:
    """Keep the caller's chunks of rows, so that the output lines up with them, unless they get too large."""
    if values.numblocks[-1] == 1:
        return values
    merged = values.rechunk({values.ndim - 1: -1})
    if np.prod(merged.chunksize) * values.itemsize > _MAX_CHUNK_BYTES:
        return values.rechunk((*["auto"] * (values.ndim - 1), -1))
    return merged


def _measure_chunk(
    measure: Measure, model: Model, recipe: Recipe, names: tuple[str, ...], chunk: Any, block_id: Any = None
) -> Array:
    try:
        with single_threaded_blas():
            values = measure.of_block(recipe.make(as_table(chunk), None), model)
    except BadValueError as error:
        # After a filter, nobody knows how many rows come before this chunk.
        raise InputError(f"In chunk {block_id[: chunk.ndim - 1]} of X: {error.explain(names)}") from None
    return values.reshape(*chunk.shape[:-1], *values.shape[1:])
