"""From any input to a data set store, which later fits read in place."""

from typing import Any

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.events import Job, Listener, Stage
from pkm_dask.jobs.inputs import open_session
from pkm_dask.readers.api import ingest
from pkm_dask.readers.options import ReadOptions


def run_ingest(
    source: str, output: str, read: ReadOptions, cluster: ClusterOptions | ClientExecutor, listener: Listener
) -> dict[str, Any]:
    listener(Job("ingest", source, output=output))
    with open_session(source, read, output, "dataset", cluster, listener) as session:
        listener(Stage("read"))
        with session.executor.requiring(session.same_input):
            dataset = ingest(source, read, session.workspace.stage(), session.executor, listener)
        session.publish()
    return {
        "output": str(session.workspace.output),
        "n_samples": dataset.n_rows,
        "n_features": len(dataset.feature_names),
    }
