"""The files that make cron, systemd, SLURM or Kubernetes run a pipeline."""

import os
import posixpath
import re
import shlex
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import yaml
from dask.utils import parse_bytes

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.clusters.spec import Kubernetes, Slurm, cluster_spec
from pkm_dask.errors import InputError, OutputBusyError, RejectedError
from pkm_dask.pipeline.loading import Pipeline
from pkm_dask.pipeline.spec import Schedule
from pkm_dask.pipeline.timetable import Timetable
from pkm_dask.store.location import Location
from pkm_dask.store.urls import without_secrets

_MARK = "written by pkm schedule"
_LONGEST_CRON_COMMAND = 998
# Kubernetes allows a CronJob no longer name.
_LONGEST_NAME = 52
_SECONDS_TO_CHECKPOINT = 120
# That of cluster_config/kubernetes/access.yaml.
_SERVICE_ACCOUNT = "pkm"
_USUAL_PATH = "/usr/local/bin:/usr/bin:/bin"


@dataclass(frozen=True)
class _Plan:
    pipeline: Pipeline
    schedule: Schedule
    folder: str
    """Where the files will be."""

    @property
    def name(self) -> str:
        words = re.findall(r"[a-z0-9]+", self.pipeline.spec.name.lower()) or ["pipeline"]
        return "-".join(["pkm", *words])[:_LONGEST_NAME].rstrip("-")

    @property
    def times(self) -> Timetable:
        return Timetable.parse(self.schedule.cron)

    def arguments(self, file: str) -> list[str]:
        given = self.pipeline.assignments.items()
        return ["run", file, *(word for name, value in given for word in ("--set", f"{name}={value}"))]

    @property
    def command(self) -> list[str]:
        """It needs nothing of the scheduler's PATH, and imports nothing from the folder that it starts in."""
        words = [sys.executable, "-P", "-m", "pkm_dask", *self.arguments(str(self.pipeline.file))]
        if os.path.isabs(sbatch := _sbatch()) and _starts(Slurm, self.pipeline.job.cluster):
            return ["/usr/bin/env", f"PATH={os.path.dirname(sbatch)}:{_USUAL_PATH}", *words]
        return words


def _sbatch() -> str:
    """By its full path if it is installed here, since cron's PATH is short."""
    found = shutil.which("sbatch")
    return os.path.abspath(found) if found else "sbatch"


def _starts(kind: type, options: ClusterOptions) -> bool:
    return os.path.isfile(options.cluster or "") and isinstance(cluster_spec(options), kind)


def _starts_pods(pipeline: Pipeline, file_in_pod: str) -> bool:
    """A cluster file that is named as the pod will see it is looked for by its way from the pipeline's."""
    options = pipeline.job.cluster
    if options.cluster and not os.path.isfile(options.cluster):
        way = posixpath.relpath(options.cluster, posixpath.dirname(file_in_pod))
        options = replace(options, cluster=str(pipeline.file.parent / way))
    return _starts(Kubernetes, options)


def _cron_line(times: Timetable, words: list[str], log: str | None = None, alarm: str | None = None) -> str:
    """Cron mails whatever is printed. With a log, that is only the `alarm` of a run that fails."""
    command = shlex.join(words)
    if log:
        command = f"mkdir -p {shlex.quote(os.path.dirname(log))} && {command} >> {shlex.quote(log)} 2>&1"
    if log and alarm:
        busy = OutputBusyError.exit_status
        command += f" || {{ s=$?; [ $s = {busy} ] || echo {alarm} $s, see its log; exit $s; }}"
    # Cron ends a command at a bare %. Some crons also read \\ as \, so two quotes follow each backslash.
    command = command.replace("\\", "\\''").replace("%", "\\%")
    if len(command.encode()) > _LONGEST_CRON_COMMAND:
        raise InputError(
            f"The command is longer than the {_LONGEST_CRON_COMMAND} bytes that cron reads. Move the --set "
            "values into the pipeline file."
        )
    return f"{times.for_cron()} {command}"


def _cron(plan: _Plan) -> dict[str, list[str]]:
    note = "# Add this with `crontab -e`. A run that finds the last one still going exits at once."
    alarm = f"{plan.name} ended with status" if plan.pipeline.spec.checks.model_fields_set else None
    return {f"{plan.name}.cron": [note, _cron_line(plan.times, plan.command, plan.schedule.log, alarm)]}


def _systemd_word(word: str) -> str:
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%").replace("$", "$$") + '"'


def _systemd(plan: _Plan) -> dict[str, list[str]]:
    description = f"Description=The pkm-dask pipeline {plan.name.removeprefix('pkm-')}"
    # The program's own path may hold neither quotes nor variables, but its arguments may.
    launcher = "/usr/bin/env " if re.search(r"""[$\\"']""", plan.command[0]) else ""
    service = [
        "[Unit]",
        description,
        "",
        "[Service]",
        "# A timer never starts a oneshot service that is still running.",
        "Type=oneshot",
        f"ExecStart={launcher}{' '.join(map(_systemd_word, plan.command))}",
        f"SuccessExitStatus={OutputBusyError.exit_status}",
        "# Only the driver is told to stop, so that the workers can write a checkpoint.",
        "KillMode=mixed",
        f"TimeoutStopSec={_SECONDS_TO_CHECKPOINT}",
    ]
    calendar = [f"OnCalendar={times}" for times in plan.times.for_systemd()]
    linger = "# A user's timer stops at logout, unless you run `loginctl enable-linger` once."
    timer = [linger, "[Unit]", description, "", "[Timer]", *calendar, "Persistent=true"]
    return {
        f"{plan.name}.service": service,
        f"{plan.name}.timer": [*timer, "", "[Install]", "WantedBy=timers.target"],
    }


