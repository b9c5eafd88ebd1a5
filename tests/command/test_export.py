"""What identified a row in the input identifies it in the export, and what can be added to it."""

import datetime
import decimal
import shutil
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import xarray as xr
from scipy import sparse

from tests.readers.samples import TRANSFORM, write_images, write_raster
from tests.support import blobs

X = blobs(24, 3)[0]
TABLE = pd.DataFrame(X, columns=list("abc"))
DAYS = pd.date_range("2024-03-20", periods=24, name="day")
INDEXES = {
    "range": pd.RangeIndex(1001, 1049, 2, name="customer"),
    "int16": pd.Index(np.arange(24, dtype="i2") ** 2, name="n"),
    "uint64": pd.Index(np.arange(24, dtype="u8") + np.uint64(2**63), name="hash"),
    "float": pd.Index(np.arange(24) / 7, name="depth"),
    "padded text": pd.Index([f" 0{number}.0 " for number in range(24)], name="code"),
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "periods": pd.period_range("2020-01", periods=24, freq="M", name="month"),
    "durations": pd.timedelta_range("1s", periods=24, freq="h", name="lag"),
    "levels": pd.MultiIndex.from_arrays(
        [list("xy") * 12, DAYS, np.arange(24) % 5], names=["site", "day", "n"]
    ),
}


@pytest.fixture
def exported(run):
    def exported(source, *flags, adding=(), output="out.parquet"):
        run("fit", source, "-k", 2, "--effort", "fast", "-o", "out.zarr", *flags)
        run("export", "out.zarr", "-o", output, *adding)
        return pd.read_parquet(output) if output.endswith("parquet") else pd.read_csv(output)

    return exported


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_comes_back_with_its_type(exported, run, kind):
    table = TABLE.set_axis(INDEXES[kind])
    table.to_parquet("in.parquet")
    keys = pd.read_parquet("in.parquet").index.to_frame(index=False)
    pd.testing.assert_frame_equal(exported("in.parquet").iloc[:, :-3], keys)
    run("export", "out.zarr", "-o", "out.csv")
    assert kind != "periods" or pd.read_csv("out.csv").month[1] == "2020-02"


def test_arrow_types_come_back(exported, run):
    columns = {
        "date": pa.array([datetime.date(2024, 1, 1 + at) for at in range(24)]),
        "time": pa.array([datetime.time(at, 30) for at in range(24)]),
        "price": pa.array([decimal.Decimal(at) / 4 for at in range(24)]),
        "uuid": pa.array([uuid.UUID(int=at).bytes for at in range(24)], pa.uuid()),
        "blob": pa.array([bytes([at + 20, 255]) for at in range(23)] + [None]),
    }
    pq.write_table(pa.table(columns | {"v": list(X)}), "in.parquet")
    exported("in.parquet", *(word for name in columns for word in ("--id", name)))
    assert pq.read_table("out.parquet").select(list(columns)).equals(pq.read_table("in.parquet").drop("v"))
    run("export", "out.zarr", "-o", "out.csv")
    assert pd.read_csv("out.csv").uuid[3] == str(uuid.UUID(int=3))


def test_the_indexes_of_parts_count_only_if_they_say_something(exported):
    Path("parts").mkdir()
    for at, part in enumerate((TABLE[:10], TABLE[10:])):
        part.to_parquet(f"parts/{at}.parquet")
    assert exported("parts").columns[0] == "row"
    TABLE.iloc[[12, 15, 23]].to_parquet("parts/1.parquet")
    assert exported("parts").iloc[:, 0].tolist() == [*range(10), 12, 15, 23]


