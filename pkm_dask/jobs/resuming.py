"""The checkpoints of one fit, for the command and the estimators alike."""

from pkm_dask import __version__
from pkm_dask.engine.layout import Layout
from pkm_dask.events import Listener
from pkm_dask.jobs.starts import Start
from pkm_dask.jobs.writing import settings_attributes
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import StoreCheckpointer
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.versions import digest


def checkpointer_for(
    store: CheckpointStore, identity: str, settings: Settings, layout: Layout, start: Start,
    interval: float, listener: Listener, *, saves_end: bool,
) -> StoreCheckpointer:  # fmt: skip
    """`identity` changes with the input."""
    run = {
        "the input": identity,
        "the settings": digest([settings_attributes(settings), layout.block_rows]),
        "the starting centres": start.digest,
        "the version of pkm-dask": __version__,
    }
    return StoreCheckpointer(store, run, interval, listener, saves_end=saves_end)
