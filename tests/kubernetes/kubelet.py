"""A stand-in for the kubelet and the cluster's DNS. It runs each pod's command as a process of this machine.

A pod has its own host name, loopback address, volume and service account. It has no image and no limits.
"""

import itertools
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import httpx

from tests.kubernetes.control_plane import HOST, NODE, PORT

IMAGE, EMPTY_IMAGE = "pkm-dask:test", "empty:test"
_PATHS = {IMAGE: f"{Path(sys.executable).parent}:/usr/bin:/bin", EMPTY_IMAGE: "/nowhere"}
_BACKOFF_SECONDS = 10
# Where compiled code is kept, and the choice of BLAS routines, on which the bits depend.
_OF_THE_MACHINE = ("NUMBA_", "PYTHONPYCACHE", "OPENBLAS_")
_ENTER = """set -e
hostname "$1"; mount --bind "$2" /run/secrets/kubernetes.io/serviceaccount
[ -z "$3" ] || mount --bind "$3" "$4"
PATH="$5"; shift 5; exec "$@"
"""


class Pod:
    def __init__(self, plane, pod, address):
        self._plane, self._spec, self._address = plane, pod["spec"], address
        self.name, self.namespace = pod["metadata"]["name"], pod["metadata"]["namespace"]
        (self._container,) = self._spec["containers"]
        self._folder = plane.folder / "pods" / pod["metadata"]["uid"]
        self._folder.mkdir(parents=True)
        self.log = self._folder / "log"
        self.log.touch()
        self.process, self._restarts, self._crashed = None, 0, None
        self._reported, self._is_ready, self._deadline = None, False, None

    def signal(self, number):
        self.process.send_signal(number)

    def look(self, is_deleted):
        if self.process is None and not is_deleted and self._container["image"] in _PATHS:
            self._start()
        is_alive = self.process and self.process.poll() is None
        if self.process and not is_alive:
            self.end()
        if is_deleted and is_alive and not self._deadline:
            self._deadline = time.monotonic() + self._spec["terminationGracePeriodSeconds"]
            self.signal(signal.SIGTERM)
        elif is_deleted and is_alive and time.monotonic() > self._deadline:
            self.end()
        if (status := self._status(is_alive, is_deleted)) != self._reported:
            self._reported = status
            self._plane.send("PATCH", f"pods/{self.name}/status", {"status": status}, self.namespace)
        if is_deleted and not is_alive:
            self._plane.send("DELETE", f"pods/{self.name}", {"gracePeriodSeconds": 0}, self.namespace)
        elif self._crashed and time.monotonic() > self._crashed + _BACKOFF_SECONDS * self._restarts:
            self._restarts, self._crashed = self._restarts + 1, None
            self._start()

    def end(self):
        """Whatever is left in a container ends with its first process."""
        if self.process and self._is_grouped:
            self._is_grouped = False
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def _start(self):
        container, account = self._container, self._folder / "account"
        account.mkdir(exist_ok=True)
        request = f"serviceaccounts/{self._spec['serviceAccountName']}/token"
        token = self._plane.send("POST", request, {"spec": {}}, self.namespace)["status"]["token"]
        files = {"token": token, "namespace": self.namespace, "ca.crt": self._plane.authority.read_text()}
        for name, text in files.items():
            (account / name).write_text(text)
        variables = {each["name"]: each["value"] for each in container.get("env", [])}
        words = [
            re.sub(r"\$\$|\$\((\w+)\)", lambda found: variables.get(found[1], "$"), word)
            for word in (*container.get("command", []), *container.get("args", []))
        ]
        # The pods share one network, so for each "every interface" must mean its own address.
        words = [self._address if word == "0.0.0.0" else word for word in words]
        variables |= {"KUBERNETES_SERVICE_HOST": HOST, "KUBERNETES_SERVICE_PORT": str(PORT)}
        variables |= {name: value for name, value in os.environ.items() if name.startswith(_OF_THE_MACHINE)}
        variables |= {"HOME": str(self._folder), "PATH": os.environ["PATH"]}
        arguments = [self.name, account, *self._volume(), _PATHS[container["image"]], *words]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                ["unshare", "--mount", "--uts", "sh", "-c", _ENTER, "sh", *arguments],
                env=variables, cwd=self._folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                start_new_session=True,
            )  # fmt: skip
        self._is_grouped, self._is_ready = True, "readinessProbe" not in container

    def _volume(self):
        """The folder behind its claim, and where it goes."""
        for volume in self._spec.get("volumes", []):
            if claim := volume.get("persistentVolumeClaim", {}).get("claimName"):
                name = self._plane.send("GET", f"persistentvolumeclaims/{claim}", None, self.namespace)[
                    "spec"
                ]["volumeName"]
                (mount,) = [
                    each for each in self._container["volumeMounts"] if each["name"] == volume["name"]
                ]
                return self._plane.send("GET", f"persistentvolumes/{name}")["spec"]["hostPath"][
                    "path"
                ], mount["mountPath"]
        return "", ""

    def _status(self, is_alive, is_deleted):
        image, phase, last = self._container["image"], "Running", {}
        if self.process is None:
            phase, state = (
                "Pending",
                {"waiting": {"reason": "ErrImagePull", "message": f"{image}: not found"}},
            )
        elif is_alive:
            state, self._is_ready = {"running": {}}, self._is_ready or self._answers_probe()
        else:
            code = self.process.returncode
            ended = {"exitCode": 128 - code if code < 0 else code, "reason": "Error" if code else "Completed"}
            if self._container["terminationMessagePolicy"] == "FallbackToLogsOnError":
                ended["message"] = self.log.read_text()[-2000:]
            if self._spec["restartPolicy"] == "Never" or is_deleted:
                phase, state = "Failed" if code else "Succeeded", {"terminated": ended}
            else:
                self._crashed = self._crashed or time.monotonic()
                state, last = {"waiting": {"reason": "CrashLoopBackOff"}}, {"terminated": ended}
        is_ready = bool(is_alive and self._is_ready)
        container = {"name": self._container["name"], "image": image, "imageID": "", "ready": is_ready}
        container |= {"state": state, "lastState": last, "restartCount": self._restarts}
        conditions = [{"type": kind, "status": str(is_ready)} for kind in ("Ready", "ContainersReady")]
        return {
            "phase": phase,
            "podIP": self._address,
            "conditions": conditions,
            "containerStatuses": [container],
        }

    def _answers_probe(self):
        probe = self._container["readinessProbe"]["httpGet"]
        (port,) = [
            each["containerPort"] for each in self._container["ports"] if each["name"] == probe["port"]
        ]
        try:
            return httpx.get(f"http://{self._address}:{port}{probe['path']}", verify=False).is_success
        except httpx.TransportError:
            return False


