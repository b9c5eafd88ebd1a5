"""The one primitive: apply a pure function to every block and its state, and merge small summaries.

A sweep's name is that of its tasks on the dashboard:

- ingest, read-files, profile, load, survey: converting the input, counting levels, loading blocks into
  memory, and checking every value.
- start, project, multipliers, iterate: the first P, a step of it, a look for a constraint to release, and
  many of both in one task.
- assign, refill: a step from vertex to vertex, and finding rows for an empty cluster.
- descend, deal, stream: steps on the working set, copying rows by batch, and taking batches.
- price, sizes, census, screen: finding prices that meet limits on size, looking whether those bind, weighing
  where centres are needed, and telling wild rows from the bulk.
- list, split: the few centres that a row may move to between prices, and the weighted rows on a boundary.
- memberships, look-ahead: a step of fuzzy c-means, and many on the sample.
- sample, search, span: drawing a sample, searching it for better centres, and narrowing wide rows for that.
- checkpoint, verify: writing a checkpoint, and reading one back.
- label, spread, silhouette: writing and scoring the result.
- measure, summarize, merge: a night's new rows under earlier models, their coresets, and the tree of those.
- NAME-summary, NAME-merge: adding up the blocks' results.
"""

import copy
import itertools
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, Protocol

from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.engine import runs
from pkm_dask.engine.block_cache import BlockCache
from pkm_dask.engine.blocks import (
    BadValueError,
    Block,
    Blocks,
    KeptSource,
    RowMap,
    Source,
    SpilledSource,
    SpillSlot,
)
from pkm_dask.engine.executor import (
    Executor,
    Handle,
    S,
    SerialExecutor,
    T,
    Task,
    Watch,
    add_as_tree,
    groups_of,
)
from pkm_dask.engine.layout import MAX_CHUNK_BYTES, power_of_two_below
from pkm_dask.engine.memory import bytes_within
from pkm_dask.engine.runs import BlockFunction, RunResult, StepResult
from pkm_dask.events import Listener, Reading, ignore

# The scheduler remembers every task that a result in memory descends from, and their arguments.
MAX_LINEAGE, _BYTES_FOR_A_SWEEP = 100, 2**19
LINEAGE_BYTES = MAX_LINEAGE * _BYTES_FOR_A_SWEEP
_QUIET_SECONDS = 0.9
SUBSET_BLOCK_BYTES = 2**22


class SpillStore(Protocol):
    """Storage that all the workers can reach."""

    def new_slots(self, fields: Sequence[str], n_blocks: int) -> Sequence[SpillSlot] | None:
        """None if there turns out to be no such storage."""

    def has_room(self, nbytes: int) -> bool: ...

    def keep_only(self, *states: "State | None") -> None: ...


@dataclass(frozen=True)
class State:
    """Every block's state: in the spill store, or else in the workers' memory, a handle for each run."""

    fields: tuple[str, ...]
    origin: Sequence[SpillSlot] | None
    """Where it was last in the spill store. Dask recomputes from there if a worker is lost."""
    held: Sequence[Handle[RunResult[object]]] = ()
    lineage: int = 0
    """The sweeps since it was last in the spill store. One with large arguments counts as many."""


@dataclass(eq=False)
class Reserved:
    """A generation of the spill store, which stays for as long as this is in use."""

    first: SpillSlot


@dataclass
class Meter:
    passes: int = 0
    """The sweeps over all the rows, wherever those were."""
    reads: int = 0
    """How often they came from the input."""


