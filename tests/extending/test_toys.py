"""A new method, map step or setting needs one entry in one table, and no other edit of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pkm_dask
from pkm_dask import InputError, PKMeans
from pkm_dask.kernels.jit.cache import _cache_folder
from tests.support import blobs, pkm, pkm_json, squared_distances

pytestmark = pytest.mark.slow

X = blobs(900, 3, 4, spread=3)[0]
ENTRIES = """
METHODS["damped"] = MethodEntry("toys:Damped", (), 3, descents=("halfway",), start="sample")
MAP_STEPS += (StepEntry("toys:Squashing", ("metric",), 4, choice="squashed"),)
"""
FLAGS = ["X.npy", "-k", 4, "--solver", "damped", "--metric", "squashed", "--block-rows", 300]
IN_PYTHON = """
import pickle
import numpy as np
from pkm_dask import PKMeans

X = np.load("X.npy")
options = {"solver": "damped", "metric": "squashed", "block_rows": 300, "random_state": 0}
model = PKMeans(4, checkpoint="checkpoints", checkpoint_every=0, **options).fit(X)
model.save("python.zarr", X)
for copy in (PKMeans.load("python.zarr"), pickle.loads(pickle.dumps(model))):
    assert (copy.predict(X) == model.labels_).all()
PKMeans.load("python.zarr").save("again.zarr")
"""


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the package, which every new process then imports."""
    package = tmp_path / "site" / "pkm_dask"
    shutil.copytree(Path(pkm_dask.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(Path(__file__).with_name("toys.py"), package.parent)
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(_cache_folder().parent))
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", X)
    return package


def edit(path, change):
    path.write_text(change(path.read_text()))


def python(status=0):
    done = subprocess.run([sys.executable, "-c", IN_PYTHON], capture_output=True, text=True, timeout=600)
    assert done.returncode == status, done.stderr
    return done.stderr


def test_a_toy_method_and_a_toy_step_work_everywhere(copy):
    edit(copy / "entries.py", lambda text: text + ENTRIES)
    assert "damped" in pkm("fit", "--help").stdout

    Path("fuse").touch()
    python(status=9)
    assert "Resuming from the checkpoint at iteration 3" in python()
    expected = xr.open_zarr("python.zarr")
    mapped, centers = np.arcsinh(X - X.mean(axis=0)), expected.mapped_centers.values
    np.testing.assert_array_equal(expected.labels, squared_distances(mapped, centers).argmin(axis=1))
    for store in (expected, xr.open_zarr("again.zarr")):
        np.testing.assert_allclose(store.squash_origin, X.mean(axis=0))
        np.testing.assert_allclose(store.center_length, np.linalg.norm(centers, axis=1))

    Path("fuse").touch()
    command = ["fit", *FLAGS, "-o", "command.zarr", "--workers", 2, "--checkpoint-every", 0]
    pkm(*command, status=9)
    summary = pkm_json(*command)
    assert (summary["resumed"], summary["n_iter"], summary["space"]) == (True, 6, "squashed")
    assert summary["route"]["descent"] == "halfway"
    xr.testing.assert_equal(xr.open_zarr("command.zarr"), expected)

    pkm("predict", "command.zarr", "X.npy", "-o", "predicted.zarr", "--workers", 1)
    np.testing.assert_array_equal(xr.open_zarr("predicted.zarr").labels, expected.labels)
    pkm("report", "command.zarr", "-o", "report.html")
    # This process has the package without the toys, as an older release would.
    with pytest.raises(InputError, match="format_version 4"):
        PKMeans.load("command.zarr")


def test_a_setting_is_declared_once_for_the_command_pipelines_and_the_store(copy):
    declared = '    patience: int = _setting(3, "N", "How long to wait.", _count)\n\n    @classmethod'
    edit(copy / "settings.py", lambda text: text.replace("    @classmethod", declared, 1))
    assert "--patience N" in pkm("fit", "--help").stdout
    assert (
        "patience must be" in pkm("fit", "X.npy", "-k", 2, "-o", "a.zarr", "--patience", 0, status=2).stderr
    )
    pkm("fit", "X.npy", "-k", 2, "-o", "a.zarr", "--patience", 5, "--workers", 1)
    job = {"name": "job", "input": "X.npy", "output": "out", "fit": {"k": 2, "patience": 7}, "report": False}
    Path("job.yaml").write_text(json.dumps(job | {"cluster": {"workers": 1}}))
    pkm("run", "job.yaml")
    assert [xr.open_zarr(store).attrs["patience"] for store in ("a.zarr", "out/result.zarr")] == [5, 7]
