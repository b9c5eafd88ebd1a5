"""Real fits against a real API server and the real operator. `make test-kubernetes` runs them."""

import itertools
import json
import os
import signal
import sys
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
import yaml

from tests.deploy.conftest import CLUSTER_CONFIG, daemon, wait_until
from tests.kubernetes.control_plane import ControlPlane, isolate
from tests.kubernetes.kubelet import EMPTY_IMAGE, IMAGE, Kubelet
from tests.support import blobs, pkm, stored_files

CLUSTER_PARTS = ("daskclusters", "daskworkergroups", "deployments", "replicasets", "services")
ENDLESS = {"solver": "agp", "step_size": 1e-9, "max_iter": 10**9}
NAMES = (f"lab{number}" for number in itertools.count())


@pytest.fixture(scope="session")
def kubernetes(tmp_path_factory):
    isolate(folder := tmp_path_factory.mktemp("kubernetes"))
    with ExitStack() as stack:
        plane = ControlPlane(folder, stack)
        (kubelet := Kubelet(plane)).start()
        yield plane, kubelet
        kubelet.is_over.set()
        kubelet.join()


class Lab:
    """A namespace with the shipped rights, a quota, and a volume that holds a pipeline."""

    def __init__(self, plane, kubelet, folder):
        self.plane, self._kubelet, self.name = plane, kubelet, next(NAMES)
        self.volume, self._mount, self._n_jobs = folder / "volume", folder / "mount", 0
        for each in (self.volume, self._mount):
            each.mkdir()
        np.save(self.volume / "rows.npy", blobs(800)[0])
        plane.kubectl("create", "namespace", self.name)
        self.kubectl("apply", "-f", CLUSTER_CONFIG / "kubernetes" / "access.yaml")
        self.kubectl("create", "quota", "all", "--hard", "requests.cpu=12,requests.memory=6Gi")
        size, kind = {"storage": "1Gi"}, {"accessModes": ["ReadWriteMany"]}
        volume = kind | {"capacity": size, "hostPath": {"path": str(self.volume)}}
        claim = kind | {"resources": {"requests": size}, "volumeName": self.name}
        plane.send("POST", "persistentvolumes", {"metadata": {"name": self.name}, "spec": volume})
        plane.send("POST", "persistentvolumeclaims", {"metadata": {"name": "data"}, "spec": claim}, self.name)

    def kubectl(self, *arguments, **options):
        return self.plane.kubectl("--namespace", self.name, *arguments, **options)

    def schedule(self, fit=(), cluster=(), driver=(), retries=0):
        """Install the CronJob that `pkm schedule` writes."""
        pods = {"image": IMAGE, "volume_claim": "data", "mount": str(self._mount)}
        workers = {"kind": "kubernetes", "workers": 2, "memory_limit": "1GiB", **pods, **dict(cluster)}
        pipeline = {"input": "rows.npy", "output": "out", "fit": {"k": 3, "block_rows": 100, **dict(fit)}}
        pipeline |= {"cluster": "cluster.yaml", "report": False}
        pipeline["schedule"] = {"cron": "@yearly", "kubernetes": pods | dict(driver)}
        (self.volume / "cluster.yaml").write_text(yaml.safe_dump(workers))
        (self.volume / "job.yaml").write_text(yaml.safe_dump(pipeline))
        cronjob = yaml.safe_load(pkm("schedule", self.volume / "job.yaml", "--for", "kubernetes").stdout)
        cronjob["spec"]["jobTemplate"]["spec"]["backoffLimit"] = retries
        self.kubectl("apply", "-f", "-", text=json.dumps(cronjob))

    def fire(self):
        """Returns the driver's pod."""
        self._n_jobs += 1
        self.kubectl("create", "job", name := f"run{self._n_jobs}", "--from", "cronjob/pkm-job")
        return wait_until(lambda: self.pods(f"{name}-"))[0]

    def pods(self, part):
        """Those that have been started, with this in their names."""
        pods = [pod for pod in list(self._kubelet.pods.values()) if pod.namespace == self.name]
        return [pod for pod in pods if part in pod.name and pod.process]

    def remains(self):
        found = [each for kind in (*CLUSTER_PARTS, "pods") for each in self.plane.find(kind, self.name)]
        names = [each["metadata"]["name"] for each in found]
        names += [pod.name for pod in self.pods("pkm-") if pod.process.poll() is None]
        return [name for name in names if name.startswith("pkm-")]


@pytest.fixture
def lab(kubernetes, tmp_path):
    yield (lab := Lab(*kubernetes, tmp_path))
    lab.kubectl("delete", "jobs,daskclusters", "--all")
    wait_until(lambda: not lab.plane.find("pods", lab.name))


def wait_for(text, pod):
    wait_until(lambda: text in pod.log.read_text() or pod.process.poll() is not None, 180)
    assert text in pod.log.read_text(), pod.log.read_text()


def log_at_end(pod, status=0):
    assert pod.process.wait(400) == status, pod.log.read_text()
    assert "Traceback" not in pod.log.read_text()
    return pod.log.read_text()


def arrays_of(result):
    return {name: data for name, data in stored_files(result).items() if not name.endswith(".json")}


