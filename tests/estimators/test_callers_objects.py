"""Other libraries' open objects: their masks count, and nothing is written to them."""

import pickle
import threading
import warnings

import dask
import dask.array as da
import h5netcdf
import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray as xr
import zarr
from distributed import Client
from scipy import sparse
from sklearn.base import clone
from zarr.storage import WrapperStore, ZipStore

from pkm_dask import PKMeans
from tests.readers.samples import write_raster

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "numpy.ndarray size changed")
    import netCDF4

X = np.random.default_rng(0).normal(size=(40, 3))
WEIGHTS = np.arange(1.0, 41)


def sse(rows, weights=None):
    errors = ((rows - np.average(rows, 0, weights)) ** 2).sum(1)
    return pytest.approx(errors.sum() if weights is None else errors @ weights)


def zipped(path, mode="w", wrap=lambda store: store):
    store = ZipStore(path, mode=mode)
    group = zarr.open_group(wrap(store), mode="a")
    for name, values, dims in (("X", X, "sf"), ("w", WEIGHTS, "s"), ("start", X[:1], "cf")):
        group.create_array(name, data=values, chunks=(16, 3)[: values.ndim], dimension_names=list(dims))
    return store, group


def assert_whole(store):
    store.close()
    with ZipStore(store.path) as again:
        np.testing.assert_array_equal(zarr.open_array(again, path="X", mode="r"), X)


def in_dask(array):
    return da.from_array(array, array.chunks, name=False, meta=np.empty((0,) * array.ndim))


def in_xarray(array):
    return xr.open_dataset(xr.backends.ZarrStore(zarr.open_group(array.store, mode="a")))[array.basename]


HOLDERS = {
    "zarr": lambda array: array,
    "dask": lambda array: in_dask(array) + 0,
    "locked": lambda array: da.from_array(array, name=False, lock=threading.Lock()),
    "delayed": lambda array: da.from_delayed(
        dask.delayed(lambda: array[...], pure=False)(), array.shape, float
    ),
    "xarray": in_xarray,
    "xarray of dask": lambda array: xr.DataArray(
        in_dask(array), dims=array.metadata.dimension_names, name="a"
    ),
}


def check_zip_store(path, hold, mode="w", wrap=lambda store: store, is_closed=False):
    store, group = zipped(path, mode, wrap)
    rows, weights, start = (hold(group[name]) for name in ("X", "w", "start"))
    if is_closed:
        store.close()
    model = PKMeans(1, init=start).fit(rows, sample_weight=weights)
    assert model.inertia_ == sse(X, WEIGHTS)
    np.testing.assert_allclose(
        model.transform(rows), np.linalg.norm(X - model.cluster_centers_, axis=1)[:, None]
    )
    model.save(path.with_suffix(".zarr"), rows)
    is_picklable = hold not in (HOLDERS["delayed"], HOLDERS["locked"])
    for other in (pickle.loads(pickle.dumps(model)), clone(model)) if is_picklable else ():
        assert other.fit(X).inertia_ == sse(X)
    assert_whole(store)


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_zip_store_that_is_open_for_writing(tmp_path, holder):
    check_zip_store(tmp_path / "a.zip", HOLDERS[holder])


@pytest.mark.parametrize("how", [{"is_closed": True}, {"mode": "a"}, {"mode": "x"}, {"wrap": WrapperStore}])
def test_zip_stores_in_other_states(tmp_path, how):
    check_zip_store(tmp_path / "a.zip", HOLDERS["zarr"], **how)


@pytest.mark.slow
def test_what_is_open_for_writing_and_workers_in_processes(tmp_path):
    with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        for at, hold in enumerate(HOLDERS.keys() - {"locked"}):
            check_zip_store(tmp_path / f"{at}.zip", HOLDERS[hold])
        with h5py.File(tmp_path / "a.h5", "w") as file:
            rows = file.create_dataset("X", data=X, chunks=(16, 3))
            for each in (rows, in_dask(rows)):
                assert PKMeans(1).fit(each).inertia_ == sse(X)
        for engine in ("netcdf4", "scipy"):
            xr.DataArray(X, name="X").to_netcdf(path := tmp_path / f"{engine}.nc", engine=engine)
            for chunks in (None, 16):
                with xr.open_dataarray(path, engine=engine, mode="a", chunks=chunks) as rows:
                    before = path.read_bytes(), path.stat().st_mtime_ns
                    assert PKMeans(1).fit(rows).inertia_ == sse(X)
                    assert (path.read_bytes(), path.stat().st_mtime_ns) == before


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"metric": "cosine"}])
def test_a_memory_map_is_only_read(tmp_path, options):
    np.save(tmp_path / "a.npy", np.r_[X, [[np.nan] * 3]])
    before, rows = (tmp_path / "a.npy").read_bytes(), np.load(tmp_path / "a.npy", "r+")
    model = PKMeans(2, missing="drop", init=rows[:2], **options).fit(rows)
    assert model.predict(rows)[-1] == -1
    assert (tmp_path / "a.npy").read_bytes() == before


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_unsorted_and_repeated_entries_stay_as_they_are(form, is_lazy):
    parts = np.arange(1.0, 211), np.tile([9, 2, 9], 70).astype("i4"), np.arange(0, 211, 3, "i4")
    matrix = form(tuple(map(np.copy, parts)), shape=(70, 70))
    dense = matrix.toarray()
    rows = da.from_delayed(dask.delayed(matrix), (70, 70), meta=matrix[:0, :0]) if is_lazy else matrix
    model = PKMeans(1).fit(rows)
    assert (model.inertia_, -model.score(rows)) == (sse(dense), sse(dense))
    np.asarray(model.transform(rows))
    np.testing.assert_equal((matrix.data, matrix.indices, matrix.indptr), parts)


