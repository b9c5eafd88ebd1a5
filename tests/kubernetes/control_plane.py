"""A real Kubernetes with one node that exists only as a record, and the real Dask operator."""

import json
import os
import secrets
import socket
import ssl
import subprocess
import sys
from importlib.metadata import distribution

import httpx
import trustme
import yaml

from tests.deploy.conftest import daemon, wait_until

HOST, PORT, NODE = "127.0.0.1", 6443, "stand-in"
_CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
_CONTROLLERS = (
    "deployment,replicaset,job,garbagecollector,serviceaccount,resourcequota,persistentvolume-binder"
)
_GROUPS = {"deployments": "apis/apps/v1", "replicasets": "apis/apps/v1", "jobs": "apis/batch/v1"}
_GROUPS |= dict.fromkeys(("daskclusters", "daskworkergroups"), "apis/kubernetes.dask.org/v1")


def isolate(folder):
    """Check that nothing else is in reach, and take over the places where pods find names and accounts."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == [], (
        "run this with make test-kubernetes"
    )
    assert os.getpid() == 1, "run this with make test-kubernetes"
    (folder / "hosts").write_text("127.0.0.1 localhost\n")
    for command in (
        ["ip", "link", "set", "lo", "up"],
        ["mount", "--bind", folder / "hosts", "/etc/hosts"],
        ["mount", "-t", "tmpfs", "none", "/run"],
    ):
        subprocess.run(command, check=True)
    os.makedirs("/run/secrets/kubernetes.io/serviceaccount")
    for name in [name for name in os.environ if "PROXY" in name.upper() or name.startswith("KUBE")]:
        del os.environ[name]


class ControlPlane:
    def __init__(self, folder, stack):
        self.folder, self._stack, token = folder, stack, secrets.token_hex()
        self.kubeconfig, self.authority = folder / "kubeconfig", folder / "ca.crt"
        self._write_credentials(token)
        self._http = httpx.Client(
            base_url=f"https://{HOST}:{PORT}",
            headers={"Authorization": f"Bearer {token}"},
            verify=ssl.create_default_context(cafile=self.authority),
            timeout=60,
        )
        self._start_servers()
        self.kubectl("create", "-f", distribution("dask-kubernetes").locate_file(_CRDS))
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        options = [f"--kubeconfig={self.kubeconfig}", "--leader-elect=false", "--secure-port=0"]
        self._start("controllers", "kube-controller-manager", *options, f"--controllers={_CONTROLLERS}")
        self._start("scheduler", "kube-scheduler", *options)
        operator = ["run", "-m", "dask_kubernetes.operator.controller", "--all-namespaces", "--standalone"]
        self._start("operator", sys.executable, "-m", "kopf", *operator)
        room = {"cpu": "8", "memory": "16Gi", "pods": "50"}
        status = {"capacity": room, "allocatable": room}
        self.send("POST", "nodes", {"metadata": {"name": NODE}, "status": status})
        self.send("PATCH", f"nodes/{NODE}", {"spec": {"taints": None}})

    def _write_credentials(self, token):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.authority)
        certificate = authority.issue_cert(HOST)
        certificate.private_key_pem.write_to_path(self.folder / "key.pem")
        certificate.cert_chain_pems[0].write_to_path(self.folder / "cert.pem")
        (self.folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        cluster = {"server": f"https://{HOST}:{PORT}", "certificate-authority": str(self.authority)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": token}}],
        }
        self.kubeconfig.write_text(yaml.safe_dump(config))

    def _start_servers(self):
        key = self.folder / "key.pem"
        self._start("etcd", "etcd", "--data-dir", self.folder / "etcd", "--unsafe-no-fsync", port=2379)
        options = {
            "etcd-servers": f"http://{HOST}:2379",
            "bind-address": HOST,
            "advertise-address": HOST,
            "secure-port": PORT,
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "10.0.0.0/24",
            "authorization-mode": "RBAC",
            "enable-admission-plugins": "OwnerReferencesPermissionEnforcement",
            "token-auth-file": self.folder / "tokens.csv",
            "tls-cert-file": self.folder / "cert.pem",
            "tls-private-key-file": key,
            "service-account-key-file": key,
            "service-account-signing-key-file": key,
            "service-account-issuer": f"https://{HOST}:{PORT}",
        }
        self._start(
            "api", "kube-apiserver", *(f"--{name}={value}" for name, value in options.items()), port=PORT
        )
        wait_until(lambda: self._http.get("readyz").is_success)

    def _start(self, name, *command, **options):
        log = self._stack.enter_context((self.folder / f"{name}.log").open("w"))
        variables = {"KUBECONFIG": str(self.kubeconfig)}
        self._stack.enter_context(daemon(*command, variables=variables, stdout=log, stderr=log, **options))

    def kubectl(self, *arguments, text=None):
        command = [
            "kubectl",
            "--kubeconfig",
            self.kubeconfig,
            "--cache-dir",
            self.folder / "cache",
            *arguments,
        ]
        done = subprocess.run(command, input=text, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def send(self, method, path, body=None, namespace=None):
        """None if there is no such thing."""
        group = _GROUPS.get(path.partition("/")[0], "api/v1")
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        answer = self._http.request(
            method,
            f"{group}/namespaces/{namespace}/{path}" if namespace else f"{group}/{path}",
            content=body and json.dumps(body),
            headers={"Content-Type": kind},
        )
        assert answer.is_success or answer.status_code == 404, answer.text
        return answer.json() if answer.is_success else None

    def find(self, kind, namespace=None):
        return self.send("GET", kind, namespace=namespace)["items"]