def test_a_night_that_loses_a_worker_gives_the_bits_of_a_local_run(lab):
    np.save(lab.volume / "rows.npy", np.random.default_rng(0).random((200_000, 8)))
    lab.schedule({"k": 12, "solver": "fcm", "m": 1.2, "tol": 0, "max_iter": 1500, "block_rows": 25_000})
    driver = lab.fire()
    wait_for("fuzzy: iteration", driver)
    worker = lab.pods("worker")[0]
    lab.plane.send("DELETE", f"pods/{worker.name}", namespace=lab.name)
    worker.process.wait(60)
    assert "writing the result" not in driver.log.read_text()
    assert "Workers: 2" in log_at_end(driver)
    assert len(lab.pods("worker")) == 3
    wait_until(lambda: not lab.remains())

    (local := lab.volume / "local.yaml").write_text(
        yaml.safe_dump(
            yaml.safe_load((lab.volume / "job.yaml").read_text()) | {"output": "here", "cluster": {}}
        )
    )
    pkm("run", local)
    there, here = (arrays_of(lab.volume / name / "result.zarr") for name in ("out", "here"))
    assert any(name.startswith("probabilities") for name in here)
    assert there == here


def test_a_driver_that_is_no_pod_uses_its_kubeconfig(lab):
    lab.schedule(cluster={"namespace": lab.name, "mount": str(lab.volume)})
    environment = os.environ | {"KUBECONFIG": str(lab.plane.kubeconfig)}
    assert "Workers: 2" in pkm("run", lab.volume / "job.yaml", env=environment).stderr
    wait_until(lambda: not lab.remains())


def test_sigterm_leaves_a_checkpoint_and_no_cluster(lab):
    lab.schedule(ENDLESS)
    wait_for("iteration", driver := lab.fire())
    assert lab.remains()
    driver.signal(signal.SIGTERM)
    assert "Saving a checkpoint" in log_at_end(driver, 1)
    wait_until(lambda: not lab.remains())


@pytest.mark.parametrize("part", ["scheduler", "worker"])
def test_a_signal_during_the_start_ends_the_job_promptly(lab, part):
    lab.schedule(ENDLESS)
    driver = lab.fire()
    wait_until(lambda: lab.pods(part))
    driver.signal(signal.SIGTERM)
    assert driver.process.wait(25) == 1
    wait_until(lambda: not lab.remains(), 150)


@pytest.mark.parametrize(
    ("lacking", "status", "words"),
    [
        ("/rules/1", 1, "may not list pods. Apply cluster_config/kubernetes/access.yaml"),
        ("/rules/0/verbs/4", 0, "Run: kubectl --namespace"),
    ],
)
def test_a_right_that_the_role_lacks_is_named(lab, lacking, status, words):
    lab.kubectl("patch", "role", "pkm", "--type=json", "-p", json.dumps([{"op": "remove", "path": lacking}]))
    lab.schedule()
    assert words in log_at_end(lab.fire(), status)


@pytest.mark.parametrize("scheduler", ["Running", "Pending"])
def test_the_cluster_goes_with_a_killed_drivers_pod(lab, scheduler):
    # This driver leaves no room on the node.
    lab.schedule(ENDLESS, driver={"cpu": 7.9} if scheduler == "Pending" else {})
    driver = lab.fire()
    wait_for("Insufficient cpu" if scheduler == "Pending" else "iteration", driver)
    lab.plane.kubectl("cordon", "stand-in")
    try:
        driver.signal(signal.SIGKILL)
        log_at_end(driver, -signal.SIGKILL)
        (pod,) = [
            each for each in lab.plane.find("pods", lab.name) if "scheduler" in each["metadata"]["name"]
        ]
        assert pod["status"]["phase"] == scheduler
        lab.kubectl("delete", "pod", driver.name)
        wait_until(lambda: not lab.remains())
    finally:
        lab.plane.kubectl("uncordon", "stand-in")


def test_a_retry_frees_the_quota_that_a_killed_driver_holds(lab):
    lab.schedule(ENDLESS, retries=1)
    wait_for("iteration", first := lab.fire())
    first.signal(signal.SIGKILL)
    second = wait_until(lambda: lab.pods("run1-")[1:])[0]
    wait_for("Workers: 2", second)
    assert f"Removing the cluster that the pod {first.name} left" in second.log.read_text()
    assert len(lab.plane.find("daskclusters", lab.name)) == 1


@pytest.mark.parametrize(
    ("cluster", "driver", "reason"),
    [
        ({"image": "absent:1"}, {}, "scheduler. ErrImagePull: absent:1: not found. Check `image`"),
        ({"image": EMPTY_IMAGE}, {}, "dask: not found. Check that `image` has pkm-dask"),
        ({"volume_claim": "typo"}, {}, 'persistentvolumeclaim "typo" not found'),
        (
            {"memory_limit": "7GiB"},
            {},
            "is forbidden: exceeded quota: all, requested: requests.memory=7516192768",
        ),
        ({}, {"service_account": "default"}, "cannot create resource"),
    ],
)
def test_a_pod_that_cannot_start_is_explained_long_before_the_timeout(lab, cluster, driver, reason):
    lab.schedule(cluster=cluster, driver=driver)
    began = time.monotonic()
    assert reason in log_at_end(lab.fire(), 1).partition("Error: Kubernetes")[2]
    assert time.monotonic() - began < 120
    wait_until(lambda: not lab.remains())


def test_a_quota_that_admits_some_workers_only_warns(lab):
    lab.schedule(cluster={"memory_limit": "2GiB"})
    log = log_at_end(lab.fire())
    assert ("exceeded quota" in log, "Workers: 1" in log) == (True, True)


@pytest.mark.timeout(3600)
def test_twenty_starts_in_a_row_on_a_busy_machine(lab):
    lab.schedule()
    with ExitStack() as stack:
        for _ in range(psutil.cpu_count()):
            stack.enter_context(daemon(sys.executable, "-c", "while True: pass", start_new_session=True))
        for night in range(20):
            np.save(lab.volume / "rows.npy", blobs(800, seed=night)[0])
            assert "Workers: 2" in log_at_end(lab.fire())
    wait_until(lambda: not lab.remains())
