"""Storage behind a URL: odd names, folder markers, outages, and servers that say little."""

import functools
import os
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from pkm_dask import InputError, PKMeans
from pkm_dask.errors import PKMError
from pkm_dask.readers.changes import fingerprint
from pkm_dask.store.location import Location
from tests.readers.samples import write_raster
from tests.support import blobs, pkm, write_table

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
X = blobs(60)[0].round(3)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("pkm_dask.store.transient.PATIENCE_SECONDS", 1.5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "neighbour"), [("run[1].zarr", "run1.zarr"), ("a*.zarr", "ab.zarr")])
def test_a_name_on_s3_is_never_a_pattern(minio, name, neighbour):
    model = PKMeans(3, random_state=0).fit(X)
    model.save(f"s3://bucket/{neighbour}", X)
    before = minio.cat_ranges(kept := minio.find("bucket"), None, None)
    for rows in (X, None):
        model.save(f"s3://bucket/{name}", rows)
    assert minio.cat_ranges(kept, None, None) == before
    assert {key.split("/")[1] for key in minio.find("bucket")} == {name, neighbour}
    assert not minio.exists(f"bucket/{name}/labels")
    np.testing.assert_array_equal(PKMeans.load(f"s3://bucket/{name}").predict(X), model.labels_)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["", "/*", "/**/*.csv"])
def test_an_s3_folder_with_markers_is_read(s3, read, pattern):
    files = {"": b"", "empty/": b"", "part/": b"", "a.csv": b"x,y\n1,2\n", "part/b.csv": b"x,y\n3,4\n"}
    for key, body in {**{f"in[1]/{name}": body for name, body in files.items()}, "in1/c.csv": b"z"}.items():
        s3.call_s3("put_object", Bucket="bucket", Key=key, Body=body)
    assert read(f"s3://bucket/in[1]{pattern}").rows == [[1, 2], [3, 4]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.npy", "a.zarr", "a.tif"])
def test_an_s3_outage_is_waited_out_and_is_never_bad_input(impatient, s3, read, tmp_path, name):
    table = pd.DataFrame(X).add_prefix("f")
    {
        "a.csv": lambda path: write_table(path, X),
        "a.parquet": table.to_parquet,
        "a.npy": lambda path: np.save(path, X),
        "a.zarr": lambda path: xr.Dataset({"X": (("a", "b"), X)}).to_zarr(path, consolidated=False),
        "a.tif": lambda path: write_raster(path, X.T.reshape(4, 6, 10)),
    }[name](tmp_path / name)
    s3.put(str(tmp_path / name), f"bucket/{name}", recursive=True)
    seen = set()

    def fails_once(request):
        key = tuple(request.get(part) for part in ("REQUEST_METHOD", "RAW_URI", "HTTP_RANGE"))
        is_new = key not in seen and "list-type" not in key[1]
        seen.add(key)
        return is_new

    s3.is_down = fails_once
    assert read(f"s3://bucket/{name}").rows == X.tolist()
    for is_down in (lambda _: True, lambda request: request["REQUEST_METHOD"] == "GET"):
        s3.is_down = is_down
        with pytest.raises(PKMError, match="503") as failure:
            read(f"s3://bucket/{name}")
        assert failure.value.exit_status == 1


class Web(SimpleHTTPRequestHandler):
    def send_head(self):
        if self.server.failures:
            self.server.failures -= 1
            return self.send_error(503)
        return super().send_head()

    def send_header(self, name, value):
        if name != "Last-Modified" or self.server.tells_times:
            super().send_header(name, value)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    write_table(tmp_path / "a.csv", X)
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Web, directory=tmp_path)) as server:
        server.failures, server.tells_times = 0, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_change_on_the_web_is_seen_though_the_size_stays(web, tmp_path):
    url = f"{web.url}/a.csv"
    before = fingerprint(url)
    assert fingerprint(url) == before
    os.utime(tmp_path / "a.csv", (10**9, 10**9))
    assert fingerprint(url) != before
    web.tells_times = False
    assert fingerprint(url) != fingerprint(url)


def test_a_web_server_that_is_down_is_not_bad_input(impatient, web, read):
    web.failures = 3
    assert read(f"{web.url}/a.csv").rows == X.tolist()
    with pytest.raises(InputError, match="does not exist"):
        read(f"{web.url}/b.csv?version=1")
    web.failures = 10**6
    with pytest.raises(PKMError, match="503") as failure:
        read(f"{web.url}/a.csv")
    assert failure.value.exit_status == 1


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("is_on_the_web", [False, True])
def test_stale_consolidated_metadata_hides_no_rows(web, read, tmp_path, version, is_on_the_web):
    xr.Dataset({"X": (("a", "b"), X[:20])}).to_zarr(tmp_path / "a.zarr", zarr_format=version)
    zarr.open_array(tmp_path / "a.zarr/X").append(X[20:])
    assert read(f"{web.url if is_on_the_web else tmp_path}/a.zarr").rows == X.tolist()


@pytest.mark.parametrize(("scheme", "module"), [("http", "aiohttp"), ("sftp", "paramiko")])
def test_a_missing_package_is_named_by_its_extra(monkeypatch, read, scheme, module):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"fsspec.implementations.{scheme}", raising=False)
    monkeypatch.delitem(sys.modules[fsspec.register_implementation.__module__]._registry, scheme, False)
    with pytest.raises(InputError, match=f"its {scheme} extra"):
        read(f"{scheme}://127.0.0.1:1/a.csv")


def test_a_container_is_no_secret():
    url = "abfss://data@account.example/a.csv"
    assert (str(Location.of(url)), str(Location.of(f"{url}?sig=secret"))) == (url, url)
    assert str(Location.of("sftp://me:secret@host/a")) == "sftp://host/a"
    assert str(Location.of("https://token@host/a")) == "https://host/a"


@pytest.mark.slow
def test_a_web_address_is_refused_as_an_output(web, tmp_path):
    done = pkm("fit", tmp_path / "a.csv", "-k", 2, "-o", f"{web.url}/out.zarr", status=2)
    assert "can only be read" in done.stderr
