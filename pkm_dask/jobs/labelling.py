"""The last sweeps of a fit or a prediction: label every row, score the labels, and write the result."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.client import worker_name
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import Arrays, State, Sweeper
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.nearest import Nearest
from pkm_dask.kernels.summary import Additive
from pkm_dask.metrics.agreement import agreement, contingency_of
from pkm_dask.metrics.compactness import Tally, davies_bouldin, spread_sums
from pkm_dask.metrics.sample import preview_of, sampled_rows
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model, one_hot
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.result import ResultWriter


@dataclass(frozen=True)
class _Labelled(Additive):
    tally: Tally
    contingency: Any
    sample: list[Array]
    blocks_by_worker: Counter[str]


@dataclass(frozen=True)
class Scores:
    sse: float
    counts: Array
    means: Array
    spreads: Array
    metrics: dict[str, float | None]
    sample: Array
    blocks_by_worker: dict[str, int]


@dataclass(frozen=True)
class _Columns:
    """What a task needs of the data set beside its block. A grid's coordinates would weigh it down."""

    classes: Any
    n_classes: int
    ids: Any
    n_rows: int


def _label(
    block: Block, state: Arrays | None = None, *, model: Model, columns: _Columns, writer: ResultWriter | None
) -> _Labelled:
    nearest, centers = model.nearest(block), model.scaled_centers
    labels = block.with_gaps(nearest.labels, -1)
    span = (block.start, block.start + len(labels))
    classes = columns.classes.read(*span) if columns.classes else None
    if writer:
        rows = {
            "labels": labels,
            "classes": classes,
            "sample": columns.ids.read(*span) if columns.ids else None,
        }
        _write(writer, block, nearest, rows, model, state)
    return _Labelled(
        Tally.of(block, centers, nearest),
        0 if classes is None else contingency_of(labels, classes, len(centers), columns.n_classes),
        [sampled_rows(block, n_rows=columns.n_rows)],
        Counter([worker_name()]),
    )


def _write(
    writer: ResultWriter,
    block: Block,
    nearest: Nearest,
    rows: dict[str, Any],
    model: Model,
    state: Arrays | None,
) -> None:
    measured = {
        "distance": np.sqrt(nearest.squared_distances),
        "margin": nearest.margins,
        "weights": block.weights,
    }
    for name in set(writer.names) - {"probabilities"}:
        writer.write_rows(
            name, block.index, rows[name] if name in rows else block.with_gaps(measured[name], np.nan)
        )
    if "probabilities" not in writer.names:
        return
    soft, clusters = model.soft_probabilities(block, state), np.arange(len(model.centers))
    if soft is None:
        writer.write_probabilities(
            block.index, lambda some: one_hot(rows["labels"], clusters[some], block.X.dtype)
        )
    else:
        writer.write_probabilities(block.index, lambda some: block.with_gaps(soft[:, some], np.nan))


def score(
    sweeper: Sweeper,
    dataset: Dataset,
    model: Model,
    *,
    state: State | None = None,
    writer: ResultWriter | None = None,
) -> Scores:
    """The sweeper's blocks are scaled already. With a writer, the rows are written on the way."""
    columns = _Columns(
        dataset.classes, len(dataset.class_names), None if dataset.grid else dataset.ids, dataset.n_rows
    )
    labelled = sweeper.summarize("label", _label, state, model=model, columns=columns, writer=writer)
    tally, centers = labelled.tally, model.scaled_centers
    means = tally.means(centers)
    spreads = sweeper.summarize("spread", spread_sums, centers=centers, means=means) / np.maximum(
        tally.counts, 1
    )
    metrics = {"dbi": davies_bouldin(means, spreads, tally.counts)}
    metrics |= agreement(labelled.contingency) if dataset.classes else {}
    sample = np.concatenate(labelled.sample)
    return Scores(tally.sse, tally.counts, means, spreads, metrics, sample, dict(labelled.blocks_by_worker))


def model_arrays(model: Model, feature_names: tuple[str, ...], history: Array) -> dict[str, Array]:
    """The arrays of a result that `predict` needs."""
    arrays = {
        "centers": model.centers,
        "objective": history,
        "feature": np.array(feature_names),
        "cluster": np.arange(len(model.centers), dtype=np.int32),
    }
    return arrays | (
        {"feature_mean": model.scaling.mean, "feature_scale": model.scaling.scale} if model.scaling else {}
    )


def settings_attributes(settings: Settings) -> dict[str, Any]:
    """Plain Python values, since a caller may have given NumPy's."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in asdict(settings).items()
    }


def write_result(
    location: Location,
    sweeper: Sweeper,
    dataset: Dataset,
    layout: Layout,
    model: Model,
    attributes: Mapping[str, Any],
    *,
    history: Array,
    probabilities: bool,
    soft_state: State | None = None,
) -> Scores:
    """`attributes` holds the settings and the outcome of the fit. The scores are added to it here."""
    dtypes: dict[str, Any] = {"labels": np.int32, "distance": np.float64, "margin": np.float64}
    optional = {"probabilities": probabilities, "weights": dataset.weights, "classes": dataset.classes}
    types = {"probabilities": dataset.dtype, "weights": np.float64, "classes": np.int32}
    dtypes |= {name: types[name] for name, wanted in optional.items() if wanted}
    if dataset.ids and not dataset.grid:
        id_type = dataset.ids.read(0, 1).dtype
        dtypes["sample"] = str if id_type.kind in "OTU" else id_type
    writer = ResultWriter.create(location, layout, dataset.grid, dtypes, len(model.centers))
    scores = score(sweeper, dataset, model, state=soft_state, writer=writer)

    arrays = model_arrays(model, dataset.feature_names, history)
    arrays |= {"cluster_size": scores.counts, "cluster_mean": scores.means, "cluster_spread": scores.spreads}
    arrays |= {"class_name": np.array(dataset.class_names, str)} if dataset.classes else {}
    n_samples = int(scores.counts.sum())
    described = {
        "sse": scores.sse,
        "metrics": scores.metrics,
        "n_samples": n_samples,
        "n_dropped": dataset.n_rows - n_samples,
        "n_features": len(dataset.feature_names),
        "has_feature_names": dataset.has_names,
        "id_name": dataset.id_name,
    }
    writer.finish(arrays, preview_of(scores.sample, model.scaled_centers), {**attributes, **described})
    return scores
