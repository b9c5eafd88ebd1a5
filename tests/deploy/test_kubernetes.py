import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jsonschema
import pytest
import yaml
from kubernetes_validate.utils import ValidationError

from tests.deploy.conftest import CLUSTER_CONFIG
from tests.deploy.manifests import validate_manifest
from tests.pipeline.conftest import Project
from tests.support import pkm

pytestmark = pytest.mark.slow


class RefusingApi(BaseHTTPRequestHandler):
    """An API server that has no clusters, and notes the one that it refuses to make."""

    def do_GET(self):
        if self.path.startswith("/version"):
            self.answer(200, "", major="1", minor="33", gitVersion="v1.33.0")
        else:
            self.answer(404, "not found")

    def do_POST(self):
        self.server.posted.append(
            (self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        )
        self.answer(422, "exceeded quota")

    def answer(self, status, message, **more):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"kind": "Status", "code": status, "message": message, **more}).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def api(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), RefusingApi) as server:
        server.posted = []
        config = {
            "current-context": "test",
            "contexts": [
                {"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "lab"}}
            ],
            "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "users": [{"name": "test", "user": {"token": "dummy"}}],
        }
        (tmp_path / "kubeconfig").write_text(yaml.safe_dump(config))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_the_cluster_that_is_asked_for_fits_the_operators_schema(api, tmp_path):
    Project(tmp_path)
    environment = os.environ | {"KUBECONFIG": str(tmp_path / "kubeconfig"), "NO_PROXY": "127.0.0.1"}
    flags = ["--cluster", CLUSTER_CONFIG / "kubernetes.yaml", "--workers", 3]
    done = pkm("fit", "rows.csv", "-k", 3, "-o", "out.zarr", *flags, status=1, cwd=tmp_path, env=environment)
    assert "Kubernetes did not start the cluster: exceeded quota" in done.stderr
    ((path, manifest),) = api.posted
    assert path.endswith("/namespaces/lab/daskclusters")
    validate_manifest(manifest)
    workers = manifest["spec"]["worker"]
    (container,) = workers["spec"]["containers"]
    assert (workers["replicas"], container["resources"]["limits"]) == (3, {"memory": str(16 * 2**30)})
    assert container["volumeMounts"] == [{"name": "data", "mountPath": "/data"}]
    container["volumeMount"] = []
    with pytest.raises(jsonschema.ValidationError):
        validate_manifest(manifest)


@pytest.mark.parametrize("name", ["access", "network-policy"])
def test_the_shipped_manifests_are_valid(name):
    for manifest in yaml.safe_load_all((CLUSTER_CONFIG / "kubernetes" / f"{name}.yaml").read_text()):
        validate_manifest(manifest)
        with pytest.raises(ValidationError):
            validate_manifest(manifest | {"metadata": {"nmae": "pkm"}})
