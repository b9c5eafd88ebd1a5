"""The rows in batches, each of which is spread evenly over all the blocks, however the input is sorted."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.engine import runs
from pkm_dask.engine.blocks import Block, SpilledSource, SpillSlot, as_subset
from pkm_dask.engine.executor import Handle, S, T, Task, groups_of
from pkm_dask.engine.runs import BlockFunction
from pkm_dask.engine.sweep import Meter, Reserved, Sweeper

Piece = tuple[Block, Array]
"""A block, and which of its rows belong to the batch."""
# Two batches, and as much again for the leader.
_BATCHES_OF_ROOM = 4
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Deal:
    """A row's batch follows from its place in the input. A row without weight is in none."""

    n_batches: int
    n_used: int
    """Only the first so many are ever asked for."""
    seed: int

    def rows_of(self, block: Block, batch: int) -> Array:
        # Multiples of the golden ratio spread evenly, and fall in step with no period in the data.
        turns = (block.positions().astype(np.uint64) + np.uint64(self.seed % 2**63)) * _GOLDEN
        batches = (turns >> np.uint64(32)) * np.uint64(self.n_batches) >> np.uint64(32)
        return np.flatnonzero((batches == batch) & (block.weights > 0))


def _copying(block: Block, *, function: BlockFunction[T], deal: Deal, first: SpillSlot) -> T:
    for batch in range(deal.n_used):
        rows = deal.rows_of(block, batch)
        first.at(block.index * deal.n_batches + batch).save(as_subset(block.X[rows], block.weights[rows]))
    return function(block)


def _nothing(block: Block) -> None:
    return None


def _piece_of(block: Block, choose: Callable[[Block], Array], mapping: BlockFunction[Block] | None) -> Piece:
    rows = choose(block)
    if mapping is None:
        return block, rows
    is_chosen = np.zeros(len(block.values), bool)
    is_chosen[rows] = True
    return (block := mapping(block.only(is_chosen))), _all_rows(block)


def _all_rows(block: Block) -> Array:
    return np.arange(len(block.values))


def _of_runs(function: Callable[[Iterable[Piece]], S], piece: BlockFunction[Piece], all_runs: list[Any]) -> S:
    with single_threaded_blas():
        return function(piece(block) for run in all_runs for block in runs.blocks_of(run, None))


def _of_block(block: Block, *, function: Callable[[Iterable[Piece]], S], piece: BlockFunction[Piece]) -> S:
    return function([piece(block)])


def _read(sources: Sequence[SpilledSource]) -> list[Block]:
    return [source.make() for source in sources]


@dataclass(frozen=True)
class Dealt:
    """All that `Batches` are but their sweeper. A task can take it along."""

    deal: Deal
    copy: Reserved | None = None
    is_copied: bool = False
    is_mapped: bool = False
    """Whether the rows are copied after their map. Standardizing is fitted by the sweep that copies them."""
    has_room: bool = False
    """Whether the workers have room for the next batch beside the one in hand."""


class Batches:
    """Rows that the workers hold are picked out where they lie. Others are copied, sorted by batch."""

    def __init__(self, sweeper: Sweeper, dealt: Dealt) -> None:
        self._sweeper, self._dealt = sweeper, dealt
        self._groups: tuple[object, list[list[Any]]] | None = None
        self._ahead: dict[int, list[Handle[list[Block]]]] = {}

    @classmethod
    def of(cls, sweeper: Sweeper, deal: Deal) -> "Batches":
        reserved = None if sweeper.cache.held else sweeper.reserve(("rows", "weights"))
        has_room = _BATCHES_OF_ROOM * sweeper.blocks.nbytes / deal.n_batches <= sweeper.spare
        return cls(sweeper, Dealt(deal, reserved, False, bool(sweeper.cache.feature_map), has_room))

    @property
    def rereads(self) -> bool:
        """Whether, for lack of room, every batch has to read all the rows."""
        return not (self._dealt.copy or self._sweeper.cache.held)

    def copying(self, function: BlockFunction[T]) -> BlockFunction[T]:
        """For the first sweep, which then also makes the copy if one is needed."""
        dealt = self._dealt = replace(self._dealt, is_copied=True)
        if not dealt.copy:
            return function
        return partial(_copying, function=function, deal=dealt.deal, first=dealt.copy.first)

    def prepared(self) -> Dealt:
        """Make the copy, if it is needed and no sweep has."""
        if self._dealt.copy and not (self._dealt.is_copied or self._sweeper.cache.held):
            self._aside().collect("deal", self.copying(_nothing))
        return self._dealt

    def summarize(
        self, name: str, function: Callable[[Iterable[Piece]], S], batch: int, goes_on: bool = False
    ) -> S:
        """The function's results must add up to the same in any order, and however the pieces are shared.

        If the caller `goes_on` to the next batch, that may be read meanwhile.
        """
        sweeper, cache, executor = self._sweeper, self._sweeper.cache, self._sweeper.executor
        dealt, reads_ahead = self.prepared(), False
        sweeper.meter.passes += batch == 0
        piece = partial(_piece_of, choose=partial(dealt.deal.rows_of, batch=batch), mapping=cache.mapping)
        if cache.held:
            if not self._groups or self._groups[0] is not cache.held:
                self._groups = cache.held, executor.by_thread(cache.held)
            shares = self._groups[1]
        elif dealt.copy:
            sweeper.meter.reads += batch == 0
            piece = partial(_piece_of, choose=_all_rows, mapping=None if dealt.is_mapped else cache.mapping)
            shares = [[run] for run in self._ahead.pop(batch, None) or self._sources(batch)]
            reads_ahead = goes_on and dealt.has_room
        else:
            whole = self._aside()
            whole.cache = replace(cache, is_mapped=True)
            return whole.summarize(name, partial(_of_block, function=function, piece=piece))
        inputs = {"function": executor.share(function), "piece": executor.share(piece)}
        sums = executor.map(name, [Task(_of_runs, {**inputs, "all_runs": some}) for some in shares])
        if reads_ahead:
            following = (batch + 1) % dealt.deal.n_batches
            reads = [Task(partial(_read, some)) for some in self._sources(following)]
            self._ahead = {following: executor.map("read", reads)}
        return executor.merge(name, sums)

    def _sources(self, batch: int) -> list[list[SpilledSource]]:
        """A share of the batch's copy for each thread."""
        dealt, sweeper = self._dealt, self._sweeper
        assert dealt.copy is not None
        places = range(batch, len(sweeper.blocks) * dealt.deal.n_batches, dealt.deal.n_batches)
        sources = [SpilledSource(at, [dealt.copy.first.at(at)]) for at in places]
        return groups_of(-(-len(sources) // sweeper.executor.n_threads()), sources)

    def _aside(self) -> Sweeper:
        """For one sweep that counts as a read but not as a pass, since it depends on the memory."""
        self._sweeper.meter.reads += 1
        other = copy.copy(self._sweeper)
        other.meter = Meter()
        return other
