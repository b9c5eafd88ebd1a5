import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr
from sklearn import metrics

from pkm_dask import PKMeans
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.events import ignore
from pkm_dask.jobs.fit import FitJob, run_fit, staged_fit
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import Settings
from tests.support import blobs, pkm, pkm_json, squared_distances, write_table

FIT = ("fit", "data.csv", "-k", 3, "--label", "kind", "-o", "out.zarr")


def test_plain_xarray_opens_the_result(run, table):
    X, members = table
    summary = run(*FIT, "--block-rows", 70)
    result = xr.open_zarr("out.zarr").load()
    distances = np.sort(squared_distances(X, result.centers))
    assert result.labels.dtype == np.int32
    assert result.probabilities.dims == ("sample", "cluster")
    assert result.centers.dims == ("cluster", "feature")
    assert result.feature.values.tolist() == ["f0", "f1", "f2", "f3"]
    assert result.labels.sel(sample="row 7") == result.labels[7]
    np.testing.assert_array_equal(result.labels, squared_distances(X, result.centers).argmin(axis=1))
    np.testing.assert_array_equal(result.probabilities, np.eye(3)[result.labels])
    np.testing.assert_allclose(result.distance**2, distances[:, 0])
    np.testing.assert_allclose(result.margin, distances[:, 1] - distances[:, 0])
    assert summary["sse"] == result.attrs["sse"] == pytest.approx(distances[:, 0].sum(), rel=1e-12)
    assert (summary["n_samples"], summary["n_features"], summary["n_iter"]) == (300, 4, len(result.objective))
    assert (summary["passes_read"], summary["bytes_read"]) == (1, X.nbytes)
    assert result.attrs["bytes_passed"] == summary["n_passes"] * X.nbytes > summary["n_iter"] * X.nbytes
    assert (summary["converged"], summary["resumed"]) == (True, False)
    assert summary["metrics"]["ari"] == pytest.approx(metrics.adjusted_rand_score(members, result.labels))
    assert {name: result.attrs[name] for name in ("format_version", "seed", "init", "block_rows")} == {
        "format_version": 1, "seed": 0, "init": "random", "block_rows": 70,
    }  # fmt: skip
    assert sorted(os.listdir()) == ["data.csv", "out.zarr"]


def test_the_command_and_the_estimator_give_the_same_bits(run):
    X = blobs(500, spread=1, dtype="float32")[0]
    np.save("rows.npy", X)
    run("fit", "rows.npy", "-k", 4, "-o", "out.zarr", "--seed", 3, "--no-probabilities")
    result = xr.open_zarr("out.zarr")
    assert result.centers.values.tobytes() == PKMeans(4, random_state=3).fit(X).cluster_centers_.tobytes()
    assert result.centers.dtype == np.float32
    assert "probabilities" not in result


def test_an_ingested_store_gives_the_same_fit(run, table):
    direct = run(*FIT)
    assert run("ingest", "data.csv", "--label", "kind", "-o", "data.zarr")["n_samples"] == 300
    again = run("fit", "data.zarr", "-k", 3, "-o", "again.zarr")
    assert (again["sse"], again["metrics"]) == (direct["sse"], direct["metrics"])


def test_dropped_rows_keep_their_places(run):
    X = blobs(100)[0]
    X[[3, *range(40, 60)], 1] = np.nan
    write_table("gaps.csv", X, w=np.arange(100) % 3)
    options = ("--weights", "w", "--missing", "drop", "--block-rows", 20)
    summary = run("fit", "gaps.csv", "-k", 3, *options, "-o", "out.zarr")
    result, gaps = xr.open_zarr("out.zarr").load(), np.isnan(X[:, 1])
    np.testing.assert_array_equal(result.labels == -1, gaps)
    assert np.isnan(result.probabilities[gaps]).all()
    expected = (np.arange(100) % 3)[~gaps] @ squared_distances(X[~gaps], result.centers).min(axis=1)
    assert (summary["n_samples"], summary["n_dropped"]) == (79, 21)
    assert summary["sse"] == pytest.approx(expected)
    assert run("evaluate", "out.zarr")["sse"] == pytest.approx(expected)


