"""The estimators and the command read each other's results."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pkm_dask import DamagedStoreError, FuzzyCMeans, InputError, PKMeans
from pkm_dask.jobs.evaluate import run_evaluate
from pkm_dask.jobs.export.job import run_export
from pkm_dask.report.options import ReportOptions
from pkm_dask.report.page import run_report
from tests.estimators.support import assert_same_fit, raster
from tests.support import blobs


@pytest.fixture
def table():
    return pd.DataFrame(blobs(200)[0] * [1, 10, 100, 1], columns=list("abcd"))


def test_a_saved_model_comes_back(estimator, table, tmp_path):
    model = estimator(3, standardize=True, n_init=3, missing="drop").fit(table)
    for _ in range(2):
        model.save(tmp_path / "model.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["model.zarr"]
    loaded = type(model).load(tmp_path / "model.zarr")
    for name in ("cluster_centers_", "inertia_", "n_iter_", "converged_", "feature_names_in_", "missing"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    np.testing.assert_array_equal(loaded.predict_proba(table[list("dcba")]), model.probabilities_)
    with pytest.raises(AttributeError, match="saved without its rows"):
        _ = loaded.labels_
    assert_same_fit(loaded.fit(table), model)


def test_a_model_without_rows_has_a_report_but_no_scores_or_table(table, tmp_path):
    path = str(tmp_path / "model.zarr")
    PKMeans(3, random_state=0).fit(table).save(path)
    with pytest.raises(InputError, match=r"no rows.*pkm predict"):
        run_evaluate(path)
    with pytest.raises(InputError, match=r"no rows.*pkm predict"):
        run_export(path, str(tmp_path / "labels.csv"))
    assert xr.open_zarr(path).centers.shape == (3, 4)
    run_report(path, str(tmp_path / "report.html"), ReportOptions())
    assert "model.zarr" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_saving_with_rows_writes_a_whole_result(scheduler, estimator, tmp_path):
    X, path = da.from_array(blobs(200)[0], 70), str(tmp_path / "result.zarr")
    weights = np.linspace(0, 2, 200)
    model = estimator(3, init="sample", block_rows=128).fit(X, sample_weight=weights)
    model.save(path, X, sample_weight=weights)
    assert run_evaluate(path)["sse"] == pytest.approx(model.inertia_)
    loaded = type(model).load(path)
    assert_same_fit(loaded, model)
    np.testing.assert_allclose(loaded.probabilities_, model.probabilities_)
    run_export(path, str(tmp_path / "labels.csv"))
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "labels.csv").label, model.labels_)


def test_a_saved_cube_keeps_its_coordinates(tmp_path):
    cube = raster()[0].rename(band="colour")
    model = PKMeans(3, feature_dim="colour", block_rows=300, random_state=0).fit(cube)
    model.save(tmp_path / "result.zarr", cube)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "result.zarr").labels, model.labels_)
    loaded = PKMeans.load(tmp_path / "result.zarr")
    xr.testing.assert_identical(loaded.labels_, model.labels_)
    xr.testing.assert_identical(loaded.predict(cube), model.labels_)


def test_the_command_and_the_estimator_give_the_same_bits(run, table, tmp_path):
    table.to_parquet(tmp_path / "rows.parquet")
    run("fit", "rows.parquet", "-k", 5, "--seed", 7, "--block-rows", 128, "-o", "fit.zarr")
    loaded, model = PKMeans.load(tmp_path / "fit.zarr"), PKMeans(5, block_rows=128, random_state=7).fit(table)
    assert_same_fit(loaded, model)
    np.testing.assert_array_equal(loaded.predict(table), model.labels_)

    model.save(tmp_path / "model.zarr")
    table[list("cdab")].to_csv(tmp_path / "new.csv", index=False)
    run("predict", "model.zarr", "new.csv", "-o", "labels.csv")
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "labels.csv").label, model.labels_)


@pytest.mark.parametrize("block_rows", [None, 64])
@pytest.mark.parametrize("with_rows", [False, True])
def test_block_rows_come_back(table, tmp_path, block_rows, with_rows):
    model = PKMeans(3, block_rows=block_rows, random_state=0).fit(table)
    model.save(tmp_path / "saved.zarr", table if with_rows else None)
    assert PKMeans.load(tmp_path / "saved.zarr").block_rows == block_rows


def test_a_missing_chunk_of_labels_is_noticed(table, tmp_path):
    PKMeans(3, random_state=0).fit(table).save(tmp_path / "result.zarr", table)
    (tmp_path / "result.zarr/labels/c/0").unlink()
    with pytest.raises(DamagedStoreError, match="labels/c/0 is missing"):
        PKMeans.load(tmp_path / "result.zarr").labels_.compute()


def test_wrong_paths_and_classes_are_refused(table, tmp_path):
    model = FuzzyCMeans(3, random_state=0).fit(table)
    model.save(tmp_path / "fuzzy.zarr")
    with pytest.raises(InputError, match=r"FuzzyCMeans\.load"):
        PKMeans.load(tmp_path / "fuzzy.zarr")
    with pytest.raises(InputError, match="does not exist"):
        PKMeans.load(tmp_path / "absent.zarr")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not a pkm-dask result"):
        model.save(tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"
