"""A cluster that the Dask operator runs for the length of a job."""

import asyncio
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dask.utils import parse_bytes

from pkm_dask.clusters.closing import closing_in_time
from pkm_dask.clusters.remote import await_workers, import_extra
from pkm_dask.clusters.spec import Kubernetes
from pkm_dask.errors import ClusterError

_OPERATOR = "dask_kubernetes.operator"
# The operator removes a cluster that has been idle for this long, such as that of a killed driver.
_IDLE_SECONDS = 3600
_ADVICE = "See why with kubectl describe pods, ask for less, or raise it."


def _manifest(spec: Kubernetes, name: str) -> dict[str, Any]:
    """The DaskCluster resource."""
    memory = str(parse_bytes(spec.memory_limit))
    manifest = import_extra(_OPERATOR, "kubernetes").make_cluster_spec(
        name, n_workers=spec.workers, idle_timeout=_IDLE_SECONDS
    )
    roles: dict[str, dict[str, Any]] = {
        "scheduler": {"args": ["dask", "scheduler", "--host", "0.0.0.0"]},
        "worker": {
            "args": [
                *("dask", "worker", "--name", "$(DASK_WORKER_NAME)", "--dashboard-address", "8788"),
                *("--nthreads", str(spec.threads), "--memory-limit", memory),
            ],
            "resources": {
                "requests": {"cpu": str(spec.threads), "memory": memory},
                "limits": {"memory": memory},
            },
        },
    }
    for role, changes in roles.items():
        (container,) = manifest["spec"][role]["spec"]["containers"]
        given = {key: value for key, value in container.items() if value is not None}
        manifest["spec"][role]["spec"] = spec.pod(given | changes)
    return manifest


def _start(cluster: Any, spec: Kubernetes) -> None:
    # The library's own timeout leaves out a pod that is Pending, and a service that never answers.
    start = cluster._start
    cluster._start = lambda: asyncio.wait_for(start(), spec.start_timeout)
    try:
        cluster.__init__(
            custom_cluster_spec=_manifest(spec, f"pkm-{uuid.uuid4().hex[:8]}"),
            namespace=spec.namespace,
            resource_timeout=spec.start_timeout,
            shutdown_on_close=True,
            quiet=True,
        )
    except TimeoutError:
        raise ClusterError(
            f"Kubernetes did not start the scheduler within {spec.start_timeout:g} s (start_timeout). "
            f"Check that the Dask operator is installed. {_ADVICE}"
        ) from None
    except Exception as error:
        reason = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise ClusterError(
            f"Kubernetes did not start the cluster: {reason}. Check that kubectl reaches it, that the Dask "
            "operator is installed, and that the image can be pulled."
        ) from None


@contextmanager
def kubernetes_cluster(spec: Kubernetes) -> Iterator[Any]:
    # The constructor also starts it. Holding the object first lets a half-started cluster be removed.
    cluster = object.__new__(import_extra(_OPERATOR, "kubernetes").KubeCluster)
    with closing_in_time(cluster):
        _start(cluster, spec)
        await_workers(cluster, spec.workers, spec.start_timeout, lambda: None, _ADVICE)
        yield cluster
