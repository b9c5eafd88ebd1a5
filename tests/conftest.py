import io
import json
import logging
import os
import shutil
import signal
import sys
from contextlib import closing, contextmanager
from http import HTTPStatus
from http.client import HTTPConnection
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


def s3_environment(endpoint):
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": S3_SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


@contextmanager
def bucket_at(endpoint, monkeypatch):
    """An empty s3://bucket, and an environment that holds the server's address and dummy keys."""
    import s3fs

    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in s3_environment(endpoint).items():
        monkeypatch.setenv(name, value)
    # botocore tries only once, so that every further attempt is ours.
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    s3fs.S3FileSystem.clear_instance_cache()
    filesystem = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
    filesystem.call_s3("create_bucket", Bucket="bucket")
    yield filesystem
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="session")
def minio_server(tmp_path_factory):
    from tests.deploy.conftest import daemon, free_port, wait_until

    if not (program := shutil.which("minio")):
        skip_or_fail("minio is not on the PATH; conda-forge has it as minio-server")
    folder, port = tmp_path_factory.mktemp("minio"), free_port()
    keys = s3_environment(endpoint := f"http://127.0.0.1:{port}")
    variables = {"MINIO_ROOT_USER": keys["AWS_ACCESS_KEY_ID"], "MINIO_ROOT_PASSWORD": S3_SECRET}
    variables |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "HOME": str(folder)}
    command = [program, "server", "--address", f"127.0.0.1:{port}", "--certs-dir", folder / "certs"]
    with daemon(*command, folder / "data", port=port, variables=variables):

        def is_ready():
            with closing(HTTPConnection("127.0.0.1", port)) as connection:
                connection.request("GET", "/minio/health/cluster")
                return connection.getresponse().status == 200

        wait_until(is_ready)
        yield endpoint


@pytest.fixture
def minio(minio_server, monkeypatch):
    """An empty s3://bucket on a real MinIO server on loopback, as for `s3`."""

    def with_contents(request, **_):
        request.headers["x-minio-force-delete"] = "true"

    with bucket_at(minio_server, monkeypatch) as filesystem:
        filesystem.s3.meta.events.register("before-sign.s3.DeleteBucket", with_contents)
        yield filesystem
        filesystem.call_s3("delete_bucket", Bucket="bucket")


@pytest.fixture
def s3(monkeypatch):
    """An empty s3://bucket on a moto server on loopback, which can be made to fail.

    Its `sent` lists the bytes that the server has sent of the objects under ``input``. It answers 503
    to each request for which its `is_down` holds, or else with the status that this returns.
    """
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    app = server._server.app

    def counting(environ, start_response):
        if fault := filesystem.is_down(environ):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            status = HTTPStatus(503 if fault is True else fault)
            start_response(f"{status.value} {status.phrase}", [])
            return [b""]
        body = b"".join(app(environ, start_response))
        filesystem.sent.append(len(body) * ("/input" in environ["PATH_INFO"]))
        return [body]

    with bucket_at(f"http://127.0.0.1:{server.get_host_and_port()[1]}", monkeypatch) as filesystem:
        filesystem.sent, filesystem.is_down = [], lambda request: False
        server._server.app = counting
        yield filesystem
        server._server.app = app
        for key in filesystem.find("bucket"):
            filesystem.call_s3("delete_object", Bucket="bucket", Key=key.removeprefix("bucket/"))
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


@pytest.fixture
def notices():
    """A quiet Dask cluster also silences the handler of `caplog`."""
    handler = logging.StreamHandler(io.StringIO())
    logging.getLogger("pkm_dask").addHandler(handler)
    yield handler.stream
    logging.getLogger("pkm_dask").removeHandler(handler)
