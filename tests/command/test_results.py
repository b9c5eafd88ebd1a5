"""What is done with a result: predict, evaluate and export."""

import csv
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.command.test_fit import FIT
from tests.support import blobs, squared_distances, write_table

RELEASED = Path(__file__).parents[1] / "fixtures"


def test_predict_scales_and_matches_columns_by_name(run, table):
    X = table[0]
    run(*FIT, "--standardize")
    new = X[:50] + 0.5
    write_table("new.csv", new[:, :0], other=7, **{f"f{f}": new[:, f] for f in (2, 0, 3, 1)})
    run("predict", "out.zarr", "new.csv", "-o", "new.zarr")
    run("predict", "out.zarr", "new.csv", "-o", "labels.parquet")
    expected = squared_distances(new / X.std(axis=0), xr.open_zarr("out.zarr").centers.values / X.std(axis=0))
    np.testing.assert_allclose(xr.open_zarr("new.zarr").distance ** 2, expected.min(axis=1))
    np.testing.assert_array_equal(pd.read_parquet("labels.parquet").label, expected.argmin(axis=1))
    assert sorted(os.listdir()) == ["data.csv", "labels.parquet", "new.csv", "new.zarr", "out.zarr"]


def test_predict_refuses_other_features_and_bad_values(run, table):
    run(*FIT)
    write_table("short.csv", table[0][:, :3])
    np.save("wide.npy", np.ones((5, 6)))
    np.save("nan.npy", np.array([[1, 2, 3, 4], [1, 2, np.nan, 4]]))
    assert "f3" in run("predict", "out.zarr", "short.csv", "-o", "p.zarr", status=2)
    assert "6 features" in run("predict", "out.zarr", "wide.npy", "-o", "p.zarr", status=2)
    assert "Row 1 (counted from 0), column 'f2'" in run(
        "predict", "out.zarr", "nan.npy", "-o", "p.zarr", status=2
    )
    assert "would change the input" in run("predict", "out.zarr", "data.csv", "-o", "out.zarr", status=2)


def test_evaluate_repeats_the_fits_figures(run, table):
    fitted = run("fit", "data.csv", "-k", 5, "--label", "kind", "-o", "out.zarr", "--block-rows", 64)
    evaluated = run("evaluate", "out.zarr")
    assert evaluated["metrics"] == pytest.approx(fitted["metrics"], rel=1e-12)
    assert evaluated["sse"] == pytest.approx(fitted["sse"], rel=1e-12)


def test_formulas_stay_text_in_csv_and_untouched_in_parquet(run):
    ids = ["=1+1", "+a", "-b", "@c", 'say "x", y', "plain"]
    write_table("data.csv", blobs(6)[0], **{"=id": ids})
    run("fit", "data.csv", "-k", 2, "--id", "=id", "-o", "out.zarr")
    for name in ("labels.csv", "labels.csv", "labels.parquet"):
        run("export", "out.zarr", "-o", name)
    header, *rows = csv.reader(Path("labels.csv").read_text().splitlines())
    assert header == ["'=id", "label", "distance", "margin"]
    assert [row[0] for row in rows] == ["'=1+1", "'+a", "'-b", "'@c", *ids[4:]]
    table, result = pd.read_parquet("labels.parquet"), xr.open_zarr("out.zarr")
    assert table["=id"].tolist() == ids
    assert table.margin.tolist() == [float(row[3]) for row in rows] == result.margin.values.tolist()


def test_export_replaces_only_its_own_tables(run, table):
    run(*FIT)
    before = Path("data.csv").read_bytes()
    assert "not a pkm-dask table" in run("export", "out.zarr", "-o", "data.csv", status=2)
    assert ".csv, .parquet or .xlsx" in run("export", "out.zarr", "-o", "labels.xls", status=2)
    assert Path("data.csv").read_bytes() == before


def test_a_result_of_format_1_opens_whole(run):
    stored = RELEASED / "result_v1.zarr"
    result = xr.open_zarr(stored).load()
    assert run("evaluate", stored)["metrics"] == pytest.approx(result.attrs["metrics"])
    run("export", stored, "-o", "labels.csv")
    assert pd.read_csv("labels.csv").label.tolist() == result.labels.values.tolist()
    write_table("new.csv", result.centers.values)
    run("predict", stored, "new.csv", "-o", "new.zarr")
    assert xr.open_zarr("new.zarr").labels.values.tolist() == [0, 1, 2]
