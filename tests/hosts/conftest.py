import json
import os
import subprocess
import sys
import textwrap
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.conftest import s3_environment, skip_or_fail
from tests.deploy.conftest import DASK, daemon
from tests.hosts.network import address, network, obstacle
from tests.reliability.processes import Running

WORKERS = ("one", "two", "three")
SCHEDULER, S3_PORT = f"tcp://{address('head')}:8786", 9000
HOLDING = Path(__file__).with_name("holding.py")


class Cluster:
    """A scheduler and an S3 server on one host, and a worker on each of three others."""

    def __init__(self, net, stack):
        self.net, self._stack, self._workers = net, stack, {}
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.upper().startswith(("AWS_", "FSSPEC_", "NUMBA_", "XDG_"))
            and "PROXY" not in name.upper()
        }
        self.environment = inherited | s3_environment(f"http://{address('head')}:{S3_PORT}")
        self._start("head", sys.executable, "-m", "moto.server", "-H", address("head"), "-p", S3_PORT)
        self._start(
            "head", *DASK, "scheduler", "--host", address("head"), "--dashboard-address", "127.0.0.1:0"
        )
        self.restore()
        self.python("import s3fs; s3fs.S3FileSystem().mkdir('bucket')")

    def _start(self, host, *command):
        unset = [word for name in os.environ.keys() - self.environment.keys() for word in ("-u", name)]
        variables = self.environment | {"TMPDIR": str(self.net.local)}
        return self._stack.enter_context(
            daemon("env", *unset, *self.net.on(host), *command, variables=variables)
        )

    def start_worker(self, host):
        options = ["--host", address(host), "--name", host, "--nthreads", 1, "--preload", HOLDING]
        options += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self._workers[host] = self._start(host, *DASK, "worker", SCHEDULER, *options)

    def end_worker(self, host):
        if (worker := self._workers.pop(host)).poll() is None:
            worker.kill()
        worker.wait()

    def restore(self):
        """Three workers again, whatever a test did to them."""
        for host in WORKERS:
            if host not in self._workers:
                self.start_worker(host)
        self.python("client.wait_for_workers(3, 120)")

    def python(self, code):
        """Run it on the driver's host, with a client. Returns the value that it leaves in `answer`."""
        script = (
            f"import json, distributed\nanswer = None\nwith distributed.Client({SCHEDULER!r}, timeout=120) "
            f"as client:\n{textwrap.indent(textwrap.dedent(code), '    ')}\nprint(json.dumps(answer))"
        )
        command = [*self.net.on("driver"), sys.executable, "-c", script]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def pkm(self, *arguments, joins=True):
        program = [*self.net.on("driver"), sys.executable, "-P", HOLDING]
        where = ["--scheduler", SCHEDULER] if joins else []
        return Running(*arguments, *where, cwd=self.net.shared, env=self.environment, program=program)

    def finished(self, *arguments, status=0, joins=True):
        with self.pkm(*arguments, joins=joins) as run:
            return run.finish(status), run.messages

    def home(self, host):
        return self.net.disk(host) / f"home-of-{host}"


@contextmanager
def cluster_of_hosts(delay_ms=0):
    if reason := obstacle():
        # Not even CI can be root everywhere.
        (pytest.skip if "root" in reason else skip_or_fail)(reason)
    with network(delay_ms) as net, ExitStack() as stack:
        yield Cluster(net, stack)


@pytest.fixture(scope="module")
def cluster():
    with cluster_of_hosts() as started:
        yield started
