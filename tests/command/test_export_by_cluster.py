"""Exports by cluster, and of chosen rows, against pandas and as DuckDB reads them."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

from pkm_dask import FuzzyCMeans
from pkm_dask.jobs.export.selection import even_shares

K = 5
EXPORT = "pkm_dask.jobs.export"
GROUPED = "export", "out.zarr", "--by-cluster"


@pytest.fixture
def fitted(run, monkeypatch):
    """Clusters of unequal sizes, with many ties and two dropped rows. The sort takes several merges."""
    for name, value in {"_RUN_BYTES": 1500, "_PAGE_BYTES": 400, "_MOST_RUNS": 3}.items():
        monkeypatch.setattr(f"{EXPORT}.sorting.{name}", value)
    rng = np.random.default_rng(0)
    members = rng.permutation(np.repeat(range(K), [3, 12, 25, 60, 200]))
    X = (100 * np.eye(K)[members] + rng.integers(2, size=(300, K))).astype("f4")
    X[np.flatnonzero(members == 4)[[5, 90]], 1] = np.nan
    names = [f"doc {at}" for at in range(300)]
    columns = {"id": names, "v": list(X), "Label": pa.array(names, pa.string_view()), "rank": names}
    pq.write_table(pa.table(columns), "in.parquet")

    def fitted(*flags):
        reading = "--id", "id", "--missing", "drop", "--block-rows", 64
        run("fit", "in.parquet", "-k", K, "--effort", "fast", *reading, *flags, "-o", "out.zarr")
        result = xr.open_zarr("out.zarr")
        table = pd.DataFrame({"id": names, "label": result.labels, "distance": result.distance})
        table = table.sort_values(["label", "distance"], kind="stable")
        return X, table.assign(rank=table.groupby("label").cumcount())

    return fitted


def query(text):
    return duckdb.sql(text.replace("OUT", "read_parquet('out/**/*.parquet')"))


@pytest.mark.parametrize("most_folders", [K, K - 1], ids=["folders", "ranges"])
def test_clusters_are_ranked_and_read_alike_in_both_layouts(fitted, run, monkeypatch, most_folders):
    limits = {"MOST_FOLDERS": most_folders, "_CLUSTERS_A_FILE": 4, "_MOST_CLUSTERS_A_GROUP": 2}
    for name, value in limits.items():
        monkeypatch.setattr(f"{EXPORT}.grouped.{name}", value)
    X, expected = fitted()
    assert run(*GROUPED, "--vectors", "--with", "Label,rank", "--source", "-o", "out")["n_samples"] == 300
    assert Path("out/label=-1" if most_folders == K else "out/labels-4-4.parquet").exists()
    found = pd.read_parquet("out")
    theirs = ["id", "source_file", "Label_input", "rank_input", "v"]
    assert list(found) == [*theirs, "distance", "margin", "rank", "label"]
    pd.testing.assert_frame_equal(found[list(expected)], expected.reset_index(drop=True), check_dtype=False)
    np.testing.assert_array_equal(np.stack(found.v), X[expected.index])
    assert (found.label.dtype, found.Label_input.tolist()) == ("int64[pyarrow]", expected.id.tolist())
    assert pq.read_table("out").schema.field("v").type == pa.list_(pa.float32(), K)
    for label, rows in expected.groupby("label"):
        assert pd.read_parquet("out", filters=[("label", "=", label)]).id.tolist() == rows.id.tolist()
        read = query(f"select id, typeof(label) from OUT where label = {label}").fetchall()
        assert read == [(name, "BIGINT") for name in rows.id]
    wanted = ds.field("label") == 1
    for file in ds.dataset("out", partitioning="hive").get_fragments(wanted):
        for group in file.split_by_row_group(wanted) if most_folders < K else ():
            assert set(group.to_table()["label"].to_pylist()) <= {0, 1}


def test_the_nearest_rows(fitted, run):
    X, ranked = fitted()
    expected = ranked[(ranked["rank"] < 20) & (ranked.label >= 0)]
    assert run(*GROUPED, "--nearest", 20, "-o", "out")["n_samples"] == len(expected)
    assert pd.read_parquet("out").id.tolist() == expected.id.tolist()
    run("export", "out.zarr", "--nearest", 20, "--vectors", "-o", "out.parquet")
    np.testing.assert_array_equal(np.stack(pd.read_parquet("out.parquet").v), X[sorted(expected.index)])
    run("export", "out.zarr", "--nearest", 1, "-o", "out.csv")
    assert pd.read_csv("out.csv").id.tolist() == expected[expected["rank"] == 0].sort_index().id.tolist()


def test_an_even_sample(fitted, run):
    _, ranked = fitted()
    run("export", "out.zarr", "--sample", 76, "-o", "out.csv")
    sample = pd.read_csv("out.csv")
    assert sorted(sample.label.value_counts()) == [3, 12, 20, 20, 21]
    drawn = ranked[ranked.id.isin(sample.id) & (ranked.label == ranked.label.mode()[0])]
    assert 60 < drawn["rank"].mean() < 140
    assert 90 < np.mean(drawn.index) < 210
    run(*GROUPED, "--sample", 76, "-o", "out")
    assert pd.read_parquet("out").id.tolist() == ranked.id[ranked.id.isin(sample.id)].tolist()
    assert run("export", "out.zarr", "--sample", 10**30, "-o", "out.csv")["n_samples"] == 298


def test_shares_are_as_if_dealt_in_turn():
    sizes = np.array([0, 7, 1, 30, 7, 4])
    dealt = np.sort(np.concatenate([np.arange(size) for size in sizes]))
    for total in range(1, sizes.sum() + 1):
        shares = even_shares(sizes, total)
        assert (shares <= sizes).all()
        assert sorted(place for share in shares for place in range(share)) == dealt[:total].tolist()


@pytest.mark.parametrize("flags", [[], ["--solver", "fcm"]], ids=["one-hot", "soft"])
def test_memberships_are_written_in_portions(fitted, run, monkeypatch, flags):
    monkeypatch.setattr(f"{EXPORT}.memberships._PORTION_BYTES", 500)
    _, ranked = fitted(*flags)
    shares = xr.open_zarr("out.zarr").probabilities.values
    run("export", "out.zarr", "--memberships", "-o", "out.parquet")
    np.testing.assert_array_equal(pd.read_parquet("out.parquet").filter(like="membership"), shares)
    assert pq.read_metadata("out.parquet").row_group(0).num_rows <= 500 / (4 * K)
    run(*GROUPED, "--memberships", "--nearest", 30, "-o", "out")
    kept = ranked.index[(ranked["rank"] < 30) & (ranked.label >= 0)]
    np.testing.assert_array_equal(pd.read_parquet("out").filter(like="membership"), shares[kept])


def test_memberships_come_together_from_several_chunks(run, monkeypatch):
    monkeypatch.setattr(f"{EXPORT}.memberships._PORTION_BYTES", 500)
    monkeypatch.setattr("pkm_dask.store.result._MAX_CHUNK_ENTRIES", 200)
    X = np.random.default_rng(0).normal(size=(100, 2))
    FuzzyCMeans(K, random_state=0).fit(X).save("out.zarr", X)
    stored = xr.open_zarr("out.zarr").probabilities
    assert stored.chunks[1] == (2, 2, 1)
    run("export", "out.zarr", "--memberships", "-o", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").filter(like="membership"), stored)


def test_only_an_earlier_export_is_replaced_and_only_by_a_whole_one(fitted, run):
    fitted()
    run(*GROUPED, "-o", "out")
    run(*GROUPED, "--sample", 2, "-o", "out")
    pq.write_table(pq.read_table("in.parquet")[:-1], "short.parquet")
    assert "fewer" in run(*GROUPED, "--vectors", "--input", "short.parquet", "-o", "out", status=2)
    assert len(pd.read_parquet("out")) == 2
    assert [path.name for path in sorted(Path().glob("out*"))] == ["out", "out.zarr"]
    (next(Path("out").glob("label=*")) / "notes.txt").write_text("mine")
    assert "notes.txt" in run(*GROUPED, "-o", "out", status=2)
    assert "not a pkm-dask export" in run(*GROUPED, "-o", "short.parquet", status=2)
    assert "change the input" in run(*GROUPED, "-o", "in.parquet", status=2)
    assert "change the input" in run(*GROUPED, "-o", "out.zarr/inside", status=2)


def test_an_export_neither_joins_nor_replaces_the_input(fitted, run):
    fitted()
    run(*GROUPED, "--vectors", "--nearest", 9, "-o", "out")
    run("fit", "out", "--columns", "v", "-k", 2, "--effort", "fast", "-o", "out.zarr")
    for target in ("out", "out/clusters"):
        assert "change the input" in run(*GROUPED, "-o", target, status=2)


def test_the_model_labels_its_exported_vectors(fitted, run):
    fitted()
    run(*GROUPED, "--vectors", "--nearest", 9, "-o", "out")
    run("predict", "out.zarr", "out", "--id", "id", "-o", "again.parquet")
    again, before = pd.read_parquet("again.parquet"), pd.read_parquet("out")
    assert dict(zip(again.id, again.label, strict=True)) == dict(zip(before.id, before.label, strict=True))


@pytest.mark.parametrize("source", ["parts", "parts/*.parquet"])
def test_a_table_that_lands_among_the_input_is_warned_of(run, source):
    Path("parts").mkdir()
    pd.DataFrame(np.eye(3), columns=list("abc")).to_parquet("parts/0.parquet")
    run("fit", source, "-k", 2, "-o", "out.zarr")
    for command in (("export", "out.zarr"), ("predict", "out.zarr", source)):
        for name, is_among in {
            "parts.parquet": False,
            "parts/_hidden.parquet": False,
            "parts/1.parquet": True,
        }.items():
            run(*command, "-o", name)
            assert ("among the files of the input" in run.messages) == is_among
            Path(name).unlink()


@pytest.mark.parametrize(("length", "flags", "warns"), [
    (32, (), True), (31, (), False), (32, ("--columns", "v"), False), (32, ("--columns", "v,n_words"), False),
])  # fmt: skip
def test_a_number_beside_an_embedding_is_warned_of(run, length, flags, warns):
    rng = np.random.default_rng(0)
    pd.DataFrame({"v": list(rng.normal(size=(9, length))), "n_words": rng.random(9)}).to_parquet("in.parquet")
    run("ingest", "in.parquet", *flags, "-o", "in.zarr")
    assert ("together with n_words" in run.messages) == warns


def test_a_footer_that_outgrows_memory_is_refused(fitted, run, monkeypatch):
    fitted()
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 20_000)
    assert "for its footer" in run("export", "out.zarr", "--memberships", "-o", "out.parquet", status=2)
    assert run("export", "out.zarr", "--memberships", "-o", "out.csv")["n_samples"] == 300


def test_the_nearest_centres_go_with_their_rows(fitted, run):
    fitted("--metric", "cosine")
    run("predict", "out.zarr", "in.parquet", "--id", "id", "--missing", "drop", "--top", 2, "-o", "top.zarr")
    run("export", "top.zarr", "--by-cluster", "--vectors", "-o", "out")
    found = pd.read_parquet("out").query("label >= 0")
    vectors = np.stack(found.v)
    distances = cdist(normalize(vectors), xr.open_zarr("out.zarr").centers)
    np.testing.assert_allclose(found[["distance", "distance_2"]], np.sort(distances)[:, :2], atol=1e-6)
    np.testing.assert_allclose(found.distance_2, distances[range(298), found.label_2], atol=1e-6)


@pytest.mark.slow
def test_a_killed_export_leaves_the_earlier_one_and_is_cleared_away(fitted, run):
    _, ranked = fitted()
    run(*GROUPED, "--sample", 2, "-o", "out")
    dies_after_one_file = (
        f"import os, runpy, {EXPORT}.grouped as grouped; write = grouped.write_file\n"
        "grouped.write_file = lambda *given: (write(*given), os.kill(os.getpid(), 9))\n"
        "runpy.run_module('pkm_dask', run_name='__main__')"
    )
    killed = subprocess.run([sys.executable, "-c", dies_after_one_file, *GROUPED, "-o", "out"])
    assert (killed.returncode, len(pd.read_parquet("out"))) == (-signal.SIGKILL, 2)
    assert list(Path("out.pkm-work").rglob("*.parquet"))
    run(*GROUPED, "-o", "out")
    assert pd.read_parquet("out").id.tolist() == ranked.id.tolist()
    assert not Path("out.pkm-work").exists()


def test_what_cannot_be_exported_is_refused(run):
    sparse.save_npz("in.npz", sparse.csr_array(np.eye(200)))
    run("fit", "in.npz", "-k", 2, "--effort", "fast", "-o", "out.zarr")
    for flags, cause in {
        "--vectors -o out.parquet": "is sparse",
        "--vectors -o out.csv": "not CSV",
        "--by-cluster -o out.csv": "not CSV",
        "--nearest 0 -o out.csv": "at least 1",
        "--nearest 1 --sample 1 -o out.csv": "one of them",
        "--centers --sample 1 -o out.csv": "alone",
    }.items():
        assert cause in run("export", "out.zarr", *flags.split(), status=2)


@pytest.mark.slow
def test_to_s3(fitted, run, s3):
    _, ranked = fitted()
    target = "-o", "s3://bucket/out"
    run(*GROUPED, *target)
    s3.is_down = lambda request: (
        "label=3" in request["PATH_INFO"] and request["REQUEST_METHOD"] == "PUT" and 403
    )
    run(*GROUPED, "--nearest", 1, *target, status=1)
    assert pd.read_parquet("bucket/out", filesystem=s3).id.tolist() == ranked.id.tolist()
    s3.is_down = lambda request: False
    run(*GROUPED, "--sample", 2, *target)
    manifest = json.loads(s3.cat("bucket/out/_pkm-export.json"))
    assert manifest["complete"]
    assert s3.find("bucket") == [f"bucket/out/{name}" for name in ("_pkm-export.json", *manifest["files"])]
    assert len(pd.read_parquet("bucket/out", filesystem=s3)) == 2
    s3.pipe("bucket/out/mine.txt", b"mine")
    assert "mine.txt" in run(*GROUPED, *target, status=2)
