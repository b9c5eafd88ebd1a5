import json
import os
import shutil
import subprocess

import fsspec
import pytest
from moto.server import ThreadedMotoServer

from tests.pipeline.conftest import PIPELINES, Project, steps_done
from tests.support import PKM, pkm, pkm_json


def test_the_demo_needs_only_its_file(tmp_path):
    shutil.copy(PIPELINES / "demo.yaml", tmp_path)
    printed = pkm("run", "demo.yaml", cwd=tmp_path).stdout
    assert str(tmp_path / "out" / "demo" / "report.html") in printed
    record = json.loads((tmp_path / "out" / "demo" / "records" / "latest.json").read_text())
    assert (record["n_samples"], record["n_features"]) == (1797, 64)
    assert record["metrics"]["nmi"] > 0.7
    assert "threads" not in record["blocks_by_worker"]


def test_a_killed_run_leaves_no_lock_and_is_recorded_by_the_next(tmp_path):
    project = Project(tmp_path)
    project.configure(fit={"k": 3, "solver": "agp", "step_size": 1e-9, "max_iter": 10**9})
    with subprocess.Popen([*PKM, "run", project.file], stderr=subprocess.PIPE, text=True) as running:
        try:
            assert any("iteration" in line for line in running.stderr)
            assert "Another run" in pkm("run", project.file, status=75).stderr
        finally:
            running.kill()
    project.configure(fit={"k": 3})
    assert steps_done(project.run()) == ["fit", "evaluate", "export"]
    assert [record["outcome"] for record in project.records()] == ["interrupted", "busy", "done"]


@pytest.fixture
def s3():
    """A bucket on loopback: a file system for the test, and the environment for the command."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    variables = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            bucket = fsspec.filesystem("s3", endpoint_url=endpoint, use_listings_cache=False)
            bucket.mkdir("bucket")
            yield bucket, dict(os.environ)
    finally:
        server.stop()


def test_dated_runs_on_s3(project, s3):
    bucket, environment = s3
    project.configure(runs={"dated": True, "keep": 1, "start_from_previous": True}, ingest=False, report=True)
    project.run()
    (first,) = project.dated_folders()
    bucket.put(f"{project.out}/", "bucket/out/", recursive=True)
    project.write_rows(200)
    project.configure(output="s3://bucket/out", cluster={})
    record = pkm_json("run", project.file, env=environment)
    assert record["drift"]["since"] == f"s3://bucket/out/{first}/result.zarr"
    written = bucket.ls(record["outputs"]["result"].rpartition("/")[0])
    assert {f"s3://{path}" for path in written} == set(record["outputs"].values())
    assert bucket.find(f"bucket/out/{first}/") == []
    assert b"dummy-secret" not in bucket.cat_file(record["record"])
