"""Runs in each worker process of a local cluster."""

import atexit
import gc


def dask_setup(worker: object) -> None:
    # Collecting the libraries' objects one by one would hold up the end of every run by half a second.
    atexit.register(gc.freeze)
