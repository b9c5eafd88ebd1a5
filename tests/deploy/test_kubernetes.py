import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jsonschema
import pytest
import yaml
from kubernetes_validate.utils import ValidationError

from tests.deploy.conftest import CLUSTER_CONFIG, cluster_file
from tests.deploy.manifests import validate_manifest
from tests.pipeline.conftest import Project
from tests.support import pkm

pytestmark = pytest.mark.slow


class RefusingApi(BaseHTTPRequestHandler):
    """An API server that notes the cluster that it refuses to make.

    If it `accepts`, the cluster is made, but never its pods. tests/kubernetes has the real thing.
    """

    def do_GET(self):
        held = self.server.posted if self.server.accepts and "/daskclusters" in self.path else []
        self.answer(200, "", items=[each for _, each in held], metadata={}, gitVersion="v1.33.0")

    def do_DELETE(self):
        self.server.accepts = False
        self.answer(200, "")

    def do_POST(self):
        self.server.posted.append(
            (self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        )
        if self.server.accepts:
            self.answer(201, "", **self.server.posted[-1][1])
        else:
            self.answer(422, "exceeded quota")

    def answer(self, code, message, **more):
        self.send_response(code)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"kind": "Status", "code": code, "message": message, **more}).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def api(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), RefusingApi) as server:
        server.posted, server.accepts = [], False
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
    scheduler = manifest["spec"]["scheduler"]["spec"]
    assert scheduler["containers"][0]["resources"]["requests"].keys() == {"cpu", "memory"}
    dockerfile = (CLUSTER_CONFIG / "kubernetes" / "Dockerfile").read_text()
    assert f"\nUSER {workers['spec']['securityContext']['fsGroup']}\n" in dockerfile
    container["volumeMount"] = []
    with pytest.raises(jsonschema.ValidationError):
        validate_manifest(manifest)


@pytest.mark.timeout(90)
def test_a_cluster_that_never_starts_ends_the_run_and_is_removed(api, tmp_path):
    Project(tmp_path)
    api.accepts = True
    environment = os.environ | {"KUBECONFIG": str(tmp_path / "kubeconfig"), "NO_PROXY": "127.0.0.1"}
    file = cluster_file(tmp_path, kind="kubernetes", image="pkm", memory_limit="1GiB", start_timeout=3)
    arguments = ("fit", "rows.csv", "-k", 3, "-o", "out.zarr", "--cluster", file)
    assert "within 3 s (start_timeout)" in pkm(*arguments, status=1, cwd=tmp_path, env=environment).stderr
    assert not api.accepts


@pytest.mark.parametrize("name", ["access", "network-policy"])
def test_the_shipped_manifests_are_valid(name):
    for manifest in yaml.safe_load_all((CLUSTER_CONFIG / "kubernetes" / f"{name}.yaml").read_text()):
        validate_manifest(manifest)
        with pytest.raises(ValidationError):
            validate_manifest(manifest | {"metadata": {"nmae": "pkm"}})