def test_hive_folders_are_columns(exported, run):
    table = TABLE.assign(year=np.repeat([2023, 2024], 12), city=np.repeat(["a b", "x/y"], 6).tolist() * 2)
    table.to_parquet("hive", partition_cols=["year", "city"], index=False, basename_template="{i}.parquet")
    found = exported("hive", adding=["--with", "year,city,a", "--source"])
    assert found[["year", "city", "a"]].values.tolist() == table[["year", "city", "a"]].values.tolist()
    assert found.source_file[23] == "year=2024/city=x%2Fy/0.parquet"
    assert run("ingest", "hive", "-o", "d.zarr", "--columns", "year,b", "--label", "city")["n_features"] == 2
    # Positions count the file's own columns.
    run("ingest", "hive/*/*/*.parquet", "-o", "d.zarr", "--weights", "year", "--drop", "-1")
    assert xr.open_zarr("d.zarr").feature.values.tolist() == ["a", "b"]


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("shape", [(), (2,)], ids=["tables", "cubes"])
def test_the_times_of_many_netcdf_files(exported, calendar, shape):
    Path("months").mkdir()
    times = [xr.date_range(f"2020-0{month}-01", periods=6, calendar=calendar) for month in (2, 3)]
    for at, time in enumerate(times):
        coords = {"time": time, **({"lat": [0.5, 1.5]} if shape else {}), "band": [1, 2]}
        values = np.random.default_rng(at).normal(size=(6, *shape, 2))
        xr.DataArray(values, coords, name="v").to_netcdf(f"months/{at}.nc", engine="scipy")
    found = exported("months")
    assert [str(day)[:10] for day in found.time[:: 1 + len(shape)]] == [
        str(day)[:10] for time in times for day in time
    ]
    assert (found.time.dtype.kind == "M") == (calendar == "standard")
    assert not shape or found.lat.tolist() == [0.5, 1.5] * 12


def test_stations_are_known_by_their_cf_role(exported):
    names = ("station", [f"s{at}" for at in range(24)], {"cf_role": "timeseries_id"})
    xr.Dataset({"v": (("station", "hour"), X), "name": names}).to_netcdf("in.nc", engine="h5netcdf")
    assert exported("in.nc").name.tolist() == names[1]


def test_a_curved_grid_brings_its_coordinates_and_any_id(exported):
    lat = np.arange(24.0).reshape(4, 6)
    variables = {"v": (("y", "x", "band"), X.reshape(4, 6, 3)), "cell": (("y", "x"), 7 * lat.astype("i4"))}
    xr.Dataset(variables, {"lat": (("y", "x"), lat)}).to_netcdf("in.nc", engine="h5netcdf")
    assert exported("in.nc", "--id", "cell").iloc[7, :4].to_dict() == {"y": 1, "x": 1, "lat": 7, "cell": 49}


def test_memberships_and_centres(exported, run):
    TABLE.rename(columns={"a": "=a"}).to_csv("in.csv", index=False)
    found = exported("in.csv", "--solver", "fcm", adding=["--memberships"], output="out.csv")
    result = xr.open_zarr("out.zarr")
    np.testing.assert_allclose(found[["membership_0", "membership_1"]], result.probabilities)
    run("export", "out.zarr", "-o", "out.csv")
    for _ in range(2):
        run("export", "out.zarr", "--centers", "-o", "centres.csv")
    centres = pd.read_csv("centres.csv")
    assert list(centres) == ["cluster", "cluster_size", "'=a", "b", "c"]
    np.testing.assert_allclose(centres.iloc[:, 2:], result.centers)
    assert "not a pkm-dask table" in run("export", "out.zarr", "--centers", "-o", "out.csv", status=2)
    assert "not a pkm-dask table" in run("export", "out.zarr", "-o", "centres.csv", status=2)
    run("fit", "in.csv", "-k", 2, "--no-probabilities", "-o", "out.zarr")
    assert "without its probabilities" in run(
        "export", "out.zarr", "--memberships", "-o", "out.csv", status=2
    )


def test_columns_of_text_come_back_as_what_they_are(exported, monkeypatch):
    monkeypatch.setattr("pkm_dask.readers.tables.lines.BLOCK_BYTES", 400)
    more = {"zip": "00501", "n": np.arange(24) - 9, "late": [*map(str, range(23)), "x"], "label": "=1+1"}
    table = TABLE.assign(**more)
    table.loc[3, "a"] = np.nan
    Path("in.csv").write_text("# a note\n" + table.to_csv(index=False).replace("\n", "\n\n", 5))
    flags = "--columns", "a,b,c", "--missing", "drop", "--block-rows", 7
    found = exported("in.csv", *flags, adding=["--with", "*"])
    assert found.label[3] == -1
    pd.testing.assert_frame_equal(found.iloc[:, 1:-3], table.rename(columns={"label": "label_input"}))
    assert exported("in.csv", *flags, adding=["--with", "label"], output="out.csv").label_input[0] == "'=1+1"


