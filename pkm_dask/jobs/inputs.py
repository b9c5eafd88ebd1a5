"""From an input on disk to blocks on a cluster."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from pkm_dask.clusters.opening import open_cluster
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import DamagedStoreError
from pkm_dask.events import Listener, Notice, Stage, ignore
from pkm_dask.readers.api import fingerprint, input_files, open_dataset
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import ClusterOptions
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.header import Kind, kind_of
from pkm_dask.store.location import Location
from pkm_dask.store.visibility import require_visible
from pkm_dask.store.workspace import Workspace, claim


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Session:
    """A claimed output and a cluster: what every job that writes a store works in."""

    workspace: Workspace
    executor: ClientExecutor
    listener: Listener
    files: Sequence[Location]

    def open_input(self, source: str, options: ReadOptions) -> tuple[Dataset, str]:
        """The data set, and a digest that changes with it. An interrupted run's ingest is used again."""
        workspace, identity = self.workspace, digest([fingerprint(source, options), asdict(options)])
        self.listener(Stage("read"))
        if workspace.data_record.read_json() == {"input": identity} and kind_of(workspace.data):
            self.listener(Notice("Using the input as the interrupted run read it."))
            unused = workspace.staged
            return open_dataset(workspace.data.url, ReadOptions(), unused, self.executor, ignore), identity
        workspace.data_record.remove()
        workspace.data.remove()
        dataset = open_dataset(source, options, workspace.data, self.executor, self.listener)
        if kind_of(workspace.data):
            workspace.data_record.write_json({"input": identity})
        else:
            require_visible(self.executor, self.files)
        return dataset, identity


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
) -> Iterator[Session]:
    files = input_files(source, read)
    with claim(Location.of(output), kind, [*files, *protected]) as workspace:

        def check(executor: ClientExecutor) -> None:
            workspace.probe.write_json({})
            # A single file that has to be ingested is read by the driver alone.
            require_visible(executor, [workspace.probe, *(files if len(files) > 1 else ())])

        try:
            with ExitStack() as stack:
                if not isinstance(executor := cluster, ClientExecutor):
                    executor = stack.enter_context(
                        open_cluster(executor, listener, scratch=workspace.scratch)
                    )
                stack.enter_context(executor.checked_before_use(check))
                yield Session(workspace, executor, listener, files)
        except DamagedStoreError as error:
            if str(workspace.location) not in str(error):
                raise
            if str(workspace.data) in str(error):
                workspace.data_record.remove()
            raise DamagedStoreError(
                error.fault, "Run the same command again, which will write it anew."
            ) from None
