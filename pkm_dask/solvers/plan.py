"""The choices that follow from the settings and the shape of the data."""

from dataclasses import replace

import numpy as np

from pkm_dask.engine.layout import Layout, choose_block_rows
from pkm_dask.engine.maps import FeatureMap
from pkm_dask.events import Listener, Notice
from pkm_dask.settings import DEFAULT_LANDMARKS, PAPER_SOLVERS, STARTS, Settings
from pkm_dask.solvers.paper import active_set
from pkm_dask.store.dataset import Dataset

# Entries. Beyond them a random start takes clearly longer than a sampled one, for the same error.
_SMALL_P = 2**19
_SMALL_X = 2**23
_DEFAULT_MAX_ITER = 1000


def _new_width(settings: Settings, n_features: int) -> int:
    """The most features that the map will give, or 0 if they stay the input's."""
    if settings.kernel:
        return settings.landmarks or DEFAULT_LANDMARKS
    return settings.pca or n_features * settings.whiten


def _why_dense(settings: Settings, feature_map: FeatureMap | None = None) -> str | None:
    """What needs sparse rows made dense, if anything does."""
    if feature_map and not feature_map.takes_sparse:
        return "the centring of the earlier result"
    if settings.standardize and settings.metric == "cosine":
        return "centring before the cosine"
    is_paper = settings.solver in PAPER_SOLVERS and not _new_width(settings, 1)
    return f"the solver {settings.solver}" if is_paper else None


def suited(
    dataset: Dataset, settings: Settings, listener: Listener, feature_map: FeatureMap | None = None
) -> Dataset:
    """The data set as this fit has to read it."""
    if dataset.n_entries is None or not (reason := _why_dense(settings, feature_map)):
        return dataset
    listener(Notice(f"The sparse rows are made dense a block at a time, for {reason}. That takes longer."))
    return replace(dataset, n_entries=None)


def decide(settings: Settings, n_rows: int, n_features: int, is_sparse: bool = False) -> Settings:
    """Replace each automatic setting by its value. The paper's solvers keep no limit on iterations."""
    init, relocate, is_paper = settings.init, settings.relocate, settings.solver in PAPER_SOLVERS
    effort = settings.effort if settings.solver == "batched" else "default"
    if init == "auto":
        width = _new_width(settings, n_features)
        is_small = n_rows * settings.n_clusters <= _SMALL_P and n_rows * (width or n_features) <= _SMALL_X
        is_small &= bool(width or not is_sparse)
        init = "random" if is_paper or (is_small and effort != "fast") else "sample"
    if relocate is None:
        relocate = settings.solver == "batched" and init in STARTS
    max_iter = settings.max_iter or (None if is_paper else _DEFAULT_MAX_ITER)
    return replace(settings, init=init, relocate=relocate, max_iter=max_iter, effort=effort)


def soft_bytes(settings: Settings, itemsize: int) -> int:
    """The memory for each entry of P; zero if P is never soft. The settings are decided."""
    if settings.solver in PAPER_SOLVERS:
        return active_set.ENTRY_BYTES
    if settings.solver == "fcm":
        return 8
    return itemsize if settings.init == "random" else 0


def layout_for(dataset: Dataset, settings: Settings) -> Layout:
    n_rows, n_features, itemsize = (
        dataset.n_rows,
        len(dataset.feature_names),
        np.dtype(dataset.dtype).itemsize,
    )
    is_sparse, width = dataset.n_entries is not None, _new_width(settings, n_features)
    # A sparse entry comes with its index.
    stored = n_features if dataset.entries_a_row is None else 2 * int(dataset.entries_a_row + 1)
    block_rows = settings.block_rows or choose_block_rows(
        n_rows,
        stored + width,
        itemsize,
        settings.n_clusters,
        soft_bytes=soft_bytes(decide(settings, n_rows, n_features, is_sparse), itemsize),
        chunk_rows=dataset.chunk_rows,
    )
    return Layout(dataset.row_shape, block_rows)
