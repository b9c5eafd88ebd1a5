"""Starting a fit from an earlier result: from its centres and, where that is asked for, under its map."""

from dataclasses import replace

from pkm_dask.errors import InputError, StartError
from pkm_dask.events import Listener, Notice
from pkm_dask.maps.chain import FeatureMap
from pkm_dask.readers.selection import with_features
from pkm_dask.settings import STARTS, Settings
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.urls import without_secrets


def earlier_result(init: str) -> Result | None:
    if init in STARTS:
        return None
    if not Location.of(init).exists():
        raise InputError(
            f"--init {without_secrets(init)!r} is neither {', '.join(STARTS)} nor the path of a result."
        )
    return Result.open(Location.of(init))


def with_map_of(earlier: Result, settings: Settings, listener: Listener) -> Settings:
    """Standardizing alone is not taken over: released programs rely on that."""
    stored = Settings.stored_in(earlier.attributes)
    if not stored.changes_geometry:
        return settings
    listener(Notice(f"Taking the feature map of {earlier.location}: {FeatureMap.stored_in(earlier)}."))
    return replace(settings, **stored.map_settings)


def start_from(earlier: Result, dataset: Dataset, settings: Settings) -> tuple[Dataset, Candidate]:
    """Centres on principal components or kernel features mean nothing on others, so those are kept."""
    model, stored = Model.load(earlier), Settings.stored_in(earlier.attributes)
    if len(model.centers) != settings.n_clusters:
        k = len(model.centers)
        raise StartError(f"{earlier.location} has {k} clusters. Give -k {k} to start from it.")
    keeps_map = model.mapped is not None and stored.map_settings == settings.map_settings
    model = replace(model, feature_map=model.feature_map.renewed())
    start = (
        Candidate(settings, model, model.feature_map)
        if keeps_map
        else Candidate(settings, Model(model.centers))
    )
    if not (dataset.has_names and earlier.attributes["has_feature_names"]):
        return dataset, start
    names, ours = earlier.feature_names, dataset.feature_names
    if unshared := set(names) ^ set(ours):
        raise StartError(
            f"The feature {min(unshared)!r} is in only one of the input and {earlier.location}. "
            "Both need the same."
        )
    if keeps_map:
        return with_features(dataset, places_among(names, ours)), start
    return dataset, Candidate(settings, Model(model.centers[:, places_among(ours, names)]))


def places_among(wanted: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    position = {name: index for index, name in enumerate(names)}
    return [position[name] for name in wanted]
