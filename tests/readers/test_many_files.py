"""Folders, globs, URLs and fingerprints."""

import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.errors import InputError
from pkm_dask.readers.changes import fingerprint
from pkm_dask.readers.files import input_files
from pkm_dask.store.header import write_header
from pkm_dask.store.location import Location


class BackwardsTwice(ThreadExecutor):
    """A cluster may run tasks in any order, and more than once."""

    def run(self, name, functions):
        return [[function() for _ in range(2)][1] for function in functions[::-1]][::-1]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize("executor", [ThreadExecutor(), BackwardsTwice()], ids=["threads", "backwards"])
@pytest.mark.parametrize("most_parts", [2, 256])
def test_files_are_joined_in_natural_order(read, tmp_path, monkeypatch, executor, most_parts):
    monkeypatch.setattr("pkm_dask.readers.parts._MOST_PARTS", most_parts)
    files = {
        "part-0.csv": "id,x,y,k\n",
        "part-1.csv": "id,x,y,k\na,1.5,2,u\nb,3,4,v\n",
        "part-2.csv": "k;y;x;id\nw;6;5,5;c\nu;8;7;d\n",
        "part-3.csv": "",
        "part-10.csv": "e,9,1,v\n",
    }
    write(tmp_path, files)
    found = read(tmp_path, executor=executor, label="k")
    assert found.rows == [[1.5, 2], [3, 4], [5.5, 6], [7, 8], [9, 1]]
    assert (found.labels, found.whole("ids").tolist()) == (list("uvwuv"), list("abcde"))
    assert "parts" not in found.store.children()


@pytest.mark.parametrize(
    ("second", "message"),
    [("x,z\n1,2\n", r"b\.csv does not have .* y, z"), ("x,y\n1,2\n3,oops\n", r"b\.csv, line 3, column y")],
)
def test_a_fault_names_its_file(read, tmp_path, second, message):
    write(tmp_path, {"a.csv": "x,y\n1,2\n", "b.csv": second})
    with pytest.raises(InputError, match=message):
        read(tmp_path / "*.csv")


def test_worker_processes_write_the_same_rows_and_report_faults(read, tmp_path, client):
    values = np.random.default_rng(0).normal(size=(4, 50, 3))
    for index, part in enumerate(values):
        np.savetxt(tmp_path / f"{index}.txt", part)
    executor = ClientExecutor(lambda: client)
    assert read(tmp_path, executor=executor).rows == values.reshape(-1, 3).tolist()
    write(tmp_path, {"4.txt": "1 2 3\n4 five 6\n"})
    with pytest.raises(InputError, match=r"4\.txt, line 2, column 1"):
        read(tmp_path, executor=executor)


def test_a_column_that_is_empty_in_the_first_file_is_kept(read, tmp_path):
    write(tmp_path, {"a.csv": "x,y\n1,\n", "b.csv": "x,y\n2,3\n"})
    np.testing.assert_array_equal(read(tmp_path, missing="drop").rows, [[1, np.nan], [2, 3]])


@pytest.mark.parametrize(
    ("first", "second", "n_rows"), [("0,1\n0.5,2.5\n", "0,1\n3,7\n", 2), ("4,2\n", "0,1\n0.5,2.5\n", 3)]
)
def test_the_first_file_settles_whether_numbers_are_names(read, tmp_path, first, second, n_rows):
    write(tmp_path, {"a.csv": first, "b.csv": second})
    assert read(tmp_path).dataset.n_rows == n_rows


def test_arrays_of_different_types_lose_nothing(read, tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, 2, 9]], "uint8"))
    np.save(tmp_path / "b.npy", np.array([[0.1, -4, 8]]))
    found = read(tmp_path, label="-1")
    assert (found.rows, found.labels, found.dataset.dtype) == ([[1, 2], [0.1, -4]], ["9", "8"], "float64")
    np.save(tmp_path / "c.npy", np.ones((1, 5)))
    with pytest.raises(InputError, match=r"c\.npy is not an array with the same 3 features"):
        read(tmp_path)


