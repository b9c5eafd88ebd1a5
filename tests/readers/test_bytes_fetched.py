"""A pass fetches each stored byte about once, and shards are written at most once."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, ZstdCodec

from pkm_dask.engine.buffers import reusable
from pkm_dask.readers.api import ingest
from pkm_dask.settings import Settings
from pkm_dask.solvers.layout import fit_layout
from pkm_dask.store.chunks import ChunkFiles
from pkm_dask.store.location import Location

X = np.random.default_rng(0).random((40_000, 32), "f4")


def vectors(rows, kind=pa.FixedSizeListArray):
    lists = pa.FixedSizeListArray.from_arrays(pa.array(rows.ravel()), rows.shape[1])
    return pa.table({"e": lists if kind is pa.FixedSizeListArray else lists.cast(pa.list_(pa.float32()))})


WRITERS = {
    "zarr": lambda folder: zarr.create_array(folder, data=X, chunks=(3000, 32)),
    "plain zarr": lambda folder: zarr.create_array(folder, data=X, chunks=(20_000, 32), compressors=None),
    "coarse zarr": lambda folder: zarr.create_array(folder, data=X, chunks=(25_000, 16)),
    "npy": lambda folder: np.save(folder / "rows.npy", X),
    "npy shards": lambda folder: [
        np.save(folder / f"{at}.npy", part) for at, part in enumerate(np.array_split(X, 3))
    ],
    "parquet": lambda folder: pd.DataFrame(X).add_prefix("f").to_parquet(folder / "rows.parquet"),
    "parquet shards": lambda folder: [
        pq.write_table(vectors(part, pa.ListArray), folder / f"{at}.parquet")
        for at, part in enumerate(np.array_split(X, 2))
    ],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_a_pass_over_s3(read, s3, tmp_path, name):
    WRITERS[name](tmp_path)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    for path in files:
        s3.put_file(str(path), f"bucket/input/{path.relative_to(tmp_path)}")
    found = read("s3://bucket/input")
    if not found.store.exists():
        s3.sent.clear()
    blocks = found.dataset.blocks(fit_layout(found.dataset, Settings(4)))
    np.testing.assert_array_equal(np.concatenate([source.make().X for source in blocks.sources]), X)
    assert 0.9 <= sum(s3.sent) / sum(path.stat().st_size for path in files) <= 1.1
    assert found.store.exists() == (name.startswith(("parquet", "coarse")))


@pytest.mark.parametrize("most_parts", [2, 256])
def test_parquet_shards_of_any_sizes_go_straight_to_their_places(read, tmp_path, monkeypatch, most_parts):
    monkeypatch.setattr("pkm_dask.readers.parts._MOST_PARTS", most_parts)
    monkeypatch.setattr("pkm_dask.store.appending.MAX_CHUNK_ROWS", 8)
    rows = X[:61].astype(float)
    for at, part in enumerate(np.split(np.arange(61), [3, 3, 5, 16, 24, 50])):
        table = vectors(rows[part].astype("f8" if at == 4 else "f4")).append_column(
            "kind", pa.array(part % 3)
        )
        pq.write_table(table, tmp_path / f"{at}.parquet")
    found = read(tmp_path, using=ingest, label="kind")
    assert (found.rows, found.dataset.dtype) == (rows.tolist(), "float64")
    assert found.labels == [str(row % 3) for row in range(61)]
    np.testing.assert_array_equal(zarr.open_array(f"{found.store}/features")[:], rows)


LAYOUTS = [
    {"compressors": None},
    {"compressors": [ZstdCodec()]},
    {"compressors": [Crc32cCodec()]},
    {"compressors": [BloscCodec(), Crc32cCodec()]},
    {"compressors": [GzipCodec()], "chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"zarr_format": 2, "compressors": None},
    {"zarr_format": 2},
]


@pytest.mark.parametrize("options", LAYOUTS, ids=range(len(LAYOUTS)))
def test_chunk_files_hold_what_zarr_reads(tmp_path, options):
    array = zarr.create_array(tmp_path, shape=(125, 3), chunks=(10, 3), dtype="i2", fill_value=7, **options)
    array[:40], array[60:] = np.arange(120).reshape(40, 3), np.arange(195).reshape(65, 3)
    files, whole = ChunkFiles.of(Location.of(tmp_path), array, may_lack_chunks=True), array[:]

    @given(st.integers(0, 124), st.integers(1, 130))
    def check(start, count):
        np.testing.assert_array_equal(files.read(start, start + count), whole[start : start + count])

    check()
    first = tmp_path / files.key.format(0)
    first.write_bytes(first.read_bytes()[:-3])
    with pytest.raises((ValueError, RuntimeError, EOFError)):
        files.read(0, 1)


@pytest.mark.parametrize(
    "options", [{"chunks": (10, 2)}, {"chunks": (5, 3), "shards": (10, 3)}, {"zarr_format": 2, "order": "F"}]
)
def test_other_layouts_are_left_to_zarr(read, tmp_path, options):
    array = zarr.create_array(tmp_path / "rows.zarr", data=X[:20, :3], **options)
    assert ChunkFiles.of(Location.of(tmp_path), array, may_lack_chunks=True) is None
    assert read(tmp_path / "rows.zarr").rows == X[:20, :3].tolist()


def test_a_buffer_is_reused_only_once_no_view_of_it_is_left():
    view = reusable((2**18, 2), "f4")[5:, 1].T
    address = view.ctypes.data - 44
    assert (other := reusable((2**18, 2), "f4")).ctypes.data != address
    del view
    assert reusable((2**18,), "f8").ctypes.data == address != other.ctypes.data
