"""Measuring tonight's new rows under earlier models, and under its own for a new baseline."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from pkm_dask.engine.executor import Executor, add_as_tree
from pkm_dask.errors import InputError
from pkm_dask.events import Stage, ignore
from pkm_dask.jobs.predict import as_features, wanted_by
from pkm_dask.pipeline.checks import Baseline
from pkm_dask.pipeline.firing import Firing
from pkm_dask.pipeline.judging import COMPARING
from pkm_dask.pipeline.labelling import as_fitted
from pkm_dask.pipeline.ledger import Night
from pkm_dask.pipeline.measuring import FileBlocks, Measured
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.result import Result


def under(firing: Firing, result: Result, dataset: Dataset, names: Collection[str]) -> FileBlocks:
    """The named files of a data set that is as it was read. A folder of images is always taken whole."""
    model, dataset = Model.load(result), as_fitted(dataset, result)
    return FileBlocks.of(
        as_features(dataset, result, model, ignore), model, firing.rows_of(dataset), {"", *names}
    )


def count_new_rows(firing: Firing, dataset: Dataset | None) -> None:
    rows = firing.rows_of(dataset) if dataset else {}
    firing.judge.count(rows if "" in rows else {name: rows.get(name, 0) for name in firing.new_files})


def compare(
    firing: Firing,
    night: Night,
    dataset: Dataset,
    executor: Executor,
    measured: Mapping[str, Measured] | None = None,
) -> None:
    """Judge the new files against a night. They may be `measured` under its model already."""
    nights, new, listener, baseline = firing.nights, firing.new_files, firing.listener, None
    if not new:
        return
    listener(Stage("comparing the new rows with the earlier ones"))
    if night.baseline and night.baseline_model:
        model = nights.model(night.baseline_model)
        blocks = under(firing, model, dataset, new)
        files, is_mapped = (
            blocks.measure(executor, listener, with_features=True),
            not blocks.model.feature_map.new_width,
        )
        baseline = Baseline(nights.baseline(night.baseline), model.feature_names, files, is_mapped)
        firing.judge.require_features(baseline.rows)
        measured = files if night.baseline_model == night.model else measured
    if measured is None:
        measured = under(firing, nights.model(night.model), dataset, new).measure(executor, listener)
    wanted, trim = {"", *new}, nights.model(night.model).attributes.get("trim", 0)
    files = {name: each.allowing(trim) for name, each in measured.items() if name in wanted}
    firing.judge.dropped(files)
    firing.judge.compare(
        files, None if night.error is None else max(night.error, night.accepted_error), baseline
    )


def _columns(result: Result) -> set[str]:
    return set(wanted_by(result, Model.load(result)).names)


def with_baseline(
    firing: Firing, night: Night, model: Result, dataset: Dataset | None, executor: Executor
) -> Night:
    """The night with a baseline: all its rows if it has none, or its new ones if they are accepted."""
    if night.baseline_model and _columns(firing.nights.model(night.baseline_model)) != _columns(model):
        night = replace(night, baseline=None, baseline_model=None, accepted_error=0.0)
    if dataset is None or (night.baseline and not firing.judge.resets_baseline):
        return night
    files = under(
        firing, model, dataset, firing.new_files if night.baseline else firing.rows_of(dataset)
    ).thinned()
    if not (found := files.measure(executor, firing.listener, with_features=True)):
        return night
    if not (rows := add_as_tree(found.values())).errors.mass:
        return night
    firing.judge.require_features(rows)
    return firing.nights.with_baseline(replace(night, accepted_error=rows.error * bool(night.baseline)), rows)


def can_compare(firing: Firing, night: Night, dataset: Dataset) -> bool:
    """A whole fit may have other columns than the last. Only its checks then have anything against that."""
    try:
        for number in {night.model, night.baseline_model or night.model}:
            under(firing, firing.nights.model(number), dataset, ())
    except InputError as error:
        if firing.judge.limits.keys().isdisjoint(COMPARING) or firing.orders.accept:
            return False
        raise InputError(
            f"The checks cannot compare this input with night {night.number}. {error} To go on without "
            "comparing, run once with --accept."
        ) from None
    return True
