"""What a release stored still opens, and predicts the same. Never regenerate the fixtures."""

import logging
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from scipy import sparse

import pkm_dask
from pkm_dask import PKMeans
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.events import ignore
from pkm_dask.pipeline import full, outputs, runner
from pkm_dask.pipeline.history import run_history
from pkm_dask.pipeline.loading import load_pipeline
from tests.estimators.support import assert_same_fit
from tests.pipeline.conftest import steps_done
from tests.releases.cases import estimator_cases, estimator_cases_0_2, rows, sparse_rows, table

FIXTURES = Path(__file__).parents[1] / "fixtures"
ESTIMATORS = FIXTURES / "estimators_0_1"


def assert_predicts_as_released(model, name, folder=ESTIMATORS, cases=estimator_cases):
    X = cases()[name][2]
    with np.load(folder / "predictions.npz") as released:
        np.testing.assert_array_equal(model.predict(X), released[name])
        np.testing.assert_allclose(model.transform(X), released[f"{name}_distances"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("name", estimator_cases())
def test_a_pickle_of_0_1_predicts_the_same_however_it_is_kept(name, tmp_path):
    model = pickle.loads((ESTIMATORS / f"{name}.pickle").read_bytes())
    model.save(tmp_path / "model.zarr")
    for copy in (model, pickle.loads(pickle.dumps(model)), type(model).load(tmp_path / "model.zarr")):
        assert_predicts_as_released(copy, name)


@pytest.mark.parametrize("name", ["plain", "fuzzy", "soft"])
def test_a_pickle_of_0_1_keeps_its_rows_and_fits_again(name):
    model, X = pickle.loads((ESTIMATORS / f"{name}.pickle").read_bytes()), estimator_cases()[name][2]
    np.testing.assert_array_equal(model.labels_, model.predict(X))
    assert (model.probabilities_.max(axis=1) < 1).any() == (name != "plain")
    assert model.set_params(max_iter=None).fit(X).converged_


@pytest.mark.parametrize("name", ["packed", "cube"])
def test_a_model_that_0_1_saved_predicts_the_same(name):
    assert_predicts_as_released(PKMeans.load(ESTIMATORS / f"{name}.zarr"), name)


def test_an_unfitted_pickle_of_0_1_still_drops_masked_cells():
    model, cube = pickle.loads((ESTIMATORS / "unfitted.pickle").read_bytes()), estimator_cases()["cube"][2]
    np.testing.assert_array_equal(model.fit_predict(cube) == -1, np.isnan(cube).any(axis=0))


@pytest.mark.parametrize("name", estimator_cases_0_2())
def test_a_model_of_0_2_predicts_the_same(name):
    folder = FIXTURES / "estimators_0_2"
    pickled = pickle.loads((folder / f"{name}.pickle").read_bytes())
    for model in (pickled, type(pickled).load(folder / f"{name}.zarr")):
        assert_predicts_as_released(model, name, folder, estimator_cases_0_2)


def test_a_sparse_data_set_of_format_2_opens_whole(run):
    sparse.save_npz("rows.npz", sparse_rows())
    run("fit", "rows.npz", "-k", 3, "-o", "expected.zarr")
    run("fit", FIXTURES / "dataset_v2.zarr", "-k", 3, "-o", "found.zarr")
    xr.testing.assert_equal(xr.open_zarr("found.zarr"), xr.open_zarr("expected.zarr"))


@pytest.mark.parametrize(("release", "day"), [("0_1", "2026-12-21"), ("0_2", "2026-12-24")])
def test_a_pipeline_folder_goes_on(client, tmp_path, monkeypatch, release, day):
    folder = shutil.copytree(FIXTURES / f"pipeline_{release}", tmp_path / "job")
    pipeline = load_pipeline(str(folder / "job.yaml")).on(ClusterOptions(scheduler=client.scheduler.address))
    released = pd.read_csv(folder / f"out/{day}/labels.csv").label
    # A copy has other paths and times, so the fixture was made with this fingerprint.
    for module in (full, outputs):
        monkeypatch.setattr(module, "fingerprint", lambda *_: "unchanged")
    assert steps_done(runner.run_pipeline(pipeline, ignore)) == []

    monkeypatch.undo()
    (table() + 0.01).to_csv(folder / "rows.csv", index=False)
    record = runner.run_pipeline(pipeline, ignore)
    assert record["drift"]["since"].endswith(f"{day}/result.zarr")
    np.testing.assert_array_equal(pd.read_csv(record["outputs"]["labels"]).label, released)
    old = PKMeans.load(folder / f"out/{day}/result.zarr")
    np.testing.assert_array_equal(old.predict(pd.DataFrame(rows(), columns=list("abcd"))), released)


@pytest.mark.slow
@pytest.mark.parametrize("update", ["incremental", "predict"])
@pytest.mark.parametrize(("release", "day"), [("0_1", "2026-12-21"), ("0_2", "2026-12-24")])
def test_a_pipeline_folder_can_go_on_file_by_file(client, tmp_path, release, day, update):
    folder = shutil.copytree(FIXTURES / f"pipeline_{release}", tmp_path / "job")
    keys, released = (
        yaml.safe_load((folder / "job.yaml").read_text()),
        pd.read_csv(folder / f"out/{day}/labels.csv"),
    )
    (folder / "job.yaml").write_text(yaml.safe_dump(keys | {"runs": keys["runs"] | {"update": update}}))
    pipeline = load_pipeline(str(folder / "job.yaml")).on(ClusterOptions(scheduler=client.scheduler.address))
    record = runner.run_pipeline(pipeline, ignore)
    np.testing.assert_array_equal(pd.read_parquet(record["outputs"]["labels"]).label, released.label)
    assert [night["outcome"] for night in run_history(str(folder / "out"), ())] == ["done", "done"]


def test_a_checkpoint_of_0_2_is_named_as_such_and_the_fit_starts_afresh(tmp_path, monkeypatch):
    said, folder = [], shutil.copytree(FIXTURES / "checkpoint_0_2", tmp_path / "checkpoints")
    monkeypatch.setattr(logging.getLogger("pkm_dask"), "warning", said.append)
    model = PKMeans(3, random_state=0, checkpoint=folder).fit(rows())
    assert "Starting afresh: changed since the checkpoint: the version of pkm-dask." in said
    assert_same_fit(model, PKMeans(3, random_state=0).fit(rows()))


def test_every_released_name_can_be_imported():
    released = {"DamagedStoreError", "FuzzyCMeans", "InputError", "PKMError", "PKMeans", "__version__"}
    assert all(getattr(pkm_dask, name) for name in released)
    assert str(pkm_dask.DamagedStoreError("It is broken", "Mend it.")) == "It is broken. Mend it."
