import shutil
from pathlib import Path

import numba
import pytest

from pkm_dask import kernels
from pkm_dask.kernels.jit import cache


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the kernels' source, which the cache takes for its own."""
    folder = tmp_path / "kernels"
    shutil.copytree(Path(kernels.__file__).parent, folder, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "__file__", str(folder / "jit" / "cache.py"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return folder


def test_the_default_place_is_the_kernels_own_pycache(copy):
    assert cache._cache_folder.__wrapped__().parent == copy / "__pycache__"


@pytest.mark.parametrize("name", ["__init__.py", "assign/tiles.py", "jit/simd.py", "stats/members.py"])
def test_an_edit_in_any_folder_leads_to_a_new_cache(copy, name):
    before = cache._cache_folder.__wrapped__()
    assert cache._cache_folder.__wrapped__() == before
    (copy / name).write_bytes((copy / name).read_bytes() + b"EDITED = True\n")
    assert cache._cache_folder.__wrapped__() != before
