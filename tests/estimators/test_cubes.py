"""Cubes are clustered along one dimension, and their labels keep the others."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from pkm_dask import InputError, PKMeans
from tests.estimators.support import assert_same_fit, nothing_computed, raster

# The first block, of ten lines, is all NaN.
OPTIONS = {"n_clusters": 3, "init": "sample", "block_rows": 300, "random_state": 0}


@pytest.fixture(scope="module")
def reference():
    return PKMeans(**OPTIONS).fit(raster()[0])


@pytest.mark.parametrize("chunks", [None, {"band": 1, "y": 10, "x": 16}])
def test_a_raster_with_a_nan_border_and_an_empty_block(scheduler, estimator, chunks):
    cube, classes = raster()
    given = cube.chunk(chunks) if chunks else cube
    model = estimator(3, init="sample", feature_dim="band", block_rows=300).fit(given)
    labels = model.labels_
    assert (labels.dims, labels.dtype) == (("y", "x"), np.int32)
    assert labels.coords.identical(cube.isel(band=0, drop=True).coords)
    assert isinstance(labels.data, da.Array) == bool(chunks)
    np.testing.assert_array_equal(labels == -1, classes == -1)
    assert adjusted_rand_score(classes.ravel(), labels.values.ravel()) == 1
    xr.testing.assert_identical(model.predict(given), labels)
    assert model.feature_names_in_.tolist() == ["red", "green", "blue"]
    for values in (model.probabilities_, model.predict_proba(given), model.transform(given)):
        assert values.dims == ("y", "x", "cluster")
        np.testing.assert_array_equal(values.isnull().any("cluster"), classes == -1)
    assert model.inertia_ == pytest.approx(float((model.transform(given).min("cluster") ** 2).sum()))


@pytest.mark.parametrize("solver", ["batched", "fmsagp"])
def test_a_random_start_passes_over_an_empty_block(solver):
    cube, classes = (part[..., :14, :] for part in raster())
    model = PKMeans(3, solver=solver, block_rows=300, random_state=0).fit(cube)
    np.testing.assert_array_equal(model.labels_ == -1, classes == -1)
    means = [cube.where(model.labels_ == cluster).mean(["y", "x"]) for cluster in range(3)]
    np.testing.assert_allclose(model.cluster_centers_, means)


def in_zarr(cube):
    return zarr.create_array({}, data=cube.values, chunks=(1, 16, 16), dimension_names=cube.dims)


def masked(cube):
    return np.ma.masked_equal(cube.fillna(-999).values, -999)


@pytest.mark.parametrize(
    ("convert", "feature_dim"),
    [
        (lambda cube: cube.transpose("y", "band", "x"), None),
        (lambda cube: cube.rename(band="colour"), "colour"),
        (lambda cube: cube.to_dataset("band").chunk(y=7), None),
        (lambda cube: cube.values, 0),
        (lambda cube: da.from_array(cube.values, 7), -3),
        (masked, 0),
        (lambda cube: da.from_array(masked(cube), 7, asarray=False), 0),
        (in_zarr, "band"),
    ],
    ids=["transposed", "named", "dataset", "numpy", "dask", "masked", "lazy-masked", "zarr"],
)
def test_every_form_of_a_cube_gives_the_same_bits(reference, convert, feature_dim):
    assert_same_fit(PKMeans(feature_dim=feature_dim, **OPTIONS).fit(convert(raster()[0])), reference)


def test_a_file_opened_without_chunks_stays_on_disk(reference, tmp_path):
    raster()[0].to_netcdf(tmp_path / "cube.nc", engine="h5netcdf")
    with xr.open_dataarray(tmp_path / "cube.nc", engine="h5netcdf") as cube:
        with nothing_computed():
            labels = reference.predict(cube)
        assert dask.is_dask_collection(labels)
        np.testing.assert_array_equal(labels, reference.labels_)


def test_bands_are_matched_by_name(reference):
    cube, _ = raster()
    xr.testing.assert_identical(reference.predict(cube.isel(band=[2, 0, 1])), reference.labels_)
    with pytest.raises(InputError, match="lacks 'blue'"):
        reference.predict(cube.isel(band=[0, 1]))


@pytest.mark.parametrize("feature_dim", [None, "band", 3])
def test_an_unclear_feature_dimension_is_asked_for(feature_dim):
    with pytest.raises(InputError, match=r"dimensions \('z', 'y', 'x'\).*Set feature_dim"):
        PKMeans(3, feature_dim=feature_dim).fit(raster()[0].rename(band="z"))


@pytest.mark.parametrize("lazy", [False, True])
def test_weights_follow_the_dimensions(lazy):
    cube, _ = raster()
    area = np.cos(np.deg2rad(cube.y))
    expected = PKMeans(**OPTIONS).fit(cube, sample_weight=np.tile(area.values[:, None], 30))
    given = cube.chunk(x=8) if lazy else cube
    for weights in (area, area.broadcast_like(cube.x).transpose("x", "y").chunk(9)):
        assert_same_fit(PKMeans(**OPTIONS).fit(given, sample_weight=weights), expected)
    with pytest.raises(InputError, match="different coordinates"):
        PKMeans(**OPTIONS).fit(given, sample_weight=area[::-1])


def test_a_lazy_cube_stopped_early_has_the_same_soft_p():
    cube, _ = raster()
    with pytest.warns(ConvergenceWarning):
        eager, lazy = (
            PKMeans(3, max_iter=2, block_rows=20, random_state=0).fit(X) for X in (cube, cube.chunk(y=7))
        )
    assert float(eager.probabilities_.max("cluster").median()) < 0.99
    xr.testing.assert_identical(lazy.probabilities_, eager.probabilities_)
