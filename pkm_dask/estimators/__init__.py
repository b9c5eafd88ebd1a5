"""The Python API: scikit-learn estimators over the same driver as the command."""

from pkm_dask.estimators.fuzzy_cmeans import FuzzyCMeans
from pkm_dask.estimators.pkmeans import PKMeans

__all__ = ["FuzzyCMeans", "PKMeans"]
