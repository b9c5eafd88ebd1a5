import json
import shutil
import subprocess

import pytest

from tests.conftest import S3_SECRET
from tests.pipeline.conftest import PIPELINES, Project, steps_done
from tests.support import PKM, pkm, pkm_json

pytestmark = pytest.mark.slow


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


def test_dated_runs_on_s3(project, minio):
    project.configure(runs={"dated": True, "keep": 1, "start_from_previous": True}, ingest=False, report=True)
    project.run()
    (first,) = project.dated_folders()
    minio.put(f"{project.out}/", "bucket/out/", recursive=True)
    project.write_rows(200)
    project.configure(output="s3://bucket/out", cluster={})
    record = pkm_json("run", project.file)
    assert record["drift"]["since"] == f"s3://bucket/out/{first}/result.zarr"
    written = minio.ls(record["outputs"]["result"].rpartition("/")[0])
    assert {f"s3://{path}" for path in written} == set(record["outputs"].values())
    assert minio.find(f"bucket/out/{first}/") == []
    assert S3_SECRET.encode() not in minio.cat_file(record["record"])
