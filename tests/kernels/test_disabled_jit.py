"""With NUMBA_DISABLE_JIT, which other projects set to measure coverage, a fit is refused in words."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from pkm_dask import PKMeans
from tests.support import blobs, pkm

CALLS = """
import pickle, sys
import numpy as np
from scipy.sparse import csr_array
from pkm_dask import FuzzyCMeans, InputError, PKMeans

fitted, X = pickle.load(sys.stdin.buffer)
for call, rows in [
    (PKMeans(3).fit, X),
    (PKMeans(3).fit, csr_array(np.eye(100))),
    (FuzzyCMeans(3).fit, X),
    (fitted.predict, X),
]:
    try:
        call(rows)
    except InputError as error:
        print(error)
"""


@pytest.fixture
def environment():
    return os.environ | {"NUMBA_DISABLE_JIT": "1"}


def test_the_estimators_name_the_cause_and_the_fix(environment):
    X = blobs()[0]
    given = pickle.dumps((PKMeans(3, random_state=0).fit(X), X))
    done = subprocess.run(
        [sys.executable, "-c", CALLS], input=given, env=environment, capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stderr.decode()
    assert done.stdout.count(b"NUMBA_DISABLE_JIT is set") == done.stdout.count(b"Unset it") == 4


def test_the_command_says_so_once(environment, tmp_path):
    np.save(tmp_path / "rows.npy", blobs()[0])
    done = pkm("fit", "rows.npy", "-o", "out.zarr", "-k", 3, cwd=tmp_path, env=environment, status=2)
    assert done.stderr.count("NUMBA_DISABLE_JIT") == 1
    assert done.stderr.splitlines()[-1].startswith("Error: NUMBA_DISABLE_JIT is set")
