"""One coreset that takes in batch after batch, in bounded memory."""

from dataclasses import dataclass, replace
from functools import partial

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.solvers.coreset.points import COPIES, FITTED_CORESETS, Coreset, full_size, size_for
from pkm_dask.solvers.model import Model


@dataclass(frozen=True)
class Growing:
    """A summary of blocks."""

    coreset: Coreset
    model: Model
    seed: int

    def __add__(self, other: "Growing") -> "Growing":
        return replace(self, coreset=Coreset.joined([self.coreset, other.coreset])).bounded()

    def bounded(self) -> "Growing":
        """Halved, if it has more points than a fit should see."""
        if len(self.coreset) <= (most := FITTED_CORESETS * full_size(self.model)):
            return self
        return replace(self, coreset=self.coreset.reduced(self.model, most // 2, self.seed))


def _of_block(block: Block, *, model: Model, seed: int) -> Growing:
    whole = Coreset.of_block(block, model)
    return Growing(whole.reduced(model, size_for(len(whole), model), seed), model, seed)


def summarize(sweeper: Sweeper, model: Model, seed: int) -> Coreset:
    """The sweeper's executor has an allotment for labelling, to which this adds its own needs."""
    executor, blocks = sweeper.executor, sweeper.blocks
    assert executor.allotment is not None
    # So that the coresets of many blocks do not all wait at once.
    summary = min(FITTED_CORESETS * full_size(model), blocks.n_rows) * blocks.row_bytes
    more = COPIES * blocks.nbytes // len(blocks)
    stages = [replace(needs, summary=summary, task=needs.task + more) for needs in executor.allotment.stages]
    with executor.allotting(stages):
        return sweeper.unmapped().summarize("summarize", partial(_of_block, model=model, seed=seed)).coreset
