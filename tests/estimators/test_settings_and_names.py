"""A parameter takes effect or is refused, and no column is taken for another without a word."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
import zarr
from scipy import sparse

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from pkm_dask.engine.sweep import Sweeper
from tests.estimators.support import assert_same_fit
from tests.support import blobs

X = blobs(90, 4)[0]
TABLE = pd.DataFrame(X, columns=list("abcd"))
TABLES = {
    "numpy": X,
    "sparse": sparse.csr_array(X),
    "dask": da.from_array(X, 40),
    "zarr": zarr.create_array({}, data=X),
    "xarray": xr.DataArray(X, dims=("row", "column")),
    "pandas": TABLE,
    "polars": pl.from_pandas(TABLE),
    "arrow": pl.from_pandas(TABLE).to_arrow(),
    "dask frame": dd.from_pandas(TABLE, npartitions=2),
    "dataset": TABLE.to_xarray(),
}
QUICK = {"init": "sample", "relocate": False, "random_state": 0}


@pytest.mark.parametrize("name", TABLES)
def test_feature_dim_takes_effect_or_is_refused(name):
    with pytest.raises(InputError, match="feature_dim is 'depth'"):
        PKMeans(2, feature_dim="depth").fit(TABLES[name])
    if name in ("numpy", "sparse", "dask", "zarr", "xarray"):
        assert_same_fit(PKMeans(2, feature_dim=0, **QUICK).fit(TABLES[name]), PKMeans(2, **QUICK).fit(X.T))
    else:
        with pytest.raises(InputError, match="feature_dim is 0"):
            PKMeans(2, feature_dim=0).fit(TABLES[name])


@pytest.mark.parametrize("name", TABLES)
def test_block_rows_and_standardize_take_effect(name, monkeypatch):
    counts, summarize = set(), Sweeper.summarize
    monkeypatch.setattr(
        Sweeper, "summarize", lambda self, *a: counts.add(len(self.blocks)) or summarize(self, *a)
    )
    model = PKMeans(3, block_rows=20, standardize=True, **QUICK).fit(TABLES[name])
    assert model.score(TABLES[name]) == -model.inertia_
    assert counts == {5}
    assert_same_fit(model, PKMeans(3, block_rows=20, standardize=True, **QUICK).fit(X))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dimension_of_a_dataset_joins_its_variables_as_features(lazy):
    profiles = xr.Dataset(
        {"temp": (("depth", "profile"), X[:, :3].T), "floor": ("profile", X[:, 3])},
        {"depth": [0.5, 10, 20], "profile": np.arange(90) * 2},
    )
    profiles = profiles.chunk(profile=40) if lazy else profiles
    model = PKMeans(3, feature_dim="depth", **QUICK).fit(profiles)
    assert_same_fit(model, PKMeans(3, **QUICK).fit(X))
    assert model.feature_names_in_.tolist() == ["temp[0.5]", "temp[10]", "temp[20]", "floor"]
    xr.testing.assert_identical(model.labels_.profile, profiles.profile)
    xr.testing.assert_identical(
        model.predict(profiles[["floor", "temp"]].isel(depth=[2, 0, 1])), model.labels_
    )


def test_variables_that_describe_others_are_not_features():
    data = TABLE.to_xarray().assign(crs=0, edges=(("index", "side"), X[:, :2]), site=("index", ["x"] * 90))
    data.a.attrs["grid_mapping"], data["index"].attrs["bounds"] = "crs", "edges"
    with pytest.warns(UserWarning, match="left out: 'crs', 'edges', 'site'"):
        model = PKMeans(3, **QUICK).fit(data)
    np.testing.assert_array_equal(model.predict(data), PKMeans(3, **QUICK).fit_predict(X))
    with pytest.warns(UserWarning, match="Each band of X is taken as a row"):
        PKMeans(3, **QUICK).fit(xr.Dataset({"light": (("pixel", "band"), X)}))


@pytest.mark.parametrize("parameters", [{"step_size": 0.5}, {"solver": "fmsagp", "tol": 0.1}])
def test_a_parameter_of_another_solver_draws_a_warning(parameters):
    with pytest.warns(UserWarning, match="has no effect on the solver"):
        PKMeans(2, **parameters).fit(X[:10])


@pytest.mark.parametrize(
    "labels",
    [[2019, 2020, 2021, 2022], [0.5, "b", 3, 4], pd.MultiIndex.from_product([["x", "y"], ["u", "v"]])],
)
def test_labels_that_are_not_text_are_matched_too(labels, tmp_path):
    table = pd.DataFrame(X, columns=labels)
    model = PKMeans(3, **QUICK).fit(table)
    model.save(tmp_path / "model.zarr")
    assert not hasattr(model, "feature_names_in_")
    for copy in (model, PKMeans.load(tmp_path / "model.zarr")):
        np.testing.assert_array_equal(copy.predict(table.iloc[:, ::-1]), model.labels_)
        np.testing.assert_array_equal(copy.predict(X), model.labels_)
        with pytest.warns(UserWarning, match="taken in order"):
            np.testing.assert_array_equal(copy.predict(TABLE), model.labels_)


def test_a_model_without_names_warns_of_columns_that_have_some():
    model = PKMeans(3, **QUICK).fit(pd.DataFrame(X))
    model.predict(pd.DataFrame(X))
    for table in (TABLE, pd.DataFrame(X)[[3, 2, 1, 0]]):
        with pytest.warns(UserWarning, match="taken in order"):
            model.predict(table)


@pytest.mark.parametrize(
    ("column", "values", "reason"),
    [
        ("Unnamed: 0", np.arange(90), "a written index"),
        ("zip", pd.Series(["01234"] * 90, dtype=object), "numbers as text"),
    ],
)
def test_doubtful_columns_are_clustered_aloud(column, values, reason):
    with pytest.warns(UserWarning, match=rf"clustered, though .*'{column}' \({reason}\)"):
        assert PKMeans(3, **QUICK).fit(TABLE.assign(**{column: values})).n_features_in_ == 5


def test_a_feature_that_has_turned_into_dates_is_refused():
    with pytest.raises(InputError, match=r"do not hold numbers: 'b' \(dates\)"):
        PKMeans(3, **QUICK).fit(TABLE).predict(TABLE.assign(b=pd.Timestamp(0)))


def test_given_centres_are_matched_by_name_and_run_once():
    cube = xr.DataArray(X, {"band": list("abcd")}, ("pixel", "band"))
    expected = PKMeans(3, init=X[:3]).fit(X)
    for init in (cube[:3, ::-1].T, pl.from_pandas(TABLE[list("dcba")][:3])):
        with pytest.warns(RuntimeWarning, match="only one init, not n_init=4"):
            assert_same_fit(PKMeans(3, init=init, n_init=4).fit(cube), expected)


@pytest.mark.parametrize("kind", [PKMeans, FuzzyCMeans])
@pytest.mark.parametrize("init", ["random", "sample"])
def test_one_partition_has_one_numbering(kind, init):
    corners = np.array([[0, 0], [0, 40], [40, 0], [40, 40]])
    grid = (corners[:, None] + blobs(30, 2, 1, spread=0)[0]).reshape(-1, 2)
    fits = [
        kind(4, init=init, random_state=seed).fit(grid.astype(dtype)) for seed in range(3) for dtype in "fd"
    ]
    assert len(set(fits[0].labels_[::30])) == 4
    assert len({model.labels_.tobytes() for model in fits}) == 1


@pytest.mark.parametrize("relocate", [False, True])
def test_given_centres_keep_their_numbers(relocate):
    rows, members = blobs(400, 2, 6, spread=50)
    firsts = np.unique(members, return_index=True)[1]
    np.testing.assert_array_equal(
        PKMeans(6, init=rows[firsts], relocate=relocate, random_state=1).fit_predict(rows), members
    )
