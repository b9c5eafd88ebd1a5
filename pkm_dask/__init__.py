"""Probabilistic K-Means on Dask and Zarr.

The names in ``__all__`` are the public Python API. Every submodule is private.
"""

from pkm_dask.errors import DamagedStoreError, InputError, PKMError

__version__ = "0.1.0"
__all__ = ["DamagedStoreError", "InputError", "PKMError", "__version__"]
