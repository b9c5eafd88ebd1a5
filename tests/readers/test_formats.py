"""What holds for every format: the same bits, a clear refusal of damage, and no flag without effect."""

import json
import re
import struct
import subprocess
import sys
import zlib
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

from pkm_dask.errors import InputError
from pkm_dask.readers.api import ingest
from pkm_dask.readers.catalog import FORMATS, PARTICULAR_FLAGS, flag_name
from pkm_dask.readers.options import NOT_FLAGS, ReadOptions
from tests.readers.samples import (
    NEW_FORMATS,
    OLD_FORMATS,
    X,
    gzipped,
    image_bytes,
    sample,
    write_archive,
    write_raster,
)

each_new = pytest.mark.parametrize("name", NEW_FORMATS)


@each_new
def test_a_format_gives_its_matrix_packed_or_not_and_in_many_files(read, tmp_path, name):
    path, dtype = sample(tmp_path, name), NEW_FORMATS[name][0]
    found = read(path)
    assert (found.rows, np.dtype(found.dataset.dtype), found.warnings) == (X.tolist(), dtype, "")
    assert read(path, using=ingest).rows == X.tolist()
    if not name.startswith("images"):
        assert read(gzipped(path)).rows == X.tolist()
        assert read(write_archive(tmp_path / "one.zip", {name: path.read_bytes()})).rows == X.tolist()
    for part, rows in (("part-2", X[:8]), ("part-10", X[8:])):
        (tmp_path / "parts" / part).mkdir(parents=True)
        sample(tmp_path / "parts" / part, name, rows)
    assert read(tmp_path / "parts").rows == X.tolist()


@pytest.mark.slow
@each_new
def test_a_fit_has_the_bits_of_the_same_matrix_as_npy_or_npz(run, tmp_path, name):
    rows, is_sparse = X.astype(NEW_FORMATS[name][0]), name in ("a.svm", "a.mtx", "a.h5ad")
    if is_sparse:
        rows = np.kron(np.eye(12, dtype=rows.dtype), rows)
        sparse.save_npz("plain.npz", sparse.csr_array(rows))
    else:
        np.save("plain.npy", rows)
    run("fit", "plain.npz" if is_sparse else "plain.npy", "-k", 3, "-o", "plain.zarr")
    run("fit", sample(tmp_path, name, rows.astype("f4")), "-k", 3, "-o", "out.zarr")
    for array in ("centers", "labels", "distance"):
        ours, plain = (xr.open_zarr(store)[array].values for store in ("out.zarr", "plain.zarr"))
        assert ours.tobytes() == plain.tobytes()


@pytest.mark.slow
@each_new
def test_a_format_is_read_from_s3(read, s3, tmp_path, name):
    s3.put(str(sample(tmp_path, name)), f"bucket/{name}")
    assert read(f"s3://bucket/{name}").rows == X.tolist()


