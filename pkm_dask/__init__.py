"""Probabilistic K-Means on Dask and Zarr.

The names in ``__all__`` are the public Python API. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from pkm_dask.errors import DamagedStoreError, InputError, PKMError
from pkm_dask.garbage import without_collecting

if TYPE_CHECKING:
    from pkm_dask.estimators import FuzzyCMeans, PKMeans

__version__ = "0.3.0"
__all__ = ["DamagedStoreError", "FuzzyCMeans", "InputError", "PKMError", "PKMeans", "__version__"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # The estimators bring in scikit-learn, Dask and Numba, which the command's help must not wait for.
        if name in __all__:
            with without_collecting():
                from pkm_dask import estimators

            return getattr(estimators, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
