import json
import re
import shutil
import subprocess
import sys
from datetime import datetime
from itertools import islice

import pytest
import yaml
from cronsim import CronSim

from pkm_dask.errors import InputError
from pkm_dask.pipeline.loading import load_pipeline
from pkm_dask.pipeline.schedules import save_files, schedule_files
from pkm_dask.pipeline.timetable import Timetable
from tests.conftest import skip_or_fail
from tests.deploy.manifests import validate_manifest
from tests.pipeline.conftest import PIPELINES, Project
from tests.support import pkm

AWKWARD = r"""50% of it's "data" $HOME $(id) `id` \ \% ;&#"""
EXPRESSIONS = ["30 2 * * *", "*/20 9-17 * * mon-fri", "0 0 1,15 jul 5-7", "5/25 3 1-31 * 1", "0 4 */10 * *"]


@pytest.fixture
def awkward(tmp_path):
    project = Project(tmp_path / AWKWARD)
    schedule = {"cron": "30 2 * * *", "log": "logs/job.log", "kubernetes": {"image": "pkm-dask:1"}}
    project.configure(name=AWKWARD, parameters={"data": None}, input="${data}", schedule=schedule)
    return project


def files_for(project, scheduler):
    return schedule_files(load_pipeline(str(project.file), [f"data={project.folder}/rows.csv"]), scheduler)


def systemd_analyze(*arguments):
    if not shutil.which("systemd-analyze"):
        skip_or_fail("systemd-analyze is not installed")
    environment = {"PATH": "/usr/bin:/bin", "TZ": "UTC"}
    done = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_crontab_line_runs_the_pipeline_in_crons_bare_environment(awkward, tmp_path):
    printed = pkm(
        "schedule", "job.yaml", "--for", "cron", "--set", "data=rows.csv", cwd=awkward.folder
    ).stdout
    (line,) = [line for line in printed.splitlines() if not line.startswith("#")]
    *times, command = line.split(" ", 5)
    assert times == ["30", "2", "*", "*", "*"]
    # As crontab(5) has it, a bare % ends the command.
    command = re.split(r"(?<!\\)%", command)[0].replace("\\%", "%")
    environment = {"PATH": "/usr/bin:/bin", "HOME": str(tmp_path), "SHELL": "/bin/sh"}
    subprocess.run(["/bin/sh", "-c", command], env=environment, cwd=tmp_path, check=True, timeout=300)
    assert [record["outcome"] for record in awkward.records()] == ["done"]
    assert "fit done" in (awkward.folder / "logs" / "job.log").read_text()


@pytest.mark.slow
def test_a_rejected_night_makes_cron_send_mail_and_no_job_retry(awkward):
    awkward.configure(checks={"min_rows": 1000})
    (text,) = files_for(awkward, "cron").values()
    command = text.splitlines()[-1].split(" ", 5)[5].replace("\\%", "%")
    done = subprocess.run(["/bin/sh", "-c", command], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout.endswith(" ended with status 3, see its log\n")) == (3, True)
    (manifest,) = map(yaml.safe_load, files_for(awkward, "kubernetes").values())
    (rule,) = manifest["spec"]["jobTemplate"]["spec"]["podFailurePolicy"]["rules"]
    assert rule == {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [2, 3, 75]}}


def test_systemd_accepts_the_units(awkward, tmp_path):
    units = save_files(files_for(awkward, "systemd"), str(tmp_path / "units"))
    assert [unit.name for unit in units] == [
        f"pkm-50-of-it-s-data-home-id-id.{end}" for end in ("service", "timer")
    ]
    assert "pkm-" not in systemd_analyze("verify", *(unit.url for unit in units)).stderr
    service = units[0].read_bytes().decode()
    assert "Type=oneshot" in service
    assert r"""/50%% of it's \"data\" $$HOME $$(id) `id` \\ \\%% ;&#/job.yaml" """ in service


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_every_scheduler_gets_the_same_times(expression):
    start, timetable = datetime(2030, 1, 1, 0, 0, 1), Timetable.parse(expression)
    wanted = list(islice(CronSim(expression, start), 40))
    assert list(islice(CronSim(timetable.for_cron(), start), 40)) == wanted
    printed = systemd_analyze("calendar", "--iterations=40", f"--base-time={start}", *timetable.for_systemd())
    times = re.findall(r"(?:Next elapse|#\d+): \w+ (\S+ \S+) UTC", printed.stdout)
    assert sorted(set(map(datetime.fromisoformat, times)))[:40] == wanted


