import json
import logging
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from pkm_dask.cli import main
from tests.support import local_client

SHARED_DATA = Path(os.environ.get("PKM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
S3_SECRET = "dummy-secret-key"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The second process starts halfway. Give it tests that need no kernel, while the first compiles them."""
    plain = [item for item in items if item.path.parent.name == "readers"]
    others = [item for item in items if item.path.parent.name != "readers"]
    items[:] = [*others[: len(items) // 2], *plain, *others[len(items) // 2 :]]


def skip_or_fail(reason):
    """CI has everything, so there a missing part is a failure."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        skip_or_fail("the public data sets are absent; set PKM_TEST_DATA to their folder")
    return SHARED_DATA


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback, shared by all tests. Make it the active one with `as_current`."""
    with local_client(2) as started:
        yield started


@pytest.fixture
def s3(monkeypatch):
    """An empty s3://bucket on loopback. The environment holds its address and dummy keys.

    Its `sent` lists the bytes that the server has sent of the objects under ``input``.
    """
    import s3fs
    from moto.server import ThreadedMotoServer

    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    app, sent = server._server.app, []

    def counting(environ, start_response):
        body = b"".join(app(environ, start_response))
        sent.append(len(body) * ("/input" in environ["PATH_INFO"]))
        return [body]

    server._server.app = counting
    environment = {
        "ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "ACCESS_KEY_ID": "dummy-key-id",
        "SECRET_ACCESS_KEY": S3_SECRET,
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }
    for name, value in environment.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()
    filesystem = s3fs.S3FileSystem(use_listings_cache=False)
    filesystem.call_s3("create_bucket", Bucket="bucket")
    filesystem.sent = sent
    yield filesystem
    for key in filesystem.find("bucket"):
        filesystem.rm_file(key)
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture
def run(client, capsys, monkeypatch, tmp_path):
    """The command in an empty folder, on the tests' cluster, and in this process to save seconds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PKM_DEBUG", raising=False)
    monkeypatch.setattr(logging, "disable", lambda: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments, status=0):
        """Returns the JSON summary, or the error message if `status` is not zero."""
        joins = arguments[0] in ("fit", "ingest", "predict") and "--scheduler" not in arguments
        cluster = ["--scheduler", client.scheduler.address] if joins else []
        monkeypatch.setattr(sys, "argv", ["pkm", *map(str, arguments), *cluster, "--json"])
        with pytest.raises(SystemExit) as ending:
            main()
        printed, run.messages = capsys.readouterr()
        assert ending.value.code == status, run.messages
        return run.messages if status else json.loads(printed)

    return run
