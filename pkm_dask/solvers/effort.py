"""What each ``--effort`` means. Budgets are counted work, so the bits do not depend on the clock."""

from dataclasses import dataclass, replace

from pkm_dask.engine.blocks import Blocks
from pkm_dask.settings import EffortName


def row_cost(n_features: int, n_clusters: int, itemsize: int) -> float:
    """The work of measuring one row. A unit is roughly a nanosecond."""
    return 10 + itemsize * (n_clusters / 60 + n_features * (n_clusters + 12) / 190)


def pricing_seconds(blocks: Blocks, n_clusters: int, n_probes: int | None) -> float:
    """Roughly, for all the rows, if each looks into so many of about sqrt(K) groups of centres."""
    seen = min(n_clusters, int((n_probes + 1) * n_clusters**0.5)) if n_probes else n_clusters
    return 1e-9 * blocks.n_rows * row_cost(len(blocks.feature_names), seen, blocks.dtype.itemsize)


def sparse_row_cost(n_entries: float, n_clusters: int) -> float:
    """The work of offering one row to every cluster, in about nanoseconds."""
    return 50 + 5 * n_clusters + n_entries * (2 + n_clusters / 8)


def priced_costs(blocks: Blocks, n_clusters: int, has_sizes: bool) -> tuple[float, float]:
    """The work of any sweep of a search with prices, and what a pricing adds to that, likewise."""
    n_features, entries = len(blocks.feature_names), blocks.entries_a_row
    if entries is None:
        a_row = row_cost(n_features, min(n_clusters, 8), blocks.dtype.itemsize)
        pricing = row_cost(n_features, n_clusters, blocks.dtype.itemsize)
    else:
        a_row = pricing = sparse_row_cost(entries, n_clusters)
    calls = 2e5 + 10 * n_clusters * n_features
    return calls + blocks.n_rows * a_row, (1 + 4 * has_sizes) * (calls + blocks.n_rows * pricing / 2)


def span_cost(n_rows: int, n_features: int) -> float:
    """The work of rotating rows into their own span, likewise."""
    return n_features * n_rows**2 / 8


@dataclass(frozen=True)
class Effort:
    tol_factor: float
    most_probes: int | None
    """The groups of centres that a row is priced against. None is all."""
    cheap_rows: int
    """The least rows in the sample of a search, if they have at most 256 features."""
    searches: tuple[int, int]
    """The fewest, and the most on large data."""
    sample_passes: tuple[int, int]
    """The budget of each search, likewise."""
    least_work: float
    """For each search, in the units of `row_cost`."""
    most_work: float
    """For all the searches of a sample, unless the data is large."""
    most_work_on_all_rows: float
    """The same, where the searches see all the rows."""
    judged_share: float
    """Of all the rows, those that judge between the searches."""
    n_generations: int
    """Of the genetic search that follows them."""
    tree_clusters: int
    dear_pass: float
    """With more clusters than the first, and a dearer pass over the sample, the start is a tree."""
    tree_rows: tuple[int, int]
    """For each cluster: the rows to grow a tree from, and those to merge and split on."""
    tree_rounds: int
    """The most rounds of merges and splits on the sample."""
    list_sweeps: int
    """The most that a round's cheap steps add up to, in sweeps of all the rows."""
    split_steps: int
    """The steps of 2-means that find where to split a cluster."""
    stream_turns: int
    """The batches that a stream takes in all."""
    always_merges: bool
    """Whether to merge and split on all the rows even if that has been done on a sample."""
    descends: bool
    """Whether all the rows are used even if a sample has given good centres."""


_DEFAULT = Effort(
    tol_factor=1,
    most_probes=16,
    cheap_rows=2**15,
    searches=(4, 64),
    sample_passes=(60, 160),
    least_work=2.5e8,
    most_work=1e9,
    most_work_on_all_rows=1.5e9,
    judged_share=1 / 16,
    n_generations=0,
    tree_clusters=32,
    dear_pass=8e6,
    tree_rows=(24, 128),
    tree_rounds=12,
    list_sweeps=10,
    split_steps=4,
    stream_turns=56,
    always_merges=False,
    descends=True,
)
EFFORTS: dict[EffortName, Effort] = {
    "fast": Effort(
        tol_factor=50,
        most_probes=3,
        cheap_rows=2**11,
        searches=(2, 2),
        sample_passes=(8, 8),
        least_work=1e7,
        most_work=1e8,
        most_work_on_all_rows=1e8,
        judged_share=0,
        n_generations=0,
        tree_clusters=32,
        dear_pass=1e6,
        tree_rows=(24, 384),
        tree_rounds=4,
        list_sweeps=2,
        split_steps=2,
        stream_turns=28,
        always_merges=False,
        descends=False,
    ),
    "default": _DEFAULT,
    "best": replace(
        _DEFAULT,
        tol_factor=0.05,
        most_probes=None,
        searches=(8, 64),
        judged_share=1,
        n_generations=7,
        most_work=2e10,
        most_work_on_all_rows=2e10,
        tree_clusters=128,
        dear_pass=2e7,
        tree_rows=(48, 512),
        tree_rounds=48,
        always_merges=True,
    ),
}