def test_a_cube_comes_back_on_its_grid(run):
    X, members = blobs(12 * 10, 3, 2, spread=20)
    coords = {"band": ["r", "g", "b"], "y": np.arange(12) * 30.0, "x": np.arange(10) + 0.5}
    cube = xr.DataArray(X.T.reshape(3, 12, 10).copy(), coords, name="light")
    cube[:, :4] = np.nan
    cube.to_zarr("cube.zarr", zarr_format=2)
    run(
        "fit",
        "cube.zarr",
        "--var",
        "light",
        "--feature-dim",
        "band",
        "-k",
        2,
        "--block-rows",
        30,
        "-o",
        "out.zarr",
    )
    result = xr.open_zarr("out.zarr").load()
    assert result.labels.dims == ("y", "x")
    xr.testing.assert_equal(result.y, cube.y)
    assert (result.labels[:4] == -1).all()
    assert metrics.adjusted_rand_score(members[40:], result.labels[4:].values.ravel()) == 1
    run("export", "out.zarr", "-o", "pixels.csv")
    assert np.loadtxt("pixels.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2))[51].tolist() == [
        150, 1.5, result.labels[5, 1],
    ]  # fmt: skip


def test_a_users_zarr_array_is_read_in_place_and_may_lack_chunks(run):
    array = zarr.create_array("rows.zarr", shape=(300, 4), chunks=(100, 2), dtype="f4", fill_value=50)
    array[:200] = blobs(200, 4, 2)[0]
    summary = run("fit", "rows.zarr", "-k", 3, "-o", "out.zarr")
    assert [50] * 4 in xr.open_zarr("out.zarr").centers.values.tolist()
    assert 100 in summary["cluster_sizes"]


def test_a_range_of_k_keeps_the_highest_silhouette(run, table):
    summary = run("fit", "data.csv", "-k", "1:4", "--label", "kind", "-o", "range.zarr")
    labels = xr.open_zarr("range.zarr").labels
    assert [row["k"] for row in summary["k_range"]] == [1, 2, 3, 4]
    best = max(summary["k_range"][1:], key=lambda row: row["silhouette"])
    assert summary["n_clusters"] == best["k"] == 3
    assert best["silhouette"] == pytest.approx(metrics.silhouette_score(table[0], labels))
    assert summary["sse"] == best["sse"] == run(*FIT)["sse"]


def test_an_earlier_result_keeps_its_cluster_numbers(run, table):
    X, members = table
    run(*FIT, "--standardize")
    before = xr.open_zarr("out.zarr").labels.values
    write_table("data.csv", X[:, :0], **{f"f{f}": X[:, f] + 0.1 for f in (3, 2, 1, 0)}, kind=members)
    run(*FIT, "--standardize", "--init", "out.zarr", "--seed", 5)
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").labels, before)


@pytest.mark.parametrize(
    "options", [("--solver", "fcm"), ("--max-iter", 1), ("--solver", "agp", "--max-iter", 3)]
)
def test_soft_probabilities_are_stored_as_they_are(run, table, options):
    run(*FIT, *options)
    P = xr.open_zarr("out.zarr").probabilities.values
    np.testing.assert_allclose(P.sum(axis=1), 1)
    assert (P.max(axis=1) < 1).mean() > 0.3


@pytest.mark.parametrize(
    ("name", "k", "most"),
    [("epileptic", 5, 5.13e10), ("yaleb_2000x600", 10, 5.82e5), ("yaleb_ext_32x32", 38, 2.15e9)],
)
@pytest.mark.slow
def test_the_public_sets_on_two_workers(shared_data, run, name, k, most):
    summary = run(
        "fit", shared_data / "sets" / f"{name}.csv.gz", "-k", k, "--label", "label", "-o", "out.zarr"
    )
    assert summary["sse"] <= most
    assert len(summary["blocks_by_worker"]) == 2


