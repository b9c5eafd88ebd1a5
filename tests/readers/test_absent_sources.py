"""HDF5 and Zarr give fill values for what they cannot find. Those must never be clustered."""

import shutil

import h5py
import numpy as np
import pytest
import zarr

from pkm_dask.errors import DamagedStoreError, InputError, PKMError
from pkm_dask.readers.changes import fingerprint, with_linked_files
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.location import Location

X = np.arange(1.0, 41).reshape(10, 4)


def write_part(path, rows, name="X"):
    with h5py.File(path, "w") as file:
        file[name] = rows


@pytest.fixture(params=["whole", "sliced"])
def virtual(tmp_path, request):
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    for at, name in enumerate(["a.h5", "b.h5"]):
        write_part(tmp_path / name, X[5 * at : 5 * at + 5])
        source = h5py.VirtualSource(name, "X", (5, 4))
        layout[5 * at : 5 * at + 5] = source if request.param == "whole" else source[:5, :]
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
    return tmp_path / "all.h5"


@pytest.mark.parametrize(
    "harm",
    [
        lambda path: path.unlink(),
        lambda path: write_part(path, X[5:], "Y"),
        lambda path: write_part(path, X[:2]),
    ],
    ids=["absent", "renamed", "short"],
)
def test_a_virtual_array_needs_all_its_sources(read, virtual, harm):
    assert read(virtual).rows == X.tolist()
    harm(virtual.with_name("b.h5"))
    with pytest.raises(InputError, match=r"b\.h5"):
        read(virtual)


def test_a_change_behind_a_virtual_array_is_seen(virtual):
    before = fingerprint(str(virtual))
    write_part(virtual.with_name("b.h5"), X[:5])
    assert fingerprint(str(virtual)) != before


@pytest.mark.parametrize("userblock", [0, 512, 8192])
def test_linked_files_are_found_whatever_the_name(tmp_path, userblock):
    with h5py.File(tmp_path / "rows", "w", userblock_size=userblock) as file:
        file.create_dataset("X", data=X, external=[(tmp_path / "raw", 0, h5py.h5f.UNLIMITED)])
    assert Location.of(tmp_path / "raw") in with_linked_files([Location.of(tmp_path / "rows")])


def test_raw_storage_that_is_cut_short_is_refused(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=X, external=[(tmp_path / "raw", 0, h5py.h5f.UNLIMITED)])
    assert read(tmp_path / "a.h5").rows == X.tolist()
    X[:5].tofile(tmp_path / "raw")
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a.h5")


def test_a_store_that_vanishes_is_not_all_fill_values(read, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(20, 4), chunks=(5, 4), dtype="f8", compressors=None)[
        :10
    ] = X
    found = read(tmp_path / "a.zarr")
    assert found.rows == [*X.tolist(), *[[0] * 4] * 10]
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(PKMError, match=r"a\.zarr"):
        found.whole("features")


def test_no_way_into_our_stores_passes_over_an_absent_chunk(tmp_path, monkeypatch):
    stored = StoredArray.save(Location.of(tmp_path / "a"), X)
    (tmp_path / "a/c/0/0").unlink()
    with pytest.raises(DamagedStoreError, match="is missing"):
        stored.read_region()
    if not hasattr(zarr.storage.WrapperStore, "get_sync"):
        monkeypatch.setattr(zarr.storage.LocalStore, "get_sync", lambda *_, **__: None, raising=False)
    with pytest.raises(FileNotFoundError):
        stored.open().store.get_sync("c/0/0")


def test_a_task_that_runs_again_takes_nothing_away(tmp_path):
    stored = StoredArray.save(Location.of(tmp_path / "a"), X)
    StoredArray.create(stored.location, X.shape, X.dtype)
    np.testing.assert_array_equal(stored.read_region(), X)
