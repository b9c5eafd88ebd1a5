from dataclasses import replace

import pytest

from pkm_dask.solvers.effort import EFFORTS


@pytest.fixture
def trees(monkeypatch):
    """Many clusters start from a tree, however small the data."""
    for name, effort in EFFORTS.items():
        monkeypatch.setitem(EFFORTS, name, replace(effort, dear_pass=1))
