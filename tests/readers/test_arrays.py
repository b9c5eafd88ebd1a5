"""NumPy, MATLAB, HDF5, NetCDF and Zarr inputs."""

import gzip
import io
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from pkm_dask.errors import InputError
from pkm_dask.readers.api import ingest, open_dataset
from pkm_dask.readers.arrays.variable import ArrayRows, Decoding, Loaded

X = np.random.default_rng(0).normal(size=(30, 4))
Y = np.arange(30) % 3 * 2


@pytest.mark.parametrize(
    ("stored", "computed"),
    [
        ("<f4", "float32"),
        (">f8", "float64"),
        ("f2", "float32"),
        ("i2", "float32"),
        ("i4", "float64"),
        ("?", "float32"),
    ],
)
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_order(read, tmp_path, stored, computed, order):
    values = np.asarray(X * 9, stored, order=order)
    np.save(tmp_path / "x.npy", values)
    found = read(tmp_path / "x.npy")
    assert (found.dataset.dtype, found.store.exists()) == (computed, order == "F")
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(found.dataset)).features.read(7, 19), values[7:19]
    )


def test_columns_of_an_array_take_roles_by_position(read, tmp_path):
    np.save(tmp_path / "x.npy", np.column_stack([np.arange(30), X, Y]))
    assert "Column 0 looks like a running id" in read(tmp_path / "x.npy").warnings
    found = read(tmp_path / "x.npy", id="0", weights="1", drop=("2",), label="-1")
    assert (found.rows, found.names) == (X[:, 2:].tolist(), ["3", "4"])
    assert (found.labels, found.whole("ids")[29]) == (list(map(str, Y)), "29")
    np.testing.assert_array_equal(found.whole("weights"), X[:, 0])


def test_a_vector_is_one_feature_and_may_be_packed(read_text):
    buffer = io.BytesIO()
    np.save(buffer, X[:, 0])
    assert read_text(gzip.compress(buffer.getvalue())).rows == X[:, :1].tolist()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([[1, {}]], object), "Python objects"),
        (X + 1j, "complex128, not rows of real numbers"),
        (X[:0], "no rows"),
        (np.float64(1), "one value"),
        (X.reshape(3, 10, 4), "--feature-dim"),
    ],
)
def test_unusable_arrays_are_refused(read, tmp_path, values, message):
    np.save(tmp_path / "x.npy", values)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "x.npy")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as root:
        for name, values in arrays.items():
            root.create_dataset(f"group/{name}", data=values, compression="gzip")


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as root:
        for name, values in arrays.items():
            root[name] = values.reshape(len(values), -1).T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_zarr(path, arrays):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    for name, values in arrays.items():
        group.create_array(name, data=values)


SAVERS = {
    "npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "mat": scipy.io.savemat,
    "struct.mat": lambda path, arrays: scipy.io.savemat(path, {"s": arrays}, do_compression=True),
    "73.mat": save_matlab_73,
    "h5": save_hdf5,
    "zarr": save_zarr,
}


@pytest.mark.parametrize("kind", SAVERS)
def test_containers(read, tmp_path, kind):
    path = tmp_path / f"data.{kind}"
    SAVERS[kind](path, {"fea": X, "gnd": Y})
    found = read(path, label="gnd")
    assert (found.rows, found.labels) == (X.tolist(), list(map(str, Y)))
    with pytest.raises(InputError, match=r"--label nothing: .* Its arrays are .*gnd"):
        read(path, label="nothing")

    SAVERS[kind](path, {"fea": X, "hot": np.eye(5)[Y]})
    with pytest.raises(InputError, match=r"fea \(30 x 4\), .*hot \(30 x 5\). Choose .* --var"):
        read(path)
    assert read(path, var="fea").rows == X.tolist()
    assert read(path, label="hot").labels == list(map(str, Y))


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "h5", "nc", "parquet", "xlsx"])
@pytest.mark.parametrize("kept", [0.3, 0.95])
def test_a_truncated_file_is_refused(read, tmp_path, kind, kept):
    path, frame = tmp_path / f"data.{kind}", pd.DataFrame(X, columns=list("abcd"))
    savers = {
        "npy": lambda path, _: np.save(path, X),
        "nc": lambda path, _: xr.DataArray(X, name="x").to_netcdf(path, engine="scipy"),
        "parquet": lambda path, _: frame.to_parquet(path),
        "xlsx": lambda path, _: frame.to_excel(path),
    }
    (SAVERS | savers)[kind](path, {"x": X})
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_samples_in_columns(read, tmp_path):
    scipy.io.savemat(tmp_path / "t.mat", {"x": X.T, "y": np.array([f"c{n}" for n in Y], object)})
    with pytest.raises(InputError, match="--feature-dim 0"):
        read(tmp_path / "t.mat", label="y")
    found = read(tmp_path / "t.mat", label="y", feature_dim="0")
    assert (found.rows, found.labels[:2]) == (X.tolist(), ["c0", "c2"])


@pytest.mark.parametrize("tag", [0, 14, 19])
def test_a_matlab_file_with_a_corrupt_type_tag_is_refused(read, tmp_path, tag):
    scipy.io.savemat(tmp_path / "x.mat", {"x": X})
    contents = bytearray((tmp_path / "x.mat").read_bytes())
    contents[-X.nbytes - 8] = tag
    (tmp_path / "x.mat").write_bytes(contents)
    with pytest.raises(InputError, match=r"x\.mat as a MATLAB file.*damaged"):
        read(tmp_path / "x.mat")


