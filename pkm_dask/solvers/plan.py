"""The plan: every choice of route that follows from the settings and the shape of the data.

It never depends on the workers or the clock, and so neither do a result's bits.
"""

from dataclasses import dataclass, replace

from pkm_dask.core.geometry import Geometry
from pkm_dask.engine.blocks import Blocks
from pkm_dask.kernels.assign.shortlist import LIST_LENGTH
from pkm_dask.settings import STARTS, EffortName, Settings
from pkm_dask.solvers.effort import EFFORTS, Effort, row_cost, span_cost, sparse_row_cost

ROUTE = ("start", "search", "relocate", "descent", "sample_rows", "working_rows", "trusts_sample")
"""The fields that summarise a plan."""

# Entries of P and of X. Beyond them a random start takes clearly longer than a sampled one, for the same J.
_SMALL_P, _SMALL_X = 2**19, 2**23
# With this many rows, the noise of a cluster's mean in the sample is far below the gaps between minima.
_SAMPLED_PER_CLUSTER = 400
# Each search is one task that holds the whole sample.
_MOST_SAMPLE_BYTES = 2**26
# How often a sample of sparse rows has to see the average feature.
_SIGHTINGS = 16
# A better start saves passes over all the rows, so more rows justify longer searches, and then more of them.
_SEARCH_IN_PASSES, _SAMPLES_FOR_A_SEARCH, _ALL_SEARCHES_IN_PASSES = 3, 40, 4
# With so many features for each of its rows, a sample is searched in their span.
_FEATURES_FOR_A_SPAN = 4
# A tree's sample grows until a pass costs so many of the effort's dear ones.
_TREE_PASS = 6
# Up to here, a plain step costs less than choosing a working set.
_LLOYD_ROWS = 2**15
# With fewer rows for a cluster in the working set, the noise of the draw outweighs what a round gains.
_WORKING_PER_CLUSTER, _USUAL_WORKING_BYTES = 4096, 2**26
# To choose rows takes an exact pass, which more clusters make too dear.
_MOST_CLUSTERS_TO_CHOOSE_ROWS = 4096
# Fewer centres are measured sooner than they are indexed.
_LEAST_INDEXED_CLUSTERS = 256
# A round on all the rows reads them a dozen times. Up to here that is cheap, since they stay in memory.
_SMALL_BYTES = 2**29
# Even then streaming is quicker for wide rows with little coarse structure, where an index helps little.
_LEAST_FLAT_FEATURES, _MOST_EXPLAINED = 128, 0.25
# For each cluster: the rows below which a batch says too little, and those that a stream's tree grows from.
_LEAST_STREAMED_ROWS, _STREAM_TREE_ROWS = 16, 16
# The batches in a pass. They grow by a power of the rows for a cluster, so a batch grows too.
_LEAST_BATCHES, _ROWS_FOR_MORE_BATCHES, _BATCH_GROWTH = 12, 128, 0.4
# A deferred iteration multiplies by a matrix of side K (D + 1), up to 32 MiB, in place of a pass.
_LARGEST_SIDE, _LEAST_DEFERRED_ROWS = 2048, 1000
# Fuzzy steps on a sample pay if the data is many samples. Between two passes they may cost as much as two.
_LEAST_FUZZY_SAMPLES, _FUZZY_PASSES, _MOST_FUZZY_STEPS = 8, 2, 400
# In a plain search's budget. A try with prices is dear, and trimming alone should cost little.
_PRICED_BUDGET, _TRIMMED_BUDGET = 0.7, 0.35
# A step with prices has to gain as much as so many of Lloyd's, and more where it reads much data twice.
_LEAST_PRICED_STEPS, _NOISE_STEPS, _STEPS_FOR_TWO_READS, _SMALL_STEPS = 4, 6e3, 20, 0.05
CHEAP_STEPS = 25
"""The most between two pricings."""


