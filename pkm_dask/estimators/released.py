"""Modules that the pickles of released versions name, and that have since moved."""

import sys

from pkm_dask.core import sparse_rows

sys.modules["pkm_dask.kernels.sparse_rows"] = sparse_rows
