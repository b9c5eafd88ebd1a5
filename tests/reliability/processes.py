"""A fit in a process of its own, to be watched and disturbed."""

import json
import os
import subprocess
import threading
import time
import uuid
from contextlib import suppress

import psutil

from tests.support import PKM

PATIENCE = 300


def wait_until(condition, describe=lambda: ""):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, describe()
        time.sleep(0.002)


class Running:
    """Its processes are known by a mark in their environment, even once they are orphans."""

    def __init__(self, *arguments, cwd, env=None, program=PKM):
        self.mark, self.lines = uuid.uuid4().hex, []
        self.temporary = cwd.parent / f"tmp-{self.mark}"
        self.temporary.mkdir()
        environment = {**(env or os.environ), "PKM_TEST_MARK": self.mark, "TMPDIR": str(self.temporary)}
        self.process = subprocess.Popen(
            [*map(str, (*program, *arguments)), "--json"],
            cwd=cwd, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
            start_new_session=True,
        )  # fmt: skip
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.process.stderr:
            self.lines.append(line)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

    @property
    def messages(self):
        return "".join(self.lines)

    def wait_for(self, condition):
        """A text in the messages, or a function that becomes true."""
        holds = condition if callable(condition) else lambda: condition in self.messages
        wait_until(lambda: holds() or self.process.poll() is not None, lambda: self.messages)
        assert self.process.poll() is None, f"it ended too soon:\n{self.messages}"

    def family(self):
        found = psutil.process_iter(["environ"])
        return [
            process for process in found if (process.info["environ"] or {}).get("PKM_TEST_MARK") == self.mark
        ]

    def workers(self):
        children = psutil.Process(self.process.pid).children()
        return [child for child in children if "spawn_main" in " ".join(child.cmdline())]

    def finish(self, status=0):
        """Wait for the end, and see that it leaves no process and no temporary file."""
        printed = self.process.stdout.read()
        assert self.process.wait(PATIENCE) == status, self.messages
        wait_until(lambda: not self.family(), lambda: str(self.family()))
        self._reader.join()
        assert list(self.temporary.iterdir()) == []
        if status >= 0:
            assert "Traceback" not in self.messages, self.messages
        return json.loads(printed) if status == 0 else None


def finished(*arguments, status=0, **options):
    """The summary and the messages of a run that nothing disturbs."""
    with Running(*arguments, **options) as run:
        return run.finish(status), run.messages
