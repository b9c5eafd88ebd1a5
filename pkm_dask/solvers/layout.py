"""How a fit, or a pass with a model, reads a data set: dense or sparse, and in which blocks."""

from dataclasses import replace

import numpy as np

from pkm_dask.engine.layout import Layout, choose_block_rows
from pkm_dask.events import Listener, Notice
from pkm_dask.maps.chain import FeatureMap, most_features, step_types
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.plan import choose_start
from pkm_dask.store.dataset import Dataset

# Dask chunks within this factor of the ideal block are used as they are.
_CHUNK_LEEWAY = 4


def _why_dense(settings: Settings, feature_map: FeatureMap | None) -> str | None:
    if feature_map and not feature_map.takes_sparse:
        return "the centring of the earlier result"
    for step in step_types(settings):
        if (reason := step.dense_reason(settings)) or step.most_features(settings, 1):
            return reason
    return None if settings.method.takes_sparse else f"the solver {settings.solver}"


def readable(
    dataset: Dataset, settings: Settings, feature_map: FeatureMap | None, listener: Listener
) -> Dataset:
    """The data set as this fit has to read it."""
    if dataset.n_entries is None or not (reason := _why_dense(settings, feature_map)):
        return dataset
    listener(Notice(f"The sparse rows are made dense a block at a time, for {reason}. That takes longer."))
    return replace(dataset, n_entries=None)


def entry_bytes(settings: Settings, start: str, itemsize: int) -> int:
    """The memory for each entry of P, or 0 if P is never soft."""
    return settings.method.entry_bytes or itemsize * (start == "random")


def fit_layout(dataset: Dataset, settings: Settings) -> Layout:
    n_features = len(dataset.feature_names)
    width = most_features(settings, n_features)
    is_sparse = dataset.n_entries is not None and not width
    start = choose_start(settings, dataset.n_rows, width or n_features, is_sparse)
    soft_bytes = entry_bytes(settings, start, np.dtype(dataset.dtype).itemsize)
    return _layout(dataset, settings.n_clusters, width, soft_bytes, settings.block_rows)


def model_layout(dataset: Dataset, model: Model, block_rows: int | None = None) -> Layout:
    return _layout(
        dataset, len(model.centers), model.feature_map.new_width or 0, 8 * model.is_soft, block_rows
    )


def plain_layout(dataset: Dataset, block_rows: int | None) -> Layout:
    """For a pass without centres."""
    return _layout(dataset, 1, 0, 0, block_rows)


def _layout(dataset: Dataset, k: int, new_width: int, soft_bytes: int, block_rows: int | None) -> Layout:
    if block_rows:
        return Layout(dataset.row_shape, block_rows)
    # A sparse entry comes with its index.
    stored = (
        len(dataset.feature_names) if dataset.entries_a_row is None else 2 * int(dataset.entries_a_row + 1)
    )
    shape = dataset.n_rows, stored + new_width, np.dtype(dataset.dtype).itemsize, k
    rows = choose_block_rows(*shape, soft_bytes=soft_bytes, chunk_rows=dataset.chunk_rows)
    layout, sizes = Layout(dataset.row_shape, rows), dataset.lazy_chunks
    if sizes and min(sizes) > 0 and len(layout.spans) > 1:
        ideal = choose_block_rows(*shape, soft_bytes=soft_bytes)
        if max(sizes) / _CHUNK_LEEWAY <= ideal <= np.mean(sizes) * _CHUNK_LEEWAY:
            return replace(layout, given_sizes=sizes)
    return layout
