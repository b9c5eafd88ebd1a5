"""Where an estimator computes, and where it puts state that outgrows memory."""

import inspect
import os
import shutil
import stat
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import dask
import distributed.client
import distributed.utils
from dask.base import get_scheduler
from distributed import Client, get_worker

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Executor, ThreadExecutor
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.events import Event, Notice
from pkm_dask.forking import in_forked_child
from pkm_dask.readers.objects.python_input import PythonInput, PythonRows, is_dask_array
from pkm_dask.readers.objects.read_only import can_travel
from pkm_dask.readers.objects.stores import folders_read_by
from pkm_dask.solvers.labelling import Rows
from pkm_dask.solvers.layout import model_layout
from pkm_dask.solvers.memory import model_needs
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSlot, ZarrSpillStore, fits_on_disk
from pkm_dask.store.visibility import SameInput, SharedFolder


def warn(event: Event) -> None:
    """The listener that turns a warning into Python's, at the caller's own line."""
    if isinstance(event, Notice) and event.warning:
        package, frames = str(Path(__file__).parents[1]), traceback.walk_stack(inspect.currentframe())
        ours = takewhile(lambda entry: entry[0].f_code.co_filename.startswith(package), frames)
        warnings.warn(event.text, stacklevel=1 + len(list(ours)))


def warn_from_task(event: Event) -> None:
    """A worker passes the warning on to its clients."""
    if isinstance(event, Notice):
        distributed.warn(event.text)


@contextmanager
def active_executor(data: PythonInput, worker_timeout: float) -> Iterator[Executor]:
    """The client that ``compute()`` would use, unless the input cannot be sent. Or else threads."""
    executor: Executor = ThreadExecutor()
    weights = getattr(data.dataset.weights, "values", None)
    # A fit inside a task, as in a grid search, would hold up the very threads that it waits for.
    client = None if _is_in_task() else getattr(get_scheduler(), "__self__", None)
    if isinstance(client, Client) and can_travel(list(filter(is_dask_array, (data.rows.values, weights)))):
        executor = ClientExecutor(lambda: client, worker_timeout)
    folders = list({*folders_read_by(data.rows.values), *folders_read_by(weights)})
    with executor.requiring(SameInput(folders)) if folders else nullcontext():
        yield executor


def _forget_clients() -> None:
    """Their connections are the parent's. Dask itself must forget them, since lazy arrays ask it."""
    distributed.client._global_clients.clear()
    distributed.client._current_client.set(None)
    chosen = dask.config.get("scheduler", None)
    if chosen in ("dask.distributed", "distributed") or isinstance(
        getattr(chosen, "__self__", chosen), Client
    ):
        dask.config.set(scheduler=None)
    # A client that the child starts for itself would wait for ever for this pool's thread.
    distributed.utils._offload_executor = ThreadPoolExecutor(1, "Dask-Offload")


in_forked_child(_forget_clients)


def _is_in_task() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return True


class TemporarySpillStore(ZarrSpillStore):
    """Most fits never need it, so the folder is made at the first use."""

    def __init__(self, executor: Executor) -> None:
        self.pinned, self._generations = (), set()
        self._executor, self._is_made, self._is_shared = executor, False, True
        self._parent, self._stack = dask.config.get("temporary-directory", None), ExitStack()

    def new_slots(self, fields: Sequence[str], n_blocks: int) -> list[ZarrSlot] | None:
        if not self._is_made:
            self._make_folder()
        return super().new_slots(fields, n_blocks) if self._is_shared else None

    def has_room(self, nbytes: int) -> bool:
        return fits_on_disk(self._parent or tempfile.gettempdir(), nbytes)

    def close(self) -> None:
        self._stack.close()

    def _make_folder(self) -> None:
        self._executor.meet_requirements()
        folder = tempfile.mkdtemp(prefix="pkm-dask-", dir=self._parent)
        self._stack.callback(shutil.rmtree, folder, ignore_errors=True)
        self.location, self._is_made = Location.of(folder), True
        # Workers may run as another user, so it is as open as its parent. In /tmp that would be too open.
        mode = os.stat(os.path.dirname(folder)).st_mode
        if not mode & stat.S_ISVTX:
            with suppress(OSError):
                os.chmod(folder, stat.S_IMODE(mode) | stat.S_IRWXU)
        self._stack.enter_context(self._executor.requiring(SharedFolder(self.location)))
        try:
            self._executor.meet_requirements()
        except InputError:
            self._is_shared = False
            self._stack.close()


def with_lazy_chunks(data: PythonInput) -> Dataset:
    """The data set, which may be cut as the Dask table already is."""
    dataset = data.dataset
    is_table = data.is_lazy and isinstance(dataset.features, PythonRows) and len(dataset.row_shape) == 1
    return replace(dataset, lazy_chunks=data.rows.values.chunks[0]) if is_table else dataset


@contextmanager
def one_pass(
    data: PythonInput, model: Model, cut: Layout | int | None, worker_timeout: float, output: int = 0
) -> Iterator[Rows]:
    """Rows in memory stay on threads, even with a client: sending them costs more than the pass.

    `output` is the bytes that the caller will fill.
    """
    dataset = model.readable(with_lazy_chunks(data))
    layout = cut if isinstance(cut, Layout) else model_layout(dataset, model, cut)
    with (
        active_executor(data, worker_timeout) if data.is_lazy else nullcontext(ThreadExecutor()) as executor,
        executor.allotting(model_needs(dataset, layout, model, output)) as allotment,
    ):
        allotment.require_fit(warn)
        yield Rows(dataset, layout, Sweeper(executor, dataset.blocks(layout), feature_map=model.feature_map))
