"""Labelling tonight's rows with a model that is fitted already."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.jobs.inputs import Session, open_session
from pkm_dask.jobs.predict import prepared, stage_labels, wanted_by
from pkm_dask.jobs.starts import with_earlier_choices
from pkm_dask.pipeline.firing import Firing
from pkm_dask.pipeline.ledger import RESULT, Run
from pkm_dask.pipeline.nights import fit_of
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.rules import ReadRules
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.result import Result
from pkm_dask.store.urls import without_secrets


def reading_for(model: Result, read: ReadOptions) -> ReadOptions:
    """Options that give a file the columns of the model's own input, whatever others it has."""
    # As for an encoded model, its ids then stand alone, as they did on its first night.
    return ReadRules.stored_in(model).for_model(read, wanted_by(model, Model.load(model)), is_encoded=True)


def as_fitted(dataset: Dataset, model: Result) -> Dataset:
    """A data set that was read for a fit, with the categories that the model's own fit took."""
    return with_earlier_choices(model, dataset, ReadRules.stored_in(model))


@contextmanager
def opened(
    firing: Firing, run: Run, source: tuple[str, ReadOptions], executor: ClientExecutor
) -> Iterator[tuple[Session, Dataset]]:
    """A session for the run's result, and the rows as they were read."""
    output = firing.ledger.place(firing.ledger.stage_of(run), RESULT)
    with open_session(*source, output.url, "result", executor, firing.listener) as session:
        yield session, session.open_input(*source)[0]


def label(firing: Firing, session: Session, dataset: Dataset, stored: Result) -> Result:
    """Stage the result."""
    model, fit = Model.load(stored), fit_of(stored)
    features, attributes = prepared(as_fitted(dataset, stored), stored, model, session)
    attributes |= {"input": without_secrets(firing.job.source), "read_options": asdict(firing.job.read)}
    fit = replace(fit, attributes={**fit.attributes, **attributes})
    return stage_labels(session, features, model, fit, firing.job.probabilities)[0]
