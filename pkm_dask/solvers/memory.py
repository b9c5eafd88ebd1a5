"""The memory that each stage of a fit needs, from the plan and the shape alone.

The counts are of arrays that exist side by side, rounded up until `benchmarks/memory.py` stays below them.
"""

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pkm_dask.core.geometry import FLAT
from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.layout import MAX_CHUNK_BYTES, Layout
from pkm_dask.engine.memory import MIB, Needs, bytes_within
from pkm_dask.engine.runs import run_length
from pkm_dask.engine.sweep import LINEAGE_BYTES
from pkm_dask.kernels.assign.tiles import LONG_TILE_ROWS
from pkm_dask.maps.chain import most_features, step_types
from pkm_dask.maps.pca import is_exact
from pkm_dask.metrics.compactness import sums_directions
from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans import working_set
from pkm_dask.solvers.layout import entry_bytes
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.plan import DataShape, Plan, make_plan
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.store.dataset import Dataset

# Arrays of K x D in float64: on the driver, among a sweep's arguments, and in a task.
_COUNTS: dict[str, tuple[float, float, float]] = {
    "stream": (10, 1.5, 4),
    "working-set": (14, 2, 3),
    "lloyd": (8, 1, 3.5),
    "sparse": (5, 1, 1.5),
    "fuzzy": (8, 1, 4),
    "sampled-fuzzy": (8, 1, 8),
    "active-set": (8, 2, 4),
    "deferred": (8, 2, 4),
}
_SEARCH_COUNTS = {"multi-start": (12, 12), "sparse": (3, 3), "tree": (3, 0)}
_LARGEST_POOLED = 64 * MIB
# For each row of a block: its label, its distances, and what is written of it.
_ROW_BYTES = 96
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
    def of(cls, dataset: Dataset, layout: Layout, settings: Settings) -> "Sizes":
        width = most_features(settings, len(dataset.feature_names))
        return cls(shape_of(dataset), layout, settings.n_clusters, width, bool(settings.map_steps))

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

    def sweep(self, driver: float, shared: float, task: float, summary: float = 1) -> Needs:
        """Of a pass over the blocks, from counts of K x D arrays."""
        n_blocks, length = len(self.layout.spans), self._run_length(self.summary)
        n_runs, block = -(-n_blocks // length), self.block_rows * self.input.row_bytes
        # A block is decoded into a second. The next may be read meanwhile, and small ones are pooled.
        in_hand = min(3 if length > 1 or block <= _LARGEST_POOLED else 1, n_blocks + 1) * block
        in_hand += self.block_rows * (_ROW_BYTES + self.is_mapped * self.blocks.row_bytes)
        tile = LONG_TILE_ROWS * self.k * self.input.dtype.itemsize
        # Whoever adds up n summaries holds log n of them, and their sum.
        in_task, on_driver = (summary * self.summary * n.bit_length() for n in (length - 1, 2 * n_runs))
        return Needs(
            int(driver * self.centers + on_driver + _SLAB_BYTES), int(shared * self.centers),
            int(max(in_hand + task * self.centers + tile + in_task, 2 * block)), self.summary,
            min(n_blocks, 4 * n_runs),
        )  # fmt: skip

    def _run_length(self, summary: int) -> int:
        return run_length(len(self.layout.spans), self.input.nbytes, 1, summary)


def shape_of(dataset: Dataset) -> Blocks:
    return Blocks(
        (), dataset.n_rows, dataset.feature_names, np.dtype(dataset.dtype), dataset.weights is not None,
        dataset.drops_missing, dataset.entries_a_row,
    )  # fmt: skip


def likely_plans(sizes: Sizes, candidate: Candidate) -> list[Plan]:
    """Two, if a look at the sample will decide between them."""
    if candidate.plan:
        return [candidate.plan]
    blocks, steps = sizes.blocks, step_types(candidate.settings)
    geometry, n_rows = steps[-1].geometry if steps else FLAT, blocks.n_rows
    shape = DataShape(blocks, geometry, len(blocks.feature_names), n_rows, n_rows)
    plans = (make_plan(candidate.settings, replace(shape, explained=share)) for share in (1.0, 0.0))
    return list(dict.fromkeys(plans))


def fit_needs(sizes: Sizes, candidate: Candidate, gathers: bool = False) -> Needs:
    """The largest over the stages, and over the likely plans. `gathers` is that of `label_needs`."""
    settings = candidate.settings
    stages = [_map_needs(sizes, settings)]
    if sizes.new_width:
        # The members' means are in the input's features.
        stages.append(
            replace(sizes, new_width=0, is_mapped=False).sweep(4, 0, 2 * (not sizes.input.is_sparse))
        )
    for plan in likely_plans(sizes, candidate):
        soft_bytes = entry_bytes(settings, plan.start, sizes.input.dtype.itemsize)
        stages += [_descent_needs(sizes, plan, settings), label_needs(sizes, bool(soft_bytes), gathers)]
        stages += [_search_needs(sizes, plan)] if plan.search else []
    return reduce(operator.or_, stages)


def state_bytes(plan: Plan, settings: Settings, blocks: Blocks) -> float:
    """What the descent keeps for each row between sweeps."""
    if blocks.is_sparse:
        return 4
    soft_bytes = settings.method.keeps_p * entry_bytes(settings, plan.start, blocks.dtype.itemsize)
    return max(soft_bytes * settings.n_clusters, working_set.bytes_a_row(plan, blocks))


def label_needs(sizes: Sizes, is_soft: bool, gathers: bool = False) -> Needs:
    """Of the last pass. If it `gathers`, the labels and a soft P come to the driver."""
    blocks = sizes.blocks
    n_sums = 1 + sums_directions(sizes.k, len(blocks.feature_names))
    # The model is in the rows' type. A task makes a copy in float64, and then a tile or the sums.
    needs = sizes.sweep(4, blocks.dtype.itemsize / 8, 1 + is_soft + n_sums * (not blocks.is_sparse), n_sums)
    gathered = gathers * blocks.n_rows * (8 + is_soft * sizes.k * blocks.dtype.itemsize)
    return replace(needs, driver=needs.driver + gathered, task=needs.task + _SLAB_BYTES * (1 + is_soft))


def model_needs(dataset: Dataset, layout: Layout, model: Model) -> Needs:
    """Of a pass with a fitted model. Its map's arrays go to every worker, and are copied in every task."""
    feature_map = model.feature_map
    sizes = Sizes(
        shape_of(dataset), layout, len(model.centers), feature_map.new_width or 0, bool(feature_map)
    )
    needs, extra = label_needs(sizes, model.is_soft), bytes_within(feature_map)
    return replace(needs, shared=needs.shared + 2 * extra, task=needs.task + 2 * extra)


def _descent_needs(sizes: Sizes, plan: Plan, settings: Settings) -> Needs:
    blocks, descent = sizes.blocks, plan.descent
    needs = sizes.sweep(*_COUNTS.get(descent, _COUNTS["active-set"]))
    if plan.merge_split or plan.tree_rounds:
        needs |= sizes.sweep(*_COUNTS["working-set"])
    soft = 2 * entry_bytes(settings, plan.start, blocks.dtype.itemsize) * sizes.block_rows * sizes.k
    earlier = min(LINEAGE_BYTES, 100 * needs.shared) // 2 * (needs.shared < LINEAGE_BYTES)
    return replace(
        needs, task=needs.task + soft, shared=needs.shared + earlier * (descent != "stream"), rows=blocks.nbytes,
        state=int(2 * blocks.n_rows * state_bytes(plan, settings, blocks)),
    )  # fmt: skip


def _search_needs(sizes: Sizes, plan: Plan) -> Needs:
    sample = (plan.sample_rows or 0) * (sizes.blocks.row_bytes + 8)
    driver, task = (count * sizes.centers for count in _SEARCH_COUNTS[plan.search or ""])
    if plan.search == "tree":
        # A block of the sample is read in parts, joined, and then sorted by region.
        return Needs(driver, task=3 * min(sample, MAX_CHUNK_BYTES), sample=2 * sample)
    # Each search has the whole sample, in parts and joined, and its own arrays for each row.
    return Needs(driver, task=task + 2 * sample + _ROW_BYTES * (plan.sample_rows or 0), sample=sample)


def _map_needs(sizes: Sizes, settings: Settings) -> Needs:
    """Principal components and kernel features each come from a matrix, which is like so many centres."""
    n_features, needs = len(sizes.input.feature_names), Needs()
    if settings.pca or settings.whiten:
        count = settings.pca or n_features
        side = n_features if is_exact(n_features, count) else 2 * count
        dense = replace(sizes.input, entries_a_row=None)
        matrix = replace(sizes, input=dense, k=side, new_width=0).centers
        reading = replace(sizes, k=1).sweep(0, 0, 0)
        needs = replace(
            reading, driver=8 * matrix, shared=matrix, task=reading.task + 4 * matrix, summary=matrix
        )
    if settings.kernel:
        matrix = sizes.new_width * (8 * sizes.new_width + sizes.input.row_bytes)
        needs |= Needs(6 * matrix, matrix, replace(sizes, k=1).sweep(0, 0, 0).task + 3 * matrix)
    return needs
