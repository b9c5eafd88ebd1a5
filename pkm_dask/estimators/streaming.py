"""What `partial_fit` keeps of the rows so far, and how a batch joins them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Listener
from pkm_dask.settings import Settings
from pkm_dask.solvers.coreset.growing import Growing, summarize
from pkm_dask.solvers.coreset.points import Coreset
from pkm_dask.solvers.coreset.refit import Refit, refit
from pkm_dask.solvers.model import Model
from pkm_dask.store.result import Result

_PREFIX = "coreset_"
# A search waits until the batches since the last one make up this share of the SSE.
_SHARE_FOR_A_SEARCH = 1 / 48


@dataclass(frozen=True)
class Stream:
    coreset: Coreset
    unsearched: float = 0.0
    """The error of the batches that no search has seen."""

    @classmethod
    def stored_in(cls, result: Result) -> "Stream | None":
        if "coreset_unsearched" not in result.attributes:
            return None
        arrays = result.arrays([name for name in result.attributes["members"] if name.startswith(_PREFIX)])
        coreset = Coreset.load({name.removeprefix(_PREFIX): values for name, values in arrays.items()})
        return cls(coreset, result.attributes["coreset_unsearched"])

    def stored(self) -> tuple[Mapping[str, Array], dict[str, float]]:
        """Its arrays and its attributes."""
        arrays = {f"{_PREFIX}{name}": values for name, values in self.coreset.arrays().items()}
        return arrays, {"coreset_unsearched": self.unsearched}

    def after(
        self, batch: Sweeper, model: Model, settings: Settings, listener: Listener
    ) -> tuple["Stream", Refit]:
        """With the batch's rows, and the model for them all."""
        new = summarize(batch, model, settings.seed)
        unsearched = self.unsearched + new.error(new.nearest(model))
        # The batch is merged in only after the fit, which has to tell its rows from the earlier ones.
        coreset = Coreset.joined([self.coreset, new])
        if searches := unsearched >= _SHARE_FOR_A_SEARCH * coreset.error(coreset.nearest(model)):
            unsearched = 0.0
        settings = settings if searches else replace(settings, relocate=False)
        found = refit(coreset, model, settings, listener, np.arange(len(coreset)) < len(self.coreset))
        return Stream(Growing(coreset, found.model, settings.seed).bounded().coreset, unsearched), found
