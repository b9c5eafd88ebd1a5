"""A model and its labelled rows, as a result store."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.events import Listener, Notice
from pkm_dask.jobs.labelling import Labelled, Scores, label_rows, recorder_of, score
from pkm_dask.metrics.sample import preview_of
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.description import write_description
from pkm_dask.store.location import Location
from pkm_dask.store.result import ResultWriter, probability_chunks
from pkm_dask.store.workspace import Workspace

_MANY_FILES = 5000


def model_arrays(model: Model, feature_names: tuple[str, ...], history: Array) -> dict[str, Array]:
    """The arrays of a result that `predict` needs."""
    arrays = {
        "centers": model.centers,
        "objective": history,
        "feature": np.array(feature_names),
        "cluster": np.arange(len(model.centers), dtype=np.int32),
    }
    return (
        arrays
        | model.feature_map.arrays()
        | ({} if model.mapped is None else {"mapped_centers": model.mapped})
    )


def settings_attributes(settings: Settings) -> dict[str, Any]:
    """Plain Python values, since a caller may have given NumPy's."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in asdict(settings).items()
    }


@dataclass(frozen=True)
class Staging:
    """Where a result's rows go."""

    workspace: Workspace
    dataset: Dataset
    layout: Layout
    probabilities: bool = True

    @property
    def location(self) -> Location:
        return self.workspace.staged

    @property
    def written(self) -> ResultWriter:
        return ResultWriter(self.location, self.layout, {})

    def advise(self, n_clusters: int, listener: Listener) -> None:
        """Before the work begins, so that it is cheap to stop and take the advice."""
        if self.probabilities and (count := probability_chunks(self.layout, n_clusters)) >= _MANY_FILES:
            listener(
                Notice(
                    f"The probabilities will take {count:,} files. If the labels are enough, give "
                    "--no-probabilities (in a pipeline, probabilities: false)."
                )
            )

    def write_rows(
        self, sweeper: Sweeper, model: Model, soft_state: State | None = None, is_check: bool = False
    ) -> Labelled:
        """It replaces any rows written before."""
        dataset, dtypes = self.dataset, {"labels": np.int32, "distance": np.float64, "margin": np.float64}
        optional = {
            "probabilities": self.probabilities,
            "weights": dataset.weights,
            "classes": dataset.classes,
        }
        types: dict[str, Any] = {"probabilities": dataset.dtype, "weights": np.float64, "classes": np.int32}
        types = dtypes | {name: types[name] for name, wanted in optional.items() if wanted}
        if dataset.ids:
            id_type = dataset.ids.read(0, 1).dtype
            types["sample"] = str if id_type.kind in "OTU" else id_type
        self.workspace.stage()
        is_one_hot = model.m is None and soft_state is None
        writer = ResultWriter.create(
            self.location, self.layout, dataset.grid, types, len(model.centers), is_one_hot=is_one_hot
        )
        return label_rows(
            sweeper, model, soft_state, recorder=recorder_of(dataset, writer), is_check=is_check
        )

    def finish(self, model: Model, scores: Scores, history: Array, attributes: Mapping[str, Any]) -> None:
        """`attributes` holds the settings and the outcome of the fit. The scores are added to it here."""
        dataset, writer = self.dataset, self.written
        arrays = model_arrays(model, dataset.feature_names, history)
        arrays |= {
            "cluster_size": scores.counts,
            "cluster_mean": scores.means,
            "cluster_spread": scores.spreads,
        }
        arrays |= {"class_name": np.array(dataset.class_names, str)} if dataset.classes else {}
        n_samples = int(scores.counts.sum())
        described = {
            "sse": scores.sse,
            "space": str(model.feature_map),
            "metrics": scores.metrics,
            "n_samples": n_samples,
            "n_dropped": dataset.n_rows - n_samples,
            "n_features": len(dataset.feature_names),
            "has_feature_names": dataset.has_names,
            "id_name": dataset.id_name,
            **write_description(dataset, self.location),
        }
        writer.finish(arrays, preview_of(scores.sample, model.mapped_centers), {**attributes, **described})

    def write(self, sweeper: Sweeper, model: Model, history: Array, attributes: Mapping[str, Any]) -> None:
        scores = score(sweeper, model, self.write_rows(sweeper, model), self.written)
        self.finish(model, scores, history, attributes)
