"""One coreset that takes in batch after batch, in bounded memory."""

from dataclasses import dataclass, replace
from functools import partial

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.solvers.coreset.points import FITTED_CORESETS, Coreset, full_size, size_for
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


def summarize(sweeper: Sweeper, model: Model, seed: int) -> Growing:
    return sweeper.unmapped().summarize("summarize", partial(_of_block, model=model, seed=seed))