@pytest.mark.slow
def test_a_cluster_of_its_own_prints_progress_and_compiles_once(table, tmp_path):
    first = pkm(*FIT, "--workers", 2, cwd=tmp_path)
    assert "Dashboard: http://127.0.0.1:" in first.stderr
    assert "soft: iteration 1, objective" in first.stderr
    assert first.stdout.startswith("Rows            300\n")
    second = pkm(*FIT, cwd=tmp_path, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded from" in second.stdout
    assert "data saved to" not in second.stdout


def test_json_is_all_that_reaches_standard_output(table, tmp_path):
    assert pkm_json(*FIT, cwd=tmp_path)["metrics"].keys() == {"dbi", "nmi", "ari", "v_measure"}


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pkm_dask", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "dask", "zarr", "numba", "pydantic", "sklearn"}


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--workers", 1)])
def test_a_fit_of_a_table_imports_no_dashboard_and_no_other_reader(table, tmp_path, flags):
    done = pkm(*FIT, *flags, cwd=tmp_path, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {"bokeh", "h5py", "xarray", "sklearn", "matplotlib", "dask.array"}


def test_the_effort_is_that_of_the_estimator_and_is_stored(run, table):
    run(*FIT, "--effort", "fast")
    loaded, fitted = PKMeans.load("out.zarr"), PKMeans(3, effort="fast", random_state=0).fit(table[0])
    assert (loaded.effort, loaded.n_iter_) == ("fast", 1)
    np.testing.assert_array_equal(loaded.cluster_centers_, fitted.cluster_centers_)
    with pytest.raises(ValueError, match=r"no effort 'fastest'\. Choose from fast, default, best"):
        PKMeans(3, effort="fastest").fit(table[0])


def test_many_clusters_are_scored_from_the_written_labels_and_get_advice(client, tmp_path, monkeypatch):
    monkeypatch.setattr("pkm_dask.jobs.writing._MANY_FILES", 4)
    X = blobs(1000)[0]
    X[::7, 0] = np.nan
    np.save(tmp_path / "rows.npy", X)
    job = FitJob(
        str(tmp_path / "rows.npy"), str(tmp_path / "out.zarr"), Settings(150, effort="fast", block_rows=250),
        read=ReadOptions(missing="drop"), cluster=ClusterOptions(scheduler=client.scheduler.address),
    )  # fmt: skip
    for probabilities in (True, False):
        events = []
        summary = run_fit(replace(job, probabilities=probabilities), events.append)
        assert ("take 4 files" in str(events)) == ("--no-probabilities" in str(events)) == probabilities
    labels = zarr.open_array(tmp_path / "out.zarr" / "labels")[:]
    expected = metrics.davies_bouldin_score(X[labels >= 0], labels[labels >= 0])
    assert summary["metrics"]["dbi"] == pytest.approx(expected)


def test_the_route_is_a_summary_of_the_stored_plan(run, table):
    route = run(*FIT, "--init", "sample")["route"]
    assert route == {
        "start": "sample", "search": "multi-start", "relocate": True, "descent": "lloyd", "sample_rows": 300,
        "working_rows": None, "trusts_sample": False,
    }  # fmt: skip
    assert route.items() < xr.open_zarr("out.zarr").attrs["plan"].items()


def test_a_range_of_k_reads_its_rows_once_and_gives_the_bits_of_one_k(run, table):
    several = run("fit", "data.csv", "-k", "2:4", "--label", "kind", "-o", "range.zarr")
    assert (several["n_clusters"], several["passes_read"]) == (3, 1)
    run(*FIT)
    xr.testing.assert_equal(xr.open_zarr("range.zarr"), xr.open_zarr("out.zarr"))


def test_a_staged_fit_replaces_the_output_only_when_it_is_published(run, table, client):
    run(*FIT)
    cluster = ClusterOptions(scheduler=client.scheduler.address)
    job = FitJob("data.csv", "out.zarr", Settings(2), read=ReadOptions(label="kind"), cluster=cluster)
    with staged_fit(job, ignore) as staged:
        assert staged.result.array("centers").shape == (2, 4)
    assert xr.open_zarr("out.zarr").attrs["n_clusters"] == 3
    assert sorted(os.listdir()) == ["data.csv", "out.zarr"]
    with staged_fit(job, ignore) as staged:
        staged.publish()
    assert xr.open_zarr("out.zarr").attrs["n_clusters"] == 2