@each_new
@pytest.mark.parametrize("damage", ["empty", "cut", "noise", "prose"])
def test_damage_is_refused(read, tmp_path, name, damage):
    path = sample(tmp_path, name)
    content = path.read_bytes()
    # Only these two cannot know how many rows they had, so they are cut where a line shows it.
    end = content.index(b":", len(content) // 2) + 1 if name == "a.svm" else len(content) * 3 // 5 + 1
    noise = np.random.default_rng(0).bytes(999)
    path.write_bytes({"empty": b"", "cut": content[:end], "noise": noise, "prose": b"Not found\n"}[damage])
    with pytest.raises(InputError, match=re.escape(name)):
        _ = read(path).rows


@pytest.mark.parametrize("claimed", FORMATS)
def test_a_wrong_format_flag_never_gives_other_numbers_silently(read, tmp_path, claimed):
    refusals = []
    for name in ("a.fvecs", "a.safetensors", "a.feather", "a.jsonl", "a.tif", "a.npy", "a.csv", "images.zip"):
        try:
            found = read(sample(tmp_path, name), format=claimed)
            assert found.rows == X.tolist() or "not plain numbers" in found.warnings, name
        except InputError as error:
            refusals.append(name in str(error))
    assert all(refusals)


def test_a_row_of_another_length_in_fvecs_is_named(read, tmp_path):
    words = np.fromfile(sample(tmp_path, "a.fvecs"), "i4")
    words[7 * 5] = 9
    words.tofile(tmp_path / "a.fvecs")
    with pytest.raises(InputError, match="row 5 "):
        read(tmp_path / "a.fvecs")


def png_claiming(width, height):
    content = bytearray(image_bytes(np.zeros((2, 2), "u1")))
    content[16:24] = struct.pack(">II", width, height)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    return bytes(content)


def write_bombs(folder):
    header = json.dumps({"e": {"dtype": "F32", "shape": [10**9, 10**6], "data_offsets": [0, 4]}}).encode()
    banner = b"%%MatrixMarket matrix coordinate real general\n"
    contents = {
        "wide.fvecs": struct.pack("<i", 2**31 - 1) + bytes(40),
        "header.safetensors": struct.pack("<Q", 2**60) + b'{"e":',
        "shape.safetensors": struct.pack("<Q", len(header)) + header + bytes(4),
        "entries.mtx": banner + b"9 9 999999999999\n1 1 1\n",
        "fewer_entries.mtx": banner + b"99999 99999 120000000\n1 1 1\n",
        "rows.mtx": banner + b"200000000 9 1\n1 1 1\n",
        "dense.mtx": banner.replace(b"coordinate", b"array") + b"900000 900000\n1\n",
        "index.svm": b"1 1:2 2000000000:3\n",
        "words.vec": b"999999999999 3\na 1.5 2 3\n",
        "width.vec": b"1 999999999999\na 1.5 2 3\n",
        "deep.jsonl": b'{"a":' + b"[" * 200_000 + b"]" * 200_000 + b"}\n",
        "bomb.png": png_claiming(60_000, 60_000),
        "large.png": png_claiming(10_000, 10_000),
        "bomb.pgm": b"P5\n99999 99999\n255\n\0",
    }
    table = pa.table({"v": np.zeros(12_345)})
    with pa.ipc.new_file(
        stream := pa.BufferOutputStream(), table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
    ) as writer:
        writer.write_table(table)
    contents["buffer.arrow"] = (
        stream.getvalue().to_pybytes().replace(struct.pack("<q", 8 * 12_345), struct.pack("<q", 2**45))
    )
    raster = bytearray(write_raster(folder / "huge.tif", np.zeros((1, 3, 3), "u1")).read_bytes())
    for tag in (256, 257):
        at = raster.index(struct.pack("<HHI", tag, 3, 1))
        raster[at : at + 12] = struct.pack("<HHII", tag, 4, 1, 2_000_000)
    for name, content in (contents | {"huge.tif": raster}).items():
        (folder / name).write_bytes(content)
    with h5py.File(folder / "huge.h5ad", "w") as file:
        file.create_dataset("X", (10**10, 10**4), "f4", chunks=(100, 100))
    write_archive(folder / "bombs.zip", {"a.png": contents["bomb.png"], "b.png": contents["bomb.png"]})


REFUSE_ALL = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
from pkm_dask.engine.executor import SerialExecutor
from pkm_dask.errors import InputError
from pkm_dask.readers.api import ingest
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.location import Location
for path in sorted(pathlib.Path("bombs").iterdir()):
    print(path, file=sys.stderr)
    try:
        ingest(str(path), ReadOptions(), Location.of(f"{path.name}.zarr"), SerialExecutor(), print)
    except InputError as error:
        print("refused", path.name in str(error))
"""


@pytest.mark.slow
def test_enormous_claims_are_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "bombs").mkdir()
    write_bombs(tmp_path / "bombs")
    done = subprocess.run([sys.executable, "-c", REFUSE_ALL], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["refused True"] * len(list((tmp_path / "bombs").iterdir())), (
        done.stderr
    )


# Each would change what is read, wherever it applies.
VALUES = {
    "label": "0", "drop": ("1",), "columns": ("1:3",), "weights": "2", "id": "1", "var": "absent",
    "feature_dim": "0", "missing": "error", "format": "zarr", "encoding": "utf-32", "separator": ";",
    "decimal": "x", "thousands": "x", "header": False, "skip_rows": 3, "comment": "1",
    "missing_mark": (f"{X[3, 3]:g}",), "sheet": "absent", "resize": "1x2", "categorical": ("1",),
    "carry": ("1",), "rename": ("e=vector", "v=vector", "f1=other"),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", [*OLD_FORMATS, *(name for name in NEW_FORMATS if "tar" not in name)])
def test_every_flag_takes_effect_or_is_refused_or_draws_a_warning(read, tmp_path, name):
    def outcome(**options):
        try:
            found = read(path, **options)
            dataset = found.dataset
            return (
                found.rows,
                found.names,
                dataset.id_name,
                dataset.drops_missing,
                dataset.levels,
                found.warnings,
            )
        except InputError:
            return "refused"

    assert set(VALUES) == {field.name for field in fields(ReadOptions)} - set(NOT_FLAGS)
    path, is_cube = sample(tmp_path, name), name == "a.tif"
    plain = outcome()
    values = VALUES | ({"feature_dim": "1"} if is_cube else {"missing": "drop"})
    values["header"] = name == "glove.txt"
    values["comment"] = {"a.xlsx": "f", "glove.txt": "w1"}.get(name, "1")
    assert [flag for flag, value in values.items() if outcome(**{flag: value}) == plain] == []


def test_a_flag_of_a_mixed_folder_needs_one_file_that_takes_it(read, tmp_path):
    sample(tmp_path, "a.csv"), sample(tmp_path, "a.parquet")
    assert read(tmp_path, separator=",").warnings == ""
    with pytest.raises(InputError, match="--sheet does not apply"):
        read(tmp_path, sheet="0")


def test_a_store_takes_the_flags_it_was_ingested_with_and_no_others(read, tmp_path):
    store = read(sample(tmp_path, "a.mat"), using=ingest, var="X", feature_dim="0").store
    assert read(store.url, var="X", feature_dim="0").rows == X.T.tolist()
    with pytest.raises(InputError, match="--sheet does not apply"):
        read(store.url, sheet="0")


def test_a_flag_that_takes_one_value_refuses_a_second(run, tmp_path):
    repeatable = {
        "drop",
        "columns",
        "missing_mark",
        "id",
        "var",
        "feature_dim",
        "header",
        "categorical",
        "carry",
        "rename",
    }
    seconds = {"missing": "drop", "format": "text"}
    for flag in VALUES.keys() - repeatable:
        given = flag_name(flag), VALUES[flag], flag_name(flag), seconds.get(flag, 9)
        assert f"{flag_name(flag)} is given twice" in run("ingest", "a.csv", "-o", "x.zarr", *given, status=2)
    assert "twice" in run("ingest", "a.csv", "-o", "x.zarr", "--header", "--no-header", status=2)
    flags = "--label", "f0", "--label", "f0", "--var", "f1", "--var", "f2"
    assert run("ingest", sample(tmp_path, "a.csv"), "-o", "x.zarr", *flags)["n_features"] == 2


def test_the_docs_have_the_table_of_formats():
    page = (Path(__file__).parents[2] / "docs/reference/inputs.md").read_text()
    for row in FORMATS.values():
        library = row.library + (f", in the `{row.extra}` extra" if row.extra else "")
        assert f"| {row.title} | `{row.name}` | {library} | {row.memory} |" in page
    assert all(f"`{flag_name(flag)}" in page for flag in PARTICULAR_FLAGS)


def test_a_library_that_is_absent_names_its_extra(read, tmp_path, monkeypatch):
    path = sample(tmp_path, "a.tif")
    monkeypatch.delitem(sys.modules, "pkm_dask.readers.arrays.geotiff", raising=False)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"needs rasterio.*geo extra"):
        read(path)
