"""Say why a first run is slow to start."""

from functools import partial

from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Compiling, Listener
from pkm_dask.kernels.jit.cache import is_compiled


def announce_compiling(sweeper: Sweeper, listener: Listener) -> None:
    """One worker answers for all. The kernels for sparse rows are few, and quick to compile."""
    dtype = sweeper.blocks.dtype
    if not sweeper.blocks.is_sparse and sweeper.executor.run("ready", [partial(is_compiled, dtype)]) == [
        False
    ]:
        listener(
            Compiling(f"Compiling the kernels for {dtype} data. That takes some seconds, once on a machine.")
        )