class Kubelet(threading.Thread):
    def __init__(self, plane):
        super().__init__(daemon=True)
        self._plane, self.pods, numbers = plane, {}, itertools.count(256)
        self._addresses = defaultdict(lambda: "127.1.{}.{}".format(*divmod(next(numbers), 250)))
        self._named, self.is_over = set(), threading.Event()

    def run(self):
        while not self.is_over.wait(0.2):
            pods = {pod["metadata"]["uid"]: pod for pod in self._plane.find("pods")}
            self._name_services()
            for uid, pod in pods.items():
                if pod["spec"].get("nodeName") == NODE:
                    if uid not in self.pods:
                        self.pods[uid] = Pod(self._plane, pod, self._addresses[_host_of(pod)])
                    self.pods[uid].look("deletionTimestamp" in pod["metadata"])
            for uid in self.pods.keys() - pods.keys():
                self.pods[uid].end()

    def _name_services(self):
        for service in self._plane.find("services"):
            if (host := "{name}.{namespace}".format(**service["metadata"])) not in self._named:
                self._named.add(host)
                with open("/etc/hosts", "a") as hosts:
                    print(self._addresses[host], host, f"{host}.svc.cluster.local", file=hosts)


def _host_of(pod):
    """A scheduler has the address of its service."""
    about, labels = pod["metadata"], pod["metadata"].get("labels", {})
    is_scheduler = labels.get("dask.org/component") == "scheduler"
    return (
        f"{labels['dask.org/cluster-name']}-scheduler.{about['namespace']}" if is_scheduler else about["uid"]
    )