def _slurm(plan: _Plan) -> dict[str, list[str]]:
    script = f"{plan.name}.sbatch"
    options = [
        f"--job-name={plan.name}",
        "--dependency=singleton",
        f"--signal=B:TERM@{_SECONDS_TO_CHECKPOINT}",
    ]
    setup = []
    if log := plan.schedule.log:
        # SLURM drops a job without a word if the folder of its output is missing.
        setup = [f"mkdir -p {shlex.quote(os.path.dirname(log))}", f"exec >> {shlex.quote(log)} 2>&1"]
        options.append("--output=/dev/null")
    return {
        script: [
            "#!/bin/sh",
            "# Submit it on schedule with this line in the crontab of a login node:",
            f"#   {_cron_line(plan.times, [_sbatch(), '--quiet', os.path.join(plan.folder, script)])}",
            *(
                []
                if os.path.isabs(_sbatch())
                else ["# Give the full path of sbatch there: cron's PATH is short."]
            ),
            *(f"#SBATCH {option}" for option in (*options, *plan.schedule.sbatch)),
            *setup,
            f"exec {shlex.join(plan.command)}",
        ]
    }


def _kubernetes(plan: _Plan) -> dict[str, list[str]]:
    where = plan.schedule.kubernetes
    if where is None:
        raise InputError(
            f"{plan.pipeline.file} does not say what to run in. Under `schedule`, add `kubernetes` with an "
            "`image` that has pkm-dask, and the `volume_claim` that holds this file."
        )
    file = posixpath.join(where.mount, where.pipeline or plan.pipeline.file.name)
    # Kubernetes expands $(NAME) in arguments.
    arguments = [word.replace("$", "$$") for word in plan.arguments(file)]
    requests = {"cpu": f"{max(round(1000 * where.cpu), 1)}m", "memory": str(parse_bytes(where.memory))}
    container = {"name": "pkm", "command": ["pkm"], "args": arguments, "resources": {"requests": requests}}
    account = _SERVICE_ACCOUNT if _starts_pods(plan.pipeline, file) else None
    pod = where.pod(container) | {
        "serviceAccountName": where.service_account or account,
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": _SECONDS_TO_CHECKPOINT,
    }
    # These are not mended by trying again. Anything else resumes from its checkpoint.
    final = {
        "operator": "In",
        "values": [kind.exit_status for kind in (InputError, RejectedError, OutputBusyError)],
    }
    job = {
        "backoffLimit": 2,
        # Overlap is forbidden, so a run that is stuck, or whose pod is Pending, would block all later ones.
        "activeDeadlineSeconds": where.deadline,
        "podFailurePolicy": {"rules": [{"action": "FailJob", "onExitCodes": final}]},
        "template": {"spec": _given(pod)},
    }
    spec = {
        "schedule": plan.times.for_cron(),
        "timeZone": where.time_zone,
        "concurrencyPolicy": "Forbid",
        "jobTemplate": {"spec": job},
    }
    metadata = {"name": plan.name, "namespace": where.namespace}
    manifest = {
        "apiVersion": "batch/v1",
        "kind": "CronJob",
        "metadata": _given(metadata),
        "spec": _given(spec),
    }
    return {f"{plan.name}.cronjob.yaml": yaml.safe_dump(manifest, sort_keys=False).splitlines()}


def _given(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if value is not None}


_WRITERS: dict[str, Callable[[_Plan], dict[str, list[str]]]] = {
    "cron": _cron,
    "systemd": _systemd,
    "slurm": _slurm,
    "kubernetes": _kubernetes,
}


def schedule_files(pipeline: Pipeline, scheduler: str, folder: str | None = None) -> dict[str, str]:
    """The text of each file, by its name."""
    schedule = pipeline.spec.schedule
    if schedule is None:
        raise InputError(f'{pipeline.file} has no schedule. Add a line such as: schedule: "30 2 * * *"')
    plan = _Plan(pipeline, schedule, Location.of(folder or pipeline.file.parent).url)
    for word in (*plan.command, plan.folder, schedule.log or "", _sbatch()):
        if not word.isprintable():
            raise InputError(f"{word!r} holds a control character, which a schedule cannot. Rename it.")
        if without_secrets(word) != word:
            raise InputError(
                f"{word} holds credentials, which every user could read from the command line. Put them "
                "in the storage's own configuration."
            )
    files = {}
    for name, lines in _WRITERS[scheduler](plan).items():
        lines.insert(lines[0].startswith("#!"), f"# {name}, {_MARK}")
        files[name] = "\n".join(lines) + "\n"
    return files


def save_files(files: dict[str, str], folder: str) -> list[Location]:
    """Only an earlier file of ours is replaced."""
    targets = [Location.of(folder) / name for name in files]
    for target in targets:
        if target.exists() and _MARK.encode() not in target.read_bytes()[:200]:
            raise InputError(
                f"{target} exists and was not {_MARK}. Remove it yourself, or choose another folder."
            )
    for target in targets:
        target.write_bytes(files[target.name].encode())
    return targets