@dataclass(frozen=True)
class DataShape:
    """The rows as they will be clustered, so after any map."""

    blocks: Blocks
    geometry: Geometry
    most_features: int
    """The bound on the features that was known before the map was fitted."""
    n_kept: int
    n_weighted: int
    """The rows that are not dropped, and those that also have weight. Before the survey, both are all."""
    explained: float = 1.0
    """The share of a sample's variance that a few coarse centres explain, if `needs_explained`."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a fit goes. Every result stores it, and docs/reference/results.md lists the routes' names."""

    start: str
    relocate: bool
    descent: str
    tol: float
    max_iter: int | None

    search: str | None = None
    sample_rows: int | None = None
    search_rows: int = 0
    """The rows of the sample that one search sees, or that a tree cannot do without."""
    n_searches: int = 0
    search_budget: float | None = None
    """The work that each search may spend on relocating. None means only to descend."""
    n_generations: int = 0
    tree_rounds: int = 0
    merge_split: bool = False
    """Whether the descent from a search also merges and splits clusters."""
    trusts_sample: bool = False
    """Whether the fit may end on the sample's centres, once a pass has checked them."""

    in_rounds: bool
    """Whether steps from vertex to vertex are rounds on a working set, and not Lloyd's."""
    working_rows: int | None = None
    """None means all."""
    list_length: int
    """The centres that each row of the working set chooses among."""
    most_probes: int | None
    list_sweeps: int
    split_steps: int
    """These three, like `n_generations` and `tree_rounds`, are those of `Effort`."""
    n_batches: int = 0
    stream_turns: int = 0
    stream_probes: int | None = None
    """For the streaming descent: the batches in a pass and in all, and its own `most_probes`."""
    sample_steps: int = 0
    """The most fuzzy steps on the sample between two passes."""
    priced_budget: float = 0.0
    priced_rounds: int = 0
    priced_tol: float = 0.0
    priced_cheap_steps: int = 0
    """Under limits: each search's work, the most tries after a tree, and the descent's terms."""
    resurveys: bool = False
    """Whether to take the moments again after standardizing. A J that is a difference from them needs it."""

    def decided(self, settings: Settings) -> Settings:
        """The settings with each automatic one replaced by its value."""
        init = self.start if settings.init == "auto" else settings.init
        effort = _effort_name(settings)
        return replace(settings, init=init, relocate=self.relocate, max_iter=self.max_iter, effort=effort)


def make_plan(settings: Settings, shape: DataShape) -> Plan:
    """A fit calls this before its survey, and again with the counts of rows that the survey found."""
    method, k, blocks, effort = settings.method, settings.n_clusters, shape.blocks, _effort(settings)
    start = choose_start(settings, blocks.n_rows, shape.most_features, blocks.is_sparse)
    plan = Plan(
        start=start,
        relocate=method.relocates and start != "given" if settings.relocate is None else settings.relocate,
        descent=method.descents[-1],
        tol=settings.tol * effort.tol_factor,
        max_iter=settings.max_iter or method.max_iter,
        trusts_sample=not effort.descends,
        in_rounds=shape.n_kept > _LLOYD_ROWS,
        list_length=LIST_LENGTH if k > 16 else LIST_LENGTH // 2,
        most_probes=effort.most_probes if k >= _LEAST_INDEXED_CLUSTERS else None,
        list_sweeps=effort.list_sweeps,
        split_steps=effort.split_steps,
    )
    if start == "sample" or (plan.relocate and k > 1):
        relocates = plan.relocate or (method.relocates_start and settings.relocate is None)
        plan = _with_search(plan, k, shape, effort, relocates and k > 1)
    plan = _with_descent(plan, settings, shape)
    plan = _with_limits(plan, settings, shape, effort) if settings.limits else plan
    is_flat = needs_explained(plan, settings, shape) and shape.explained < _MOST_EXPLAINED
    streams = _may_stream(plan, settings, shape) and (is_flat or blocks.nbytes > _SMALL_BYTES)
    return _with_stream(plan, k, shape, effort) if streams else plan


def _with_limits(plan: Plan, settings: Settings, shape: DataShape, effort: Effort) -> Plan:
    """The descent is known to need prices only if the limits are sure to bind."""
    k, n_rows, is_certain = settings.n_clusters, shape.n_weighted, bool(settings.balance or settings.trim)
    # With few rows to a cluster, J goes on falling by about K / L as the centres fit their noise.
    steps = max(_LEAST_PRICED_STEPS, _NOISE_STEPS * k / n_rows) if plan.in_rounds else _SMALL_STEPS
    share = _TRIMMED_BUDGET if settings.limits.keys() == {"trim"} else _PRICED_BUDGET
    budget = share * (plan.search_budget or 0) * (1 + effort.n_generations)
    has_rounds = is_certain or plan.tree_rounds or effort.always_merges
    plan = replace(
        plan, descent="priced" if is_certain and plan.start != "random" else plan.descent,
        trusts_sample=plan.trusts_sample and not is_certain,
        priced_budget=budget * (k > 1), priced_rounds=effort.tree_rounds * bool(has_rounds),
        priced_tol=plan.tol * (_STEPS_FOR_TWO_READS if plan.working_rows else steps),
        priced_cheap_steps=CHEAP_STEPS * (plan.in_rounds and not plan.working_rows),
    )  # fmt: skip
    if is_certain and plan.working_rows and plan.search == "multi-start":
        # There is no working set, so a larger sample takes the steps that it would.
        return replace(
            plan,
            sample_rows=max(plan.sample_rows or 0, min(plan.working_rows, _fitting_rows(shape.blocks, k))),
        )
    return plan