def test_sparse_matrices_are_read(read, tmp_path):
    matrix = scipy.sparse.csc_array(X * (X > 0))
    scipy.sparse.save_npz(tmp_path / "s.npz", matrix)
    scipy.io.savemat(tmp_path / "s.mat", {"x": matrix})
    assert read(tmp_path / "s.npz").rows == read(tmp_path / "s.mat").rows == matrix.toarray().tolist()


def test_a_matlab_file_past_the_limit_is_refused(read, tmp_path, monkeypatch):
    monkeypatch.setattr("pkm_dask.readers.limits.LOADED_BYTES", 10_000)
    scipy.io.savemat(tmp_path / "z.mat", {"x": np.zeros((1000, 10))}, do_compression=True)
    with pytest.raises(InputError, match="must be loaded whole"):
        read(tmp_path / "z.mat")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_is_read_in_place_with_absent_chunks(read, tmp_path, zarr_format):
    array = zarr.create_array(
        tmp_path / "z", shape=(30, 4), chunks=(8, 2), dtype="f4", fill_value=7, zarr_format=zarr_format
    )
    array[:8] = 1
    found = read(tmp_path / "z")
    assert (found.rows, found.dataset.chunk_rows) == ([[1] * 4] * 8 + [[7] * 4] * 22, 8)
    assert not found.store.exists()


def test_zarr_with_huge_chunks_is_copied_and_damage_is_refused(read, tmp_path, monkeypatch):
    monkeypatch.setattr("pkm_dask.readers.arrays.opening._MOST_BAND_BYTES", 500)
    zarr.create_array(tmp_path / "z", data=X, chunks=(30, 1))
    found = read(tmp_path / "z")
    assert (found.rows, found.store.exists()) == (X.tolist(), True)
    (tmp_path / "z/c/0/1").write_bytes(b"damage")
    with pytest.raises(InputError, match="as Zarr"):
        read(tmp_path / "z")


CUBE_SAVERS = {
    "zarr 2": lambda cube, path: cube.to_zarr(path, zarr_format=2, consolidated=False),
    "zarr 3": lambda cube, path: cube.to_zarr(path, zarr_format=3, consolidated=False),
    "netcdf 4": lambda cube, path: cube.to_netcdf(path, engine="h5netcdf"),
    "netcdf 3": lambda cube, path: cube.to_netcdf(path, engine="scipy"),
}


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("save", CUBE_SAVERS.values(), ids=CUBE_SAVERS)
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.9, "dtype": "f4"},
        {"_FillValue": -1, "dtype": "i2", "scale_factor": 0.5, "add_offset": 3.0},
    ],
    ids=["masked", "packed"],
)
def test_a_cube_gives_rows_names_and_a_grid(read, tmp_path, save, encoding):
    values = np.arange(5.0, 65).reshape(3, 4, 5)
    values[:, 0, 0] = np.nan
    coords = {"colour": ["r", "g", "nir"], "y": ("y", [4.0, 3, 2, 1], {"units": "m"}), "crs": 0}
    coords["lat"] = (("y", "x"), values[1] / 2)
    cube = xr.Dataset({"v": (("colour", "y", "x"), values), "cover": (("y", "x"), np.eye(4, 5))}, coords)
    cube["v"].encoding = encoding
    save(cube, tmp_path / "cube")
    for found in (
        read(tmp_path / "cube", using, feature_dim="colour", label="cover")
        for using in (ingest, open_dataset)
    ):
        np.testing.assert_array_equal(found.rows, values.reshape(3, 20).T)
        assert (found.names, found.dataset.drops_missing) == (["r", "g", "nir"], True)
        assert found.labels[:7] == list("1000001")
        grid = found.dataset.grid
        assert (grid.dims, grid.shape, set(grid.coords)) == (("y", "x"), (4, 5), {"y", "lat", "crs"})
        assert (grid.coords["y"].values.tolist(), grid.coords["y"].attributes) == (
            [4, 3, 2, 1],
            {"units": "m"},
        )


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_an_npy_cube(read, tmp_path, order, axis):
    cube = np.asarray(X.reshape(4, 5, 6), order=order)
    np.save(tmp_path / "c.npy", cube)
    found = read(tmp_path / "c.npy", feature_dim=str(axis), missing="error")
    expected = np.moveaxis(cube, axis, -1).reshape(-1, cube.shape[axis])
    np.testing.assert_array_equal(found.dataset.features.read(3, 17), expected[3:17])
    assert not found.dataset.drops_missing


@given(shape=st.lists(st.integers(1, 4), min_size=2, max_size=5), data=st.data())
def test_any_range_of_rows_of_any_cube(shape, data):
    cube = np.arange(np.prod(shape)).reshape(shape)
    axis = data.draw(st.integers(0, len(shape) - 1))
    expected = np.moveaxis(cube, axis, -1).reshape(-1, shape[axis])
    start, stop = sorted(data.draw(st.integers(0, len(expected))) for _ in range(2))
    rows = ArrayRows(Loaded(cube), cube.shape, axis, Decoding())
    np.testing.assert_array_equal(rows.read(start, stop), expected[start:stop])


@pytest.mark.parametrize(
    "layout",
    [
        {"compressors": None},
        {"compressors": None, "zarr_format": 2},
        {"shards": (16, 4)},
        {"shards": (64, 4)},
    ],
)
def test_zarr_from_a_web_server_without_ranges(read, tmp_path, served, layout):
    zarr.create_array(tmp_path / "a.zarr", data=X, chunks=(8, 4), **layout)
    found = read(f"{served}/a.zarr")
    assert (found.rows, found.dataset.rows(3, 11).tolist()) == (X.tolist(), X[3:11].tolist())
