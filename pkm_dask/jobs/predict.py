"""Label new rows with the centres of an earlier result."""

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Stage
from pkm_dask.jobs.export import check_table_output, is_table, write_table
from pkm_dask.jobs.fit import summary_of
from pkm_dask.jobs.inputs import blocks_of, layout_of, open_session
from pkm_dask.jobs.labelling import write_result
from pkm_dask.readers.api import input_files
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import ClusterOptions, Settings
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.plan import block_rows_for
from pkm_dask.store.location import Location, without_secrets
from pkm_dask.store.result import Result


def run_predict(
    fitted: str,
    source: str,
    output: str,
    read: ReadOptions,
    cluster: ClusterOptions,
    listener: Listener,
    *,
    probabilities: bool = True,
) -> dict[str, Any]:
    """Writes a result store, or a table if the output's name ends like one."""
    result, target = Result.open(Location.of(fitted)), Location.of(output)
    model, names = Model.load(result), result.feature_names
    read = replace(read, features=names if result.attributes["has_feature_names"] else None)
    if as_table := is_table(target):
        check_table_output(target, [result.location, *input_files(source)])
    # A table is made from a staged result that is never published.
    claimed = target.sibling(".zarr").url if as_table else output
    with open_session(source, claimed, "result", cluster, listener, protected=[result.location]) as session:
        dataset, _ = session.open_input(source, read)
        if len(dataset.feature_names) != len(names):
            raise InputError(
                f"The input has {len(dataset.feature_names)} features, but {result.location} was fitted on "
                f"{len(names)}. Name the other columns with --drop or --label."
            )
        dataset = replace(dataset, feature_names=names, has_names=result.attributes["has_feature_names"])
        settings = {part.name: result.attributes[part.name] for part in fields(Settings)}
        sizing = Settings(len(model.centers), "fcm" if model.m else "batched", init="sample")
        shape = (dataset.n_rows, len(names), np.dtype(dataset.dtype).itemsize)
        layout = layout_of(dataset, block_rows_for(sizing, *shape, dataset.chunk_rows))
        provenance = {
            "input": without_secrets(source),
            "read_options": asdict(read),
            "model": str(result.location),
        }

        listener(Stage("write"))
        staged = session.workspace.staged
        sweeper = Sweeper(session.executor, blocks_of(dataset, layout).scaled(model.scaling))
        write_result(
            staged, sweeper, dataset, layout, model, settings | provenance,
            history=np.empty(0), probabilities=probabilities and not as_table,
        )  # fmt: skip
        summary = summary_of(Result.open(staged)) | {"output": str(target)}
        if as_table:
            write_table(Result.open(staged), target)
        else:
            session.workspace.publish()
    return summary
