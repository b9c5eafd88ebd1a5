import subprocess
import sys

import dask
import pytest

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.clusters.spec import Kubernetes, Local, Running, Slurm, Ssh, cluster_spec
from pkm_dask.errors import InputError
from tests.deploy.conftest import CLUSTER_CONFIG, cluster_file, connect, daemon, listening
from tests.pipeline.conftest import Project
from tests.support import PKM

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "kind"),
    [("local", Local), ("scheduler", Running), ("ssh", Ssh), ("slurm", Slurm), ("kubernetes", Kubernetes)],
)
def test_the_examples_are_valid(name, kind):
    assert type(cluster_spec(ClusterOptions(cluster=str(CLUSTER_CONFIG / f"{name}.yaml")))) is kind


@pytest.mark.parametrize(
    ("keys", "flags", "message"),
    [
        ({"workers": 2}, {}, "'kind' is missing"),
        ({"kind": "slrum"}, {}, "Did you mean 'slurm'"),
        ({"kind": "ssh", "host": "a"}, {}, "Did you mean 'hosts'"),
        ({"kind": "slurm"}, {}, "'memory_limit' is missing"),
        ({"kind": "local", "memory_limit": "lots"}, {}, "memory_limit: 'lots' is not a size"),
        ({"kind": "local"}, {"memory_limit": "1MB"}, "--memory-limit 1MB is too little"),
        ({"kind": "local"}, {"dashboard": "http://a"}, "--dashboard 'http://a' is not a port"),
        ({"kind": "local"}, {"scheduler": "tcp://127.0.0.1:1"}, "--scheduler does not apply"),
        ({"kind": "scheduler"}, {"workers": 2}, "--workers does not apply"),
        ({"kind": "scheduler"}, {}, "names no scheduler"),
        ({"kind": "slurm", "memory_limit": "1GiB", "sbatch": "-p a\nid"}, {}, "line break"),
    ],
)
def test_a_fault_is_named_with_its_fix(tmp_path, keys, flags, message):
    with pytest.raises(InputError, match=message):
        cluster_spec(ClusterOptions(cluster=cluster_file(tmp_path, **keys), **flags))


def test_flags_come_before_the_file_and_both_before_the_environment(tmp_path):
    def spec(**options):
        return cluster_spec(ClusterOptions(**options))

    with dask.config.set({"scheduler-address": "tcp://127.0.0.1:1"}):
        assert spec().address == "tcp://127.0.0.1:1"
        assert spec(workers=2) == Local(workers=2)
        assert spec(cluster=cluster_file(tmp_path, kind="scheduler")).address == "tcp://127.0.0.1:1"
        file = cluster_file(tmp_path, kind="scheduler", address="tcp://127.0.0.1:2")
        assert spec(cluster=file).address == "tcp://127.0.0.1:2"
        assert spec(cluster=file, scheduler="tcp://127.0.0.1:3").address == "tcp://127.0.0.1:3"
        file = cluster_file(tmp_path, kind="local", workers=3, threads=2)
        assert spec(cluster=file, workers=5) == Local(workers=5, threads=2)
    assert spec(dashboard=":9000").dashboard == spec(dashboard="9000").dashboard == "127.0.0.1:9000"


@pytest.mark.parametrize(
    ("module", "keys"),
    [
        ("asyncssh", {"kind": "ssh", "hosts": "127.0.0.1"}),
        ("dask_jobqueue.slurm", {"kind": "slurm", "memory_limit": "1GiB"}),
        ("dask_kubernetes.operator", {"kind": "kubernetes", "image": "a", "memory_limit": "1GiB"}),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, keys):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install '\.\[{keys['kind']}\]'"):
        connect(cluster=cluster_file(tmp_path, **keys))


def test_a_dashboard_address_that_cannot_be_bound_is_refused():
    with pytest.raises(InputError, match="The dashboard cannot listen on ::1"):
        connect(dashboard="::1:8787")


@pytest.mark.parametrize(("flags", "n_workers"), [([], 1), (["--workers", "2"], 2)])
def test_the_default_cluster_listens_on_loopback_only(tmp_path, flags, n_workers):
    Project(tmp_path)
    endless = ["--solver", "agp", "--step-size", "1e-9", "--max-iter", 10**9]
    command = [*PKM, "fit", "rows.csv", "-k", 3, "-o", "out.zarr", *endless, *flags]
    with daemon(*command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        assert any(line.startswith("Live page") for line in driver.stderr)
        sockets = listening([driver])
    assert len(sockets) >= 2 + 2 * n_workers
    assert {host for host, _ in sockets} == {"127.0.0.1"}


def test_the_performance_report_names_the_phases_and_replaces_only_its_like(tmp_path, fit_on, client):
    report = tmp_path / "performance.html"
    options = {"scheduler": client.scheduler.address, "performance_report": str(report)}
    fit_on(tmp_path / "out.zarr", **options)
    assert all(f'"{phase}"' in report.read_text() for phase in ("survey", "assign", "label"))
    connect(**options)
    report.write_text("mine")
    with pytest.raises(InputError, match="not a Dask performance report"):
        connect(**options)
    assert report.read_text() == "mine"
