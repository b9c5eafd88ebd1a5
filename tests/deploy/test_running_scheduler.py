"""A ``dask scheduler`` and ``dask worker``s that were started separately."""

import json
import urllib.request
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import trustme
from distributed import Client, Security

from pkm_dask import __version__
from pkm_dask.errors import ClusterError, InputError
from pkm_dask.events import Connected, Job, Leaving
from pkm_dask.monitor.live import LivePage
from tests.deploy.conftest import DASK, cluster_file, connect, daemon, free_port, wait_until

pytestmark = pytest.mark.slow

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
WORKER = [*LOOPBACK, "--nthreads", 1, "--no-nanny", "--no-dashboard"]


def certificates(folder):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    files = {"ca_file": authority.cert_pem, "cert": issued.cert_chain_pems[0], "key": issued.private_key_pem}
    for name, content in files.items():
        content.write_to_path(folder / f"{name}.pem")
    return {name: str(folder / f"{name}.pem") for name in files}


def other_package(folder, source):
    """The variables that make a process import this in place of pkm_dask."""
    (folder / "pkm_dask").mkdir()
    (folder / "pkm_dask" / "__init__.py").write_text(source)
    return {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder, port, dashboard = tmp_path_factory.mktemp("tls"), free_port(), free_port()
    tls, address = certificates(folder), f"tls://127.0.0.1:{port}"
    flags = [word for name, path in tls.items() for word in (f"--tls-{name.replace('_', '-')}", path)]
    scheduler = [*DASK, "scheduler", "--protocol", "tls", "--host", "127.0.0.1", "--port", port, *flags]
    scheduler += ["--dashboard-address", f"127.0.0.1:{dashboard}", "--dashboard-prefix", "team"]
    worker = [*DASK, "worker", address, *WORKER, *flags]
    security = Security(tls_ca_file=tls["ca_file"], tls_client_cert=tls["cert"], tls_client_key=tls["key"])
    with ExitStack() as stack:
        for name in ("first", "second"):
            stack.enter_context(daemon(*worker, "--name", name, cwd=folder))
        stack.enter_context(daemon(*scheduler, port=port, cwd=folder))
        client = stack.enter_context(Client(address, security=security, set_as_default=False))
        client.wait_for_workers(2, timeout=90)
        file = cluster_file(folder, kind="scheduler", address=address, tls=tls)
        page = f"http://127.0.0.1:{dashboard}/team/pkm"
        yield SimpleNamespace(address=address, tls=tls, file=file, worker=worker, client=client, page=page)


def test_a_fit_over_tls_uses_every_worker_and_gets_its_live_page(secured, fit_on, tmp_path):
    summary = fit_on(tmp_path / "out.zarr", LivePage(lambda event: None), cluster=secured.file)
    assert set(summary["blocks_by_worker"]) == {"first", "second"}
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"{secured.page}/runs.json"
    ) as answer:
        assert len(json.load(answer)["runs"]) == 1
    assert len(secured.client.nthreads()) == 2


def test_a_client_without_the_right_certificate_is_told_so(secured, tmp_path):
    with pytest.raises(InputError, match="a file with a `tls` section"):
        connect(scheduler=secured.address)
    for tls, message in [
        (certificates(tmp_path), "one authority signed both"),
        (secured.tls | {"key": str(tmp_path / "key.pem")}, "the certificate's own key"),
        (secured.tls | {"cert": "absent.pem"}, "Check tls.cert"),
    ]:
        with pytest.raises(InputError, match=message):
            connect(cluster=cluster_file(tmp_path, kind="scheduler", tls=tls), scheduler=secured.address)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("__version__ = '0.0.1'", f"has pkm-dask 0.0.1, and this machine has pkm-dask {__version__}"),
        ("raise ModuleNotFoundError('pkm_dask')", "does not have pkm-dask"),
    ],
)
def test_a_worker_with_other_code_is_reported_before_any_work(secured, fit_on, tmp_path, source, message):
    events = []
    try:
        with daemon(*secured.worker, variables=other_package(tmp_path, source), cwd=tmp_path):
            secured.client.wait_for_workers(3, timeout=90)
            with pytest.raises(ClusterError, match=f"The worker at tls://127.0.0.1:[0-9]+ {message}"):
                fit_on(tmp_path / "out.zarr", events.append, cluster=secured.file)
    finally:
        wait_until(lambda: len(secured.client.nthreads()) == 2)
    assert [type(event) for event in events] == [Job, Connected, Leaving]
    assert message in str(events[-1].error)
    assert not list(tmp_path.glob("out.zarr*"))


def test_a_scheduler_without_the_package_is_reported(tmp_path):
    port, variables = free_port(), other_package(tmp_path, "raise ModuleNotFoundError('pkm_dask')")
    with (
        daemon(*DASK, "worker", f"tcp://127.0.0.1:{port}", *WORKER),
        daemon(
            *DASK,
            "scheduler",
            *LOOPBACK,
            "--no-dashboard",
            "--port",
            port,
            port=port,
            variables=variables,
            cwd=tmp_path,
        ),
        pytest.raises(ClusterError, match="The scheduler does not have pkm-dask"),
    ):
        connect(scheduler=f"tcp://127.0.0.1:{port}")
