"""Why a cluster's pods are not running, in Kubernetes' own words."""

import time
from dataclasses import dataclass
from typing import Any

from pkm_dask.clusters.kubernetes.api import ACCESS, Namespace, Resource
from pkm_dask.errors import ClusterError
from pkm_dask.events import Listener, Notice

_LOOK_SECONDS = 1.0
# A pull that failed once, or a quota that is being counted again, is put right sooner than this.
_GRACE_SECONDS = 4.0
_OPERATOR_SECONDS = 15.0
_IMAGE = "Check `image`, and that the cluster may pull it."
_FIXES = {
    "ErrImagePull": _IMAGE,
    "ImagePullBackOff": _IMAGE,
    "ErrImageNeverPull": _IMAGE,
    "InvalidImageName": _IMAGE,
    "CreateContainerConfigError": "Check `env_secret`, and the namespace's rules for pods.",
    "CreateContainerError": "Check that `image` has pkm-dask.",
    "RunContainerError": "Check that `image` has pkm-dask.",
    "CrashLoopBackOff": "Check that `image` has pkm-dask, and that `memory_limit` is enough.",
}


@dataclass(frozen=True)
class _Obstacle:
    reason: str
    fix: str | None = None
    """None if waiting may be enough, as when a node is being added."""


def _sentence(reason: str | None, message: str | None) -> str:
    return " ".join(": ".join(filter(None, (reason, message))).split()).rstrip(".")


def _condition(resource: Resource, kind: str, status: str) -> dict[str, Any] | None:
    conditions = resource.get("status", {}).get("conditions", [])
    return next((each for each in conditions if (each["type"], each["status"]) == (kind, status)), None)


class Watch:
    """Follows the pods of one role, "scheduler" or "worker", while they start."""

    def __init__(self, namespace: Namespace, cluster: str, role: str, listener: Listener) -> None:
        self._namespace, self._role, self._listener = namespace, role, listener
        self._labels = f"dask.org/cluster-name={cluster},dask.org/component={role}"
        self._began = self._hopeful = time.monotonic()
        self._looked = 0.0
        self._restarts: dict[str, int] = {}
        self._told: set[str] = set()
        self._latest: _Obstacle | None = None
        self.is_ready = False

    def look(self) -> None:
        """Tell the first obstacle of each kind, and raise if no pod can start."""
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return
        self._looked = time.monotonic()
        try:
            obstacles = self._obstacles()
        except Exception as error:
            obstacles = [_Obstacle(_sentence("The API server did not answer", str(error)))]
        self._latest = latest = next(filter(None, obstacles), None)
        if not (latest and all(each and each.fix for each in obstacles)):
            self._hopeful = time.monotonic()
            if latest and (kind := latest.reason.partition(":")[0]) not in self._told:
                self._told.add(kind)
                self._listener(Notice(f"A {self._role} is waiting. {latest.reason}.", warning=True))
        elif time.monotonic() - self._hopeful > _GRACE_SECONDS:
            raise ClusterError(f"Kubernetes cannot start a {self._role}. {latest.reason}. {latest.fix}")

    def advice(self) -> str:
        """For when the time is up."""
        reason = f"{self._latest.reason}. " if self._latest else ""
        return f"{reason}See more with kubectl describe pods, ask for less, or raise it."

    def _obstacles(self) -> list[_Obstacle | None]:
        """One for each pod that exists or was refused."""
        pods, deployments = (self._namespace.find(kind, self._labels) for kind in ("pods", "deployments"))
        self.is_ready = any(_condition(pod, "Ready", "True") for pod in pods)
        if "pods" in self._namespace.hidden:
            return [_Obstacle("The driver may not list pods", ACCESS)]
        if not (pods or deployments) and time.monotonic() - self._began > _OPERATOR_SECONDS:
            if "deployments" in self._namespace.hidden:
                return [_Obstacle(f"No pod has been made: the driver may not see why. {ACCESS.rstrip('.')}")]
            return [_Obstacle("No pod has been made: check that the Dask operator is running")]
        refusals = filter(None, (_condition(each, "ReplicaFailure", "True") for each in deployments))
        fix = "Change that rule of the namespace" + (", or ask for less." if self._role == "worker" else ".")
        obstacles = [
            *(_Obstacle(_sentence(each.get("reason"), each.get("message")), fix) for each in refusals),
            *map(self._obstacle_of, pods),
        ]
        return obstacles + [None] * (len(deployments) - len(obstacles))

    def _obstacle_of(self, pod: Resource) -> _Obstacle | None:
        name, status = pod["metadata"]["name"], pod.get("status", {})
        if unplaced := _condition(pod, "PodScheduled", "False"):
            reason = _sentence(unplaced.get("reason"), unplaced.get("message"))
            lacks_claim = "persistentvolumeclaim" in reason and "not found" in reason
            return _Obstacle(reason, "Check `volume_claim`." if lacks_claim else None)
        for container in status.get("containerStatuses", []):
            waiting = container.get("state", {}).get("waiting", {})
            restarts = container.get("restartCount", 0)
            # A worker that came long before its scheduler has crashed for want of it.
            earlier = self._restarts.setdefault(name, restarts if self._role == "worker" else -1)
            if (reason := waiting.get("reason")) == "CrashLoopBackOff":
                ended = container.get("lastState", {}).get("terminated", {})
                words = ended.get("message", "").strip().rpartition("\n")[2] or ended.get("reason")
                return _Obstacle(_sentence(reason, words), _FIXES[reason] if restarts > earlier else None)
            if reason in _FIXES:
                return _Obstacle(_sentence(reason, waiting.get("message")), _FIXES[reason])
        if status.get("phase", "Pending") == "Pending":
            # A volume that cannot be mounted shows nowhere else.
            events = self._namespace.find("events", fields=f"involvedObject.name={name},type=Warning")
            if events:
                return _Obstacle(_sentence(events[-1].get("reason"), events[-1].get("message")))
        return None
