"""The last pass: label every row, score the labels, and hand them to a sink."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Moves
from pkm_dask.core.sparse_rows import Matrix, SparseRows, stacked
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block, RowReader
from pkm_dask.engine.client import worker_name
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.stats.members import offset_sums
from pkm_dask.metrics.agreement import agreement, contingency_of
from pkm_dask.metrics.compactness import Spreads, davies_bouldin, spread_sums
from pkm_dask.metrics.sample import sampled_rows
from pkm_dask.solvers.kmeans.costliest import Costliest
from pkm_dask.solvers.model import Measure, Measures, Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.result import ResultWriter

_WORTH_SAVING_A_PASS = 2**26


@dataclass(frozen=True)
class Check:
    """Makes the pass sum the residuals of dense rows, and keep the costliest rows above a least cost."""

    n_costliest: int = 0
    least_cost: float = np.inf


@dataclass(frozen=True)
class _Details(Additive):
    spreads: Spreads
    contingency: Any
    sample: list[Matrix]
    blocks_by_worker: Counter[str]


@dataclass(frozen=True)
class Labelled(Additive):
    sse: float
    counts: Array
    sizes: Array
    """(K, 2): each cluster's mass, and its count of rows with weight."""
    error: float
    """The SSE without what a partial map leaves out."""
    firmness: Array | None
    """(2, K), if the model is soft: the weighted sums of the margins, and of the squared distances."""
    kept: list[dict[Measure, Array]]
    moves: Moves | None
    costliest: Costliest | None
    details: _Details | None
    n_trimmed: int = 0
    trimmed_mass: float = 0.0
    farthest: tuple[float, ...] = (0.0,)
    """Each block's `Assigned.farthest`."""

    def joined(self, name: Measure, row_shape: tuple[int, ...]) -> Array:
        """Take a measure out of `kept`. Each block's part is let go once it is copied, since P is large."""
        parts = [block.pop(name) for block in self.kept][::-1]
        values = parts[0]
        if len(parts) > 1:
            values, start = np.empty((sum(map(len, parts)), *values.shape[1:]), values.dtype), 0
            while parts:
                values[start : (start := start + len(parts[-1]))] = parts[-1]
                parts.pop()
        return values.reshape(*row_shape, *values.shape[1:])


@dataclass(frozen=True)
class _Recorder:
    """What a task needs of the data set beside its block. A grid's coordinates would weigh it down."""

    classes: RowReader | None
    n_classes: int
    ids: RowReader | None
    carried: RowReader | None
    n_rows: int
    writer: ResultWriter | None

    def record(self, measures: Measures, spreads: Spreads) -> _Details:
        block, labels, centers = measures.block, measures.labels, measures.model.centers
        readers = {"classes": self.classes, "sample": self.ids, "carried": self.carried}
        given = {
            name: rows.read(block.start, block.start + len(labels)) for name, rows in readers.items() if rows
        }
        if self.writer:
            self.writer.write_block(
                block.index, lambda name, *some: given[name] if name in given else measures.named(name, *some)
            )
        contingency = None
        if self.classes:
            weights = None if block.given_weights is None else block.with_gaps(block.weights, 0)
            contingency = contingency_of(labels, given["classes"], len(centers), self.n_classes, weights)
        return _Details(
            spreads,
            contingency,
            [sampled_rows(block, n_rows=self.n_rows)],
            Counter([worker_name()]),
        )


def _label(
    block: Block, *, model: Model, keep: Sequence[Measure], check: Check | None, recorder: _Recorder | None
) -> Labelled:
    measures = Measures(model, block)
    weights, is_trimmed = measures.weights, measures.assigned.is_trimmed
    centers, (labels, squares, margins) = measures.exact_centers, measures.nearest
    by_cluster = partial(np.bincount, labels, minlength=len(centers))
    sse, error = (float(np.einsum("i,i->", weights, each)) for each in (measures.squared_distances, squares))
    counts = by_cluster() if is_trimmed is None else by_cluster(~is_trimmed).astype(np.intp)
    is_weighted = block.given_weights is not None
    sizes = np.column_stack(
        [by_cluster(weights), by_cluster(weights > 0)] if is_weighted else [counts * 1.0] * 2
    )
    spreads = Spreads.of(block.rows, weights, measures.nearest, centers) if recorder else None
    moves = firmness = costliest = None
    if model.is_soft and len(centers) > 1:
        firmness = np.array([by_cluster(weights * margins), by_cluster(weights * squares)])
    if check and check.n_costliest:
        costliest = Costliest.among(
            check.n_costliest, weights * squares, block.rows, weights, labels, check.least_cost
        )
    if check and not isinstance(block.rows, SparseRows):
        # The spreads' offsets are the same sums, which need not be added and sent twice.
        residuals: Any = None if spreads else offset_sums(block.X, labels, centers, [weights])[0]
        moves = Moves(residuals, sizes, error, 0, len(labels))
    kept = [{name: measures.named(name) for name in keep}] if keep else []
    details = recorder.record(measures, spreads) if recorder and spreads else None
    trimmed = block.weights[:0] if is_trimmed is None else block.weights[is_trimmed]
    trimming = len(trimmed), float(trimmed.sum()), (measures.assigned.farthest,)
    return Labelled(sse, counts, sizes, error, firmness, kept, moves, costliest, details, *trimming)


