"""The same awkward data, through the command and through every container, gives the same bits or refusal."""

import re
import warnings
from dataclasses import dataclass, field

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from scipy import sparse

from pkm_dask import InputError, PKMeans
from tests.support import blobs

ROWS = (blobs(120, 3)[0] * 10).round()
WEIGHTS = np.arange(120.0) % 4
FILL = -9999
OPTIONS = {"n_clusters": 3, "init": "sample", "relocate": False, "block_rows": 60, "random_state": 0}
FLAGS = ("-k", 3, "--init", "sample", "--no-relocate", "--block-rows", 60, "-o", "out.zarr")

FRAMES = {
    "pandas": pd.read_parquet,
    "pandas on Arrow": lambda path: pd.read_parquet(path, dtype_backend="pyarrow"),
    "pandas with NA": lambda path: pd.read_parquet(path, dtype_backend="numpy_nullable"),
    "Arrow": pq.read_table,
    "Polars": pl.read_parquet,
    "Dask": lambda path: dd.read_parquet(path).repartition(npartitions=3),
}


def decoded(path):
    return xr.open_zarr(path).X.values


def stored(path, **options):
    return xr.open_zarr(path, mask_and_scale=False, **options).X


ARRAYS = {
    "Zarr": lambda path: zarr.open_array(f"{path}/X"),
    "xarray": lambda path: xr.open_zarr(path).X.load(),
    "xarray, undecoded": lambda path: stored(path).load(),
    "xarray, undecoded and lazy": stored,
    "xarray, undecoded on disk": lambda path: stored(path, chunks=None),
    "Dataset, undecoded": lambda path: stored(path).to_dataset(name="X"),
    "NumPy": decoded,
    "masked": lambda path: np.ma.array(np.nan_to_num(decoded(path)), mask=np.isnan(decoded(path))),
    "Dask": lambda path: da.from_array(decoded(path), 7),
    "sparse": lambda path: sparse.csr_array(decoded(path)),
}


@dataclass
class Case:
    data: object
    missing: str | None = None
    weighted: bool = False
    warning: str | None = None
    refusal: str | None = None
    shape: tuple = (3, 3)
    skipped: tuple = field(default_factory=tuple)


def table(dtype="f8", **columns):
    return pa.table(
        {"a": ROWS[:, 0].astype(dtype), "b": ROWS[:, 1].astype(dtype), "c": ROWS[:, 2].astype(dtype)}
        | columns
    )


def holed(values):
    return pa.array(values, mask=np.arange(120) % 17 == 5)


def array(shape=(120, 3), dims=("sample", "band"), values=None, **attributes):
    if values is None:
        values = ROWS.astype("i2")
        values[5::17, 1] = FILL
    return xr.DataArray(values.reshape(shape), dims=dims, attrs=attributes)


CUBE = {"shape": (12, 10, 3), "dims": ("y", "x", "band")}
DAYS = np.arange(120).astype("datetime64[D]")
CASES = {
    "small integers": Case(table("i2")),
    "weights": Case(table(w=WEIGHTS), weighted=True),
    "gaps dropped": Case(table(b=holed(ROWS[:, 1]), w=holed(WEIGHTS[::-1])), "drop", weighted=True),
    "gaps refused": Case(table(b=holed(ROWS[:, 1])), refusal=r"(?i)row 5 .*column '?b'?.* missing"),
    "negative weight": Case(table(w=WEIGHTS - 1), weighted=True, refusal=r"(?i)row 0 .*negative"),
    "dates and text": Case(
        table(
            day=DAYS,
            time=DAYS.astype("datetime64[ms]"),
            note=["x"] * 120,
            kind=pa.array(["u", "v"] * 60).dictionary_encode(),
        ),
        warning=r"left out: 'day' \(dates\), 'time' \(dates\), 'note' \(text\), 'kind' \(categories\)",
    ),
    "only dates": Case(pa.table({"day": DAYS}), refusal=r"day'? \(dates\)"),
    "vectors": Case(pa.table({"e": list(ROWS[:, :2].astype("f4")), "c": ROWS[:, 2].astype("f4")})),
    "ragged vectors": Case(
        pa.table({"e": [*ROWS[:119], ROWS[0, :2]]}), refusal="column e has a list of 2 numbers"
    ),
    "index": Case(
        pa.Table.from_pandas(table().to_pandas().set_axis(np.arange(120) ** 2)), skipped=("Polars",)
    ),
    "fill dropped": Case(array(_FillValue=FILL), "drop", weighted=True),
    "fill refused": Case(array(missing_value=FILL), refusal="Row 5 .* is missing"),
    "masked cube": Case(array(**CUBE, _FillValue=FILL), weighted=True, skipped=("sparse",)),
    "masked cube refused": Case(
        array(**CUBE, _FillValue=FILL), "error", refusal="Row 5 .* is missing", skipped=("sparse",)
    ),
    "packed": Case(array(_FillValue=FILL, scale_factor=0.25, add_offset=100.0), "drop"),
    "booleans": Case(array(values=ROWS > 0)),
}


