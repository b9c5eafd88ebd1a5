"""Runs in each worker process of a local cluster."""

from pkm_dask.garbage import spare_the_start

spare_the_start()
