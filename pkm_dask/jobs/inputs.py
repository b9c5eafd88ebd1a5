"""From an input on disk to blocks on a cluster."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass

from pkm_dask.clusters.opening import open_cluster
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import DamagedStoreError
from pkm_dask.events import Listener, Notice, Stage, Written, ignore
from pkm_dask.readers.api import open_dataset
from pkm_dask.readers.changes import fingerprint, with_linked_files
from pkm_dask.readers.files import input_files
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.header import Kind, kind_of
from pkm_dask.store.location import Location
from pkm_dask.store.versions import digest
from pkm_dask.store.visibility import SameInput, SharedFolder
from pkm_dask.store.workspace import Workspace, claim, fresh_place


@dataclass(frozen=True)
class Session:
    """A claimed output and a cluster: what every job that writes a store works in."""

    workspace: Workspace
    executor: ClientExecutor
    listener: Listener
    same_input: SameInput
    stack: ExitStack

    def open_input(self, source: str, options: ReadOptions) -> tuple[Dataset, str]:
        """The data set, and a digest that changes with it. An interrupted run's ingest is used again."""
        workspace, identity = self.workspace, digest([fingerprint(source, options), asdict(options)])
        self.listener(Stage("read"))
        record = workspace.record.read_json() or {}
        if record.get("input") == identity and kind_of(data := workspace.data / record.get("data", "")):
            self.listener(Notice("Using the input as the interrupted run read it."))
            return open_dataset(data.url, ReadOptions(), workspace.staged, self.executor, ignore), identity
        workspace.record.remove()
        data = fresh_place(workspace.data)
        # A file that the driver reads alone starts no task, so the workers need not see it.
        with ExitStack() as reading:
            reading.enter_context(self.executor.requiring(self.same_input))
            dataset = open_dataset(source, options, data, self.executor, self.listener)
            if kind_of(data):
                workspace.record.write_json({"input": identity, "data": data.name})
            else:
                self.stack.push(reading.pop_all())
        return dataset, identity

    def publish(self) -> None:
        self.workspace.publish()
        self.listener(Written(str(self.workspace.output)))


@contextmanager
def open_session(
    source: str,
    read: ReadOptions,
    output: str,
    kind: Kind,
    cluster: ClusterOptions | ClientExecutor,
    listener: Listener,
    *,
    protected: Sequence[Location] = (),
    modules: Sequence[str] = (),
) -> Iterator[Session]:
    """`modules` are those that the job is sure to need on the workers."""
    files = with_linked_files(input_files(source, read))
    with claim(Location.of(output), kind, [*files, *protected]) as workspace, ExitStack() as stack:
        if not isinstance(executor := cluster, ClientExecutor):
            executor = stack.enter_context(
                open_cluster(executor, listener, scratch=workspace.scratch, modules=modules)
            )
        stack.enter_context(executor.requiring(SharedFolder(workspace.location)))
        try:
            yield Session(workspace, executor, listener, SameInput(files), stack)
        except DamagedStoreError as error:
            if not error.lies_in(workspace.location):
                raise
            if error.lies_in(workspace.data):
                workspace.record.remove()
            raise DamagedStoreError(
                error.fault, "Run the same command again, which will write it anew."
            ) from None
