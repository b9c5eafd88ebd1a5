"""The last pass, for the command and the estimators alike: label every row, and score the labels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.engine.blocks import Block, RowReader
from pkm_dask.engine.client import worker_name
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.members import offset_sums
from pkm_dask.kernels.summary import Additive
from pkm_dask.metrics.agreement import agreement, contingency_of
from pkm_dask.metrics.compactness import davies_bouldin, spread_sums
from pkm_dask.metrics.sample import sampled_rows
from pkm_dask.solvers.model import Measure, Measures, Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.result import ResultWriter


@dataclass(frozen=True)
class _Details(Additive):
    offsets: Array
    """(K, D): the sum of x - c over each cluster's rows."""
    contingency: Any
    sample: list[Array]
    blocks_by_worker: Counter[str]


@dataclass(frozen=True)
class Labelled(Additive):
    sse: float
    counts: Array
    kept: list[dict[Measure, Array]]
    details: _Details | None

    def joined(self, name: Measure, row_shape: tuple[int, ...]) -> Array:
        parts = [block[name] for block in self.kept]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return values.reshape(*row_shape, *values.shape[1:])


@dataclass(frozen=True)
class _Recorder:
    """What a task needs of the data set beside its block. A grid's coordinates would weigh it down."""

    classes: RowReader | None
    n_classes: int
    ids: RowReader | None
    n_rows: int
    writer: ResultWriter | None

    def record(self, measures: Measures) -> _Details:
        block, labels, centers = measures.block, measures.labels, measures.model.scaled_centers
        readers = {"classes": self.classes, "sample": self.ids}
        given = {
            name: rows.read(block.start, block.start + len(labels)) for name, rows in readers.items() if rows
        }
        if self.writer:
            self.writer.write_block(
                block.index, lambda name, *some: given[name] if name in given else measures.named(name, *some)
            )
        return _Details(
            offset_sums(block.X, measures.nearest.labels, centers),
            contingency_of(labels, given["classes"], len(centers), self.n_classes) if self.classes else None,
            [sampled_rows(block, n_rows=self.n_rows)],
            Counter([worker_name()]),
        )


def _label(block: Block, *, model: Model, keep: Sequence[Measure], recorder: _Recorder | None) -> Labelled:
    measures = Measures(model, block)
    return Labelled(
        float((block.weights * measures.nearest.squared_distances).sum()),
        np.bincount(measures.nearest.labels, minlength=len(model.centers)),
        [{name: measures.named(name) for name in keep}] if keep else [],
        recorder.record(measures) if recorder else None,
    )


def label_rows(
    sweeper: Sweeper, model: Model, state: State | None = None, keep: Sequence[Measure] = (),
    recorder: _Recorder | None = None,
) -> Labelled:  # fmt: skip
    """The sweeper's blocks are scaled already. The measures to `keep` come back to the driver."""
    return sweeper.summarize("label", partial(_label, model=model, keep=keep, recorder=recorder), state)


@dataclass(frozen=True)
class Scores:
    sse: float
    counts: Array
    means: Array
    spreads: Array
    metrics: dict[str, float | None]
    sample: Array
    blocks_by_worker: dict[str, int]


def score(
    sweeper: Sweeper,
    dataset: Dataset,
    model: Model,
    state: State | None = None,
    writer: ResultWriter | None = None,
) -> Scores:
    """`label_rows`, with the statistics that a result store holds. A writer gets the rows on the way."""
    ids = dataset.ids if writer and "sample" in writer.names else None
    recorder = _Recorder(dataset.classes, len(dataset.class_names), ids, dataset.n_rows, writer)
    labelled, centers = label_rows(sweeper, model, state, recorder=recorder), model.scaled_centers
    details, counts = labelled.details, labelled.counts
    assert details is not None
    # A run that stops on `tol` leaves each centre a little off the mean of its rows.
    means = centers + details.offsets / np.maximum(counts, 1)[:, None]
    spreads = sweeper.summarize("spread", partial(spread_sums, centers=centers, means=means)) / np.maximum(
        counts, 1
    )
    metrics = {"dbi": davies_bouldin(means, spreads, counts)}
    metrics |= agreement(details.contingency) if dataset.classes else {}
    sample = np.concatenate(details.sample)
    return Scores(labelled.sse, counts, means, spreads, metrics, sample, dict(details.blocks_by_worker))
