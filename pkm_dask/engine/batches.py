"""The rows in batches, each of which is spread evenly over all the blocks, however the input is sorted."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.engine import runs
from pkm_dask.engine.blocks import Block, SpilledSource, SpillSlot, as_subset
from pkm_dask.engine.executor import S, T, Task, groups_of
from pkm_dask.engine.runs import BlockFunction
from pkm_dask.engine.sweep import Meter, Sweeper

Piece = tuple[Block, Array]
"""A block, and which of its rows belong to the batch."""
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


class Batches:
    """Rows that the workers hold are picked out where they lie. Others are copied, sorted by batch."""

    def __init__(self, sweeper: Sweeper, deal: Deal) -> None:
        self._sweeper, self.deal, self._map = sweeper, deal, sweeper.cache.feature_map
        self._copy = None if sweeper.cache.held else sweeper.reserve(("rows", "weights"))
        self._is_copied = False
        self._groups: tuple[object, list[list[Any]]] | None = None

    @property
    def rereads(self) -> bool:
        """Whether, for lack of room, every batch has to read all the rows."""
        return not (self._copy or self._sweeper.cache.held)

    def copying(self, function: BlockFunction[T]) -> BlockFunction[T]:
        """For the first sweep, which then also makes the copy if one is needed."""
        self._is_copied = True
        return (
            partial(_copying, function=function, deal=self.deal, first=self._copy.first)
            if self._copy
            else function
        )

    def summarize(self, name: str, function: Callable[[Iterable[Piece]], S], batch: int) -> S:
        """The function's results must add up to the same in any order, and however the pieces are shared."""
        sweeper, cache, executor = self._sweeper, self._sweeper.cache, self._sweeper.executor
        sweeper.meter.passes += batch == 0
        piece = partial(_piece_of, choose=partial(self.deal.rows_of, batch=batch), mapping=cache.mapping)
        if cache.held:
            if not self._groups or self._groups[0] is not cache.held:
                self._groups = cache.held, executor.by_thread(cache.held)
            shares = self._groups[1]
        elif self._copy:
            if not self._is_copied:
                self._aside().collect("deal", self.copying(_nothing))
            sweeper.meter.reads += batch == 0
            # Standardizing is fitted by the very sweep that makes the copy.
            piece = partial(_piece_of, choose=_all_rows, mapping=cache.mapping if not self._map else None)
            places = range(batch, len(sweeper.blocks) * self.deal.n_batches, self.deal.n_batches)
            sources = [SpilledSource(at, [self._copy.first.at(at)]) for at in places]
            shares = [[run] for run in groups_of(-(-len(sources) // executor.n_threads()), sources)]
        else:
            whole = self._aside()
            whole.cache = replace(cache, is_mapped=True)
            return whole.summarize(name, partial(_of_block, function=function, piece=piece))
        inputs = {"function": executor.share(function), "piece": executor.share(piece)}
        return executor.merge(
            name, executor.map(name, [Task(_of_runs, {**inputs, "all_runs": some}) for some in shares])
        )

    def _aside(self) -> Sweeper:
        """For one sweep that counts as a read but not as a pass, since it depends on the memory."""
        self._sweeper.meter.reads += 1
        other = copy.copy(self._sweeper)
        other.meter = Meter()
        return other