def label_rows(
    sweeper: Sweeper, model: Model, state: State | None = None, keep: Sequence[Measure] = (),
    recorder: _Recorder | None = None, check: Check | None = None,
) -> Labelled:  # fmt: skip
    """The sweeper has the model's map. The measures to `keep` come back to the driver."""
    found = sweeper.summarize(
        "label", partial(_label, model=model, keep=keep, check=check, recorder=recorder), state
    )
    if found.moves and found.details:
        return replace(found, moves=replace(found.moves, residuals=found.details.spreads.offsets))
    return found


@dataclass(frozen=True)
class Rows:
    """A data set, cut into blocks, and the sweeper over them."""

    dataset: Dataset
    layout: Layout
    sweeper: Sweeper


class Sink:
    """Where the labels go. This one keeps only their error and counts."""

    written: ResultWriter | None = None
    """Where they can be read back, if anywhere."""
    gathers = False
    """Whether the driver holds them all."""
    stage = "label"
    """What its pass is called."""

    def expect(self, rows: Rows, n_clusters: int) -> None:
        """Called before the work begins."""

    def label(
        self, rows: Rows, model: Model, soft_state: State | None = None, check: Check | None = None
    ) -> Labelled:
        """Label every row, in place of any labels before."""
        return label_rows(rows.sweeper, model, check=check)


class MemorySink(Sink):
    """Brings the labels to the driver, and P too if it is soft."""

    gathers = True

    def label(
        self, rows: Rows, model: Model, soft_state: State | None = None, check: Check | None = None
    ) -> Labelled:
        keep: list[Measure] = ["labels", "probabilities"] if model.is_soft or soft_state else ["labels"]
        return label_rows(rows.sweeper, model, soft_state, keep, check=check)


class ScoringSink(Sink):
    """Keeps what `score` needs."""

    def label(
        self, rows: Rows, model: Model, soft_state: State | None = None, check: Check | None = None
    ) -> Labelled:
        recorder = recorder_of(rows.dataset, self.written)
        return label_rows(rows.sweeper, model, soft_state, recorder=recorder, check=check)


@dataclass(frozen=True)
class Scores:
    sse: float
    counts: Array
    masses: Array
    means: Array
    spreads: Array
    metrics: dict[str, float | None]
    sample: Matrix
    blocks_by_worker: dict[str, int]
    n_trimmed: int
    trimmed_mass: float


def recorder_of(dataset: Dataset, writer: ResultWriter | None = None) -> _Recorder:
    """Makes `label_rows` gather what `score` needs. A writer gets the rows on the way."""
    ids = dataset.ids if writer and "sample" in writer.dtypes else None
    carried = dataset.carried if writer else None
    return _Recorder(dataset.classes, len(dataset.class_names), ids, carried, dataset.n_rows, writer)


def _labels_again(block: Block, *, source: Model | ResultWriter) -> Array:
    """With many clusters, reading them back is far cheaper than finding them."""
    if isinstance(source, Model):
        return Measures(source, block).clusters
    return source.read_back("labels", block.index)[slice(None) if block.kept is None else block.kept]


def score(sweeper: Sweeper, model: Model, labelled: Labelled, written: ResultWriter | None = None) -> Scores:
    details, masses = labelled.details, labelled.sizes[:, 0]
    assert details is not None
    means = details.spreads.means(model.mapped_centers, masses)
    sums = details.spreads.about_means(masses) if sweeper.blocks.nbytes > _WORTH_SAVING_A_PASS else None
    if sums is None:
        labels_of = partial(_labels_again, source=written or model)
        sums = sweeper.summarize("spread", partial(spread_sums, labels_of=labels_of, means=means))
    spreads = sums / np.where(masses > 0, masses, 1)
    metrics = {"dbi": davies_bouldin(means, spreads, masses)}
    metrics |= {} if details.contingency is None else agreement(details.contingency)
    sample = stacked(details.sample)
    return Scores(
        labelled.sse, labelled.counts, masses, means, spreads, metrics, sample,
        dict(details.blocks_by_worker), labelled.n_trimmed, labelled.trimmed_mass,
    )  # fmt: skip
