"""The one primitive: apply a pure kernel to every block and its state, and merge small summaries."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Protocol, TypeVar

from pkm_dask.engine.blocks import BadValueError, Blocks, Recipe
from pkm_dask.engine.executor import Executor, Handle
from pkm_dask.kernels.blas import single_threaded_blas
from pkm_dask.kernels.compile import Array, frozen

S = TypeVar("S")
Arrays = dict[str, Array]
"""A block's state: arrays with one entry for each of its rows."""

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
class State:
    """Every block's state: in the workers' memory, or on the shelf."""

    fields: tuple[str, ...]
    parts: Sequence[Any]
    lineage: int = 0
    """The sweeps since the state was last on the shelf."""
    origin: Sequence[Slot] | None = None
    """Where it was then. Dask recomputes from there if a worker is lost."""

    @classmethod
    def on_shelf(cls, fields: Sequence[str], slots: Sequence[Slot]) -> "State":
        return cls(tuple(fields), slots, 0, slots)


def _arrays(part: Any, n_rows: int | None) -> Arrays:
    arrays = part[0] if isinstance(part, tuple) else part.load(n_rows)
    return {name: frozen(values) for name, values in arrays.items()}


def _apply(
    kernel: Callable[..., Any], recipe: Recipe, features: Any, weights: Any, part: Any, *extra: Any
) -> Any:
    with single_threaded_blas():
        block = recipe.make(features, weights)
        state = () if part is None else (_arrays(part, len(block.values)),)
        return kernel(block, *state, *extra)


def _apply_and_shelve(slot: Slot, *arguments: Any) -> Any:
    arrays, summary = _apply(*arguments)
    slot.save(arrays)
    return summary


def _shelve(slot: Slot, part: Any) -> None:
    slot.save(_arrays(part, None))


class Sweeper:
    """Runs sweeps over one input. A kernel is ``kernel(block, [state,] **parameters)``."""

    def __init__(self, executor: Executor, blocks: Blocks, shelf: Shelf | None = None) -> None:
        self.executor, self.blocks, self.shelf = executor, blocks, shelf
        self._spare = executor.spare_memory()
        self._is_resident = False

    def keep_blocks(self, state_row_bytes: int) -> bool:
        """Keep the blocks in the workers' memory if they fit beside the state. Else each sweep reads them."""
        blocks = self.blocks
        if blocks.nbytes + self._state_bytes(state_row_bytes) <= self._spare:
            with self._naming_bad_values():
                handles = tuple(self.executor.map("load", Recipe.make, blocks.arguments()))
            self.blocks = replace(blocks.scaled(None), features=handles, weights=(None,) * len(handles))
            self._spare -= 0 if self._is_resident else blocks.nbytes
            self._is_resident = True
        return self._is_resident

    def start(
        self,
        name: str,
        kernel: Callable[..., Any],
        state: State | None = None,
        /,
        *,
        each: Sequence[Any] | None = None,
        **parameters: Any,
    ) -> list[Handle]:
        """Leave each block's result on its worker. `each` holds one more argument for each block."""
        return self.executor.map(name, _apply, self._calls(kernel, state, each, parameters))

    def summarize(
        self, name: str, kernel: Callable[..., S], state: State | None = None, /, **parameters: Any
    ) -> S:
        """A sweep that changes nothing. The parameters are those of `start`."""
        with self._naming_bad_values():
            return self.executor.merge(name, self.start(name, kernel, state, **parameters))

    def collect(
        self, name: str, kernel: Callable[..., S], state: State | None = None, /, **parameters: Any
    ) -> list[S]:
        """Bring each block's result to the driver."""
        with self._naming_bad_values():
            return self.executor.gather(self.start(name, kernel, state, **parameters))

    def advance(
        self,
        name: str,
        kernel: Callable[..., tuple[Arrays, S]],
        state: State | None,
        row_bytes: Mapping[str, int],
        /,
        **parameters: Any,
    ) -> tuple[State, S]:
        """A sweep that gives each block a new state, whose arrays take `row_bytes` for each row."""
        fields, calls = tuple(row_bytes), self._calls(kernel, state, None, parameters)
        lineage = 1 + (state.lineage if state else 0)
        too_large = self._state_bytes(sum(row_bytes.values())) > self._spare
        too_old = self.executor.keeps_lineage and lineage > _MAX_LINEAGE
        if (too_large or too_old) and (slots := self._new_slots(fields)):
            shelving = [(slot, *call) for slot, call in zip(slots, calls, strict=True)]
            handles = self.executor.map(name, _apply_and_shelve, shelving)
            return State.on_shelf(fields, slots), self.executor.merge(name, handles)
        handles = self.executor.map(name, _apply, calls)
        summary: S = self.executor.merge(name, handles, itemgetter(1))
        return State(fields, handles, lineage, state.origin if state else None), summary

    def shelve(self, state: State) -> State:
        if state.lineage == 0 or not (slots := self._new_slots(state.fields)):
            return state
        self.executor.run("checkpoint", _shelve, list(zip(slots, state.parts, strict=True)))
        return State.on_shelf(state.fields, slots)

    def _new_slots(self, fields: Sequence[str]) -> Sequence[Slot] | None:
        return self.shelf.new_slots(fields, len(self.blocks)) if self.shelf else None

    def _state_bytes(self, row_bytes: int) -> int:
        """Kernels are pure, so the old state and the new exist side by side."""
        return 2 * row_bytes * self.blocks.n_rows

    def _calls(
        self,
        kernel: Callable[..., Any],
        state: State | None,
        each: Sequence[Any] | None,
        parameters: dict[str, Any],
    ) -> list[tuple[Any, ...]]:
        bound = partial(kernel, **parameters)
        return [
            (bound, *block, state.parts[index] if state else None, *(() if each is None else (each[index],)))
            for index, block in enumerate(self.blocks.arguments())
        ]

    @contextmanager
    def _naming_bad_values(self) -> Iterator[None]:
        try:
            yield
        except BadValueError as error:
            raise error.explain(self.blocks.feature_names) from None
