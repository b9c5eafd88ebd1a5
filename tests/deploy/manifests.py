"""Checks Kubernetes manifests against the schemas that two packages ship."""

import functools
import warnings
from importlib.metadata import distribution

import jsonschema
import yaml

_CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def _closed(schema):
    """Kubernetes drops a key that the definition lacks. Here that is an error."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for part in (*schema.get("properties", {}).values(), *([schema["items"]] if "items" in schema else [])):
        _closed(part)
    return schema


@functools.cache
def _dask_cluster_spec():
    text = distribution("dask-kubernetes").locate_file(_CRD).read_text()
    (version,) = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]["versions"]
    return _closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])


def validate_manifest(manifest):
    if manifest["kind"] == "DaskCluster":
        jsonschema.Draft4Validator(_dask_cluster_spec()).validate(manifest["spec"])
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from kubernetes_validate import utils

        utils.validate(manifest, utils.latest_version(), strict=True)
