"""Many short sweeps in a row, without a round through the scheduler for each. The bits are the same.

One task makes them all. It either takes the blocks to itself, or leads the workers that hold them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pkm_dask.engine.block_cache import BlockCache
from pkm_dask.engine.blocks import Block, Blocks, SpilledSource
from pkm_dask.engine.executor import Executor, Handle, SerialExecutor, T, Task
from pkm_dask.engine.runs import RunResult
from pkm_dask.engine.sweep import SUBSET_BLOCK_BYTES, Meter, State, Sweeper

_MAX_TOGETHER_BYTES = 2**27
# Of work for each thread. Longer sweeps lose little to the scheduler, and gain its balancing.
SHORT_SECONDS = 0.25

Sweeps = Callable[[Sweeper, State | None], tuple[State | None, T]]
"""Makes many sweeps, and returns the last state, if that is still needed, with its result."""
_Repeated = RunResult[tuple[T, tuple[str, ...], int]]
"""Every block's state, with the function's result, the state's fields and the count of passes."""


def fits_on_each(sweeper: Sweeper) -> bool:
    """Whether every process can have all the held blocks, at little cost."""
    fetched = sweeper.blocks.nbytes * (1 - 1 / sweeper.n_processes)
    return fetched <= min(_MAX_TOGETHER_BYTES, max(sweeper.spare, 0) / sweeper.n_processes)


def is_light(sweeper: Sweeper, seconds: float) -> bool:
    """Whether sweeps of this much work are quicker in one task than in rounds over all the threads."""
    most_bytes = min(_MAX_TOGETHER_BYTES, max(sweeper.spare, SUBSET_BLOCK_BYTES))
    saved = seconds * (1 - 1 / sweeper.n_threads)
    return saved < sweeper.executor.round_seconds and sweeper.blocks.nbytes <= most_bytes


def repeat(
    sweeper: Sweeper, name: str, sweeps: Sweeps[T], state: State | None, seconds: float
) -> tuple[State | None, T]:
    """Run a function that makes many sweeps of about `seconds` of work each. If light, one task does."""
    if not is_light(sweeper, seconds):
        return sweeps(sweeper, state)
    executor, length = sweeper.executor, sweeper.run_length
    (whole,) = sweeper.with_all(name, [partial(_repeat_alone, sweeps, _shape_of(sweeper.blocks))], state)
    result, fields, passes = executor.merge(name, [whole], _report_of, math.inf if state else 0)
    sweeper.meter.passes += passes
    sweeper.meter.reads += sweeper.cache.reads_input
    if not fields:
        return None, result
    parts = [
        Task(partial(_run_of, first, length), {"repeated": whole})
        for first in range(0, len(sweeper.blocks), length)
    ]
    origin, lineage = (state.origin, state.lineage + 1) if state else (None, 1)
    after = State(fields, origin, executor.map(f"{name}-state", parts), lineage)
    return sweeper.spill(after) if sweeper.is_too_old(lineage) else after, result


def _shape_of(blocks: Blocks) -> Blocks:
    return replace(blocks, sources=[SpilledSource(0, ())] * len(blocks))


def _repeat_alone(sweeps: Sweeps[T], shape: Blocks, blocks: list[Block]) -> _Repeated[T]:
    """Each block carries its state."""
    sweeper = Sweeper(SerialExecutor(), shape)
    sweeper.cache, sweeper.run_length = replace(sweeper.cache, held=[Handle(blocks)]), len(blocks)
    state, result = sweeps(sweeper, None)
    states = sweeper.executor.gather(state.held)[0].states if state else []
    return RunResult(states, (result, state.fields if state else (), sweeper.meter.passes))


def _report_of(repeated: RunResult[T]) -> Any:
    return repeated.summary


def _run_of(first: int, length: int, repeated: RunResult[object]) -> RunResult[object]:
    return RunResult(repeated.states[first : first + length], None)


def is_worth_leading(sweeper: Sweeper, seconds: float, nbytes: int) -> bool:
    """Whether sweeps of this much work are short, and a worker has the `nbytes` that the driver would use."""
    if not sweeper.executor.can_lead or sweeper.is_paced:
        return False
    is_short = seconds < SHORT_SECONDS * min(sweeper.n_threads, len(sweeper.blocks))
    return is_short and nbytes <= sweeper.spare / sweeper.n_processes


def led(sweeper: Sweeper, name: str, sweeps: Callable[[Sweeper], T]) -> T:
    """Run a function that makes many sweeps on a worker, which calls on the others itself.

    The sweeps read only the held blocks or the spill store, and leave no state behind. If a worker is lost,
    they are made again from here, and Dask restores only that worker's blocks.
    """
    cache = replace(sweeper.cache, input=_shape_of(sweeper.cache.input), held=())
    leading = partial(_lead, sweeps, cache, sweeper.run_length)
    if not (outcome := sweeper.executor.lead(name, leading, sweeper.cache.held)):
        return sweeps(sweeper)
    ((result, meter),) = outcome
    sweeper.meter.passes += meter.passes
    sweeper.meter.reads += meter.reads
    return result


def _lead(
    sweeps: Callable[[Sweeper], T], cache: BlockCache, run_length: int, executor: Executor,
    held: Sequence[Handle[Any]],
) -> tuple[T, Meter]:  # fmt: skip
    sweeper = Sweeper(executor, cache.input)
    sweeper.cache, sweeper.run_length = replace(cache, held=held), run_length
    return sweeps(sweeper), sweeper.meter
