"""A feature map: a sequence of steps, each fitted on what those before it give."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import FLAT, Geometry
from pkm_dask.core.sparse_rows import Matrix
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Listener, Notice, Stage
from pkm_dask.maps.screen import Screen
from pkm_dask.maps.step import Step
from pkm_dask.settings import Settings
from pkm_dask.store.result import Result


def step_types(settings: Settings) -> list[type[Step]]:
    return [entry.load() for entry in settings.map_steps]


def most_features(settings: Settings, n_features: int) -> int:
    """An upper bound on the features that the map will give, or 0 if they stay the input's."""
    width = 0
    for step in step_types(settings):
        width = step.most_features(settings, width or n_features) or width
    return width


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """It is false if it leaves the rows as they are."""

    steps: tuple[Step, ...] = ()

    @classmethod
    def fit(
        cls, sweeper: Sweeper, settings: Settings, listener: Listener, first: Step | None = None
    ) -> "FeatureMap":
        """Its `first` step may be fitted already. If the fit trims, no step sees the wildest rows."""
        types, fitted = step_types(settings)[bool(first) :], cls((first,) if first else ())
        sweeper.map_with(None)
        for step in types:
            step.check(settings, sweeper.blocks)
        if any(step.dims for step in types):
            listener(Stage("map"))
            sweeper.keep_blocks(0)
        screen = (
            (Screen.of(sweeper, settings.trim),) if settings.trim and any(step.dims for step in types) else ()
        )
        for step in types:
            sweeper.map_with(cls((*screen, *fitted.steps)))
            fitted = cls((*fitted.steps, step.fit(sweeper, settings)))
            if text := fitted.steps[-1].warning:
                listener(Notice(text, warning=True))
        return fitted

    @classmethod
    def load(cls, settings: Settings, arrays: Mapping[str, Array], n_features: int) -> "FeatureMap":
        return cls(tuple(step.load(arrays, n_features) for step in step_types(settings)))

    @classmethod
    def stored_in(cls, result: Result) -> "FeatureMap":
        settings = Settings.stored_in(result.attributes)
        arrays = result.arrays([name for step in step_types(settings) for name in step.dims])
        return cls.load(settings, arrays, result.attributes["n_features"]) if settings.map_steps else NO_MAP

    def apply(self, rows: Matrix) -> tuple[Matrix, Array]:
        """The mapped rows, and a mask of those that have an image: under cosine, a row of zeros has none."""
        has_image = np.ones(len(rows), bool)
        for step in self.steps:
            rows, mask = step.apply(rows)
            if mask is not None:
                has_image &= mask
        return rows, has_image

    def __bool__(self) -> bool:
        return bool(self.steps)

    def __str__(self) -> str:
        return ", then ".join(map(str, self.steps)) or "the input's units"

    def arrays(self) -> dict[str, Array]:
        return {name: values for step in self.steps for name, values in step.arrays().items()}

    def equals(self, other: "FeatureMap") -> bool:
        ours, theirs = self.arrays(), other.arrays()
        is_alike = [*map(type, self.steps), *ours] == [*map(type, other.steps), *theirs]
        return is_alike and all(np.array_equal(values, theirs[name]) for name, values in ours.items())

    @property
    def new_width(self) -> int | None:
        """The number of features, if they are no longer the input's. Such a map takes a matrix product."""
        return next(filter(None, (step.new_width for step in reversed(self.steps))), None)

    @property
    def geometry(self) -> Geometry:
        return self.steps[-1].geometry if self.steps else FLAT

    @property
    def is_partial(self) -> bool:
        return bool(self.steps) and self.steps[-1].is_partial

    def renewed(self) -> "FeatureMap":
        return FeatureMap(tuple(step.renewed() for step in self.steps))

    @property
    def drop_reason(self) -> str | None:
        return next(filter(None, (step.drop_reason for step in self.steps)), None)

    @property
    def mixes_columns(self) -> bool:
        return any(step.mixes_columns for step in self.steps)

    @property
    def takes_sparse(self) -> bool:
        """The steps after one that makes new features get dense rows anyway."""
        deciding = (step for step in self.steps if step.new_width or not step.takes_sparse)
        return all(step.takes_sparse for step in itertools.islice(deciding, 1))

    @property
    def has_inverse(self) -> bool:
        """Whether the centres can be given in the input's units. After two steps they cannot."""
        return len(self.steps) <= 1 and all(step.has_inverse for step in self.steps)

    def to_input(self, centers: Array) -> Array:
        return self.steps[0].to_input(centers) if self.steps else centers

    def from_input(self, centers: Array) -> Array:
        return self.steps[0].from_input(centers) if self.steps else centers


NO_MAP = FeatureMap()
