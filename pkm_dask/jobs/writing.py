"""A model and its labelled rows, as a result store."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import State
from pkm_dask.events import Listener, Notice, Stage, ignore
from pkm_dask.maps.encoding import Encoding
from pkm_dask.metrics.sample import preview_of
from pkm_dask.settings import Settings
from pkm_dask.solvers.labelling import Check, Labelled, Rows, Scores, ScoringSink, score
from pkm_dask.solvers.model import Model
from pkm_dask.store.description import version_for, write_description
from pkm_dask.store.location import Location
from pkm_dask.store.result import (
    NEAREST_ARRAYS,
    TRIM_ARRAYS,
    Preview,
    Result,
    ResultWriter,
    probability_chunks,
)
from pkm_dask.store.workspace import Workspace

_MANY_FILES = 5000


@dataclass(frozen=True)
class StoredFit:
    """What a result says of how its model came about."""

    settings: Settings
    history: Array
    attributes: Mapping[str, Any]
    arrays: Mapping[str, Array] = field(default_factory=dict)
    extras: Mapping[str, Array] = field(default_factory=dict)
    """Arrays that share no dimension with the others."""

    def write_model(
        self, location: Location, model: Model, names: tuple[str, ...], has_names: bool, sse: float | None
    ) -> None:
        """A store without rows."""
        writer = ResultWriter(location, Layout((0,), self.settings.block_rows), {})  # type: ignore[arg-type]
        self.write(writer, model, names, has_names, {}, {"sse": sse})

    def write(
        self, writer: ResultWriter, model: Model, names: tuple[str, ...], has_names: bool,
        arrays: Mapping[str, Array], attributes: Mapping[str, Any], preview: Preview | None = None,
    ) -> None:  # fmt: skip
        """Finish the store. `arrays` and `attributes` describe its rows."""
        settings, clusters = self.settings, np.arange(len(model.centers), dtype=np.int32)
        own = {
            "objective": self.history,
            "feature": np.array(names),
            "cluster": clusters,
            **self.arrays,
            **self.extras,
        }
        dims = {
            name: axes
            for entry in (settings.method, *settings.map_steps)
            for name, axes in entry.load().dims.items()
        } | Encoding.dims
        dims |= {
            name: tuple(f"{name}_{axis}" for axis in range(each.ndim)) for name, each in self.extras.items()
        }
        described = {
            "n_features": len(names),
            "has_feature_names": has_names,
            "space": str(model.feature_map),
        }
        header = {**asdict(settings), **self.attributes, **described, **attributes}
        version = max(
            settings.format_version, version_for(attributes.get("id_schema")), 3 * bool(model.encoding)
        )
        writer.finish({**model.stored_arrays(), **own, **arrays}, dims, preview, header, version)


@dataclass
class Staging(ScoringSink):
    """Writes the rows into a workspace, where they wait to be published."""

    stage = "write"

    workspace: Workspace
    probabilities: bool = True
    listener: Listener = ignore
    n_nearest: int = 0
    """How many of each row's nearest centres to write, if any."""

    def expect(self, rows: Rows, n_clusters: int) -> None:
        # It is still cheap to stop and take the advice.
        if self.probabilities and (count := probability_chunks(rows.layout, n_clusters)) >= _MANY_FILES:
            text = (
                f"The probabilities will take {count:,} files. If the labels are enough, give "
                "--no-probabilities (in a pipeline, probabilities: false)."
            )
            self.listener(Notice(text))

    def label(
        self, rows: Rows, model: Model, soft_state: State | None = None, check: Check | None = None
    ) -> Labelled:
        dataset = rows.dataset
        types: dict[str, Any] = {"labels": np.int32, "distance": np.float64, "margin": np.float64}
        types |= {"probabilities": dataset.dtype} if self.probabilities else {}
        types |= {name: types[first] for name, first in NEAREST_ARRAYS.items() if self.n_nearest}
        types |= TRIM_ARRAYS if model.trims else {}
        types |= {"weights": np.float64} if dataset.weights else {}
        types |= {"classes": np.int32} if dataset.classes else {}
        types |= {"carried": str} if dataset.carried else {}
        if dataset.ids:
            id_type = dataset.ids.read(0, 1).dtype
            types["sample"] = str if id_type.kind in "OTU" else id_type
        self.written = ResultWriter.create(
            self.workspace.stage(), rows.layout, dataset.grid, types, len(model.centers),
            is_one_hot=not (model.is_soft or soft_state), model_arrays=model.stored_arrays(),
            n_nearest=self.n_nearest,
        )  # fmt: skip
        return super().label(rows, model, soft_state, check)

    def finish(self, rows: Rows, model: Model, scores: Scores, fit: StoredFit) -> Result:
        dataset, writer, n_samples = rows.dataset, self.written, int(scores.counts.sum())
        assert writer is not None
        arrays = {
            "cluster_size": scores.counts,
            "cluster_mean": scores.means,
            "cluster_spread": scores.spreads,
        }
        arrays |= {"cluster_weight": scores.masses} if dataset.weights else {}
        arrays |= {"class_name": np.array(dataset.class_names, str)} if dataset.classes else {}
        attributes = {
            "sse": scores.sse,
            "metrics": scores.metrics,
            "n_samples": n_samples,
            "n_dropped": dataset.n_rows - n_samples - scores.n_trimmed,
            **({"n_trimmed": scores.n_trimmed, "trimmed_weight": scores.trimmed_mass} if model.trims else {}),
            "id_name": dataset.id_name,
            **write_description(dataset, writer.location),
        }
        preview = preview_of(scores.sample, model.mapped_centers, model.clusters_of)
        fit.write(writer, model, dataset.feature_names, dataset.has_names, arrays, attributes, preview)
        return Result.open(writer.location)

    def write(self, rows: Rows, model: Model, fit: StoredFit) -> Result:
        """Label, score and finish, for a model that is fitted already."""
        self.listener(Stage(self.stage))
        labelled = self.label(rows, model)
        return self.finish(rows, model, score(rows.sweeper, model, labelled, self.written), fit)