@pytest.mark.parametrize("expression", ["61 * * * *", "* * * * * *", "0 0 L * *", "0 0 */2 * 1", "@reboot"])
def test_times_that_schedulers_lack_or_dispute_are_refused(expression):
    with pytest.raises(ValueError, match=re.escape(expression)):
        Timetable.parse(expression)


def test_the_slurm_script_passes_its_arguments_whole(awkward, tmp_path, monkeypatch):
    echo = tmp_path / "my python"
    echo.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[1:]))\n")
    echo.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(echo))
    (script,) = files_for(awkward, "slurm").values()
    assert script.startswith("#!/bin/sh\n")
    assert "\n#SBATCH --dependency=singleton\n" in script
    subprocess.run(["/bin/sh"], input=script, text=True, check=True)
    arguments = json.loads((awkward.folder / "logs" / "job.log").read_text())
    assert arguments[-4:] == ["run", str(awkward.file), "--set", f"data={awkward.folder}/rows.csv"]


@pytest.mark.parametrize(
    ("kind", "file", "given", "account"),
    [
        ("kubernetes", "cluster.yaml", None, "pkm"),
        ("kubernetes", "/data/cluster.yaml", None, "pkm"),
        ("kubernetes", "cluster.yaml", "ours", "ours"),
        ("local", "cluster.yaml", None, None),
    ],
)
def test_a_cronjob_has_requests_and_the_account_that_its_cluster_needs(tmp_path, kind, file, given, account):
    image = "image: a\n" * (kind == "kubernetes")
    (tmp_path / "cluster.yaml").write_text(f"kind: {kind}\n{image}memory_limit: 1GiB")
    where = {"image": "a", "volume_claim": "b", "service_account": given, "cpu": "500m", "fs_group": None}
    (project := Project(tmp_path)).configure(cluster=file, schedule={"cron": "@daily", "kubernetes": where})
    (text,) = schedule_files(load_pipeline(str(project.file)), "kubernetes").values()
    pod = yaml.safe_load(text)["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    assert (pod.get("serviceAccountName"), pod.get("securityContext")) == (account, None)
    assert pod["containers"][0]["resources"] == {"requests": {"cpu": "500m", "memory": str(2**31)}}


def test_the_cronjob_is_valid_and_forbids_overlap(awkward):
    nightly = load_pipeline(str(PIPELINES / "nightly.yaml"), ["data=/data/in"])
    for files in (schedule_files(nightly, "kubernetes"), files_for(awkward, "kubernetes")):
        (manifest,) = map(yaml.safe_load, files.values())
        validate_manifest(manifest)
        assert (manifest["spec"]["schedule"], manifest["spec"]["concurrencyPolicy"]) == (
            "30 2 * * *",
            "Forbid",
        )
    (container,) = manifest["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    assert container["args"][:2] == ["run", "/data/job.yaml"]
    assert "$$HOME $$(id)" in container["args"][-1]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("a\n* * * * * id", "control character"),
        ("s3://key:hunter2@bucket/a", "credentials"),
        ("a" * 999, "longer"),
    ],
)
def test_what_a_schedule_cannot_carry_is_refused(awkward, value, message):
    with pytest.raises(InputError, match=message):
        schedule_files(load_pipeline(str(awkward.file), [f"data={value}"]), "cron")


def test_only_our_own_files_are_replaced(awkward, tmp_path):
    files = files_for(awkward, "systemd")
    save_files(files, str(tmp_path))
    service, _ = save_files(files, str(tmp_path))
    service.write_bytes(b"mine")
    with pytest.raises(InputError, match="was not written by pkm schedule"):
        save_files(files, str(tmp_path))
    assert service.read_bytes() == b"mine"


def test_a_cronjob_has_a_deadline(awkward):
    (text,) = files_for(awkward, "kubernetes").values()
    assert yaml.safe_load(text)["spec"]["jobTemplate"]["spec"]["activeDeadlineSeconds"] == 24 * 3600


def test_slurms_programs_are_found_without_the_shells_path(awkward, tmp_path, monkeypatch):
    (tmp_path / "sbatch").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    (script,) = files_for(awkward, "slurm").values()
    assert f"* * * {tmp_path}/sbatch --quiet" in script
    (tmp_path / "slurm.yaml").write_text("{kind: slurm, memory_limit: 1GiB}")
    awkward.file.write_text(
        yaml.safe_dump(yaml.safe_load(awkward.file.read_text()) | {"cluster": str(tmp_path / "slurm.yaml")})
    )
    for scheduler in ("cron", "systemd"):
        assert f"PATH={tmp_path}:" in "".join(files_for(awkward, scheduler).values())


def test_a_timer_says_how_to_outlive_the_login(awkward):
    assert "loginctl enable-linger" in "".join(files_for(awkward, "systemd").values())
