"""Where an estimator computes, and where it puts state that outgrows memory."""

import inspect
import shutil
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import dask
import numpy as np
from dask.base import get_scheduler
from distributed import Client, get_worker

from pkm_dask.engine.buffers import release_buffers
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Executor, ThreadExecutor
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.events import Event, Notice
from pkm_dask.readers.objects.held import Held, HeldRows
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.plan import layout_for
from pkm_dask.store.location import Location
from pkm_dask.store.shelf import ZarrShelf, ZarrSlot, fits_on_disk
from pkm_dask.store.visibility import require_visible

# Dask chunks within this factor of the ideal block are used as they are.
_CHUNK_LEEWAY = 4


def warn(event: Event) -> None:
    """The listener that turns a warning into Python's, at the caller's own line."""
    if isinstance(event, Notice) and event.warning:
        package, frames = str(Path(__file__).parents[1]), traceback.walk_stack(inspect.currentframe())
        ours = takewhile(lambda entry: entry[0].f_code.co_filename.startswith(package), frames)
        warnings.warn(event.text, stacklevel=1 + len(list(ours)))


def active_executor() -> Executor:
    """The client that ``compute()`` would use, or else threads."""
    try:
        get_worker()
    except ValueError:
        client = getattr(get_scheduler(), "__self__", None)
        if isinstance(client, Client):
            return ClientExecutor(lambda: client)
    # A fit inside a task, as in a grid search, would hold up the very threads that it waits for.
    return ThreadExecutor()


class TemporaryShelf(ZarrShelf):
    """Most fits never need it, so the folder is made at the first use."""

    def __init__(self, executor: Executor) -> None:
        self.pinned, self._generations = (), set()
        self._executor, self._is_made, self._is_shared = executor, False, True
        self._parent = dask.config.get("temporary-directory", None)

    def new_slots(self, fields: Sequence[str], n_blocks: int) -> list[ZarrSlot] | None:
        if not self._is_made:
            self._make_folder()
        return super().new_slots(fields, n_blocks) if self._is_shared else None

    def has_room(self, nbytes: int) -> bool:
        return fits_on_disk(self._parent or tempfile.gettempdir(), nbytes)

    def close(self) -> None:
        if self._is_made:
            shutil.rmtree(self.location.url, ignore_errors=True)

    def _make_folder(self) -> None:
        self.location, self._is_made = (
            Location.of(tempfile.mkdtemp(prefix="pkm-dask-", dir=self._parent)),
            True,
        )
        if isinstance(self._executor, ClientExecutor):
            try:
                require_visible(self._executor, [self.location])
            except InputError:
                self._is_shared = False


@contextmanager
def active_backend() -> Iterator[tuple[Executor, TemporaryShelf]]:
    executor = active_executor()
    with closing(TemporaryShelf(executor)) as shelf:
        try:
            yield executor, shelf
        finally:
            release_buffers()


def held_layout(held: Held, settings: Settings) -> Layout:
    """The blocks that the command would choose, unless a Dask table's chunks are near enough."""
    layout = layout_for(held.dataset, settings)
    is_free = held.is_lazy and isinstance(held.dataset.features, HeldRows) and not settings.block_rows
    if is_free and len(layout.shape) == 1 and len(layout.spans) > 1:
        sizes, ideal = (
            held.rows.values.chunks[0],
            layout_for(replace(held.dataset, chunk_rows=1), settings).block_rows,
        )
        if min(sizes) > 0 and max(sizes) / _CHUNK_LEEWAY <= ideal <= np.mean(sizes) * _CHUNK_LEEWAY:
            return replace(layout, given_sizes=sizes)
    return layout


def one_pass(held: Held, model: Model, cut: Layout | int | None) -> Sweeper:
    """Rows in memory stay on threads, even with a client: sending them costs more than the pass."""
    held = replace(held, dataset=model.readable(held.dataset))
    layout = cut if isinstance(cut, Layout) else held_layout(held, model.sizing(cut))
    executor = active_executor() if held.is_lazy else ThreadExecutor()
    return Sweeper(executor, held.dataset.blocks(layout), feature_map=model.feature_map)