@pytest.mark.parametrize(
    "flags", [[], ["--metric", "cosine", "--pca", 2], ["--standardize", "--kernel", "rbf"]]
)
def test_columns_are_joined_only_to_the_same_rows(exported, run, flags):
    table = TABLE.astype("f4").assign(note=[f"n{at % 5}" for at in range(24)])
    table.to_parquet("in.parquet")
    run("ingest", "in.parquet", "-o", "data.zarr")
    assert exported("data.zarr", *flags, adding=["--with", "note"]).note.tolist() == table.note.tolist()
    shutil.move("in.parquet", "moved.parquet")
    arguments = "export", "out.zarr", "--with", "note", "-o", "out.parquet"
    assert "--input" in run(*arguments, status=2)
    run(*arguments, "--input", "moved.parquet")
    before = Path("out.parquet").read_bytes()
    swapped = table.iloc[[*range(22), 23, 22]]
    for other, cause in ((swapped, "row 22"), (table[:-1], "fewer"), (pd.concat([table, table]), "more")):
        other.to_parquet("in.parquet", index=False)
        assert cause in run(*arguments, status=2)
    assert Path("out.parquet").read_bytes() == before


def test_the_source_of_an_image_is_its_path(exported, run):
    write_images(Path("faces"), {f"{at % 2}/{at}.png": np.full((2, 2), at, "u1") for at in range(4)})
    assert exported("faces", adding=["--source"]).source_file[1] == "0/2.png"
    assert exported("faces", "--id", "folder", adding=["--with", "path"]).path[1] == "0/2.png"
    assert "--with path" in run("export", "out.zarr", "--source", "-o", "out.parquet", status=2)


def test_columns_of_arrays(exported):
    cells = Path(__file__).parents[1] / "fixtures/anndata"
    theirs = np.load(cells / "read_back.npz")
    found = exported(cells / "cells.h5ad", adding=["--with", "kind,g7", "--source"])
    assert (found.obs_names.tolist(), found.g7.tolist()) == (
        theirs["cells"].tolist(),
        theirs["X"][:, 7].tolist(),
    )
    assert (found.kind[1:].tolist(), set(found.source_file)) == (theirs["kinds"][1:].tolist(), {"cells.h5ad"})
    Path("parts").mkdir()
    for at, rows in enumerate((X[:5], X[:0], X[5:])):
        sparse.save_npz(f"parts/{at}.npz", sparse.csr_array(rows))
    found = exported("parts", "--drop", 0, adding=["--with", 0, "--source"])
    assert (found["0"].tolist(), found.source_file.tolist()) == (
        X[:, 0].tolist(),
        ["0.npz"] * 5 + ["2.npz"] * 19,
    )


@pytest.mark.parametrize("transform", [TRANSFORM, rasterio.Affine(30, 5, 500_000, 4, -30, 4_000_000)])
def test_a_rasters_labels_keep_its_georeference(run, transform):
    bands = X.T.reshape(3, 4, 6).copy()
    bands[1, 2, 3] = -9999
    write_raster("in.tif", bands, nodata=-9999, transform=transform)
    run("fit", "in.tif", "-k", 2, "--block-rows", 12, "-o", "out.zarr")
    for _ in range(2):
        run("export", "out.zarr", "-o", "labels.tif")
    with rasterio.open("labels.tif") as raster:
        assert (raster.crs.to_epsg(), raster.transform, raster.nodata) == (32633, transform, -1)
        np.testing.assert_array_equal(raster.read(1), xr.open_zarr("out.zarr").labels)
        assert raster.read(1)[2, 3] == -1
    assert "not a pkm-dask raster" in run("export", "out.zarr", "-o", "in.tif", status=2)
    assert "only the labels" in run("export", "out.zarr", "--source", "-o", "labels.tif", status=2)


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_a_netcdf_cube_becomes_a_raster(run, order):
    coords = {"time": [0, 1], "lat": [50.0, 49.5, 49.0], "lon": [8.0, 9.0, 10.0, 11.0], "band": [1, 2, 3]}
    cube = xr.DataArray(X.reshape(2, 3, 4, 3), coords, name="v").transpose("time", *order, "band")
    cube.to_netcdf("in.nc", engine="scipy")
    run("fit", "in.nc", "-k", 3, "-o", "out.zarr")
    run("export", "out.zarr", "-o", "labels.tif")
    with rasterio.open("labels.tif") as raster:
        assert raster.crs.to_epsg() == 4326
        found = [list(next(raster.sample([(lon, 49.0)]))) for lon in coords["lon"]]
    assert found == xr.open_zarr("out.zarr").labels.sel(lat=49.0).transpose("lon", "time").values.tolist()
