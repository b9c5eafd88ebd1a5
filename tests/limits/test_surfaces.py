"""Limits and trimming in the estimator, the store, the command, exports, the report and pipelines."""

import pickle

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score, davies_bouldin_score, silhouette_score

from pkm_dask import InputError, PKMeans
from tests.limits.test_fitting import unequal, with_wild_rows
from tests.pipeline.conftest import FEATURES, Feed, day, failed
from tests.support import squared_distances, write_table

QUICK = {"effort": "fast", "random_state": 0}
TIED = np.vstack([np.zeros((500, 2)), unequal((60, 40))])


@pytest.fixture(scope="module")
def fitted():
    X = with_wild_rows(unequal(), 12)
    return X, PKMeans(4, size_max=200, trim=0.02, **QUICK).fit(X)


def test_predict_goes_by_the_prices_and_the_radius(fitted):
    (_, model), new = fitted, np.random.default_rng(5).normal(fitted[0], 0.5)
    costs = squared_distances(new, model.cluster_centers_) + model.prices_
    expected = np.where(costs.min(axis=1) > model.trim_radius_**2, -1, costs.argmin(axis=1))
    assert model.predict(new).tolist() == expected.tolist()
    assert (expected[-12:] == -1).all()
    assert 180 < np.bincount(expected + 1)[1:].max() < 220
    assert model.score(new) == pytest.approx(
        -(costs - model.prices_)[np.arange(612), expected][expected >= 0].sum()
    )
    assert np.isnan(model.predict_proba(new)[:, 0]).tolist() == (expected < 0).tolist()
    np.testing.assert_allclose(model.transform(new) ** 2, costs - model.prices_)
    np.testing.assert_allclose(
        model.margin(new)[expected >= 0], np.diff(np.sort(costs)[:, :2])[expected >= 0, 0], atol=1e-8
    )


def test_a_switch_gives_the_nearest_centre():
    model = PKMeans(4, balance=True, trim=0.02, **QUICK).fit(X := with_wild_rows(unequal(), 12))
    nearest = squared_distances(X, model.cluster_centers_).argmin(axis=1)
    assert model.predict(X, nearest=True).tolist() == nearest.tolist()
    assert (nearest != model.labels_)[:600].sum() > 10


def test_trimming_alone_keeps_the_farthest_kept_row_as_its_radius():
    model = PKMeans(4, trim=0.02, **QUICK).fit(X := with_wild_rows(unequal(), 12))
    assert model.predict(X).tolist() == model.labels_.tolist()
    assert model.trim_radius_ == pytest.approx(model.transform(X).min(axis=1)[:600].max())
    assert not hasattr(PKMeans(4, **QUICK).fit(X), "trim_radius_")


def test_prices_follow_their_centres_through_edits_pickles_and_stores(fitted, tmp_path):
    X, original = fitted
    model = pickle.loads(pickle.dumps(original))
    model.cluster_centers_ = model.cluster_centers_[::-1]
    model.save(tmp_path / "model.zarr")
    loaded, labels = PKMeans.load(tmp_path / "model.zarr"), original.predict(X)
    assert loaded.prices_.tolist() == original.prices_[::-1].tolist()
    assert loaded.predict(X).tolist() == np.where(labels < 0, -1, 3 - labels).tolist()
    assert (loaded.size_max, loaded.trim) == (200, 0.02)
    assert xr.open_zarr(tmp_path / "model.zarr").attrs["format_version"] == 3


