"""Locks, kills and resumes on a real MinIO server, and outages on moto. Both are on loopback."""

import json
import signal
import threading

import pytest

from pkm_dask.errors import OutputBusyError, StorageError
from pkm_dask.store import lock
from pkm_dask.store.location import Location
from pkm_dask.store.replace import finish_replacement
from pkm_dask.store.urls import without_secrets
from tests.conftest import S3_SECRET
from tests.reliability.processes import Running, finished
from tests.support import blobs, pkm, pkm_json, stored_files, write_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
LOCK = Location.of("s3://bucket/work/lock")


@pytest.fixture(params=["minio", "s3"], ids=["minio", "moto"])
def either(request):
    """moto words its refusals as AWS does."""
    return request.getfixturevalue(request.param)


def test_from_s3_to_s3_with_a_resume(minio, tmp_path):
    folder = tmp_path / "run"
    folder.mkdir()
    minio.put_file(write_table(tmp_path / "data.csv", blobs(400, spread=1)[0]), "bucket/data.csv")
    fit = ("fit", "s3://bucket/data.csv", "-k", 3, "--block-rows", 200, "--max-iter", 6, "--no-relocate")
    command = (*fit, "-o", "s3://bucket/out.zarr")
    finished(*fit, "-o", "local.zarr", cwd=folder)
    finished(*command, "--max-iter", 1, cwd=folder)

    with Running(*command, "--checkpoint-every", 0, cwd=folder) as run:
        run.wait_for(lambda: minio.exists("bucket/out.zarr.pkm-work/checkpoints/k3/000000001/zarr.json"))
        run.process.send_signal(signal.SIGSTOP)
        pkm(*command, status=75)
        assert not any(S3_SECRET.encode() in content for content in minio.cat(minio.find("bucket")).values())
        run.process.kill()
        run.process.wait()
    assert pkm_json("evaluate", "s3://bucket/out.zarr")["n_iter"] == 1

    summary, messages = finished(*command, "--workers", 2, cwd=folder)
    assert summary["resumed"]
    assert S3_SECRET not in messages + run.messages
    written = {
        key.removeprefix("bucket/out.zarr/"): content
        for key, content in minio.cat(minio.find("bucket")).items()
    }
    del written["bucket/data.csv"]
    assert written == stored_files(folder / "local.zarr")


def test_a_lease_from_another_machine_holds_only_while_it_is_renewed(either, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_machine", iter(range(10**6)).__next__)
    place = Location.of("s3://bucket/lock")
    first = lock.acquire(place, place)
    with pytest.raises(OutputBusyError):
        lock.acquire(place, place)

    first._released.set()
    first._renewer.join()
    with monkeypatch.context() as shortened:
        shortened.setattr(lock, "_LEASE_SECONDS", 0.2)
        second = lock.acquire(place, place)
    with pytest.raises(OutputBusyError):
        first.confirm()
    first.release()
    second.confirm()
    second.release()
    assert not place.exists()
    assert "pkm-lease" not in [thread.name for thread in threading.enumerate()]


def test_a_lease_left_in_an_outage_does_not_shut_its_own_process_out(s3, monkeypatch):
    monkeypatch.setattr("pkm_dask.store.transient.PATIENCE_SECONDS", 0)
    place = Location.of("s3://bucket/lock")
    first = lock.acquire(place, place)
    with pytest.raises(OutputBusyError):
        lock.acquire(place, place)
    s3.is_down = lambda request: True
    first.release()
    s3.is_down = lambda request: False
    assert place.exists()
    lock.acquire(place, place).release()
    assert not place.exists()


def test_a_conditional_write_fails_if_another_came_first(either):
    storage = LOCK.filesystem
    assert storage.read_tagged(LOCK.url) == (b"", None)
    assert [storage.write_if_unchanged(LOCK.url, each, None) for each in (b"a", b"b")] == [True, False]
    _, tag = storage.read_tagged(LOCK.url)
    assert [storage.write_if_unchanged(LOCK.url, each, tag) for each in (b"c", b"d")] == [True, False]
    assert either.cat_file(LOCK.url) == b"c"


def test_a_conflict_is_tried_again(s3):
    conflicts = [409, 409]
    s3.is_down = lambda request: "HTTP_IF_NONE_MATCH" in request and conflicts and conflicts.pop()
    with lock.releasing(lock.acquire(LOCK, LOCK)) as lease:
        assert (conflicts, json.loads(s3.cat_file(LOCK.url))["token"]) == ([], lease._token)


@pytest.mark.parametrize("status", [412, 501])
def test_a_lease_is_renewed_by_a_service_without_if_match(s3, status):
    s3.is_down = lambda request: "HTTP_IF_MATCH" in request and status
    with lock.releasing(lock.acquire(LOCK, LOCK)) as lease:
        before = s3.cat_file(LOCK.url)
        lease.confirm()
        assert s3.cat_file(LOCK.url) != before


def test_a_lease_expires_if_its_renewals_fail(s3, monkeypatch):
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 1)
    with lock.releasing(lock.acquire(LOCK, LOCK)) as lease:
        s3.is_down = lambda request: request["REQUEST_METHOD"] == "PUT"
        with pytest.raises(StorageError, match="could not be renewed"):
            lease.confirm()


def test_a_replacement_cut_short_is_finished(minio):
    new = {"zarr.json": b"new", "labels/c/0": b"new"}
    minio.pipe({f"bucket/staged/{key}": content for key, content in new.items()})
    minio.pipe({"bucket/out/labels/c/1": b"old", "bucket/out-of-scope": b"other", "bucket/journal": b"{}"})
    finish_replacement(*(Location.of(f"s3://bucket/{name}") for name in ("staged", "out", "journal")))
    assert minio.cat(minio.find("bucket/out")) == {
        f"bucket/out/{key}": content for key, content in new.items()
    }
    assert (minio.exists("bucket/out-of-scope"), minio.exists("bucket/journal")) == (True, False)


@pytest.mark.parametrize(
    "url", ["s3://id:se/cret@bucket/key", "s3://id:secret@bucket/key", "s3://bucket/key?token=secret"]
)
def test_credentials_in_a_url_are_never_shown(url):
    assert str(Location.of(url)) == "s3://bucket/key"
    assert without_secrets(f"Cannot open {url} now") == "Cannot open s3://bucket/key now"
