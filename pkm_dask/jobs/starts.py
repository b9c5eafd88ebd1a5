"""Starting a fit from an earlier result: from its centres and, where that is asked for, under its map."""

import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.executor import Executor
from pkm_dask.errors import InputError, StartError
from pkm_dask.events import Listener, Notice
from pkm_dask.maps.chain import FeatureMap
from pkm_dask.maps.encoding import Encoding
from pkm_dask.readers.levels import code_of, without_auto
from pkm_dask.readers.rules import ReadRules
from pkm_dask.readers.selection import as_model_expects, with_categories, with_features
from pkm_dask.settings import STARTS, Settings
from pkm_dask.solvers.encoding import Encoded, count_oddities
from pkm_dask.solvers.memory import shape_of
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


def _keeps_map(earlier: Result, settings: Settings) -> bool:
    """Centres on principal components or kernel features mean nothing on others, so those are kept."""
    stored = Settings.stored_in(earlier.attributes)
    return "mapped_centers" in earlier and stored.map_settings == settings.map_settings


def _require_same(names: Collection[str], ours: Collection[str], earlier: Result) -> None:
    if unshared := set(names) ^ set(ours):
        raise StartError(
            f"The feature {min(unshared)!r} is in only one of the input and {earlier.location}. "
            "Both need the same."
        )


def earlier_encoding(
    earlier: Result, dataset: Dataset, settings: Settings, executor: Executor, listener: Listener
) -> Encoded | None:
    """A map that is kept needs the features that it was fitted on, so its encoding is kept too."""
    if not (_keeps_map(earlier, settings) and (encoding := Encoding.stored_in(earlier))):
        return None
    wanted = encoding.wanted(earlier.attributes["has_feature_names"], str(earlier.location))
    _require_same(wanted.names, dataset.feature_names, earlier)
    dataset = as_model_expects(dataset, wanted, listener)
    filled = count_oddities(dataset, encoding, executor, listener).filled
    settings = replace(settings, is_encoded=earlier.attributes["is_encoded"])
    encoded = encoding.of_dataset(dataset, earlier.feature_names)
    return Encoded(encoded, settings, encoding, None, filled, shape_of(dataset).nbytes)


def with_earlier_choices(earlier: Result, dataset: Dataset, rules: ReadRules) -> Dataset:
    """A column of 0 and 1 may gain a 2, or lose it. What ``auto`` took it for before then holds."""
    is_auto, named = without_auto(rules.flags.get("categorical", ()))
    if not is_auto:
        return dataset
    encoding = Encoding.stored_in(earlier)
    numeric = set(earlier.feature_names) - {name for item in named for name in item.split(",")}
    levels = {
        name: spellings
        for name, spellings in dataset.levels.items()
        if name not in numeric or any(code_of(text) > 1 for text in spellings)
    }
    return with_categories(replace(dataset, levels=levels), encoding.categorical if encoding else ())


def earlier_logarithms(earlier: Result, settings: Settings) -> list[str] | None:
    """The columns that the same setting chose before, so that ``auto`` does not change between runs."""
    if not settings.log or settings.log != Settings.stored_in(earlier.attributes).log:
        return None
    return list(itertools.compress(earlier.feature_names, earlier.array("feature_is_logged")))


def start_from(earlier: Result, dataset: Dataset, settings: Settings) -> tuple[Dataset, Candidate]:
    model = Model.load(earlier)
    if len(model.centers) != settings.n_clusters:
        k = len(model.centers)
        raise StartError(f"{earlier.location} has {k} clusters. Give -k {k} to start from it.")
    keeps_map = _keeps_map(earlier, settings) and bool(model.encoding) == bool(dataset.encoder)
    model = replace(model, feature_map=model.feature_map.renewed())
    start = (
        Candidate(settings, model, model.feature_map)
        if keeps_map
        else Candidate(settings, Model(model.centers))
    )
    if not (model.encoding or (dataset.has_names and earlier.attributes["has_feature_names"])):
        return dataset, start
    names, ours = earlier.feature_names, dataset.feature_names
    if keeps_map:
        _require_same(names, ours, earlier)
        return with_features(dataset, places_among(names, ours)), start
    return dataset, Candidate(settings, Model(centers_over(ours, earlier)))


def centers_over(features: tuple[str, ...], earlier: Result) -> Array:
    """Its centres, for these features. Levels may come and go: one that it lacks has the share 0."""
    names, encoding = earlier.feature_names, Encoding.stored_in(earlier)
    categorical = sorted(encoding.categorical if encoding else (), key=len, reverse=True)

    def columns_of(some: tuple[str, ...]) -> set[str]:
        return {next((each for each in categorical if name.startswith(f"{each}=")), name) for name in some}

    _require_same(columns_of(names), columns_of(features), earlier)
    # A column that is now a number has its category's name.
    _require_same(set(features) - set(categorical), features, earlier)
    centers, place = earlier.array("centers"), {name: index for index, name in enumerate(names)}
    return np.pad(centers, ((0, 0), (0, 1)))[:, [place.get(name, -1) for name in features]]


def places_among(wanted: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    position = {name: index for index, name in enumerate(names)}
    return [position[name] for name in wanted]
