"""Workers started through an sshd of the tests' own."""

import getpass
import os
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import dask
import fsspec
import numpy as np
import psutil
import pytest
import zarr

from pkm_dask.clusters.opening import open_cluster
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import ClusterError, InputError
from pkm_dask.events import Connected, ignore
from pkm_dask.store.location import Location
from pkm_dask.store.visibility import SameInput
from tests.conftest import skip_or_fail
from tests.deploy.conftest import cluster_file, connect, daemon, free_port, listening, wait_until
from tests.pipeline.conftest import Project
from tests.support import PKM, blobs, local_client, pkm

pytestmark = pytest.mark.slow


def new_key(path, kind="ed25519"):
    subprocess.run(["ssh-keygen", "-q", "-t", kind, "-N", "", "-f", path], check=True)
    return path.with_suffix(".pub").read_text()


@pytest.fixture(scope="module")
def sshd(tmp_path_factory):
    if not (program := shutil.which("sshd", path="/usr/sbin:/usr/bin")):
        skip_or_fail("sshd is not installed")
    if os.geteuid() == 0:
        # Root's sshd insists on this empty folder, which its service would make.
        os.makedirs("/run/sshd", exist_ok=True)
    folder, port = tmp_path_factory.mktemp("sshd"), free_port()
    (folder / "known_hosts").write_text(f"[127.0.0.1]:{port} {new_key(folder / 'host_key')}")
    (folder / "authorized_keys").write_text(new_key(folder / "user_key"))
    other_host_key = new_key(folder / "other_host_key", "rsa")
    (folder / "config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {folder}/host_key\nPidFile none\nStrictModes no\n"
        f"AuthorizedKeysFile {folder}/authorized_keys\nAuthenticationMethods publickey\n"
        f"HostKey {folder}/other_host_key\nSetEnv HOME={folder}\nSubsystem sftp internal-sftp\n"
    )
    keys = {"kind": "ssh", "hosts": "127.0.0.1", "port": port, "user": getpass.getuser(), "dashboard": 0}
    keys |= {"key": str(folder / "user_key"), "known_hosts": str(folder / "known_hosts")}
    with daemon(program, "-D", "-e", "-f", folder / "config", port=port) as process:
        yield SimpleNamespace(keys=keys, process=process, other_host_key=other_host_key)


def test_a_fit_over_ssh_is_encrypted_and_puts_no_secret_on_a_command_line(sshd, fit_on, tmp_path):
    python = tmp_path / "my python"
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    seen = {}

    def look(event):
        if isinstance(event, Connected):
            children = sshd.process.children(recursive=True)
            seen["exposed"] = str([(child.cmdline(), child.environ()) for child in children])
            seen["hosts"] = {host for host, _ in listening([sshd.process])}
            seen["protocols"] = {address[:3] for address in event.client.nthreads()}

    file = cluster_file(tmp_path, **sshd.keys, workers=2, python=str(python))
    with dask.config.set({"storage-password": "hunter2"}):
        summary = fit_on(tmp_path / "out.zarr", look, cluster=file)
    assert set(summary["blocks_by_worker"]) == {"127.0.0.1-0", "127.0.0.1-1"}
    assert (seen["hosts"], seen["protocols"]) == ({"127.0.0.1"}, {"tls"})
    assert "ssh_worker" in seen["exposed"]
    assert "hunter2" not in seen["exposed"]
    assert "PRIVATE KEY" not in seen["exposed"]
    wait_until(lambda: not sshd.process.children(recursive=True))


