import os
import signal
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from pkm_dask.solvers.checkpointing import StoreCheckpointer
from tests.estimators.support import assert_same_fit
from tests.support import blobs

X = blobs(240, 4, 5, spread=2)[0]


@pytest.fixture
def crash(monkeypatch):
    """Ends a fit after some checkpoints, with no chance to save another."""

    def crash(model, rows, after=3, **options):
        saves, save = [], StoreCheckpointer._save

        def save_or_die(*arguments):
            if len(saves) == after:
                raise MemoryError
            saves.append(save(*arguments))
            return saves[-1]

        with monkeypatch.context() as patch:
            patch.setattr(StoreCheckpointer, "_save", save_or_die)
            with pytest.raises(MemoryError):
                model.set_params(checkpoint_every=0).fit(rows, **options)
        return model.set_params(checkpoint_every=60)

    return crash


@pytest.mark.parametrize(
    ("kind", "options", "rows"),
    [
        (PKMeans, {}, X),
        (PKMeans, {"kernel": "rbf", "landmarks": 20, "n_init": 2}, da.from_array(X, 120)),
        (PKMeans, {}, sparse.random_array((90, 200), density=0.05, format="csr", rng=0)),
        (FuzzyCMeans, {}, X),
    ],
    ids=["dense", "mapped", "sparse", "fuzzy"],
)
def test_a_fit_resumes_to_the_same_bits(crash, notices, tmp_path, kind, options, rows):
    options = {"n_clusters": 4, "random_state": 1, "block_rows": 120, **options}
    model = crash(kind(checkpoint=tmp_path / "work", **options), rows, after=1)
    assert_same_fit(model.fit(rows), kind(**options).fit(rows))
    assert "Resuming from" in notices.getvalue()
    assert os.listdir(tmp_path) == []


def test_a_fit_resumes_on_a_cluster_and_without_a_seed(crash, notices, client, tmp_path):
    with client.as_current():
        model = FuzzyCMeans(3, n_init=2, tol=0.5, checkpoint=str(tmp_path / "work"))
        crash(model, X, after=1).fit(X)
    assert ("Resuming from" in notices.getvalue(), "afresh" in notices.getvalue()) == (True, False)


@pytest.mark.parametrize(
    ("rows", "weights", "seed", "part"),
    [(X[::-1], None, 1, "input"), (X, np.arange(240), 1, "input"), (X, None, 2, "settings")],
)
def test_another_fit_starts_afresh(crash, notices, tmp_path, rows, weights, seed, part):
    model = crash(PKMeans(4, random_state=1, checkpoint=tmp_path / "work"), X).set_params(random_state=seed)
    expected = PKMeans(4, random_state=seed).fit(rows, sample_weight=weights)
    assert_same_fit(model.fit(rows, sample_weight=weights), expected)
    assert f"changed since the checkpoint: the {part}" in notices.getvalue()


@pytest.mark.parametrize("name", ["notes.txt", "checkpoints", "data"])
def test_a_folder_with_other_files_is_refused(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="holds other files"):
        PKMeans(3, checkpoint=tmp_path).fit(X)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("options", [{"checkpoint_every": 5}, {"checkpoint": 5}, {"worker_timeout": 0}])
def test_a_setting_without_a_use_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        PKMeans(3, **options).fit(X)


@pytest.mark.slow
def test_a_killed_notebook_resumes(notices, tmp_path):
    np.save(tmp_path / "X.npy", X)
    code = """
import os, sys, numpy, pkm_dask
sys.addaudithook(lambda _, given: _ == "os.mkdir" and "000000004" in str(given) and os.kill(os.getpid(), 9))
pkm_dask.PKMeans(4, random_state=1, checkpoint="work", checkpoint_every=0).fit(numpy.load("X.npy"))
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGKILL
    model = PKMeans(4, random_state=1, checkpoint=tmp_path / "work").fit(X)
    assert "Resuming from" in notices.getvalue()
    assert_same_fit(model, PKMeans(4, random_state=1).fit(X))