def _fitting_rows(blocks: Blocks, k: int) -> int:
    """The most in a sample."""
    return max(_MOST_SAMPLE_BYTES // (sum(blocks.subset_bytes.values()) + 56), 8 * k)


def needs_explained(plan: Plan, settings: Settings, shape: DataShape) -> bool:
    """Whether the choice of descent waits for a look at the sample."""
    is_wide = plan.search == "tree" and len(shape.blocks.feature_names) >= _LEAST_FLAT_FEATURES
    return is_wide and _may_stream(plan, settings, shape)


def _may_stream(plan: Plan, settings: Settings, shape: DataShape) -> bool:
    """Only where a working set would have all the rows, and so save no reads."""
    is_enough = shape.n_weighted >= _LEAST_STREAMED_ROWS * settings.n_clusters > _LEAST_STREAMED_ROWS
    has_all_rows = plan.descent == "working-set" and plan.working_rows is None and plan.start == "sample"
    return has_all_rows and is_enough and (plan.search == "tree" or not plan.trusts_sample)


def _with_stream(plan: Plan, k: int, shape: DataShape, effort: Effort) -> Plan:
    """With more rows for a cluster, the batches grow and the passes get fewer."""
    rows = max(shape.blocks.n_rows / k / _ROWS_FOR_MORE_BATCHES, 1)
    n_batches = round(_LEAST_BATCHES * rows**_BATCH_GROWTH)
    probes = plan.most_probes and round(0.6 * k**0.25)
    plan = replace(
        plan, descent="stream", n_batches=n_batches, stream_turns=effort.stream_turns, trusts_sample=False,
        stream_probes=probes and max(probes, 3),
    )  # fmt: skip
    size = _STREAM_TREE_ROWS * k
    is_tree = plan.search == "tree"
    return replace(plan, sample_rows=size, search_rows=size // 2, tree_rounds=0) if is_tree else plan


def choose_start(settings: Settings, n_rows: int, n_features: int, is_sparse: bool) -> str:
    """The layout needs this before there is a plan, since a random start takes memory for P."""
    if settings.init != "auto":
        return settings.init if settings.init in STARTS else "given"
    is_small = n_rows * settings.n_clusters <= _SMALL_P and n_rows * n_features <= _SMALL_X and not is_sparse
    is_small &= not (settings.balance or settings.trim)
    return settings.method.start or ("random" if is_small and _effort(settings).descends else "sample")


def _effort_name(settings: Settings) -> EffortName:
    return settings.effort if "effort" in settings.method.uses else "default"


def _effort(settings: Settings) -> Effort:
    return EFFORTS[_effort_name(settings)]


def _working_rows(blocks: Blocks, k: int) -> int | None:
    """A set of over a quarter of the rows is not worth its copy."""
    usual = min(blocks.n_rows // 16, _USUAL_WORKING_BYTES // (blocks.row_bytes + 48))
    wanted = max(_WORKING_PER_CLUSTER * k, usual)
    return wanted if 4 * wanted <= blocks.n_rows and k <= _MOST_CLUSTERS_TO_CHOOSE_ROWS else None


def _with_search(plan: Plan, k: int, shape: DataShape, effort: Effort, relocates: bool) -> Plan:
    """A search sees a few hundred rows a cluster, more where they are cheap, and all if that is most."""
    blocks, n_rows, n_features = shape.blocks, shape.n_weighted, len(shape.blocks.feature_names)
    wanted = max(_SAMPLED_PER_CLUSTER * k, effort.cheap_rows * 256 // max(n_features, 256))
    if blocks.entries_a_row is not None:
        wanted = max(wanted, effort.cheap_rows, int(_SIGHTINGS * n_features / max(blocks.entries_a_row, 1)))
    fitting = _fitting_rows(blocks, k)
    size = n_rows if n_rows <= 1.5 * min(wanted, fitting) else min(wanted, fitting)
    plan = replace(plan, sample_rows=size, search_rows=size)

    if blocks.entries_a_row is not None:
        work = effort.sample_passes[0] * size * sparse_row_cost(blocks.entries_a_row, k)
        budget = max(work, effort.least_work) * (1 + effort.n_generations) if relocates else None
        return replace(
            plan, search="sparse", n_searches=max(effort.searches[0] // 2, 2), search_budget=budget
        )

    # Rows that no search has seen judge between them, if there are enough to tell.
    judging = min(fitting, int(n_rows * effort.judged_share))
    drawn = max(judging, size) if judging >= 4 * size or effort.n_generations else size
    search, cost = "multi-start", row_cost(n_features, k, blocks.dtype.itemsize)
    affordable = max(effort.most_work, effort.sample_passes[0] * size * cost)
    if _FEATURES_FOR_A_SPAN * drawn <= n_features and span_cost(drawn, n_features) <= affordable:
        search, cost = "span", row_cost(drawn, k, blocks.dtype.itemsize)
    elif k > effort.tree_clusters and size * cost > effort.dear_pass:
        return _with_tree(plan, k, n_rows, cost, effort, relocates)
    plan = replace(plan, search=search, sample_rows=drawn, n_searches=effort.searches[0])
    return _with_budget(plan, k, n_rows, cost, effort) if relocates else plan


def _with_budget(plan: Plan, k: int, n_rows: int, cost: float, effort: Effort) -> Plan:
    """The searches share a limit, and the generations get fewer, on the way to a tree."""
    samples, a_pass = n_rows / plan.search_rows, plan.search_rows * cost
    passes = min(max(_SEARCH_IN_PASSES * samples, effort.sample_passes[0]), effort.sample_passes[1])
    count = min(max(samples / _SAMPLES_FOR_A_SEARCH // 2 * 2, effort.searches[0]), effort.searches[1])
    most_work = effort.most_work_on_all_rows if plan.search_rows == n_rows else effort.most_work
    limit = most_work * max(effort.tree_clusters / k, 1) ** 0.5 / (1 + 2 * effort.n_generations)
    limit, least = max(limit, _ALL_SEARCHES_IN_PASSES * n_rows * cost), effort.sample_passes[0] / 2 * a_pass
    count = min(count, max(limit / least // 2 * 2, 2))
    budget = min(max(effort.least_work, passes * a_pass), max(limit / count, least))
    nearness = min(k / effort.tree_clusters, a_pass / effort.dear_pass)
    n_generations = round(effort.n_generations * min(1.5 * (1 - nearness), 1))
    return replace(plan, n_searches=int(count), search_budget=budget, n_generations=max(n_generations, 0))


def _with_tree(plan: Plan, k: int, n_rows: int, cost: float, effort: Effort, relocates: bool) -> Plan:
    """Clusters are merged and split on the sample, unless one that is large enough is most of the rows."""
    to_grow, to_merge = (k * each for each in effort.tree_rows)
    to_merge = max(to_merge, min(_SAMPLED_PER_CLUSTER * k, int(_TREE_PASS * effort.dear_pass / cost)))
    on_sample = 2 * to_merge <= n_rows or (relocates and not plan.relocate)
    size = min(to_merge if on_sample else to_grow, n_rows)
    return replace(
        plan, search="tree", sample_rows=size, search_rows=size // 2,
        tree_rounds=effort.tree_rounds if relocates and on_sample else 0,
        merge_split=plan.relocate and (effort.always_merges or not on_sample),
    )  # fmt: skip


def _with_descent(plan: Plan, settings: Settings, shape: DataShape) -> Plan:
    k, is_sparse = settings.n_clusters, shape.blocks.is_sparse
    side, drawn = k * (len(shape.blocks.feature_names) + 1), plan.sample_rows or 1
    may_defer = plan.start == "random" and k > 1 and shape.geometry.centers_are_means
    may_sample = plan.start == "sample" and plan.search != "tree" and plan.tol > 0
    suits = {
        "sparse": is_sparse,
        "lloyd": not plan.in_rounds,
        "deferred": may_defer
        and side <= _LARGEST_SIDE
        and shape.n_kept >= max(2 * side, _LEAST_DEFERRED_ROWS),
        "sampled-fuzzy": may_sample and shape.n_weighted >= _LEAST_FUZZY_SAMPLES * drawn,
    }
    descent = next(name for name in settings.method.descents if suits.get(name, True))
    steps = min(_FUZZY_PASSES * shape.n_weighted // drawn, _MOST_FUZZY_STEPS) * (descent == "sampled-fuzzy")
    resurveys = plan.start == "random" or descent == "active-set" or is_sparse
    # Whatever the method, relocation is confirmed from vertex to vertex.
    by_vertices = descent in ("lloyd", "working-set") or (plan.relocate and not is_sparse)
    working_rows = _working_rows(shape.blocks, k) if by_vertices else None
    return replace(plan, descent=descent, working_rows=working_rows, sample_steps=steps, resurveys=resurveys)
