"""A sound file is not called damaged, whatever else goes wrong."""

import ast
import errno
import resource

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

from pkm_dask.errors import InputError, PKMError
from pkm_dask.readers.catalog import FORMATS
from pkm_dask.readers.files import reading
from pkm_dask.readers.formats import identify
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.location import Location
from tests.readers.samples import X, sample, write_archive


def test_a_header_is_parsed_again_if_another_thread_upsets_python(read, tmp_path, monkeypatch):
    calls, parse = iter(range(999)), ast.literal_eval

    def upset(text):
        if next(calls) % 7 == 0:
            raise SystemError("AST constructor recursion depth mismatch")
        return parse(text)

    # No other test has this shape, so the header is not one that has been parsed already.
    np.save(tmp_path / "1.npy", np.tile(X, (13, 1)))
    scipy.sparse.save_npz(tmp_path / "2.npz", scipy.sparse.csc_array(X))
    monkeypatch.setattr(ast, "literal_eval", upset)
    assert read(tmp_path).rows == X.tolist() * 14


@pytest.mark.parametrize(
    ("error", "kind", "words"),
    [
        (SystemError("depth"), SystemError, "depth"),
        (OSError(errno.ENOMEM, "none"), MemoryError, "none"),
        (OSError(errno.EISDIR, "Is a directory"), InputError, "Check the path"),
        (ValueError("a.tif: Permission denied"), InputError, "permissions"),
        (ConnectionResetError("reset"), PKMError, "storage"),
        (TypeError("slip"), InputError, "reader's fault"),
    ],
)
def test_other_faults_are_named_as_such(error, kind, words):
    with pytest.raises(kind, match=words) as caught, reading("a.h5", "HDF5"):
        raise error
    assert "damaged" not in str(caught.value)


def test_our_own_slip_is_left_as_it_is(read, tmp_path, monkeypatch):
    monkeypatch.setattr("pkm_dask.readers.arrays.numpy_files.RawCells", None)
    with pytest.raises(TypeError):
        read(sample(tmp_path, "a.npy"))


@pytest.mark.parametrize("name", ["a.npy", "a.h5ad", "a.tif"])
def test_too_many_open_files(tmp_path, name):
    content = identify(Location.of(sample(tmp_path, name)), ReadOptions())
    (open_file := FORMATS[content.format].load_reader())(content, ReadOptions())
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        with pytest.raises(PKMError, match="ulimit -n"):
            open_file(content, ReadOptions())
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_missing_codec_is_named(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        rows = file.create_dataset("X", (2, 2), "f8", compression=32999, allow_unknown_filter=True)
        rows.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(InputError, match="filter 32999"):
        read(tmp_path / "a.h5")
    for version, name in ((2, ".zarray"), (3, "zarr.json")):
        zarr.create_array(store := tmp_path / f"{version}.zarr", data=X, zarr_format=version)
        (store / name).write_text((store / name).read_text().replace("zstd", "novel"))
        with pytest.raises(InputError, match=r"novel.*libraries lack"):
            read(store)
    packed = bytearray(write_archive(tmp_path / "a.zip", {"a.csv": b"1,2\n"}).read_bytes())
    # The method in the archive's directory becomes Deflate64.
    packed[packed.index(b"PK\x01\x02") + 10] = 9
    (tmp_path / "a.zip").write_bytes(packed)
    with pytest.raises(InputError, match="libraries lack"):
        read(tmp_path / "a.zip")
