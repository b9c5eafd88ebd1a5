"""Real first runs, each with an empty cache of its own."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from tests.maps.support import topics
from tests.support import blobs, pkm

pytestmark = pytest.mark.slow


@pytest.fixture
def fit(tmp_path):
    def fit(X, *flags):
        name, save = ("rows.npz", sparse.save_npz) if sparse.issparse(X) else ("rows.npy", np.save)
        save(tmp_path / name, X)
        return pkm("fit", name, "-o", "out.zarr", *flags, cwd=tmp_path, env=fit.environment)

    fit.environment = {
        **os.environ,
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "NUMBA_DEBUG_CACHE": "1",
        "PYTHONUNBUFFERED": "1",
    }
    return fit


def saved(done):
    return [line for line in done.stdout.splitlines() if "data saved to" in line]


def test_a_first_run_says_so_and_two_workers_compile_only_what_it_needs_once(fit):
    first, second = (fit(blobs()[0], "-k", 3, "--workers", 2, "--block-rows", 50) for _ in range(2))
    assert "Compiling the kernels for float64" in first.stderr
    assert len(set(saved(first))) == len(saved(first)) > 0
    assert sum("_find_" in line for line in saved(first)) == 1
    assert "Compiling" not in second.stderr
    assert saved(second) == []


def test_after_pkm_compile_no_fit_compiles(fit):
    pkm("compile", env=fit.environment)
    for X, flags in [
        (blobs(90_000, 20, 5, dtype="float32")[0], ("-k", 5, "--init", "sample")),
        (blobs(50_000, 16, 400)[0], ("-k", 400)),
        (blobs(900, 130, dtype="float32")[0], ("-k", 4, "--standardize", "--effort", "best")),
        (blobs(dtype="float32")[0], ("-k", 3, "--solver", "fcm")),
        (blobs(60)[0], ("-k", 3, "--solver", "msagp")),
        (blobs(900, 20, dtype="float32")[0], ("-k", 4, "--metric", "cosine", "--kernel", "rbf")),
        (topics()[0], ("-k", 4, "--metric", "cosine")),
    ]:
        done = fit(X, *flags)
        assert "data loaded from" in done.stdout
        assert saved(done) == []


FAULTS = {
    "full": "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))",
    "no locks": "def refuse(*_): raise OSError(errno.ENOLCK, 'No locks available')\nfcntl.flock = refuse",
    "held": "held = open(next(cache.glob('*/compile.lock'))); fcntl.flock(held, fcntl.LOCK_EX)",
    "cut short": "[file.write_bytes(file.read_bytes()[:99]) for file in cache.rglob('*.nb[ci]')]",
}


@pytest.mark.timeout(120)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_cache_that_fails_only_costs_time(tmp_path, fault):
    def overlaps(*steps):
        code = "\n".join(
            [
                "import errno, fcntl, pathlib, resource, numpy, pkm_dask.kernels.jit.cache",
                f"cache = pathlib.Path({str(tmp_path)!r}); pkm_dask.kernels.jit.cache._LOCK_SECONDS = 1",
                *steps,
                "from pkm_dask.kernels.stats.members import worst_overlaps",
                "print(worst_overlaps(numpy.eye(2), numpy.ones(2)))",
            ]
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.run(
            [sys.executable, "-c", code], env=environment, check=True, capture_output=True
        ).stdout

    runs = [overlaps(FAULTS[fault]), overlaps()] if fault == "full" else [overlaps(), overlaps(FAULTS[fault])]
    assert runs[0] == runs[1] != b""
