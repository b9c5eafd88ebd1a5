"""One pass over new rows, file by file: how well a model suits them, and what each feature looks like."""

import itertools
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.moments import Moments
from pkm_dask.core.sparse_rows import Matrix, dense
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block, Blocks
from pkm_dask.engine.executor import Executor, add_as_tree
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.memory import Allotment
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Listener
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.metrics.sample import sampled_rows
from pkm_dask.solvers.layout import model_layout
from pkm_dask.solvers.memory import model_needs
from pkm_dask.solvers.model import Measures, Model
from pkm_dask.store.dataset import Dataset

MOST_SPARSE_FEATURES = 4096
"""Wider sparse rows would take too long to make dense, so their features are not looked at."""
_LEAST_KEPT = 0.75
# New rows lie beyond the radius more often than the fit's did; and by chance, so many standard errors more.
_USUAL_TRIMS, _CHANCE = 1.5, 3
_SLAB_ENTRIES, _MOST_BASELINE_BLOCKS = 2**20, 64


@dataclass(frozen=True)
class FeatureMoments(Additive):
    """After the map, unless that makes new features. They are then the input's."""

    values: Moments
    squares: Moments
    """Of the values' distances from their mean. They tell how far a variance may stray by chance."""
    residuals: Moments
    """Of the values less their centre's."""

    @classmethod
    def of(cls, rows: Array, weights: Array, centers: Array) -> "FeatureMoments":
        values = moments_of(frozen(rows), weights)
        squares = np.square(rows - values.mean)
        return cls(values, moments_of(frozen(squares), weights), moments_of(frozen(rows - centers), weights))


@dataclass(frozen=True)
class Measured(Additive):
    n_rows: int
    """Dropped ones included."""
    errors: Moments
    """Of the squared distances."""
    masses: Array
    features: FeatureMoments | None
    sample: list[Matrix]
    """Some of the mapped rows, if they were asked for."""
    n_trimmed: int = 0
    whole_errors: Moments | None = None
    """If the model trims. In `errors`, a trimmed row counts as if it lay at the radius."""

    def allowing(self, trim: float) -> "Measured":
        """With the whole errors, if so many rows lie beyond the radius that a fit could not trim them all."""
        usual = trim * self.errors.n_rows
        if self.whole_errors is None or self.n_trimmed <= _USUAL_TRIMS * usual + _CHANCE * (usual**0.5 + 1):
            return self
        return replace(self, errors=self.whole_errors)

    @property
    def error(self) -> float:
        """The mean squared distance."""
        return float(self.errors.mean[0])

    def arrays(self) -> dict[str, Array]:
        moments = {"errors": self.errors, **(vars(self.features) if self.features else {})}
        parts = {
            f"{name}.{part}": value for name, each in moments.items() for part, value in vars(each).items()
        }
        return {
            name: np.asarray(value)
            for name, value in {"n_rows": self.n_rows, "masses": self.masses, **parts}.items()
        }

    @classmethod
    def load(cls, arrays: Mapping[str, Array]) -> "Measured":
        def moments(name: str) -> Moments:
            values: list[Any] = [arrays[f"{name}.{part.name}"][()] for part in fields(Moments)]
            return Moments(*values)

        has_features = "values.mean" in arrays
        features = (
            FeatureMoments(*(moments(part.name) for part in fields(FeatureMoments))) if has_features else None
        )
        return cls(int(arrays["n_rows"]), moments("errors"), arrays["masses"], features, [])


