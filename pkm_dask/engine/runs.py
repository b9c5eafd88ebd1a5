"""What one task of a sweep does: it takes a run of consecutive blocks, one after another."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Generic

from dask.sizeof import sizeof

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import (
    Arrays,
    BadValueError,
    Block,
    Source,
    SpillSlot,
    is_finite,
    refuse_worst_value,
)
from pkm_dask.engine.executor import S, T, T_co, add_as_tree
from pkm_dask.liveness import note_progress

BlockFunction = Callable[[Block], T]
"""A pure function of a block. Its other parameters are bound by name, with ``partial``."""

_MAX_RUN_BYTES = 2**28
_RUNS_PER_THREAD = 4
# A task that adds up its blocks' summaries holds several at once.
_MOST_ADDED_BYTES = 2**25


def run_length(n_blocks: int, nbytes: int, n_threads: int, summary_bytes: int = 0) -> int:
    """A power of two, so that a task can add up its own summaries. It has no effect on the bits."""
    if summary_bytes > _MOST_ADDED_BYTES:
        return 1
    n_runs = max(_RUNS_PER_THREAD * n_threads, nbytes / _MAX_RUN_BYTES)
    return 2 ** max(int(n_blocks / n_runs).bit_length() - 1, 0)


@dataclass(frozen=True)
class StepResult(Generic[T_co]):
    """What a function that changes the state returns."""

    state: Arrays
    summary: T_co


@dataclass(frozen=True)
class RunResult(Generic[T_co]):
    states: list[Arrays]
    summary: T_co


sizeof.register(RunResult)(lambda run: sum(sizeof(dict(state)) for state in run.states) + sizeof(run.summary))
sizeof.register(Additive)(lambda summary: sizeof(list(vars(summary).values())))
RunState = RunResult[object] | Sequence[SpillSlot] | None


def _made_ahead(sources: Sequence[Source]) -> Iterator[Block]:
    """The next block is read while the caller works on this one."""
    with ThreadPoolExecutor(1, "pkm-read") as reader:
        coming = reader.submit(sources[0].make)
        for source in sources[1:]:
            block = coming.result()
            coming = reader.submit(source.make)
            yield block
            del block
        yield coming.result()


def blocks_of(
    run: Sequence[Block] | Sequence[Source],
    mapping: BlockFunction[Block] | None,
    state: RunState = None,
    **lazy_parts: Array,
) -> Iterator[Block]:
    sources: Sequence[Any] = [replace(run[0], **lazy_parts)] if lazy_parts else run  # type: ignore[type-var]
    blocks = (
        sources
        if isinstance(sources[0], Block)
        else [sources[0].make()]
        if len(sources) == 1
        else _made_ahead(sources)
    )
    for place, block in enumerate(map(mapping, blocks) if mapping else blocks):
        arrays = (
            {}
            if state is None
            else state.states[place]
            if isinstance(state, RunResult)
            else state[place].load(len(block.values))
        )
        joint = {name: frozen(values) for name, values in {**block.state, **arrays}.items()}
        note_progress()
        yield replace(block, state=joint)
        # Let go of its buffer before the next but one is read.
        del block


def sweep_run(combine: Callable[[Iterable[Any]], T], function: BlockFunction[Any], **inputs: Any) -> T:
    """`inputs` are those of `blocks_of`."""
    with single_threaded_blas():
        return combine(map(function, blocks_of(**inputs)))


def keep_states(results: Iterable[StepResult[S]], slots: Sequence[SpillSlot] | None = None) -> RunResult[S]:
    """Each block's state goes to its slot as soon as it is made, or else stays in the result."""
    states: list[Arrays] = []

    def summaries() -> Iterator[S]:
        for place, result in enumerate(results):
            (slots[place].save if slots else states.append)(result.state)
            yield result.summary

    return RunResult(states, add_as_tree(summaries()))


def spill_run(slots: Sequence[SpillSlot], state: RunResult[object]) -> None:
    for slot, arrays in zip(slots, state.states, strict=True):
        slot.save(arrays)


def join_subsets(first: int, size: int, runs: Sequence[RunResult[object]]) -> list[Block]:
    """Blocks from number `first` on, each of the subsets of `size` blocks."""
    states = [state for run in runs for state in run.states]
    return [
        Block.of_subsets(first + at // size, states[at : at + size]) for at in range(0, len(states), size)
    ]


def first_fault(**inputs: Any) -> BadValueError | None:
    try:
        for block in blocks_of(**inputs):
            if not is_finite(block.values):
                refuse_worst_value(block)
    except BadValueError as error:
        return error
    return None