def test_sixteen_workers_start_through_one_sshd_with_its_default_limits(sshd, tmp_path):
    file = cluster_file(tmp_path, **sshd.keys, workers=16, start_timeout=300)
    with open_cluster(ClusterOptions(cluster=file), ignore) as executor:
        wait_until(lambda: len(executor.workers()) == 16, 200)
    wait_until(lambda: not sshd.process.children(recursive=True))


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_workers_end_with_a_killed_driver(sshd, tmp_path):
    Project(tmp_path)
    endless = ["--solver", "agp", "--step-size", "1e-9", "--max-iter", 10**9]
    command = [*PKM, "fit", "rows.csv", "-k", 3, "-o", "out.zarr", *endless]
    file = cluster_file(tmp_path, **sshd.keys)
    with daemon(*command, "--cluster", file, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        assert any(line.startswith("Live page") for line in driver.stderr)
        remote = sshd.process.children(recursive=True)
    assert len(remote) >= 3
    wait_until(lambda: all(map(has_ended, remote)))


def test_a_host_that_cannot_be_used_is_named_with_the_fix(sshd, tmp_path):
    new_key(tmp_path / "other_key")
    (tmp_path / "nobody").touch()
    for change, error, message in [
        ({"known_hosts": "nobody"}, InputError, "Cannot log in to 127.0.0.1: .* record its key"),
        ({"key": "other_key"}, InputError, "Permission denied"),
        ({"python": "/no/python"}, ClusterError, "on 127.0.0.1 did not start: .* Install pkm-dask there"),
    ]:
        with pytest.raises(error, match=message):
            connect(cluster=cluster_file(tmp_path, **sshd.keys | change))


def test_the_link_is_where_the_dashboard_listens(sshd, tmp_path):
    pages = []

    def look(event):
        if isinstance(event, Connected):
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            pages.append(direct.open(event.dashboard).status)

    connect(look, cluster=cluster_file(tmp_path, **sshd.keys, listen="127.0.0.2"))
    assert pages == [200]


@pytest.fixture
def known_hosts(sshd, tmp_path, monkeypatch):
    """The absent file of a new HOME, from which the user may log in."""
    (tmp_path / ".ssh").mkdir()
    shutil.copy(sshd.keys["key"], tmp_path / ".ssh/id_ed25519")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SSH_AUTH_SOCK", "")
    yield tmp_path / ".ssh/known_hosts"
    fsspec.get_filesystem_class("sftp").clear_instance_cache()


def sftp_url(sshd, path):
    return f"sftp://{sshd.keys['user']}@127.0.0.1:{sshd.keys['port']}{path}"


@pytest.mark.parametrize("name", ["parts", "rows.zarr"])
def test_an_input_is_read_over_sftp(sshd, known_hosts, tmp_path, name):
    X = blobs(90)[0]
    shutil.copy(sshd.keys["known_hosts"], known_hosts)
    (tmp_path / "parts").mkdir()
    for at in range(2):
        np.save(tmp_path / f"parts/{at}.npy", X[45 * at : 45 * at + 45])
    zarr.create_group(tmp_path / "rows.zarr").create_array("X", data=X, chunks=(10, 2))
    pkm("ingest", sftp_url(sshd, tmp_path / name), "-o", tmp_path / "out.zarr")
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr/features")[:], X)


@pytest.mark.parametrize("form", ["plain", "hashed", "pattern", "beside an old one"])
def test_a_known_host_key_is_accepted_in_any_form(sshd, known_hosts, tmp_path, form):
    """The key is not of the type that the server would show first."""
    name = f"[127.0.0.{'?' if form == 'pattern' else 1}]:{sshd.keys['port']}"
    old = f"{name} {new_key(tmp_path / 'old', 'rsa')}" if form == "beside an old one" else ""
    known_hosts.write_text(f"{old}elsewhere,{name} {sshd.other_host_key}")
    if form == "hashed":
        subprocess.run(["ssh-keygen", "-q", "-H", "-f", known_hosts], check=True, capture_output=True)
    known_hosts.write_text(
        f"# note\n@cert-authority *.example ssh-rsa A\n|1|odd a b\n{known_hosts.read_text()}"
    )
    assert Location.of(sftp_url(sshd, known_hosts)).read_bytes() == known_hosts.read_bytes()


@pytest.mark.parametrize(
    ("fault", "link"), [("is not in", ""), ("has changed", ""), ("is not in", "simplecache::")]
)
def test_another_host_key_is_refused_with_a_fix_that_works(sshd, known_hosts, tmp_path, fault, link):
    port = sshd.keys["port"] if fault == "has changed" else 1
    known_hosts.write_text(f"[127.0.0.1]:{port} {new_key(tmp_path / 'other')}")
    (tmp_path / "a.json").write_text("[1]")
    place = Location.of(link + sftp_url(sshd, tmp_path / "a.json"))
    with pytest.raises(InputError, match=f"host key of .* {fault}") as refusal:
        place.read_json()
    subprocess.run(str(refusal.value).split("`")[1], shell=True, check=True, capture_output=True)
    assert place.read_json() == [1]


def test_a_revoked_host_key_is_refused(sshd, known_hosts):
    line = Path(sshd.keys["known_hosts"]).read_text()
    known_hosts.write_text(f"{line}@revoked {line}")
    with pytest.raises(InputError, match="revoked"):
        Location.of(sftp_url(sshd, known_hosts)).read_bytes()


def test_a_worker_checks_the_host_key_against_its_own_known_hosts(sshd, known_hosts, tmp_path):
    shutil.copy(sshd.keys["known_hosts"], known_hosts)
    place = Location.of(sftp_url(sshd, known_hosts))
    with local_client(1, env={"HOME": str(tmp_path / "worker")}) as client:
        executor = ClientExecutor(lambda: client)
        with pytest.raises(InputError, match=r"The worker at .* host key .* ssh-keyscan"):
            SameInput([place])(executor.ask_workers)
