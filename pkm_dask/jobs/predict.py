"""Label new rows with the centres of an earlier result."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.engine.readiness import announce_compiling
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.events import Job, Listener, Written, ignore
from pkm_dask.jobs.export.files import check_table_length, check_table_output, is_table
from pkm_dask.jobs.export.job import write_rows
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.jobs.fit import reads_of, summary_of
from pkm_dask.jobs.inputs import Session, open_session
from pkm_dask.jobs.pixels import in_models_order
from pkm_dask.jobs.writing import Staging, StoredFit
from pkm_dask.readers.columns import Wanted
from pkm_dask.readers.files import input_files, warn_if_among_input
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.rules import ReadRules
from pkm_dask.readers.selection import as_model_expects
from pkm_dask.settings import LIMITS, Settings
from pkm_dask.solvers.encoding import count_oddities, require_means
from pkm_dask.solvers.labelling import Rows
from pkm_dask.solvers.layout import model_layout
from pkm_dask.solvers.memory import model_needs, shape_of
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.urls import without_secrets

_MAX_NEAREST_ENTRIES = 2**21
_OF_THE_MODEL = ("parameters", "pixels")


def wanted_by(result: Result, model: Model) -> Wanted:
    return model.wanted(result.feature_names, result.attributes["has_feature_names"], str(result.location))


def as_features(dataset: Dataset, result: Result, model: Model, listener: Listener) -> Dataset:
    """The data set as the model takes it. No row is read."""
    dataset = as_model_expects(dataset, wanted_by(result, model), listener)
    require_means(dataset.fills_missing, model)
    return model.readable(
        model.encoding.of_dataset(dataset, result.feature_names) if model.encoding else dataset
    )


def prepared(
    dataset: Dataset, result: Result, model: Model, session: Session, column_major: bool | None = None
) -> tuple[Dataset, dict[str, Any]]:
    """Like `as_features`, with warnings of unseen levels, and the attributes that say what was done."""
    listener = session.listener
    attributes = {name: result.attributes[name] for name in _OF_THE_MODEL if name in result.attributes}
    if (ordered := in_models_order(dataset, result, column_major, listener)) is not dataset:
        attributes["turned_from"] = dataset.image_shape
    dataset = as_model_expects(ordered, wanted_by(result, model), listener)
    if model.encoding:
        found = count_oddities(dataset, model.encoding, session.executor, listener)
        attributes |= {"filled": found.filled} if dataset.fills_missing else {}
    return as_features(dataset, result, model, ignore), attributes


def stage_labels(
    session: Session, dataset: Dataset, model: Model, fit: StoredFit, probabilities: bool, top: int = 0
) -> tuple[Result, Sweeper]:
    """Write the rows' labels as the session's staged result. Also gives the sweeper that read them."""
    layout, listener = model_layout(dataset, model), session.listener
    if layout.block_rows * top > _MAX_NEAREST_ENTRIES:
        layout = model_layout(dataset, model, max(_MAX_NEAREST_ENTRIES // top, 1))
    with session.executor.allotting(model_needs(dataset, layout, model)) as allotment:
        allotment.require_fit(listener)
        sweeper = Sweeper(session.executor, dataset.blocks(layout), None, listener, model.feature_map)
        announce_compiling(sweeper, listener)
        rows, staging = (
            Rows(dataset, layout, sweeper),
            Staging(session.workspace, probabilities, listener, top),
        )
        staging.expect(rows, len(model.centers))
        return staging.write(rows, model, fit), sweeper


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
    columns: tuple[str, ...] = (),
    column_major: bool | None = None,
    nearest: bool = False,
) -> dict[str, Any]:
    """Writes a result store, or a table if the output's name ends like one. That may have input `columns`."""
    result, target = Result.open(Location.of(fitted)), Location.of(output)
    model, rules, given = Model.load(result), ReadRules.stored_in(result), read
    settings = Settings.stored_in(result.attributes)
    if nearest:
        model, settings = model.without_limits(), settings.without_limits()
    listener(Job("predict", source, str(len(model.centers)), output))
    if top is not None:
        model.check_n_nearest("--top", top)
    wanted = wanted_by(result, model)
    read = rules.for_input(source, rules.for_model(given, wanted, bool(model.encoding)), wanted, listener)
    require_means(read.missing == "impute", model)
    if as_table := is_table(target):
        check_table_output(target, [result.location, *input_files(source, read)])
    elif columns:
        raise InputError(
            "--with adds columns to a table. End the output's name with .csv, .parquet or .xlsx."
        )
    # A table is made from a staged result that is never published.
    claimed = target.sibling(".zarr").url if as_table else output
    with open_session(
        source, read, claimed, "result", cluster, listener, protected=[result.location], modules=[__name__]
    ) as session:
        session.workspace.lock.cover(target)
        dataset, _ = session.open_input(source, read)
        check_table_length(target, dataset.n_rows)
        rules.warn_of_lost_ids(dataset, given, listener)
        unencoded_bytes = shape_of(dataset).nbytes * bool(model.encoding)
        dataset, attributes = prepared(dataset, result, model, session, column_major)
        if nearest and "parameters" in attributes:
            attributes["parameters"] = {
                name: value for name, value in attributes["parameters"].items() if name not in LIMITS
            }
        attributes |= {
            "input": without_secrets(source), "model": str(result.location), "read_options": asdict(read),
            "read_rules": asdict(rules),
        }  # fmt: skip
        fit = StoredFit(settings, np.empty(0), attributes)
        staged, sweeper = stage_labels(session, dataset, model, fit, probabilities and not as_table, top or 0)
        summary = summary_of(staged) | {"output": str(target)}
        summary |= reads_of(sweeper.meter.reads, sweeper.cache.input.nbytes, unencoded_bytes)
        if as_table:
            write_rows(staged, target, ExportOptions(columns=columns, input=source if columns else None))
            warn_if_among_input(target, source, read, listener)
            listener(Written(str(target)))
        else:
            session.publish()
    return summary
