"""The choices that follow from the settings and the shape of the data."""

from dataclasses import replace

import numpy as np

from pkm_dask.engine.layout import Layout, choose_block_rows
from pkm_dask.settings import PAPER_SOLVERS, STARTS, Settings
from pkm_dask.solvers import active_set
from pkm_dask.store.dataset import Dataset

# Entries. Beyond them a random start takes clearly longer than a sampled one, for the same error.
_SMALL_P = 2**19
_SMALL_X = 2**23
_DEFAULT_MAX_ITER = 1000


def decide(settings: Settings, n_rows: int, n_features: int) -> Settings:
    """Replace each automatic setting by its value. The paper's solvers keep no limit on iterations."""
    init, relocate, is_paper = settings.init, settings.relocate, settings.solver in PAPER_SOLVERS
    effort = settings.effort if settings.solver == "batched" else "default"
    if init == "auto":
        is_small = n_rows * settings.n_clusters <= _SMALL_P and n_rows * n_features <= _SMALL_X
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
    block_rows = settings.block_rows or choose_block_rows(
        n_rows,
        n_features,
        itemsize,
        settings.n_clusters,
        soft_bytes=soft_bytes(decide(settings, n_rows, n_features), itemsize),
        chunk_rows=dataset.chunk_rows,
    )
    return Layout(dataset.row_shape, block_rows)
