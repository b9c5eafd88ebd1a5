"""What a release stored still opens, and predicts the same. Never regenerate the fixtures."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pkm_dask import PKMeans
from pkm_dask.events import ignore
from pkm_dask.pipeline import runner
from pkm_dask.pipeline.loading import load_pipeline
from pkm_dask.settings import ClusterOptions
from tests.pipeline.conftest import steps_done
from tests.releases.cases import estimator_cases, rows, table

FIXTURES = Path(__file__).parents[1] / "fixtures"
ESTIMATORS = FIXTURES / "estimators_0_1"


def assert_predicts_as_released(model, name):
    X = estimator_cases()[name][2]
    with np.load(ESTIMATORS / "predictions.npz") as released:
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


def test_a_pipeline_folder_of_0_1_goes_on(client, tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "pipeline_0_1", tmp_path / "job")
    pipeline = load_pipeline(str(folder / "job.yaml")).on(ClusterOptions(scheduler=client.scheduler.address))
    released = pd.read_csv(folder / "out/2026-12-21/labels.csv").label
    # A copy has other paths and times, so the fixture was made with this fingerprint.
    monkeypatch.setattr(runner, "fingerprint", lambda *_: "unchanged")
    assert steps_done(runner.run_pipeline(pipeline, ignore)) == []

    monkeypatch.undo()
    (table() + 0.01).to_csv(folder / "rows.csv", index=False)
    record = runner.run_pipeline(pipeline, ignore)
    assert record["drift"]["since"].endswith("2026-12-21/result.zarr")
    np.testing.assert_array_equal(pd.read_csv(record["outputs"]["labels"]).label, released)
    old = PKMeans.load(folder / "out/2026-12-21/result.zarr")
    np.testing.assert_array_equal(old.predict(pd.DataFrame(rows(), columns=list("abcd"))), released)