@pytest.mark.parametrize("kind", ["array", "filtered", "frame", "cube"])
def test_lazy_and_saved_labels_keep_the_finish(kind, tmp_path):
    rows = dask.array.from_array(TIED, ((130, 70, 400), 2))
    X = {
        "array": rows,
        "filtered": rows[rows[:, 0] < np.inf],
        "frame": dask.dataframe.from_dask_array(rows, ["a", "b"]),
        "cube": xr.DataArray(TIED.reshape(20, 30, 2), dims=("y", "x", "band")).chunk({"y": 7, "x": 11}),
    }[kind]
    model = PKMeans(6, balance=True, block_rows=90, **QUICK).fit(X)
    assert dask.is_dask_collection(model.labels_)
    assert np.bincount(labels := np.ravel(model.labels_.compute())).tolist() == [100] * 6
    assert (
        labels.tolist()
        == np.ravel(PKMeans(6, balance=True, block_rows=90, **QUICK).fit(TIED).labels_).tolist()
    )
    model.save(tmp_path / "model.zarr", X)
    assert np.ravel(PKMeans.load(tmp_path / "model.zarr").labels_.compute()).tolist() == labels.tolist()


def test_a_shuffled_frame_is_refused_until_it_is_persisted():
    frame = dask.dataframe.from_pandas(pd.DataFrame(unequal(), columns=["a", "b"]), 3).shuffle("a")
    with pytest.raises(InputError, match="Persist X first"):
        PKMeans(4, balance=True).fit(frame)
    labels = PKMeans(4, balance=True, **QUICK).fit_predict(frame.persist())
    assert np.bincount(labels.compute()).tolist() == [150] * 4


def test_partial_fit_refuses_limits(fitted):
    for model in (
        PKMeans(4, balance=True),
        pickle.loads(pickle.dumps(fitted[1])).set_params(size_max=None, trim=0),
    ):
        with pytest.raises(InputError, match="summaries, which cannot honour"):
            model.partial_fit(fitted[0])


def test_the_store_the_metrics_and_the_exports_tell_trimmed_rows_from_dropped_ones(run, tmp_path):
    X = with_wild_rows(unequal(), 12)
    X[:5, 0], classes = np.nan, np.arange(612) % 3
    write_table(tmp_path / "rows.csv", X, kind=classes)
    flags = [
        "-k",
        4,
        "--trim",
        0.02,
        "--size-max",
        0.3,
        "--missing",
        "drop",
        "--label",
        "kind",
        "--effort",
        "fast",
    ]
    summary = run("fit", "rows.csv", *flags, "-o", "out.zarr")
    for _ in range(2):
        run("export", "out.zarr", "-o", "labels.csv", "--with", "f1")
    table, store = pd.read_csv(tmp_path / "labels.csv"), xr.open_zarr(tmp_path / "out.zarr")
    labels, distances = table["label"].to_numpy(), np.sqrt(squared_distances(X, store["centers"]))
    assert [summary[name] for name in ("n_samples", "n_trimmed", "n_dropped")] == [595, 12, 5]
    assert np.flatnonzero(labels < 0).tolist() == [*range(5), *range(600, 612)]
    assert (
        np.flatnonzero(table["trimmed"]).tolist()
        == np.flatnonzero(store["trimmed"]).tolist()
        == [*range(600, 612)]
    )
    assert table["nearest_center"].tolist() == [-1] * 5 + distances[5:].argmin(axis=1).tolist()
    np.testing.assert_allclose(
        table["distance"], distances[np.arange(612), np.where(labels < 0, table["nearest_center"], labels)]
    )
    kept, bounds = labels >= 0, summary["size_bounds"]
    assert summary["sse"] == pytest.approx(np.square(table["distance"][kept]).sum())
    assert summary["metrics"]["dbi"] == pytest.approx(davies_bouldin_score(X[kept], labels[kept]))
    assert summary["metrics"]["ari"] == pytest.approx(adjusted_rand_score(classes[kept], labels[kept]))
    assert (bounds["least"], bounds["most"], bounds["held_up"]) == (None, 178, [])
    assert bounds["held_down"] == np.flatnonzero(np.bincount(labels[kept]) == 178).tolist() != []
    evaluated = run("evaluate", "out.zarr")
    assert all(evaluated[name] == summary[name] for name in ("size_bounds", "n_trimmed", "trim_radius"))
    run("report", "out.zarr", "-o", "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(
        text in page for text in ("must be at most 178", "held down", "Trimmed: 12 rows", "Dashes mark")
    )

    assert run("predict", "out.zarr", "rows.csv", "-o", "priced.zarr")["n_trimmed"] == 12
    assert "size_bounds" not in run("evaluate", "priced.zarr")
    run("predict", "out.zarr", "rows.csv", "--nearest", "-o", "plain.zarr")
    assert (
        PKMeans.load(tmp_path / "plain.zarr").labels_.compute().tolist() == table["nearest_center"].tolist()
    )


