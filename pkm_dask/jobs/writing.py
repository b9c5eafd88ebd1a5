"""A model and its labelled rows, as a result store."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.jobs.labelling import Scores, score
from pkm_dask.kernels.compile import Array
from pkm_dask.metrics.sample import preview_of
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.result import ResultWriter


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
    scores = score(sweeper, dataset, model, soft_state, writer)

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
