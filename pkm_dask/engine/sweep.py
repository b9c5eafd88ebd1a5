"""The one primitive: apply a pure kernel to every block and its state, and merge small summaries."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Generic, Protocol

import numpy as np
from dask.sizeof import sizeof

from pkm_dask.engine.blocks import Arrays, BadValueError, Block, Blocks, Recipe, RowRange, refuse_worst_value
from pkm_dask.engine.executor import Executor, Handle, S, T, T_co, Task
from pkm_dask.kernels.blas import single_threaded_blas
from pkm_dask.kernels.compile import Array, frozen

Kernel = Callable[[Block], T]
"""A pure function of a block. Its other parameters are bound by name, with ``partial``."""

# The scheduler remembers every task that a result in memory descends from.
_MAX_LINEAGE = 100


class Slot(Protocol):
    """The place in storage for one block's state."""

    def save(self, arrays: Arrays) -> None: ...

    def load(self, n_rows: int | None) -> Arrays: ...


class Shelf(Protocol):
    """Storage that all the workers can reach."""

    def new_slots(self, fields: Sequence[str], n_blocks: int) -> Sequence[Slot] | None:
        """None if there turns out to be no such storage."""


@dataclass(frozen=True)
class Advanced(Generic[T_co]):
    """What a kernel that changes the state returns."""

    state: Arrays
    summary: T_co


@dataclass(frozen=True)
class State:
    """Every block's state: in the workers' memory, or on the shelf."""

    fields: tuple[str, ...]
    parts: Sequence[Handle[Advanced[object]] | Slot]
    lineage: int = 0
    """The sweeps since the state was last on the shelf."""
    origin: Sequence[Slot] | None = None
    """Where it was then. Dask recomputes from there if a worker is lost."""

    @classmethod
    def on_shelf(cls, fields: Sequence[str], slots: Sequence[Slot]) -> "State":
        return cls(tuple(fields), slots, 0, slots)


def _arrays(part: Advanced[object] | Slot, n_rows: int | None) -> Arrays:
    arrays = part.state if isinstance(part, Advanced) else part.load(n_rows)
    return {name: frozen(values) for name, values in arrays.items()}


def apply_kernel(
    kernel: Kernel[T],
    recipe: Recipe,
    features: Array | RowRange | Block,
    weights: Array | RowRange | None = None,
    state: Advanced[object] | Slot | None = None,
) -> T:
    with single_threaded_blas():
        block = recipe.make(features, weights)
        return kernel(block if state is None else replace(block, state=_arrays(state, len(block.values))))


def _itself(block: Block) -> Block:
    return block


def _fault(
    recipe: Recipe, features: Array | RowRange, weights: Array | RowRange | None
) -> BadValueError | None:
    try:
        if not np.isfinite((block := recipe.make(features, weights)).X).all():
            refuse_worst_value(block)
    except BadValueError as error:
        return error
    return None


def _advance_and_shelve(block: Block, *, kernel: Kernel[Advanced[S]], slot: Slot) -> S:
    advanced = kernel(block)
    slot.save(advanced.state)
    return advanced.summary


def _shelve(slot: Slot, part: Advanced[object]) -> None:
    slot.save(_arrays(part, None))


class Sweeper:
    """Runs sweeps over one input."""

    def __init__(self, executor: Executor, blocks: Blocks, shelf: Shelf | None = None) -> None:
        self.executor, self.blocks, self.shelf = executor, blocks, shelf
        self._input = blocks.scaled(None)
        self._spare = executor.spare_memory()
        self._is_resident = False

    def keep_blocks(self, state_row_bytes: int) -> bool:
        """Keep the blocks in the workers' memory if they fit beside the state. Else each sweep reads them."""
        blocks = self.blocks
        if blocks.nbytes + self._state_bytes(state_row_bytes) <= self._spare:
            self.blocks = blocks.held_by(self.start("load", _itself))
            self._spare -= 0 if self._is_resident else blocks.nbytes
            self._is_resident = True
        return self._is_resident

    def start(self, name: str, kernel: Kernel[T], state: State | None = None) -> list[Handle[T]]:
        """Leave each block's result on its worker."""
        return self._start(name, [kernel] * len(self.blocks), state)

    def summarize(self, name: str, kernel: Kernel[S], state: State | None = None) -> S:
        """A sweep that changes nothing."""
        with self._naming_bad_values():
            return self.executor.merge(name, self.start(name, kernel, state))

    def collect(self, name: str, kernel: Kernel[T], state: State | None = None) -> list[T]:
        """Bring each block's result to the driver."""
        with self._naming_bad_values():
            return self.executor.gather(self.start(name, kernel, state))

    def advance(
        self, name: str, kernel: Kernel[Advanced[S]], state: State | None, row_bytes: Mapping[str, int]
    ) -> tuple[State, S]:
        """A sweep that gives each block a new state, whose arrays take `row_bytes` for each row."""
        fields, lineage = tuple(row_bytes), 1 + (state.lineage if state else 0)
        too_large = self._state_bytes(sum(row_bytes.values())) > self._spare
        too_old = self.executor.keeps_lineage and lineage > _MAX_LINEAGE
        if (too_large or too_old) and (slots := self._new_slots(fields)):
            shelving = [partial(_advance_and_shelve, kernel=kernel, slot=slot) for slot in slots]
            return State.on_shelf(fields, slots), self.executor.merge(
                name, self._start(name, shelving, state)
            )
        handles = self.start(name, kernel, state)
        summary: S = self.executor.merge(name, handles, attrgetter("summary"))
        return State(fields, handles, lineage, state.origin if state else None), summary

    def shelve(self, state: State) -> State:
        if state.lineage == 0 or not (slots := self._new_slots(state.fields)):
            return state
        tasks = [
            Task(_shelve, {"slot": slot, "part": part}) for slot, part in zip(slots, state.parts, strict=True)
        ]
        self.executor.gather(self.executor.map("checkpoint", tasks))
        return State.on_shelf(state.fields, slots)

    def _start(self, name: str, kernels: Sequence[Kernel[T]], state: State | None) -> list[Handle[T]]:
        parts = state.parts if state else [None] * len(kernels)
        tasks = [
            Task(partial(apply_kernel, kernel), {**vars(source), "state": part})
            for kernel, source, part in zip(kernels, self.blocks.sources, parts, strict=True)
        ]
        with self._naming_bad_values():
            return self.executor.map(name, tasks)

    def _new_slots(self, fields: Sequence[str]) -> Sequence[Slot] | None:
        return self.shelf.new_slots(fields, len(self.blocks)) if self.shelf else None

    def _state_bytes(self, row_bytes: int) -> int:
        """Kernels are pure, so the old state and the new exist side by side."""
        return 2 * row_bytes * self.blocks.n_rows

    @contextmanager
    def _naming_bad_values(self) -> Iterator[None]:
        try:
            yield
        except BadValueError as error:
            # Blocks fail in any order, but the message names the first bad value.
            earlier = [source for source in self._input.sources if source.recipe.start < error.args[0]]
            faults = self.executor.gather(
                self.executor.map("check", [Task(_fault, vars(each)) for each in earlier])
            )
            raise next(filter(None, faults), error).explain(self.blocks.feature_names) from None


sizeof.register(Advanced)(lambda advanced: sizeof([dict(advanced.state), advanced.summary]))