def test_a_range_of_k_is_judged_on_the_labels_that_the_limits_give(run, tmp_path):
    np.save(tmp_path / "rows.npy", X := with_wild_rows(unequal(), 12))
    summary = run("fit", "rows.npy", "-k", "2:3", "--trim", 0.02, "--effort", "fast", "-o", "out.zarr")
    labels = xr.open_zarr(tmp_path / "out.zarr")["labels"].values
    assert max(row["silhouette"] for row in summary["k_range"]) == pytest.approx(
        silhouette_score(X[:600], labels[:600])
    )
    assert "5 clusters of at least 150 rows" in run(
        "fit", "rows.npy", "-k", "2:5", "--size-min", 150, "-o", "x.zarr", status=2
    )


@pytest.mark.parametrize(("size", "status"), [("1.0", 0), ("1", 2), ("many", 2), ("6e2", 0)])
def test_the_command_tells_a_share_from_a_count(run, tmp_path, size, status):
    np.save(tmp_path / "rows.npy", unequal())
    told = run(
        "fit", "rows.npy", "-k", 2, "--size-max", size, "--effort", "fast", "-o", "out.zarr", status=status
    )
    assert "size_max" in told if status else told["size_bounds"]["most"] == 600


def test_a_raster_marks_trimmed_cells_apart_from_those_without_data(run, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    cells = np.random.default_rng(0).normal(size=(10, 10, 2))
    cells[0, 0], cells[0, 1] = np.nan, 1e3
    scene = xr.DataArray(
        cells, {"lat": np.arange(10.0), "lon": np.arange(10.0)}, ("lat", "lon", "band"), "light"
    )
    scene.to_netcdf(tmp_path / "scene.nc", engine="scipy")
    run("fit", "scene.nc", "-k", 2, "--trim", 0.015, "--effort", "fast", "-o", "out.zarr")
    run("export", "out.zarr", "-o", "labels.tif")
    with rasterio.open(tmp_path / "labels.tif") as raster:
        assert raster.read(1)[0, :2].tolist() == [-1, -2]


def test_a_pipeline_keeps_its_bounds_from_night_to_night(tmp_path, client):
    feed = Feed(tmp_path, client.scheduler.address)
    feed.configure(fit={"k": 4, "size_max": 0.25, "effort": "fast"}, runs={"start_from_previous": True})
    assert [feed.night(number)["cluster_sizes"] for number in (1, 2)] == [[100] * 4, [200] * 4]
    feed.configure(runs={"update": "incremental"})
    with pytest.raises(InputError, match="cannot honour size_max"):
        feed.run()


@pytest.mark.parametrize("share", [0.08, 1])
def test_a_few_trimmed_rows_raise_no_alarm_and_more_than_the_share_do(tmp_path, client, share):
    feed = Feed(tmp_path, client.scheduler.address)
    checks = {"error_ratio": 1.3, "feature_spread": 2}
    feed.configure(fit={"k": 4, "trim": 0.02, "effort": "fast"}, runs={"update": "predict"}, checks=checks)
    feed.night(1)
    table = day(2)
    table.loc[:2, "a"] = 1e6
    assert feed.night(2, table)["error_ratio"] == pytest.approx(1, abs=0.15)
    assert {"e2-0", "e2-1", "e2-2"} <= set(feed.labels().query("trimmed")["id"])
    table = day(3)
    table.loc[: len(table) * share, FEATURES] += 100
    feed.add(3, table)
    assert "too many for fit.trim" in failed(feed.rejected())["error_ratio"]["message"]
