"""The memory that each stage of a fit needs, from the plan and the shape alone.

The counts are of arrays that exist side by side, rounded up until `benchmarks/memory.py` stays below them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.core.geometry import FLAT
from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.layout import MAX_CHUNK_BYTES, Layout
from pkm_dask.engine.memory import MIB, Needs, bytes_within
from pkm_dask.engine.runs import run_length
from pkm_dask.engine.sweep import LINEAGE_BYTES, MAX_LINEAGE
from pkm_dask.kernels.assign.tiles import LONG_TILE_ROWS
from pkm_dask.maps.chain import most_features, step_types
from pkm_dask.maps.pca import is_exact
from pkm_dask.metrics.compactness import sums_directions
from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans.working_set import ROUND_ARRAYS
from pkm_dask.solvers.layout import entry_bytes, fit_layout
from pkm_dask.solvers.limits.band import USUAL_CHOICES
from pkm_dask.solvers.limits.finish import band_rows
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.plan import DataShape, Plan, make_plan
from pkm_dask.solvers.preparing import Candidate, state_bytes
from pkm_dask.solvers.stream.descent import TURN_ARRAYS
from pkm_dask.store.dataset import Dataset

# Arrays of K x D in float64: on the driver, among a sweep's arguments, and in a task.
_COUNTS: dict[str, tuple[float, float, float]] = {
    "stream": (TURN_ARRAYS, 1.5, 3),
    "working-set": (ROUND_ARRAYS, 2, 2.5),
    "lloyd": (10, 1, 3.5),
    "priced": (ROUND_ARRAYS, 2, 4),
    "sparse": (8, 1, 1.5),
    "fuzzy": (10, 1, 4),
    "sampled-fuzzy": (10, 1, 8),
    "active-set": (10, 2, 4),
}
# For a search: on the driver, and in a task.
_SEARCH_COUNTS = {"multi-start": (12, 12), "span": (3, 5), "sparse": (3, 3), "tree": (3, 0)}
# For each pair of rows: a slab of their features under its triangle, and the copy that LAPACK takes.
_SPAN_BYTES = 128
# For the last pass, on the driver: with a rescue from its costliest rows, and without.
_RESCUE_COUNT, _LABEL_COUNT, _MOST_COSTLIEST_BYTES = 14, 6, 32 * MIB
_LARGEST_POOLED = 64 * MIB
# Freed arrays of up to this size stay in the driver's heap.
_LARGEST_IN_HEAP, _LEFT_IN_HEAP = 32 * MIB, 8
# For each row of a block: its label, its distances, and what is written of it. For each feature: its name.
_ROW_BYTES, _NAME_BYTES = 96, 256
# For each entry of a band: in a task, and on the driver.
_ENTRY_BYTES, _GRAPH_BYTES = 36, 100
# The preview, the slabs of rows x K, and whatever else has a fixed bound.
_SLAB_BYTES = 32 * MIB


@dataclass(frozen=True)
class Sizes:
    """What every stage's needs are made of."""

    input: Blocks
    """Without sources."""
    layout: Layout
    k: int
    new_width: int
    """The most features after the map, or 0 if they stay the input's."""
    is_mapped: bool

    @classmethod
    def of(cls, dataset: Dataset, candidate: Candidate) -> "Sizes":
        """It refuses a map that does not suit the input, which might else seem too large."""
        blocks, settings = shape_of(dataset), candidate.settings
        width = most_features(settings, len(dataset.feature_names))
        for step in () if candidate.feature_map else step_types(settings):
            step.check(settings, blocks)
        return cls(
            blocks, fit_layout(dataset, settings), settings.n_clusters, width, bool(settings.map_steps)
        )

    @property
    def blocks(self) -> Blocks:
        return self.input.of_width(self.new_width or None)

    @property
    def centers(self) -> int:
        return 8 * self.k * len(self.blocks.feature_names)

    @property
    def block_rows(self) -> int:
        return min(max(self.layout.given_sizes or [self.layout.block_rows]), self.input.n_rows)

    @property
    def summary(self) -> int:
        """The sums of sparse rows are sparse too."""
        if not self.blocks.is_sparse:
            return self.centers
        return min(2 * self.centers, 2 * self.block_rows * self._run_length(0) * self.blocks.row_bytes)

    def on_driver(self, count: float) -> int:
        """Of so many arrays of K x D, and of all else that the driver has in any stage."""
        left = _LEFT_IN_HEAP * min(self.centers, _LARGEST_IN_HEAP)
        return int(count * self.centers) + left + _NAME_BYTES * len(self.input.feature_names) + _SLAB_BYTES

    def sweep(self, driver: float, shared: float, task: float, summary: int | None = None) -> Needs:
        """Of a pass over the blocks, from counts of K x D arrays. Its `summary` is in bytes."""
        summary = self.summary if summary is None else summary
        n_blocks, length = len(self.layout.spans), self._run_length(summary)
        n_runs, block = -(-n_blocks // length), self.block_rows * self.input.row_bytes
        # A block is decoded into a second. The next may be read meanwhile, and small ones are pooled.
        in_hand = min(3 if length > 1 or block <= _LARGEST_POOLED else 1, n_blocks + 1) * block
        in_hand += self.block_rows * (_ROW_BYTES + self.is_mapped * self.blocks.row_bytes)
        # Whoever adds up n summaries holds log n of them, and their sum.
        in_task, on_driver = (summary * n.bit_length() for n in (length - 1, n_runs))
        return Needs(
            self.on_driver(driver) + on_driver, int(shared * self.centers),
            int(max(in_hand + task * self.centers + in_task, 2 * block)), summary, min(n_blocks, 4 * n_runs),
        )  # fmt: skip

    def measuring(self, needs: Needs) -> Needs:
        """With the scores of a tile of rows against every centre."""
        return replace(needs, task=needs.task + LONG_TILE_ROWS * self.k * self.input.dtype.itemsize)

    def _run_length(self, summary: int) -> int:
        return run_length(len(self.layout.spans), self.input.nbytes, 1, summary)


def shape_of(dataset: Dataset) -> Blocks:
    return Blocks(
        (), dataset.n_rows, dataset.feature_names, np.dtype(dataset.dtype), dataset.weights is not None,
        dataset.drops_missing, dataset.entries_a_row,
    )  # fmt: skip


def likely_plans(sizes: Sizes, candidate: Candidate) -> list[Plan]:
    """Two, if a look at the sample will decide between them. The last is then the lighter, a stream."""
    if candidate.plan:
        return [candidate.plan]
    blocks, steps = sizes.blocks, step_types(candidate.settings)
    geometry, n_rows = steps[-1].geometry if steps else FLAT, blocks.n_rows
    shape = DataShape(blocks, geometry, len(blocks.feature_names), n_rows, n_rows)
    plans = (make_plan(candidate.settings, replace(shape, explained=share)) for share in (1.0, 0.0))
    return list(dict.fromkeys(plans))


def fit_needs(sizes: Sizes, candidate: Candidate, gathers: bool = False) -> list[Needs]:
    """Of every stage that a likely plan may reach. If it `gathers`, the labels come to the driver."""
    settings, blocks = candidate.settings, sizes.blocks
    stages = [] if candidate.feature_map else [*_map_needs(sizes, settings)]
    if sizes.new_width:
        # The members' means are in the input's features.
        members = replace(sizes, new_width=0, is_mapped=False)
        stages.append(members.sweep(_LABEL_COUNT, 0, 2 * (not sizes.input.is_sparse)))
    *others, lightest = likely_plans(sizes, candidate)
    stages += [
        replace(each, is_certain=False) for plan in others for each in _plan_needs(sizes, plan, settings)
    ]
    stages += _plan_needs(sizes, lightest, settings)
    is_soft = not settings.method.keeps_p
    row_bytes = 8 + is_soft * sizes.k * blocks.dtype.itemsize
    label = _label_needs(sizes, is_soft, lightest.relocate)
    return [*stages, replace(label, output=gathers * blocks.n_rows * row_bytes)]


def model_needs(dataset: Dataset, layout: Layout, model: Model, output: int = 0) -> list[Needs]:
    """Of a pass with a fitted model. Its map's arrays go to every worker, and are copied in every task."""
    feature_map = model.feature_map
    sizes = Sizes(
        shape_of(dataset), layout, len(model.centers), feature_map.new_width or 0, bool(feature_map)
    )
    needs, extra = _label_needs(sizes, model.is_soft), bytes_within(feature_map)
    return [replace(needs, shared=needs.shared + extra, task=needs.task + 2 * extra, output=output)]


def _label_needs(sizes: Sizes, is_soft: bool, rescues: bool = False) -> Needs:
    blocks = sizes.blocks
    n_sums = 1 + sums_directions(sizes.k, len(blocks.feature_names))
    costliest = rescues * min(2 * sizes.centers, _MOST_COSTLIEST_BYTES, blocks.nbytes)
    # The model is in the rows' type. A task makes a copy in float64, and then a tile or the sums.
    needs = sizes.sweep(
        _RESCUE_COUNT if rescues else _LABEL_COUNT, blocks.dtype.itemsize / 8,
        1 + is_soft + n_sums * (not blocks.is_sparse), n_sums * sizes.summary + costliest,
    )  # fmt: skip
    return sizes.measuring(replace(needs, task=needs.task + _SLAB_BYTES * (1 + is_soft)))


def _plan_needs(sizes: Sizes, plan: Plan, settings: Settings) -> Iterator[Needs]:
    blocks, counts = sizes.blocks, _COUNTS.get(plan.descent, _COUNTS["active-set"])
    if plan.search:
        yield _search_needs(sizes, plan)
    if settings.limits:
        yield replace(_pricing_needs(sizes), is_certain=plan.descent == "priced")
    descent = _descent_needs(sizes, counts, plan.descent != "stream")
    soft = entry_bytes(settings, plan.start, blocks.dtype.itemsize) * sizes.block_rows * sizes.k
    descent = replace(
        descent, task=descent.task + 2 * soft, rows=blocks.nbytes,
        state=int(2 * blocks.n_rows * state_bytes(plan, settings, blocks)),
    )  # fmt: skip
    if plan.descent in ("stream", "working-set"):
        descent = _with_leader(sizes, descent, counts, plan.n_batches)
    has_lists = plan.descent == "stream" or (plan.descent == "working-set" and plan.working_rows is None)
    yield descent if has_lists else sizes.measuring(descent)
    # Merges and splits are rounds on a working set. Those also follow a stream whose centres prove poor.
    if (merges := plan.merge_split or plan.tree_rounds > 0) or plan.descent == "stream":
        counts = _COUNTS["working-set"]
        rounds = _with_leader(sizes, _descent_needs(sizes, counts, True), counts)
        yield replace(rounds, is_certain=merges and plan.descent != "stream")


def _pricing_needs(sizes: Sizes) -> Needs:
    """The driver has the band's entries and their graph. A task has its own, and a few numbers a row."""
    needs = sizes.measuring(_descent_needs(sizes, _COUNTS["priced"], True))
    n_rows = sizes.input.n_rows
    n_entries = min(n_rows, band_rows(n_rows, sizes.k)) * min(sizes.k + 1, USUAL_CHOICES)
    own = n_entries * _ENTRY_BYTES * sizes.block_rows // sizes.input.n_rows + sizes.block_rows * _ROW_BYTES
    return replace(needs, driver=needs.driver + n_entries * _GRAPH_BYTES, task=needs.task + own + _SLAB_BYTES)


def _descent_needs(sizes: Sizes, counts: tuple[float, float, float], has_state: bool) -> Needs:
    """The arguments of the sweeps that a state descends from are kept too."""
    needs = sizes.sweep(*counts)
    earlier = has_state * (needs.shared < LINEAGE_BYTES) * min(LINEAGE_BYTES, MAX_LINEAGE * needs.shared)
    return replace(needs, driver=needs.driver + earlier, task=needs.task + earlier)


def _with_leader(sizes: Sizes, needs: Needs, counts: Sequence[float], n_batches: int = 0) -> Needs:
    """It has the driver's arrays, and a sum from each run. A stream also has two batches in hand."""
    batches = 2 * sizes.blocks.nbytes // n_batches if n_batches else 0
    return replace(needs, leader=int((counts[0] + needs.n_runs) * sizes.centers) + batches)


def _search_needs(sizes: Sizes, plan: Plan) -> Needs:
    n_rows = plan.sample_rows or 0
    sample, (on_driver, in_task) = n_rows * (sizes.blocks.row_bytes + 8), _SEARCH_COUNTS[plan.search or ""]
    if plan.search == "tree":
        # A block of the sample is read in parts, joined, and then sorted by region.
        return Needs(sizes.on_driver(on_driver), task=3 * min(sample, MAX_CHUNK_BYTES), sample=2 * sample)
    # Each search has the whole sample, in parts and joined, and its own arrays for each row.
    task = in_task * sizes.centers + 2 * sample + _ROW_BYTES * n_rows
    task += _SPAN_BYTES * n_rows**2 * (plan.search == "span")
    return Needs(sizes.on_driver(on_driver), task=task, sample=sample)


def _map_needs(sizes: Sizes, settings: Settings) -> Iterator[Needs]:
    """Principal components and kernel features each come from a matrix, which is like so many centres."""
    n_features = len(sizes.input.feature_names)
    if settings.pca or settings.whiten:
        count = settings.pca or min(n_features, sizes.input.n_rows)
        side = n_features if is_exact(n_features, count) else count + max(count // 2, 16)
        matrix = replace(sizes, k=side, new_width=0, is_mapped=False)
        yield matrix.sweep(8, 1, 3, matrix.centers)
    if settings.kernel:
        n_landmarks = min(sizes.new_width, sizes.input.n_rows)
        nbytes, needs = n_landmarks * (8 * n_landmarks + sizes.input.row_bytes), sizes.sweep(0, 0, 0)
        yield replace(needs, driver=needs.driver + 6 * nbytes, shared=nbytes, task=needs.task + 2 * nbytes)