class Sweeper:
    """Runs sweeps over one input. Every block goes through the feature map first."""

    def __init__(
        self, executor: Executor, blocks: Blocks, spill_store: SpillStore | None = None,
        listener: Listener = ignore, feature_map: RowMap | None = None,
    ) -> None:  # fmt: skip
        self.executor, self.spill_store, self.cache = executor, spill_store, BlockCache(blocks, feature_map)
        self.meter, self._listener = Meter(), listener
        self.n_threads, self.n_processes = executor.n_threads(), executor.n_processes()
        self._memory = executor.spare_memory()
        summary_bytes = executor.allotment.summary_bytes if executor.allotment else 0
        length = runs.run_length(len(blocks), blocks.nbytes, self.n_threads, summary_bytes)
        self.run_length = 1 if self.cache.is_lazy else length
        self.pinned: State | None = None
        """A state that stays in the spill store while other fits run."""
        self._spilled: State | None = None
        # Mapped rows, and those of a subset, stay in the spill store for as long as their sweeper is in use.
        self._family = weakref.WeakSet([self])
        self._reserved = weakref.WeakSet[Reserved]()

    @classmethod
    def holding(cls, block: Block, blocks: Blocks) -> "Sweeper":
        """For sweeps within a task, over the one block that `blocks` describes."""
        sweeper = cls(SerialExecutor(), blocks)
        sweeper.cache = replace(sweeper.cache, held=[Handle([block])])
        return sweeper

    @property
    def blocks(self) -> Blocks:
        """As the functions see them."""
        return self.cache.input.mapped(self.cache.feature_map)

    def map_with(self, feature_map: RowMap | None) -> None:
        self.cache = self.cache.under(feature_map)

    def unmapped(self) -> "Sweeper":
        """Over the input's own rows. It takes the same states, and counts on the same meter."""
        other = copy.copy(self)
        other.map_with(None)
        return other

    def widened(self) -> "Sweeper":
        """Over the same rows in float64. It takes the same states, and counts on the same meter."""
        self.release_blocks()
        other = copy.copy(self)
        other.cache = replace(self.cache, input=self.cache.input.widened())
        self._family.add(other)
        return other

    def keep_blocks(self, state_row_bytes: float) -> None:
        """Keep the blocks in the workers' memory if they fit beside the state. Else each sweep reads them.

        Rows that took a matrix product to map are then read from the spill store, if it has room.
        """
        cache, nbytes = self.cache, self.blocks.nbytes
        if not (cache.reads_input or cache.mapping):
            return
        is_dear = cache.feature_map and cache.feature_map.new_width
        is_worth_storing = is_dear and self.spill_store and self.spill_store.has_room(nbytes)
        with self._naming_bad_values():
            if nbytes + self._state_bytes(state_row_bytes) <= self.spare:
                held: list[Handle[list[Block]]] = self._map("load", itertools.repeat(list), _itself, None)
                self.executor.wait(held)
                self.cache = replace(cache, held=held, is_mapped=bool(cache.feature_map))
            elif is_worth_storing and (slots := self._new_slots(cache.kept_fields)):
                collectors = (partial(runs.keep_states, slots=some) for some in self._by_run(slots))
                self.executor.gather(self._map("map", collectors, _kept, None))
                self.cache = replace(cache, held=(), slots=slots, is_mapped=True)

    def reserve(self, fields: Sequence[str]) -> Reserved | None:
        """Room in the spill store for a copy of the rows, if there is any."""
        store = self.spill_store
        if not (slots := store and store.has_room(self.blocks.nbytes) and store.new_slots(fields, 1)):
            return None
        self._reserved.add(reserved := Reserved(slots[0]))
        return reserved

    def release_blocks(self) -> None:
        """Later sweeps read and map the input again."""
        self.cache = BlockCache(self.cache.input, self.cache.feature_map)

    def start(
        self, name: str, function: BlockFunction[T], state: State | None = None
    ) -> list[Handle[list[T]]]:
        """Leave the results of each run of blocks on its worker."""
        return self._sweep(name, itertools.repeat(list), function, state)

    def summarize(self, name: str, function: BlockFunction[S], state: State | None = None) -> S:
        """A sweep that changes nothing."""
        combiners = itertools.repeat(add_as_tree)
        with self._naming_bad_values():
            if self.is_paced:
                return add_as_tree(self._paced(name, combiners, function, state))
            return self.executor.merge(name, self._sweep(name, combiners, function, state))

    def collect(self, name: str, function: BlockFunction[T], state: State | None = None) -> list[T]:
        """Bring each block's result to the driver."""
        with self._naming_bad_values():
            return [
                result for run in self.executor.gather(self.start(name, function, state)) for result in run
            ]

    def advance(
        self,
        name: str,
        function: BlockFunction[StepResult[S]],
        state: State | None,
        row_bytes: Mapping[str, float],
    ) -> tuple[State, S]:
        """A sweep that gives each block a new state, whose arrays take `row_bytes` for each row."""
        fields, lineage = tuple(row_bytes), 1 + (state.lineage if state else 0)
        lineage += bytes_within(function) // _BYTES_FOR_A_SWEEP
        too_large = self._state_bytes(sum(row_bytes.values())) > self.spare
        # A state that stayed on the workers would keep its sweep's summaries there.
        slots = self._new_slots(fields) if too_large or self.is_paced or self.is_too_old(lineage) else None
        collectors = (partial(runs.keep_states, slots=some) for some in self._by_run(slots))
        with self._naming_bad_values():
            if slots and self.is_paced:
                results = self._paced(name, collectors, function, state)
                return State(fields, slots), add_as_tree(map(attrgetter("summary"), results))
            handles = self._sweep(name, collectors, function, state)
            held_bytes = 0 if slots else sum(row_bytes.values()) * self.blocks.n_rows
            summary: S = self.executor.merge(name, handles, attrgetter("summary"), held_bytes)
        return (
            State(fields, slots)
            if slots
            else State(fields, state.origin if state else None, handles, lineage)
        ), summary

    def subset(
        self,
        name: str,
        function: BlockFunction[StepResult[S]],
        n_rows: int,
        row_bytes: Mapping[str, int],
        block_rows: int,
    ) -> tuple["Sweeper", S]:
        """A sweep that picks about `n_rows` rows, and a sweeper over those.

        The function's state holds the chosen rows, from `as_subset`, and the arrays that `row_bytes` names.
        Blocks are joined until they have about `block_rows`, or more where rows are small.
        """
        blocks = replace(self.blocks, n_rows=n_rows, is_weighted=True)
        sizes = {**blocks.subset_bytes, **row_bytes}
        share = n_rows / self.blocks.n_rows
        state, summary = self.advance(
            name, function, None, {field: share * size for field, size in sizes.items()}
        )
        block_bytes = max(SUBSET_BLOCK_BYTES, min(block_rows * blocks.row_bytes, MAX_CHUNK_BYTES))
        size = power_of_two_below(len(blocks) * block_bytes / max(blocks.nbytes, 1))
        slots = groups_of(size, state.origin or [None] * len(blocks))  # type: ignore[list-item]
        subset = Sweeper(
            self.executor,
            replace(blocks, sources=[*itertools.starmap(SpilledSource, enumerate(slots))]),
            self.spill_store,
        )
        subset._memory, subset._spilled = self.spare, state if state.origin else None
        subset._family, subset._reserved = self._family, self._reserved
        self._family.add(subset)
        if state.held:
            subset.run_length = max(subset.run_length, self.run_length // size)
            batches = groups_of(subset.run_length * size // self.run_length, state.held)
            join = [partial(runs.join_subsets, at * subset.run_length, size) for at in range(len(batches))]
            held = self.executor.map(
                f"{name}-join",
                [Task(call, {"runs": batch}) for call, batch in zip(join, batches, strict=True)],
            )
            subset.cache = replace(subset.cache, held=held)
        return subset, summary

    def with_all(
        self, name: str, functions: Sequence[Callable[[list[Block]], T]], state: State | None = None
    ) -> list[Handle[T]]:
        """Give all the blocks to each function, in a task of its own."""
        cache = self.cache
        held = self._map("load", itertools.repeat(list), _itself, None) if cache.is_lazy else cache.held
        inputs = {
            "all_runs": list(held) or groups_of(self.run_length, cache.sources),
            "states": list(state.held) if state and state.held else self._by_run(state and state.origin),  # type: ignore[arg-type]
            "mapping": None if cache.is_lazy else cache.mapping,
        }
        tasks = [Task(partial(_with_all, function), inputs) for function in functions]
        if held and min(len(tasks), self.n_processes) > 2:
            # Dask runs a task where one of its inputs is, so each gets one more, which may be anywhere.
            seats = self.executor.map(f"{name}-seat", [Task(int)] * len(tasks))
            tasks = [
                replace(task, inputs={**inputs, "seat": seat})
                for task, seat in zip(tasks, seats, strict=True)
            ]
        return self.executor.map(name, tasks)

    def spill(self, state: State) -> State:
        if not state.held or not (slots := self._new_slots(state.fields)):
            return state
        pairs = zip(self._by_run(slots), state.held, strict=True)
        self.executor.gather(
            self.executor.map(
                "checkpoint", [Task(runs.spill_run, {"slots": some, "state": held}) for some, held in pairs]
            )
        )
        return State(state.fields, slots)

    def forget_all_but(self, state: State | None) -> None:
        """Clear older states out of the spill store."""
        if self.spill_store:
            rows = [each._spilled or State((), each.cache.slots) for each in self._family]
            rows += [State((), [each.first]) for each in self._reserved]
            self.spill_store.keep_only(state, self.pinned, *rows)

    def _sweep(
        self,
        name: str,
        combiners: Iterable[Callable[..., T]],
        function: BlockFunction[Any],
        state: State | None,
    ) -> list[Handle[T]]:
        self.meter.passes += 1
        return self._map(name, combiners, function, state)

    def _paced(
        self,
        name: str,
        combiners: Iterable[Callable[..., T]],
        function: BlockFunction[Any],
        state: State | None,
    ) -> Iterator[T]:
        self.meter.passes += 1
        return self.executor.paced(name, self._tasks(combiners, function, state), self._watch())

    def _map(
        self,
        name: str,
        combiners: Iterable[Callable[..., T]],
        function: BlockFunction[Any],
        state: State | None,
    ) -> list[Handle[T]]:
        return self.executor.map(name, self._tasks(combiners, function, state), self._watch())

    def _tasks(
        self, combiners: Iterable[Callable[..., T]], function: BlockFunction[Any], state: State | None
    ) -> list[Task[T]]:
        states = state.held if state and state.held else self._by_run(state.origin if state else None)
        inputs, mapping = self.cache.runs(self.run_length), self.cache.mapping
        common = {
            "function": self.executor.share(function),
            "mapping": mapping and self.executor.share(mapping),
        }
        self.meter.reads += self.cache.reads_input
        return [
            Task(partial(runs.sweep_run, combine), {**run, "state": part, **common})
            for run, part, combine in zip(inputs, states, combiners, strict=False)
        ]

    def _watch(self) -> Watch:
        return partial(self._report, time.monotonic())

    @property
    def is_paced(self) -> bool:
        return self.executor.must_pace(-(-len(self.blocks) // self.run_length))

    @property
    def spare(self) -> int:
        return self._memory - self.cache.held_bytes

    def _report(self, began: float, n_ended: int) -> None:
        if (seconds := time.monotonic() - began) > _QUIET_SECONDS and n_ended:
            share = min(n_ended * self.run_length / len(self.blocks), 1)
            self._listener(Reading(int(share * self.blocks.nbytes), self.blocks.nbytes, seconds))

    def _by_run(self, slots: Sequence[SpillSlot] | None) -> Sequence[Sequence[SpillSlot] | None]:
        return (
            groups_of(self.run_length, slots) if slots else [None] * -(-len(self.blocks) // self.run_length)
        )

    def is_too_old(self, lineage: int) -> bool:
        return self.executor.keeps_lineage and lineage > MAX_LINEAGE

    def _new_slots(self, fields: Sequence[str]) -> Sequence[SpillSlot] | None:
        return self.spill_store.new_slots(fields, len(self.blocks)) if self.spill_store else None

    def _state_bytes(self, row_bytes: float) -> float:
        """Functions are pure, so the old state and the new exist side by side."""
        return 2 * row_bytes * self.blocks.n_rows

    @contextmanager
    def _naming_bad_values(self) -> Iterator[None]:
        try:
            yield
        except BadValueError as error:
            # Blocks fail in any order, but the message names the first bad value.
            inputs = BlockCache(self.cache.input).runs(self.run_length)
            earlier = [each for each in inputs if getattr(each["run"][0], "start", 0) < error.args[0]]
            faults = self.executor.gather(
                self.executor.map(
                    "check", [Task(runs.first_fault, {**each, "mapping": None}) for each in earlier]
                )
            )
            raise next(filter(None, faults), error).explain(self.cache.input.feature_names) from None


def _itself(block: Block) -> Block:
    return block


def _kept(block: Block) -> StepResult[int]:
    return StepResult(KeptSource.arrays_of(block), 0)


def _with_all(
    function: Callable[[list[Block]], T], all_runs: Sequence[Sequence[Block] | Sequence[Source]],
    states: Sequence[runs.RunState], mapping: BlockFunction[Block] | None, seat: object = None,
) -> T:  # fmt: skip
    pairs = zip(all_runs, states, strict=True)
    with single_threaded_blas():
        return function([block for run, state in pairs for block in runs.blocks_of(run, mapping, state)])