@pytest.fixture(scope="module")
def cubes(tmp_path_factory):
    """Packed, with cells that are filled and one that is out of range."""
    folder = tmp_path_factory.mktemp("cubes")
    stored = np.random.default_rng(0).integers(0, 100, (2, 4, 5)).astype("i2")
    stored[0, 0], stored[1, 2, 2] = -9, 500
    attributes = {"scale_factor": 0.5, "valid_max": np.int16(100)}
    for form in ("NETCDF4", "NETCDF3_CLASSIC"):
        with netCDF4.Dataset(folder / form, "w", format=form) as file:
            dims = [file.createDimension(*dim) for dim in zip(("band", "y", "x"), stored.shape, strict=True)]
            (variable := file.createVariable("v", "i2", dims, fill_value=-9))[:] = stored
            variable.setncatts(attributes)
            cells = variable[:].reshape(2, -1).T
    attributes = {"scale_factor": 0.5, "valid_max": 100, "_FillValue": -9}
    zarr.create_array(folder / "zarr", data=stored, attributes=attributes)
    return folder, cells


def with_masking_off(file):
    file.set_auto_mask(False)
    return file["v"]


def in_masked_chunks(file):
    """Dask is not told of the masks."""
    bands = [da.from_delayed(dask.delayed(band), band.shape, float) for band in (file["v"][0], file["v"][1])]
    return da.stack(bands).rechunk(3)


OPENERS = {
    "netCDF4": (netCDF4.Dataset, lambda file: file["v"]),
    "netCDF4 unmasked": (netCDF4.Dataset, with_masking_off),
    "netCDF4 in Dask": (netCDF4.Dataset, lambda file: da.from_array(file["v"], (1, 1, 5), lock=True)),
    "masked chunks": (netCDF4.Dataset, in_masked_chunks),
    "masked Dask in xarray": (netCDF4.Dataset, lambda file: xr.DataArray(da.from_array(file["v"][:], 2))),
    "list of bands": (netCDF4.Dataset, lambda file: list(file["v"][:])),
    "h5py": (h5py.File, lambda file: file["v"]),
    "h5netcdf": (h5netcdf.File, lambda file: file["v"]),
    "xarray": (lambda path: xr.open_dataset(path, decode_cf=False), lambda file: file["v"]),
    "SciPy": (
        lambda path: scipy.io.netcdf_file(path.with_name("NETCDF3_CLASSIC"), mmap=False),
        lambda file: file.variables["v"],
    ),
    "Zarr": (
        lambda path: zarr.storage.LocalStore(path.with_name("zarr")),
        lambda store: zarr.open_array(store),
    ),
}


@pytest.mark.parametrize("library", OPENERS)
def test_masks_are_those_of_netcdf4(cubes, library):
    (folder, cells), (open_file, take) = cubes, OPENERS[library]
    with open_file(folder / "NETCDF4") as file:
        model = PKMeans(1, feature_dim=0).fit(cube := take(file))
        assert model.inertia_ == sse(np.ma.compress_rows(cells))
        np.testing.assert_array_equal(np.ravel(model.predict(cube)) < 0, cells.mask.any(1))


@pytest.mark.parametrize("kind", ["f8", "i4"])
def test_cells_that_were_never_written_are_missing_in_xarray_too(tmp_path, kind):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("row", 50), file.createDimension("column", 3)
        file.createVariable("X", kind, dims)[:40] = X.astype(kind)
    with xr.open_dataarray(tmp_path / "a.nc") as rows:
        assert PKMeans(1, missing="drop").fit(rows).inertia_ == sse(X.astype(kind))


def test_an_open_raster(tmp_path):
    bands = np.arange(24, dtype="u1").reshape(2, 3, 4)
    with rasterio.open(write_raster(tmp_path / "a.tif", bands, nodata=0)) as raster:
        assert PKMeans(1).fit(raster).inertia_ == sse(bands.reshape(2, -1).T[1:])
