"""Jobs that run while a browser watches them."""

import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.deploy.conftest import DASK, daemon, free_port, wait_until
from tests.support import PKM

ENDLESS = ["--solver", "agp", "--step-size", "1e-7", "--max-iter", 10**9]
LAST = "window.Bokeh?.documents?.[0]?.get_model_by_name('history').data.iteration.at(-1)"


@contextmanager
def job(*arguments, cwd):
    """It has `links`, by the names under which it printed them."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with daemon(*PKM, *arguments, cwd=cwd, **streams) as driver:
        driver.links = {}
        while "Live page" not in driver.links:
            line = driver.stderr.readline()
            assert line, "the job ended without a link"
            name, _, link = line.strip().partition(": ")
            driver.links[name] = link
        yield driver


@contextmanager
def scheduler(*flags):
    """Yields its address, and the port of its pages."""
    port, pages = free_port(), free_port()
    options = ["--host", "127.0.0.1", "--port", port, "--dashboard-address", f"127.0.0.1:{pages}"]
    with daemon(*DASK, "scheduler", *options, *flags, port=port):
        yield f"tcp://127.0.0.1:{port}", pages


@contextmanager
def worker(address):
    """It has joined, so that no test freezes it halfway. Its log goes with any failure."""
    options = ["--host", "127.0.0.1", "--nthreads", 2, "--no-nanny", "--dashboard-address", "127.0.0.1:0"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, open(f"{folder}/log", "w") as log:
        options += ["--no-dashboard", "--local-directory", folder]
        with daemon(*DASK, "worker", address, *options, stderr=log) as process:
            try:
                wait_until(
                    lambda: process.poll() is not None or "Registered to" in Path(log.name).read_text()
                )
                assert process.poll() is None, "the worker did not start"
                yield process
            finally:
                print(Path(log.name).read_text())


@contextmanager
def frozen(processes):
    for process in processes:
        process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for process in processes:
            process.send_signal(signal.SIGCONT)


def wait_for_state(page, state, seconds=120):
    page.wait_for_selector(f"#state[data-state={state}]", timeout=1000 * seconds)


def facts_of(page):
    return dict(page.evaluate(
        "[...document.querySelectorAll('dt')].map(term => [term.textContent, term.nextSibling.textContent])"
    ))  # fmt: skip


def columns_of(page, source):
    return page.evaluate("name => Bokeh.documents[0].get_model_by_name(name).data", source)


def charts_of(page):
    """The names of those that are shown, once there is any."""
    page.wait_for_selector("[data-chart]:not([hidden]) canvas", state="attached")
    return page.evaluate(
        "[...document.querySelectorAll('[data-chart]:not([hidden])')].map(card => card.dataset.chart)"
    )


def table_of(page):
    """Each run's state, command, k, input and output."""
    rows = page.evaluate(
        "[...document.querySelectorAll('tbody tr')].map(row => [...row.cells].map(cell => cell.textContent))"
    )
    return [(row[0], *row[2:]) for row in rows]
