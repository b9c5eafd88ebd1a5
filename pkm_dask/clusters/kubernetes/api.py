"""The few requests that a driver makes of Kubernetes, all in one namespace."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import kr8s
from kr8s.objects import Deployment, Event, Pod, new_class

Resource = dict[str, Any]
ACCESS = "Apply cluster_config/kubernetes/access.yaml, and give the driver's pod its service account."
_ANSWER_SECONDS = 30
_PODS_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_KINDS: dict[str, Any] = {
    "pods": Pod,
    "deployments": Deployment,
    "events": Event,
    "daskclusters": new_class("DaskCluster", "kubernetes.dask.org/v1", asyncio=False),
    "daskworkergroups": new_class("DaskWorkerGroup", "kubernetes.dask.org/v1", asyncio=False),
}


def status_code(error: Exception) -> int | None:
    response = error.response if isinstance(error, kr8s.ServerError) else None
    return None if response is None else response.status_code


class Namespace:
    def __init__(self, name: str | None) -> None:
        """None means the current one."""
        self._api = kr8s.api()
        self._api.timeout = _ANSWER_SECONDS
        self.hidden: set[str] = set()
        """The kinds that this account was not allowed to list."""
        self.name: str = name or self._current()

    def _current(self) -> str:
        """In a pod, kr8s takes the account's token but not its namespace."""
        if not self._api.auth.active_context and _PODS_NAMESPACE.is_file():
            return _PODS_NAMESPACE.read_text().strip()
        return self._api.namespace

    def find(self, kind: str, labels: str | None = None, fields: str | None = None) -> list[Resource]:
        """An account that may not list the kind finds none."""
        try:
            found = self._api.get(
                _KINDS[kind], namespace=self.name, label_selector=labels, field_selector=fields, raw=True
            )
            return list(found)  # type: ignore[arg-type]
        except kr8s.ServerError as error:
            if status_code(error) == 403:
                self.hidden.add(kind)
                return []
            raise

    def get(self, kind: str, name: str) -> Resource | None:
        return next(iter(self.find(kind, fields=f"metadata.name={name}")), None)

    def create(self, kind: str, resource: Resource) -> None:
        _KINDS[kind](resource, namespace=self.name, api=self._api).create()

    def delete(self, kind: str, name: str) -> None:
        with suppress(kr8s.NotFoundError):
            # The pods then go at once, though the operator may hold on to their owner for a minute.
            _KINDS[kind](name, namespace=self.name, api=self._api).delete(propagation_policy="Foreground")