def write(case):
    if isinstance(case.data, pa.Table):
        pq.write_table(case.data, "in.parquet")
        return "in.parquet", FRAMES
    weights = (case.data.dims[:-1], WEIGHTS.reshape(case.data.shape[:-1]))
    xr.Dataset({"X": case.data, "w": weights}).to_zarr("in.zarr", zarr_format=2)
    return "in.zarr", ARRAYS


def fit_in_python(case, path, opener):
    X, weights = opener(path), None
    if case.weighted and path.endswith(".zarr"):
        weights = zarr.open_array(f"{path}/w")
    elif case.weighted:
        weights, X = X["w"], X.select(list("abc")) if hasattr(X, "select") else X[list("abc")]
    dim = "band" if isinstance(X, xr.Dataset) else -1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = PKMeans(missing=case.missing or "auto", feature_dim=dim, **OPTIONS).fit(
            X, sample_weight=weights
        )
    said = "".join(str(warning.message) for warning in caught if warning.category is UserWarning)
    assert re.search(case.warning, said) if case.warning else not said
    return model, X


@pytest.mark.parametrize("name", CASES)
def test_every_way_in_gives_the_same_bits_or_refusal(run, name):
    case = CASES[name]
    path, containers = write(case)
    flags = [*FLAGS, *["--weights", "w"] * case.weighted, *["--missing", case.missing] * bool(case.missing)]
    printed = run(
        "fit", path, *flags, *["--var", "X"] * (containers is ARRAYS), status=2 if case.refusal else 0
    )
    assert not case.refusal or re.search(case.refusal, printed)
    for container in containers.keys() - set(case.skipped):
        print(container)
        if case.refusal:
            with pytest.raises(InputError, match=case.refusal):
                fit_in_python(case, path, containers[container])
            continue
        (model, X), result = fit_in_python(case, path, containers[container]), xr.open_zarr("out.zarr")
        assert model.cluster_centers_.shape == case.shape
        assert model.cluster_centers_.tobytes() == result.centers.values.tobytes()
        assert model.inertia_ == printed["sse"]
        labelled = result.labels.values >= 0
        for method, stored_name in {
            "predict": "labels",
            "margin": "margin",
            "predict_proba": "probabilities",
        }.items():
            values = np.asarray(getattr(model, method)(X))
            np.testing.assert_array_equal(values[labelled], result[stored_name].values[labelled])


@pytest.mark.parametrize("container", FRAMES)
def test_boolean_columns_are_left_out_by_the_command_and_clustered_aloud_in_python(run, container):
    """Each default is released. A model's own features are read alike both ways."""
    pq.write_table(table(flag=ROWS[:, 0] > 0), "in.parquet")
    assert run("fit", "in.parquet", *FLAGS)["n_features"] == 3
    assert "flag (true or false)" in run.messages
    X = FRAMES[container]("in.parquet")
    with pytest.warns(UserWarning, match=r"clustered, though .* 'flag' \(true or false\)"):
        model = PKMeans(**OPTIONS).fit(X)
    assert model.inertia_ == PKMeans(**OPTIONS).fit(np.column_stack([ROWS, ROWS[:, 0] > 0])).inertia_
    model.save("model.zarr")
    assert run("predict", "model.zarr", "in.parquet", "-o", "labels.csv")["sse"] == pytest.approx(
        model.inertia_
    )
    np.testing.assert_array_equal(pd.read_csv("labels.csv").label, model.predict(X))


@pytest.mark.parametrize("names", [["c", "A", " b"], ["c", "a", "x"], None], ids=["alike", "absent", "none"])
def test_a_model_finds_its_features_by_the_same_rule(run, names):
    model = PKMeans(**OPTIONS).fit(table().to_pandas())
    model.save("model.zarr")
    X = ROWS if names is None else pd.DataFrame(ROWS[:, [2, 0, 1]], columns=names)
    np.save("in.npy", X) if names is None else X.to_parquet("in.parquet")
    command = ("predict", "model.zarr", "in.npy" if names is None else "in.parquet", "-o", "labels.csv")
    if names and "x" in names:
        assert "lacks 'b'" in run(*command, status=2)
        with pytest.raises(InputError, match="lacks 'b'"):
            model.predict(X)
        return
    run(*command)
    with warnings.catch_warnings(record=True, action="always") as caught:
        np.testing.assert_array_equal(model.predict(X), model.labels_)
    assert bool(caught) == ("taken in order" in run.messages) == (names is None)
    np.testing.assert_array_equal(pd.read_csv("labels.csv").label, model.labels_)
