"""Where an estimator computes, and where it puts state that outgrows memory."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import dask
from dask.base import get_scheduler
from distributed import Client, get_worker

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Executor, ThreadExecutor
from pkm_dask.errors import InputError
from pkm_dask.jobs.inputs import require_visible
from pkm_dask.store.location import Location
from pkm_dask.store.shelf import ZarrShelf, ZarrSlot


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

    def new_slots(self, fields: Sequence[str], n_blocks: int) -> list[ZarrSlot] | None:
        if not self._is_made:
            self._make_folder()
        return super().new_slots(fields, n_blocks) if self._is_shared else None

    def close(self) -> None:
        if self._is_made:
            shutil.rmtree(self.location.url, ignore_errors=True)

    def _make_folder(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        self.location, self._is_made = Location.of(tempfile.mkdtemp(prefix="pkm-dask-", dir=parent)), True
        if isinstance(self._executor, ClientExecutor):
            try:
                require_visible(self._executor, [self.location])
            except InputError:
                self._is_shared = False


@contextmanager
def active_backend() -> Iterator[tuple[Executor, TemporaryShelf]]:
    executor = active_executor()
    with closing(TemporaryShelf(executor)) as shelf:
        yield executor, shelf