def _measure(block: Block, *, model: Model, with_features: bool, sampled_of: int) -> Measured:
    mapped = block.mapped(model.feature_map)
    measures, features = Measures(model, mapped), None
    labels, weights, errors = measures.nearest.labels, measures.weights, measures.squared_distances
    n_trimmed, whole_errors = 0, None
    if model.trims:
        is_trimmed, whole_errors = measures.clusters < 0, moments_of(frozen(errors[:, None]), mapped.weights)
        n_trimmed = int(is_trimmed.sum())
        errors = np.where(is_trimmed, model.arrays["squared_radius"], errors)
        # So many are no outliers, and their features tell what has happened.
        weights = mapped.weights if weights.sum() < _LEAST_KEPT * mapped.weights.sum() else weights
    if with_features:
        rows, centers = mapped.rows, model.mapped_centers
        if model.feature_map.new_width:
            rows, centers = block.rows[np.searchsorted(block.positions(), mapped.positions())], model.centers
        size = max(_SLAB_ENTRIES // rows.shape[1], 1)
        slabs = (slice(start, start + size) for start in range(0, max(len(rows), 1), size))
        features = add_as_tree(
            FeatureMoments.of(
                dense(rows[some]), frozen(weights[some]), centers[labels[some]].astype(np.float64)
            )
            for some in slabs
        )
    return Measured(
        len(measures.labels), moments_of(frozen(errors[:, None]), mapped.weights),
        np.bincount(labels, weights, len(model.centers)), features,
        [sampled_rows(mapped, n_rows=sampled_of)] if sampled_of else [], n_trimmed, whole_errors,
    )  # fmt: skip


@dataclass(frozen=True)
class FileBlocks:
    """A data set in blocks that each lie within one file. A file's cut does not depend on the others."""

    dataset: Dataset
    model: Model
    spans: dict[str, list[tuple[int, int]]]
    """Of the chosen files that have rows."""

    @classmethod
    def of(
        cls, dataset: Dataset, model: Model, rows: Mapping[str, int], names: Collection[str]
    ) -> "FileBlocks":
        spans, names = {}, set(names)
        for (name, count), start in zip(
            rows.items(), itertools.accumulate(rows.values(), initial=0), strict=False
        ):
            if count and name in names:
                layout = model_layout(replace(dataset, n_rows=count, grid=None, chunk_rows=1), model)
                spans[name] = [(start + first, start + last) for first, last in layout.spans]
        return cls(dataset, model, spans)

    @property
    def blocks(self) -> Blocks:
        wanted = [span for spans in self.spans.values() for span in spans]
        ends = sorted({0, self.dataset.n_rows, *itertools.chain(*wanted)})
        whole = self.dataset.blocks(Layout((ends[-1],), 0, tuple(np.diff(ends).tolist())))
        sources = dict(zip(ends, whole.sources, strict=False))
        n_rows = sum(stop - start for start, stop in wanted)
        return replace(whole, sources=[sources[start] for start, _ in wanted], n_rows=n_rows)

    def thinned(self) -> "FileBlocks":
        """Evenly spread blocks, enough for a baseline, as those of one file."""
        spans = [span for spans in self.spans.values() for span in spans]
        n_rows = sum(stop - start for start, stop in spans)
        n_wanted = max(_MOST_BASELINE_BLOCKS, len(spans) * _SLAB_ENTRIES // max(n_rows, 1))
        return replace(self, spans={"": spans[:: -(-len(spans) // n_wanted)]} if spans else {})

    def allotting(self, executor: Executor, more: int = 0) -> AbstractContextManager[Allotment]:
        """Each task takes so many `more` bytes than one that labels a block."""
        longest = max(stop - start for spans in self.spans.values() for start, stop in spans)
        stages = model_needs(self.dataset, Layout((self.dataset.n_rows,), longest), self.model)
        return executor.allotting([replace(needs, task=needs.task + more) for needs in stages])

    def measure(
        self, executor: Executor, listener: Listener, *, with_features: bool = False, sampled_of: int = 0
    ) -> dict[str, Measured]:
        """`sampled_of` is the number of rows of which an even sample is wanted, these among them."""
        if not self.spans:
            return {}
        blocks = self.blocks
        with_features &= not blocks.is_sparse or len(blocks.feature_names) <= MOST_SPARSE_FEATURES
        measure = partial(_measure, model=self.model, with_features=with_features, sampled_of=sampled_of)
        with self.allotting(executor) as allotment:
            allotment.require_fit(listener)
            found = iter(Sweeper(executor, blocks, None, listener).collect("measure", measure))
        return {name: add_as_tree(itertools.islice(found, len(spans))) for name, spans in self.spans.items()}
