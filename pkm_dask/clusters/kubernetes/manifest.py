"""The DaskCluster that a job asks for."""

from typing import Any

from dask.utils import parse_bytes
from dask_kubernetes.operator import make_cluster_spec

from pkm_dask.clusters.spec import Kubernetes

_LABEL, _MAKER = "app.kubernetes.io/created-by", "pkm-dask"
OURS = f"{_LABEL}={_MAKER}"
"""Selects every cluster that a job has started, and its pods."""
# The operator removes a cluster that has been idle for this long, such as that of a killed driver.
_IDLE_SECONDS = 3600
# A quota refuses a pod without requests. There is no limit, since the need grows with k.
_SCHEDULER_REQUESTS = {"cpu": "500m", "memory": "1Gi"}


def cluster_manifest(spec: Kubernetes, name: str, owner: dict[str, Any] | None) -> dict[str, Any]:
    """Kubernetes deletes it when the pod that is its `owner` goes."""
    memory = str(parse_bytes(spec.memory_limit))
    manifest = make_cluster_spec(name, n_workers=spec.workers, idle_timeout=_IDLE_SECONDS)
    manifest["metadata"]["labels"] = {_LABEL: _MAKER}
    if owner:
        identity = {key: owner["metadata"][key] for key in ("name", "uid")}
        manifest["metadata"]["ownerReferences"] = [{"apiVersion": "v1", "kind": "Pod", **identity}]
    roles: dict[str, dict[str, Any]] = {
        "scheduler": {
            "args": ["dask", "scheduler", "--host", "0.0.0.0"],
            "resources": {"requests": _SCHEDULER_REQUESTS},
        },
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
        # A crashed pod's status then holds its last words.
        changes["terminationMessagePolicy"] = "FallbackToLogsOnError"
        manifest["spec"][role]["spec"] = spec.pod(given | changes)
    return manifest
