"""The store that `pkm ingest` writes."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pkm_dask.errors import DamagedStoreError, InputError
from pkm_dask.readers.api import ingest
from pkm_dask.store.appending import RowAppender, Target, rows_per_chunk
from pkm_dask.store.location import Location

TABLE = "id,junk,x,y,w,k\na,0,1.5,7,2,u\nb,0,?,8,1,v\nc,0,3.5,7,0,u\n"
FLAGS = {"label": "-1", "weights": "w", "drop": ("1",), "missing": "drop"}


@pytest.fixture
def store(read_text, tmp_path):
    read_text(TABLE, using=ingest, store=tmp_path / "first.zarr", **FLAGS)
    return (tmp_path / "first.zarr").rename(tmp_path / "moved.zarr")


def assert_is_the_table(found):
    np.testing.assert_array_equal(found.rows, [[1.5, 7], [np.nan, 8], [3.5, 7]])
    assert (found.names, found.labels, found.whole("ids").tolist()) == (["x", "y"], list("uvu"), list("abc"))
    assert (found.whole("weights").tolist(), found.dataset.drops_missing) == ([2, 1, 0], True)


@pytest.mark.parametrize("flags", [{}, FLAGS, {"label": "k", "id": "id"}])
def test_a_store_remembers_its_flags_and_accepts_them_again(read, store, flags):
    found = read(store, **flags)
    assert_is_the_table(found)
    assert not found.store.exists()


def test_a_store_can_be_ingested_again(read, store):
    assert_is_the_table(read(read(store, ingest).store.url, **FLAGS))


def test_a_feature_of_a_store_can_take_a_role(read, store):
    found = read(store, label="y", missing="error")
    assert (found.names, found.labels, found.dataset.drops_missing) == (["x"], ["7", "8", "7"], False)
    assert read(store, features=("y", "x")).rows[0] == [7, 1.5]
    with pytest.raises(InputError, match="did not keep column junk"):
        read(store, label="1")


def test_a_missing_mark_applies_to_a_store(read, store):
    np.testing.assert_array_equal(read(store, missing_mark=("7", "word")).rows[0], [1.5, np.nan])


def test_xarray_opens_a_store(store):
    with xr.open_zarr(store) as opened:
        assert opened["features"].sel(feature="y").values.tolist() == [7, 8, 7]


def test_damage_is_named(read, store):
    (store / "features/c/0/0").unlink()
    with pytest.raises(DamagedStoreError, match="features/c/0/0 is missing"):
        read(store)


def test_a_failed_ingest_leaves_no_header(read_text, tmp_path):
    with pytest.raises(InputError):
        read_text(TABLE, using=ingest, store=tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr/zarr.json").exists()


def test_a_store_of_format_version_1_opens_whole(read):
    found = read(Path(__file__).parents[1] / "fixtures/dataset_v1.zarr", **FLAGS)
    assert_is_the_table(found)


@pytest.mark.parametrize(("row_bytes", "rows"), [(8, 16384), (178 * 8, 1024), (4096, 512), (1 << 23, 1)])
def test_chunks_have_a_power_of_two_rows(row_bytes, rows):
    assert rows_per_chunk(row_bytes) == rows


def test_batches_of_any_size_fill_whole_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("pkm_dask.store.appending.MAX_CHUNK_ROWS", 8)
    values = np.arange(106.0).reshape(53, 2)
    appender = RowAppender(Target.create(Location.of(tmp_path / "a"), values))
    for batch in np.split(values, [3, 3, 5, 8, 24, 27, 50]):
        appender.append(batch)
    np.testing.assert_array_equal(appender.close().read_region(), values)