def test_parquet_parts_stay_float32(read, tmp_path):
    for part in range(2):
        pd.DataFrame({"id": [part], "x": np.float32([part + 0.1])}).to_parquet(tmp_path / f"{part}.parquet")
    found = read(tmp_path, id="id")
    np.testing.assert_array_equal(found.whole("features"), np.float32([[0.1], [1.1]]), strict=True)
    assert found.whole("ids").tolist() == [0, 1]


@pytest.mark.parametrize("pattern", ["", "*", "**/*"])
def test_outputs_and_hidden_files_are_passed_over(tmp_path, pattern):
    folder = tmp_path / "run [2]"
    clutter = ["_SUCCESS", ".a.csv.crc", "README.md", "out.zarr.lock", "out.pkm-work/x.csv", ".git/x.csv"]
    write(folder, dict.fromkeys(["a.csv", "sub/b.csv", "result/labels/c/0", *clutter], "1"))
    write_header(Location.of(folder / "result"), "result", {}, consolidate=False)
    assert [file.name for file in input_files(str(folder / pattern))] == ["a.csv", "b.csv"]


def test_a_name_with_glob_characters_is_that_file(tmp_path):
    write(tmp_path, {"a[1].csv": "1", "a1.csv": "1"})
    assert [file.name for file in input_files(str(tmp_path / "a[1].csv"))] == ["a[1].csv"]


@pytest.mark.parametrize(
    ("name", "message"), [("x.csv", "does not exist"), ("*.csv", "no data"), ("", "no data")]
)
def test_no_files(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        input_files(str(tmp_path / name))


def test_a_pipe_is_refused_without_waiting(read, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="is a pipe"):
        read(tmp_path / "pipe")


def test_the_fingerprint_follows_files_and_chunks(tmp_path):
    write(tmp_path, {"a.csv": "1"})
    zarr.create_array(tmp_path / "z.zarr", data=np.ones((4, 2)), chunks=(2, 2))
    seen = [fingerprint(str(tmp_path))]
    assert fingerprint(str(tmp_path)) == seen[0]
    for changed in ("a.csv", "z.zarr/c/1/0"):
        os.utime(tmp_path / changed, ns=(1, 1))
        seen.append(fingerprint(str(tmp_path)))
    assert len(set(seen)) == 3


def test_a_web_server_without_ranges(read, tmp_path):
    frame = pd.DataFrame({"a": [1.5, 2.5]})
    frame.to_csv(tmp_path / "x.csv.zip", index=False)
    frame.to_parquet(tmp_path / "x.parquet")
    np.save(tmp_path / "x.npy", frame)
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            for name in ("x.csv.zip", "x.parquet", "x.npy"):
                found = read(f"http://127.0.0.1:{server.server_port}/{name}?token=secret")
                assert found.rows == [[1.5], [2.5]]
                assert "secret" not in found.summary
        finally:
            server.shutdown()


@pytest.mark.slow
def test_s3(read, tmp_path, s3):
    values = np.random.default_rng(0).normal(size=(6, 2))
    frame = pd.DataFrame(values, columns=["a", "b"])
    (tmp_path / "parts").mkdir()
    frame[:2].to_csv(tmp_path / "parts/1.csv.gz", index=False)
    frame[2:].to_csv(tmp_path / "parts/2.csv.gz", index=False)
    frame.to_parquet(tmp_path / "x.parquet")
    np.save(tmp_path / "x.npy", values)
    cube = xr.DataArray(values, name="x")
    cube.to_netcdf(tmp_path / "x.h5", engine="h5netcdf")
    cube.to_netcdf(tmp_path / "x.nc", engine="scipy")
    zarr.create_array(tmp_path / "x.zarr", data=values)
    s3.put(f"{tmp_path}/", "bucket/", recursive=True)
    for name in ("parts", "parts/*.gz", "x.parquet", "x.npy", "x.h5", "x.nc", "x.zarr"):
        assert read(f"s3://bucket/{name}").rows == values.tolist(), name

    read("s3://bucket/parts", store="s3://bucket/store.zarr")
    assert read("s3://bucket/store.zarr").rows == values.tolist()
    before = fingerprint("s3://bucket/parts")
    s3.pipe("bucket/parts/2.csv.gz", b"a,b\n1,2\n")
    assert fingerprint("s3://bucket/parts") != before
    with pytest.raises(InputError, match="does not exist"):
        read("s3://bucket/absent.csv")
