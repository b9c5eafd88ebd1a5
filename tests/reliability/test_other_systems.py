"""The rules of Windows, and of Google's and Azure's storage, imitated on Linux."""

import errno
import fcntl
import ntpath
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from pkm_dask.store import location
from pkm_dask.store.files import replacing_file
from pkm_dask.store.header import write_header
from pkm_dask.store.location import Location
from pkm_dask.store.transient import transient_cause
from pkm_dask.store.workspace import claim


def publish(output, content):
    with claim(output, "result", []) as workspace:
        (workspace.stage() / "labels/c/0").write_bytes(content)
        write_header(workspace.staged, "result", {}, consolidate=False)
        workspace.publish()


def test_every_file_is_synced_under_the_rule_of_windows(monkeypatch, tmp_path):
    synced = []

    def fsync(file):
        if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        synced.append(Path(file.name).name)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr("pkm_dask.store.replace._exchange", lambda *_: False)
    for content in (b"old", b"new"):
        publish(Location.of(tmp_path / "out"), content)
    with replacing_file(Location.of(tmp_path / "a.csv")) as draft:
        draft.write_bytes(b"table")
    assert [(tmp_path / name).read_bytes() for name in ("out/labels/c/0", "a.csv")] == [b"new", b"table"]
    assert sorted(synced) == ["0", "0", "a.csv", "zarr.json", "zarr.json"]


def test_a_path_of_windows_is_split_into_its_names(monkeypatch):
    monkeypatch.setattr(location, "os", SimpleNamespace(path=ntpath, fspath=os.fspath))
    place = Location.of(r"C:\data\out.zarr")
    assert (place.url, place.name, place.is_local) == ("C:/data/out.zarr", "out.zarr", True)


@pytest.mark.parametrize("name", ["code", "status_code"], ids=["gcsfs", "azure"])
@pytest.mark.parametrize(("status", "may_pass"), [(503, True), ("429", True), (401, False), (409, False)])
def test_the_status_of_a_failure_is_found(name, status, may_pass):
    setattr(error := Exception(), name, status)
    assert (transient_cause(error) is error) == may_pass


class CopyingLater(MemoryFileSystem):
    """As on Azure, a copy is empty at first. It ends after its folder has been listed."""

    protocol = "later"

    def __init__(self, **options):
        super().__init__(**options)
        self.store, self.pseudo_dirs, self.pending = {}, [""], {}

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("later:/"))

    def cp_file(self, source, target, **_):
        assert not (self.pending and target.endswith("zarr.json"))
        self.pipe_file(target, b"")
        self.pending[target] = source

    def find(self, path, *arguments, **options):
        found = super().find(path, *arguments, **options)
        for target in self.pending.keys() & set(found):
            self.pipe_file(target, self.cat_file(self.pending.pop(target)))
        return found


def test_a_copy_that_is_only_started_is_waited_for(monkeypatch):
    storage = CopyingLater()
    monkeypatch.setattr("pkm_dask.store.remote._open_filesystem", lambda url: storage)
    monkeypatch.setattr("pkm_dask.store.remote._COPY_POLL_SECONDS", 0)
    publish(Location.of("later://box/out"), b"rows")
    assert (storage.cat_file("/box/out/labels/c/0"), storage.pending) == (b"rows", {})
