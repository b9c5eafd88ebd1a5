"""The kinds of cluster file (docs/reference/clusters.md), and which cluster a job's options ask for."""

import ipaddress
from pathlib import Path
from typing import Annotated, Any

import dask
from dask.utils import parse_bytes
from pydantic import AfterValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt, ValidationError

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.clusters.yaml_files import FilePath, OneOrMore, Section, read_mapping, suggestion, validated
from pkm_dask.errors import InputError

LOOPBACK = "127.0.0.1"
_LEAST_WORKER_MEMORY = 2**29


def _worker_memory(limit: str) -> str:
    try:
        size = parse_bytes(limit)
    except ValueError:
        raise ValueError(f"{limit!r} is not a size. Write it like 2GiB.") from None
    if size < _LEAST_WORKER_MEMORY:
        raise ValueError(f"{limit} is too little for a process to start in. Give at least 512MiB.")
    return limit


def _host_and_port(address: str) -> str:
    """Dask reads a bare port as every interface, and the dashboard has no login."""
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535 or "/" in host:
        raise ValueError(f"{address!r} is not a port or HOST:PORT. Write it like 8787 or {LOOPBACK}:8787.")
    return f"{host or LOOPBACK}:{port}"


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{text!r} holds a line break or another control character. Remove it.")
    return text


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


Memory = Annotated[str, AfterValidator(_worker_memory)]
Line = Annotated[str, AfterValidator(_one_line)]
Dashboard = Annotated[str, AfterValidator(_host_and_port)]


class _Started(Section):
    """A cluster whose scheduler runs in this process."""

    workers: PositiveInt | None = None
    threads: PositiveInt | None = None
    memory_limit: Memory | None = None
    dashboard: Dashboard = f"{LOOPBACK}:8787"


class Local(_Started):
    """Workers on this machine."""


class Tls(Section):
    ca_file: FilePath
    cert: FilePath
    key: FilePath | None = None


class Running(Section):
    address: str | None = None
    tls: Tls | None = None


class Remote(_Started):
    """Workers on other machines, which call back to this one."""

    listen: Line = LOOPBACK
    python: Line | None = None
    start_timeout: PositiveFloat = 120


class Ssh(Remote):
    hosts: Annotated[OneOrMore[Line], Field(min_length=1)]
    user: str | None = None
    port: Annotated[int, Field(gt=0, lt=65536)] | None = None
    key: FilePath | None = None
    known_hosts: FilePath | None = None


class Slurm(Remote):
    workers: PositiveInt = 1
    threads: PositiveInt = 1
    memory_limit: Memory
    walltime: Line = "01:00:00"
    sbatch: OneOrMore[Line] = ()
    setup: OneOrMore[str] = ()
    start_timeout: PositiveFloat = 3600


class Pods(Section):
    """What every pod of ours needs: the package, the shared storage and its credentials."""

    image: Line
    namespace: Line | None = None
    volume_claim: Line | None = None
    mount: Line = "/data"
    fs_group: NonNegativeInt | None = 1000
    env_secret: Line | None = None

    def pod(self, container: dict[str, Any]) -> dict[str, Any]:
        """The spec of a pod that runs the container."""
        container = {**container, "image": self.image}
        if self.env_secret:
            container["envFrom"] = [{"secretRef": {"name": self.env_secret}}]
        if not self.volume_claim:
            return {"containers": [container]}
        container["volumeMounts"] = [{"name": "data", "mountPath": self.mount}]
        volume = {"name": "data", "persistentVolumeClaim": {"claimName": self.volume_claim}}
        pod: dict[str, Any] = {"containers": [container], "volumes": [volume]}
        if self.fs_group is not None:
            # A fresh volume is root's. With this policy, later pods do not go through all its files again.
            pod["securityContext"] = {"fsGroup": self.fs_group, "fsGroupChangePolicy": "OnRootMismatch"}
        return pod


class Kubernetes(Pods):
    workers: PositiveInt = 1
    threads: PositiveInt = 1
    memory_limit: Memory
    start_timeout: PositiveFloat = 600


ClusterSpec = Local | Running | Ssh | Slurm | Kubernetes
_KINDS: dict[str, type[ClusterSpec]] = {
    "local": Local,
    "scheduler": Running,
    "ssh": Ssh,
    "slurm": Slurm,
    "kubernetes": Kubernetes,
}
_FLAGS = ("workers", "memory_limit", "dashboard", "scheduler")


def cluster_spec(options: ClusterOptions) -> ClusterSpec:
    """A flag overrides the cluster file, and both override DASK_SCHEDULER_ADDRESS."""
    flags = {flag: getattr(options, flag) for flag in _FLAGS if getattr(options, flag) is not None}
    ambient = dask.config.get("scheduler-address", None)
    if options.cluster:
        kind, spec = _read(Path(options.cluster).expanduser())
    elif options.scheduler or (ambient and not (options.workers or options.memory_limit)):
        kind, spec = "scheduler", Running()
    else:
        kind, spec = "local", Local()
    for flag, value in flags.items():
        spec = _with_flag(spec, kind, flag, value)
    if isinstance(spec, Running) and not spec.address:
        if not ambient:
            raise InputError(
                f"{options.cluster} names no scheduler. Add an `address`, give --scheduler, or set "
                "DASK_SCHEDULER_ADDRESS."
            )
        return spec.model_copy(update={"address": ambient})
    return spec


def _read(file: Path) -> tuple[str, ClusterSpec]:
    content = read_mapping(file)
    kind = content.pop("kind", None)
    if not isinstance(kind, str):
        raise InputError(f"{file}: the key 'kind' is missing. Choose from {', '.join(_KINDS)}.")
    if kind not in _KINDS:
        raise InputError(f"{file}: there is no kind of cluster {kind!r}. {suggestion(kind, list(_KINDS))}")
    return kind, validated(_KINDS[kind], content, file)


def _with_flag(spec: ClusterSpec, kind: str, flag: str, value: Any) -> ClusterSpec:
    name, key = f"--{flag.replace('_', '-')}", "address" if flag == "scheduler" else flag
    if key not in type(spec).model_fields:
        raise InputError(f"{name} does not apply to a cluster of kind `{kind}`. Leave it out.")
    try:
        return spec.model_validate({**dict(spec), key: value})
    except ValidationError as error:
        raise InputError(f"{name} {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
