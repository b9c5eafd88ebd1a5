"""An input as rows, and its cut into blocks."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_array

from pkm_dask.engine.blocks import Blocks, RowRange
from pkm_dask.engine.layout import Layout
from pkm_dask.errors import InputError
from pkm_dask.estimators.containers import is_dask_array, is_dask_frame, is_xarray, is_zarr
from pkm_dask.readers.arrays.variable import ArrayRows, Decoding, Loaded
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.outcome import compute_type
from pkm_dask.settings import Settings
from pkm_dask.solvers.plan import block_rows_for

# Dask chunks within this factor of the ideal block are used as they are.
_CHUNK_LEEWAY = 4

Region = tuple[slice, ...]


def reader_of(values: Any, feature_axis: int) -> ArrayRows:
    return ArrayRows(Loaded(values), values.shape, feature_axis, Decoding())


def unmasked(values: Any) -> Any:
    """NumPy's conversions drop a mask, which would leave the values under it to be clustered."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return np.ma.filled(values.astype(compute_type(values.dtype)), np.nan)


def as_table(chunk: Any) -> Any:
    """One chunk of a Dask array, of any backend, as dense rows by features."""
    if hasattr(chunk, "todense"):
        chunk = np.asarray(chunk.todense())
    return unmasked(chunk).reshape(-1, chunk.shape[-1])


def with_known_sizes(values: Any) -> Any:
    """Counting a filtered Dask array's rows takes a pass. The caller's array is left as it was."""
    return values.copy().compute_chunk_sizes() if math.isnan(math.prod(values.shape)) else values


@dataclass(frozen=True)
class Rows:
    values: Any
    """A NumPy, SciPy CSR or Dask array whose last axis holds the features."""
    names: tuple[str, ...] | None = None
    template: Any = None
    """For xarray input: an array with the rows' dimensions and coordinates."""
    stored: ArrayRows | None = None
    """For Zarr input: a way for each task to read its own rows, with no graph behind them."""
    drops_missing: bool = False
    weights: Any = None

    @property
    def is_lazy(self) -> bool:
        return is_dask_array(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the features."""
        return tuple(self.values.shape[:-1])

    @property
    def n_features(self) -> int:
        return int(self.values.shape[-1])

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.names or distinct_names([""] * self.n_features)

    @property
    def dtype(self) -> str:
        return compute_type(self.values.dtype)

    def counted(self, sample_weight: Any = None) -> "Rows":
        """Ready to be cut into blocks: of known size, and with a weight for each row if any are given."""
        rows = replace(self, values=with_known_sizes(self.values))
        return rows if sample_weight is None else replace(rows, weights=rows._checked_weights(sample_weight))

    def layout(self, settings: Settings) -> Layout:
        """The blocks that the command would choose."""
        chunk_rows = max(max(self.values.chunks[0]) * math.prod(self.shape[1:]), 1) if self.is_lazy else 1
        return Layout(self.shape, self._block_rows(settings, chunk_rows))

    def cuts(self, settings: Settings) -> list[Region]:
        """Like `layout`, but a Dask table keeps chunks that are near enough."""
        layout = self.layout(settings)
        is_free = self.is_lazy and len(self.shape) == 1 and not (self.stored or settings.block_rows)
        if is_free and len(layout.regions) > 1:
            sizes, ideal = self.values.chunks[0], self._block_rows(settings)
            if min(sizes) > 0 and max(sizes) / _CHUNK_LEEWAY <= ideal <= np.mean(sizes) * _CHUNK_LEEWAY:
                return [(slice(*span),) for span in _spans(sizes)]
        return layout.regions

    def blocks(self, regions: Sequence[Region]) -> Blocks:
        spans = _spans([math.prod(part.stop - part.start for part in region) for region in regions])
        if self.stored or not regions:
            features: list[Any] = [RowRange(self.stored, *span) for span in spans]
        elif self.is_lazy:
            features = _delayed_chunks(self.values, regions, as_table)
        elif len(self.shape) == 1:
            features = [self.values[start:stop] for start, stop in spans]
        else:
            features = [
                RowRange(reader_of(self.values[region], len(self.shape)), 0, stop - start)
                for region, (start, stop) in zip(regions, spans, strict=True)
            ]
        weights = None
        if is_dask_array(self.weights) and regions:
            weights = _delayed_chunks(self.weights, regions, _as_column)
        elif self.weights is not None:
            weights = [self.weights[region].ravel() for region in regions]
        return Blocks.of(
            spans, features, weights, self.feature_names, self.dtype, drops_missing=self.drops_missing
        )

    def _block_rows(self, settings: Settings, chunk_rows: int = 1) -> int:
        itemsize = np.dtype(self.dtype).itemsize
        return block_rows_for(settings, math.prod(self.shape), self.n_features, itemsize, chunk_rows)

    def _checked_weights(self, weights: Any) -> Any:
        if is_xarray(weights) and self.template is not None and set(weights.dims) <= set(self.template.dims):
            weights = _on_coordinates(weights, self.template)
        weights = weights.data if is_xarray(weights) else weights
        if is_dask_frame(weights):
            weights = weights.astype(np.float64).to_dask_array()
        elif is_zarr(weights):
            from dask.array import from_array

            weights = from_array(weights, weights.chunks, name=False)
        elif np.isscalar(weights):
            weights = np.broadcast_to(np.float64(weights), self.shape)  # type: ignore[arg-type]
        if is_dask_array(weights):
            weights = with_known_sizes(weights) if self.is_lazy else weights.compute()
        else:
            weights = check_array(
                unmasked(weights),
                ensure_2d=False,
                allow_nd=True,
                ensure_all_finite=False,
                input_name="sample_weight",
            )
        if weights.shape != self.shape:
            raise InputError(
                f"sample_weight has shape {weights.shape}, but the rows of X have {self.shape}. "
                "Give one weight a row."
            )
        return weights


def _on_coordinates(weights: Any, template: Any) -> Any:
    """Weights may leave dimensions out, as those by latitude do."""
    import xarray

    try:
        weights = xarray.align(weights, template, join="exact", copy=False)[0]
    except ValueError:
        raise InputError(
            "sample_weight and X have different coordinates. Align them with sample_weight.reindex_like(X)."
        ) from None
    return weights.variable.set_dims(template.sizes).data


def _spans(sizes: Sequence[int]) -> list[tuple[int, int]]:
    return list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))


def chunks_of(regions: Sequence[Region]) -> tuple[tuple[int, ...], ...]:
    """The Dask chunks that are these regions."""
    axes = ({part.start: part.stop - part.start for part in parts} for parts in zip(*regions, strict=True))
    return tuple(tuple(sizes.values()) for sizes in axes)


def _as_column(chunk: Any) -> Any:
    return unmasked(chunk).ravel()


def _delayed_chunks(values: Any, regions: Sequence[Region], flatten: Callable[[Any], Any]) -> list[Any]:
    chunks = chunks_of(regions)
    cut = values.rechunk((*chunks, *values.shape[len(chunks) :]))
    # Dask fuses this with the task before it. The array's shape is then wrong, but only its chunks are used.
    flat = cut.map_blocks(flatten, meta=np.empty((0,) * cut.ndim, cut.dtype))
    return list(flat.to_delayed().flat)
