"""Starting a DaskCluster, and leaving nothing of it behind."""

import asyncio
import os
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask_kubernetes.operator import KubeCluster
from dask_kubernetes.operator.kubecluster.kubecluster import CreateMode

from pkm_dask.clusters.closing import closing_in_time
from pkm_dask.clusters.kubernetes.api import ACCESS, Namespace, Resource, status_code
from pkm_dask.clusters.kubernetes.manifest import OURS, cluster_manifest
from pkm_dask.clusters.kubernetes.obstacles import Watch
from pkm_dask.clusters.remote import await_workers
from pkm_dask.clusters.spec import Kubernetes
from pkm_dask.errors import ClusterError, PKMError
from pkm_dask.events import Listener, Notice

_POLL_SECONDS, _REMOVAL_SECONDS, _ROOM_SECONDS = 0.25, 3, 60
_FIXES = {
    403: ACCESS,
    404: "Check that the Dask operator is installed, and that the namespace exists.",
}


@contextmanager
def kubernetes_cluster(spec: Kubernetes, listener: Listener) -> Iterator[Any]:
    name = f"pkm-{uuid.uuid4().hex[:8]}"
    with ExitStack() as stack:
        with _explaining_refusals():
            namespace = Namespace(spec.namespace)
            _remove_abandoned(namespace, listener)
            manifest = cluster_manifest(spec, name, _own_pod(namespace))
            # A request that is cut short may still have made it. One that is refused has not.
            stack.callback(_remove, namespace, name, listener)
            try:
                namespace.create("daskclusters", manifest)
            except Exception as error:
                if status_code(error):
                    stack.pop_all()
                raise
            _await_scheduler(Watch(namespace, name, "scheduler", listener), spec.start_timeout)
            # The constructor also connects. Holding the object first lets one that fails be closed.
            cluster = object.__new__(KubeCluster)
            stack.enter_context(closing_in_time(cluster))
            _connect(cluster, namespace, name, spec.start_timeout)
        workers = Watch(namespace, name, "worker", listener)
        await_workers(cluster, spec.workers, spec.start_timeout, workers.look, workers.advice)
        yield cluster


def _reason(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__


@contextmanager
def _explaining_refusals() -> Iterator[None]:
    try:
        yield
    except PKMError:
        raise
    except Exception as error:
        fix = _FIXES.get(
            status_code(error) or 0, "Check that kubectl reaches it, and may make a DaskCluster."
        )
        raise ClusterError(f"Kubernetes did not start the cluster: {_reason(error)}. {fix}") from None


def _own_pod(namespace: Namespace) -> Resource | None:
    """None outside the namespace, where an owner would count as gone. A pod's host name is its name."""
    if "KUBERNETES_SERVICE_HOST" in os.environ and (pod := namespace.get("pods", socket.gethostname())):
        address = pod.get("status", {}).get("podIP")
        if not address or _is_own(address):
            return pod
    return None


def _is_own(address: str) -> bool:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        socket.create_server((address, 0), family=family).close()
    except OSError:
        return False
    return True


def _await_scheduler(watch: Watch, timeout: float) -> None:
    """By its pod, since the operator's handlers race, and can leave its own status at Pending."""

    def is_ready() -> bool:
        watch.look()
        return watch.is_ready

    if not _wait(is_ready, timeout):
        raise ClusterError(
            f"Kubernetes did not start the scheduler within {timeout:g} s (start_timeout). {watch.advice()}"
        )


def _connect(cluster: Any, namespace: Namespace, name: str, timeout: float) -> None:
    # The library would wait for ever for a service that never answers.
    start = cluster._start
    cluster._start = lambda: asyncio.wait_for(start(), timeout)
    try:
        cluster.__init__(
            name=name, namespace=namespace.name, create_mode=CreateMode.CONNECT_ONLY, shutdown_on_close=False,
            quiet=True,
        )  # fmt: skip
    except TimeoutError:
        raise ClusterError(
            f"The scheduler's pod is running, but did not answer within {timeout:g} s (start_timeout). Check "
            "that the network policy admits the driver."
        ) from None


def _remove(namespace: Namespace, name: str, listener: Listener) -> None:
    """It must not fail a job whose work is done."""
    try:
        namespace.delete("daskclusters", name)
        _wait(lambda: not namespace.get("daskclusters", name), _REMOVAL_SECONDS)
        # The operator makes this first, and ties it to the cluster only later.
        namespace.delete("daskworkergroups", f"{name}-default")
    except Exception as error:
        command = f"kubectl --namespace {namespace.name} delete daskcluster {name}"
        listener(Notice(f"The cluster may still be running: {_reason(error)}. Run: {command}", warning=True))


def _remove_abandoned(namespace: Namespace, listener: Listener) -> None:
    """A Job keeps the pod of a killed driver for its log, so that driver's cluster would use up the quota."""
    for cluster in namespace.find("daskclusters", OURS):
        for owner in cluster["metadata"].get("ownerReferences", []):
            pod = namespace.get("pods", owner["name"])
            if pod and pod.get("status", {}).get("phase") in ("Failed", "Succeeded"):
                listener(Notice(f"Removing the cluster that the pod {owner['name']} left behind."))
                _remove(namespace, cluster["metadata"]["name"], listener)

    def has_room() -> bool:
        """Pods count against a quota until they have ended, long after their cluster was deleted."""
        pods = namespace.find("pods", OURS)
        found = [each["metadata"] for each in namespace.find("daskclusters", OURS)]
        clusters = {each["name"] for each in found if "deletionTimestamp" not in each}
        return all(pod["metadata"]["labels"].get("dask.org/cluster-name") in clusters for pod in pods)

    _wait(has_room, _ROOM_SECONDS)


def _wait(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (is_met := condition()) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return is_met
