"""Hosts in Linux network namespaces. They have a bridge between them, and no route to anything else."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.deploy.conftest import daemon, wait_until

HOSTS = ("driver", "head", "one", "two", "three")
STRANGER_HOST, STRANGER, GROUP = "three", 64_321, 64_322
PROJECT = Path(__file__).parents[2]
_PROGRAMS = ("ip", "setpriv", "vde_switch", "wirefilter")


def obstacle():
    """Why there can be no hosts here, if so."""
    if absent := [name for name in _PROGRAMS if not shutil.which(name)]:
        return f"hosts in network namespaces need {', '.join(absent)}"
    name = f"pkm-{uuid.uuid4().hex[:6]}"
    if os.geteuid() or subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode:
        return "network namespaces cannot be made here; that needs root"
    subprocess.run(["ip", "netns", "delete", name], check=True)
    return None if os.path.exists("/dev/net/tun") else "a delay between hosts needs /dev/net/tun"


def address(host):
    return f"10.77.0.{HOSTS.index(host) + 1}"


def _opened_to_strangers(stash):
    """Mounts that show Python and the project to another user, on that host alone, if a home hides them."""
    needed = sorted({Path(os.path.realpath(path)) for path in (sys.base_prefix, sys.prefix, PROJECT)})
    closed = {
        path: shut[-1]
        for path in needed
        if (shut := [up for up in path.parents if not up.stat().st_mode & 1])
    }
    for at, path in enumerate(closed):
        yield from (["mkdir", "-p", stash / str(at)], ["mount", "--bind", path, stash / str(at)])
    yield from (["mount", "-t", "tmpfs", "-o", "mode=755", "none", up] for up in set(closed.values()))
    for at, path in enumerate(closed):
        yield from (["mkdir", "-p", path], ["mount", "--bind", stash / str(at), path])


class Network:
    """Every host has `shared` in common, and a disk of its own at the one path `local`."""

    def __init__(self, root, stack, delay_ms):
        self._root, self._stack, self._name = root, stack, f"pkm-{uuid.uuid4().hex[:6]}"
        self.shared, self.local = root / "shared", root / "local"
        for folder in (self.shared, self.local, *map(self.disk, HOSTS)):
            folder.mkdir(parents=True)
            os.chown(folder, -1, GROUP)
            folder.chmod(0o2775)
        self._add_namespace("switch")
        self._ip("switch", "link add common up type bridge")
        for host in HOSTS:
            self._add_namespace(host)
            self._ip("switch", f"link add to-{host} up type veth peer name eth0 netns {self._name}-{host}")
            self._ip(host, f"address add {address(host)}/24 dev eth0")
            self._ip(host, "link set eth0 up")
            self._ip("switch", f"link add at-{host} up type bridge")
            self._delay(host, delay_ms / 2)
            self.reconnect(host)

    def disk(self, host):
        """What that host sees at `local`."""
        return self._root / "disks" / host

    def cut_off(self, host):
        """Its packets vanish, and nobody is told."""
        self._ip("switch", f"link set to-{host} nomaster")

    def reconnect(self, host):
        self._ip("switch", f"link set to-{host} master at-{host}")

    def on(self, host):
        """The start of a command that runs there, in a working folder of the host's own."""
        folder, last = self.local / f"home-of-{host}", []
        steps = [["mount", "--bind", self.disk(host), self.local]]
        if host == STRANGER_HOST:
            steps += _opened_to_strangers(self._root / "stash")
            last = ["setpriv", f"--reuid={STRANGER}", f"--regid={GROUP}", "--clear-groups"]
        steps += [["umask", "002"], ["mkdir", "-p", folder], ["cd", folder], ["export", f"HOME={folder}"]]
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        return [*self._inside(host), "sh", "-c", f'{script} && exec "$@"', "sh", *last]

    def _inside(self, name):
        return ["ip", "netns", "exec", f"{self._name}-{name}"]

    def _ip(self, name, words):
        subprocess.run(["ip", "-n", f"{self._name}-{name}", *words.split()], check=True)

    def _add_namespace(self, name):
        subprocess.run(["ip", "netns", "add", f"{self._name}-{name}"], check=True)
        self._stack.callback(subprocess.run, ["ip", "netns", "delete", f"{self._name}-{name}"], check=True)
        self._ip(name, "link set lo up")

    def _delay(self, host, milliseconds):
        """Join the host's own bridge to the common one. Not every kernel has netem, so VDE delays."""
        near, far, socket = f"near-{host}", f"far-{host}", self._root / f"wire-{host}"
        if milliseconds:
            for tap in (near, far):
                self._ip("switch", f"tuntap add {tap} mode tap")
            hub = ["vde_switch", "--hub", "--tap", near, "--sock", socket]
            self._stack.enter_context(daemon(*self._inside("switch"), *hub, stdin=subprocess.PIPE))
            wait_until((socket / "ctl").exists)
            wire = ["wirefilter", "-v", f"{socket}:tap://{far}", "-d", f"{milliseconds:g}"]
            self._stack.enter_context(daemon(*self._inside("switch"), *wire, stdin=subprocess.PIPE))
        else:
            self._ip("switch", f"link add {near} type veth peer name {far}")
        self._ip("switch", f"link set {near} up master at-{host}")
        self._ip("switch", f"link set {far} up master common")


@contextmanager
def network(delay_ms=0):
    """The delay is that from any host to any other, one way."""
    with tempfile.TemporaryDirectory(prefix="pkm-hosts-") as root, ExitStack() as stack:
        os.chmod(root, 0o755)
        yield Network(Path(root), stack, delay_ms)
