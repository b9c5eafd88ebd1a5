"""Label new rows with the centres of an earlier result."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.engine.readiness import announce_compiling
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Job, Listener, Written
from pkm_dask.jobs.export.files import check_table_output, is_table, write_tables
from pkm_dask.jobs.export.rows import row_tables
from pkm_dask.jobs.fit import reads_of, summary_of
from pkm_dask.jobs.inputs import open_session
from pkm_dask.jobs.writing import Staging, StoredFit
from pkm_dask.readers.columns import Wanted
from pkm_dask.readers.files import input_files, warn_if_among_input
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.selection import as_model_expects
from pkm_dask.settings import Settings
from pkm_dask.solvers.labelling import Rows
from pkm_dask.solvers.layout import model_layout
from pkm_dask.solvers.memory import model_needs
from pkm_dask.solvers.model import Model
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.urls import without_secrets

_MAX_NEAREST_ENTRIES = 2**21


def run_predict(
    fitted: str,
    source: str,
    output: str,
    read: ReadOptions,
    cluster: ClusterOptions,
    listener: Listener,
    *,
    probabilities: bool = True,
    top: int | None = None,
) -> dict[str, Any]:
    """Writes a result store, or a table if the output's name ends like one."""
    result, target = Result.open(Location.of(fitted)), Location.of(output)
    model = Model.load(result)
    listener(Job("predict", source, str(len(model.centers)), output))
    if top is not None:
        model.check_n_nearest("--top", top)
    wanted = Wanted(result.feature_names, result.attributes["has_feature_names"], str(result.location))
    read = replace(read, features=wanted.names if wanted.are_firm else None)
    if as_table := is_table(target):
        check_table_output(target, [result.location, *input_files(source, read)])
    # A table is made from a staged result that is never published.
    claimed = target.sibling(".zarr").url if as_table else output
    with open_session(
        source, read, claimed, "result", cluster, listener, protected=[result.location], modules=[__name__]
    ) as session:
        session.workspace.lock.cover(target)
        dataset, _ = session.open_input(source, read)
        dataset = model.readable(as_model_expects(dataset, wanted, listener))
        attributes = {
            "input": without_secrets(source),
            "read_options": asdict(read),
            "model": str(result.location),
        }
        attributes |= {name: result.attributes[name] for name in ("parameters",) if name in result.attributes}
        fit = StoredFit(Settings.stored_in(result.attributes), np.empty(0), attributes)
        layout = model_layout(dataset, model)
        if top and layout.block_rows * top > _MAX_NEAREST_ENTRIES:
            layout = model_layout(dataset, model, max(_MAX_NEAREST_ENTRIES // top, 1))
        needs = model_needs(dataset, layout, model)
        session.stack.enter_context(session.executor.allotting(needs)).require_fit(listener)
        sweeper = Sweeper(session.executor, dataset.blocks(layout), None, listener, model.feature_map)
        announce_compiling(sweeper, listener)
        rows, staging = (
            Rows(dataset, layout, sweeper),
            Staging(session.workspace, probabilities and not as_table, listener, top or 0),
        )
        staging.expect(rows, len(model.centers))
        staged = staging.write(rows, model, fit)
        summary = summary_of(staged) | {"output": str(target)}
        summary |= reads_of(sweeper.meter.reads, sweeper.cache.input.nbytes)
        if as_table:
            write_tables(row_tables(staged), target)
            warn_if_among_input(target, source, read, listener)
            listener(Written(str(target)))
        else:
            session.publish()
    return summary
