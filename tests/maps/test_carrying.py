"""A map goes wherever its model goes, and gives the same bits wherever its rows are."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pkm_dask import PKMeans
from pkm_dask.engine.executor import SerialExecutor
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSpillStore
from tests.estimators.support import assert_same_fit
from tests.maps.support import MAPS, flags_of, means_of
from tests.pipeline.conftest import Project
from tests.solvers.harness import solve
from tests.support import blobs, write_table

X = blobs(500, 6, 5, spread=2)[0].round(4) + 1
each_map = pytest.mark.parametrize("options", MAPS.values(), ids=MAPS)


@each_map
def test_a_saved_or_pickled_model_predicts_the_same(options, tmp_path):
    model, new = PKMeans(5, random_state=0, **options).fit(X.astype("f4")), blobs(80, 6, seed=1)[0]
    model.save(tmp_path / "model.zarr")
    model.save(tmp_path / "rows.zarr", X.astype("f4"))
    for copy in (pickle.loads(pickle.dumps(model)), *map(PKMeans.load, tmp_path.glob("*.zarr"))):
        np.testing.assert_array_equal(copy.transform(new), model.transform(new))
        np.testing.assert_array_equal(copy.cluster_centers_, model.cluster_centers_)
        assert options.items() <= copy.get_params().items()


@pytest.mark.slow
@each_map
def test_a_rows_result_does_not_depend_on_its_neighbours_or_on_the_workers(options, client):
    rows = X.astype("f4")
    model = PKMeans(5, random_state=0, block_rows=128, **options).fit(rows)
    np.testing.assert_array_equal(model.transform(rows[37:38]), model.transform(rows)[37:38])
    np.testing.assert_array_equal(model.predict(da.from_array(rows, (77, 3))), model.labels_)
    with client.as_current():
        assert_same_fit(PKMeans(**model.get_params()).fit(da.from_array(rows, (77, 3))), model)


class Cramped(SerialExecutor):
    def spare_memory(self):
        return 0


@each_map
def test_rows_kept_in_memory_or_in_the_spill_store_or_mapped_anew_give_the_same_bits(options, tmp_path):
    rows = np.insert(X, 200, 0, axis=0)
    weights = None if "metric" in options else np.arange(501) % 3.0
    settings = {"weights": weights, "block_rows": 128, "init": "sample", **options}
    held, anew = solve(rows, 5, **settings), solve(rows, 5, executor=Cramped(), **settings)
    spilled = solve(
        rows, 5, executor=Cramped(), spill_store=ZarrSpillStore(Location.of(str(tmp_path))), **settings
    )
    assert held.bits() == anew.bits() == spilled.bits()
    if options != MAPS["cosine"]:
        # One read fits the map, one maps the rows, and one finds the members' means.
        assert spilled.reads <= 3 + 2 * (options == MAPS["all"]) < anew.reads


def test_mapped_rows_stay_in_the_spill_store_while_a_working_set_comes_and_goes(tmp_path):
    rows, settings = blobs(150_000, 6, 9, spread=1)[0], {"pca": 5, "init": "sample", "tol": 0}
    spilled = solve(
        rows, 6, executor=Cramped(), spill_store=ZarrSpillStore(Location.of(str(tmp_path))), **settings
    )
    assert spilled.bits() == solve(rows, 6, **settings).bits()
    assert spilled.reads == 3


def test_reordered_centres_keep_their_places_in_the_map():
    model = PKMeans(5, random_state=0, **MAPS["kernel"]).fit(X)
    before = model.predict(X)
    model.cluster_centers_ = model.cluster_centers_[::-1]
    np.testing.assert_array_equal(model.predict(X), 4 - before)


@pytest.mark.slow
@each_map
def test_the_command_carries_the_map(run, options, tmp_path):
    write_table("in.csv", X)
    model = PKMeans(5, random_state=0, tol=0, **options).fit(X)
    summary = run("fit", "in.csv", "-k", 5, "--tol", 0, *flags_of(options), "-o", "out.zarr")
    result = xr.open_zarr("out.zarr")
    assert (summary["sse"], result.format_version) == (model.inertia_, 3 if model.kernel else 2)
    assert (result.distance**2).sum().values == pytest.approx(summary["sse"])
    if options != MAPS["cosine"]:
        np.testing.assert_allclose(result.centers, means_of(X, model.labels_))

    # Other rows, with the columns in another order.
    table = pd.DataFrame(X).add_prefix("f")
    table.iloc[:200, ::-1].to_csv("some.csv", index=False)
    run("predict", "out.zarr", "some.csv", "-o", "some.zarr")
    np.testing.assert_array_equal(xr.open_zarr("some.zarr").distance, result.distance[:200])
    assert run("evaluate", "some.zarr")["space"] == summary["space"]
    run("report", "out.zarr", "-o", "report.html")
    assert summary["space"] in (tmp_path / "report.html").read_text()

    table.iloc[:, ::-1].to_csv("turned.csv", index=False)
    for flags in ([], flags_of(options)):
        again = run(
            "fit", "turned.csv", "-k", 5, "--init", "out.zarr", "--seed", 9, *flags, "-o", "again.zarr"
        )
        assert again["sse"] == pytest.approx(summary["sse"])
        np.testing.assert_array_equal(xr.open_zarr("again.zarr").labels, result.labels)


def test_a_start_from_another_map_takes_the_members_means(run):
    write_table("in.csv", X)
    run("fit", "in.csv", "-k", 5, "--kernel", "rbf", "-o", "kernel.zarr")
    summary = run(
        "fit", "in.csv", "-k", 5, "--init", "kernel.zarr", "--metric", "euclidean", "-o", "out.zarr"
    )
    expected = PKMeans(5, init=xr.open_zarr("kernel.zarr").centers.values).fit(X)
    assert (summary["space"], summary["sse"]) == ("the input's units", expected.inertia_)
    assert xr.open_zarr("out.zarr").format_version == 1


def test_a_range_of_k_is_scored_in_the_maps_space(run):
    rows, _ = blobs(300, 6, 3, spread=20)
    write_table("in.csv", rows * np.random.default_rng(0).lognormal(0, 2, (300, 1)))
    summary = run("fit", "in.csv", "-k", "2:4", "--metric", "cosine", "--pca", 3, "-o", "out.zarr")
    assert summary["n_clusters"] == 3
    assert summary["k_range"][1]["silhouette"] > 0.8


def test_a_pipeline_keeps_its_map_from_run_to_run(client, tmp_path):
    project, results = Project(tmp_path, client.scheduler.address), []
    project.configure(fit={"k": 5, **MAPS["all"]}, runs={"start_from_previous": True})
    for rows in (X, X[:450]):
        write_table(tmp_path / "rows.csv", rows)
        record = project.run()
        results.append(xr.open_zarr(record["outputs"]["result"]).load())
    first, second = results
    assert record["drift"]
    np.testing.assert_array_equal(first.kernel_factors, second.kernel_factors)
    assert (first.labels.values[:450] == second.labels.values).mean() > 0.9
