"""How a run ends, as a page that was open all along tells it."""

import json
import signal
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from tests.pipeline.conftest import Project
from tests.report.live import (
    ENDLESS,
    LAST,
    charts_of,
    columns_of,
    facts_of,
    frozen,
    job,
    scheduler,
    wait_for_state,
    worker,
)
from tests.support import blobs

pytestmark = pytest.mark.slow

FIT = ["fit", "rows.csv", "-k", 3, "-o", "out.zarr"]


@pytest.fixture(scope="module")
def shared():
    with scheduler() as (address, _), worker(address) as process:
        yield address, process


@pytest.fixture(params=["own", "shared"])
def cluster(request, tmp_path):
    """The flags that choose it, and a way to its workers."""
    Project(tmp_path)
    if request.param == "shared":
        address, process = request.getfixturevalue("shared")
        return SimpleNamespace(flags=["--scheduler", address], workers_of=lambda driver: [process])
    return SimpleNamespace(
        flags=["--workers", 1, "--dashboard", 0], workers_of=lambda driver: driver.children()
    )


def test_done_stays_when_the_job_has_gone(page, cluster, tmp_path):
    with job(*FIT, "--init", "random", "--max-iter", 2, "--json", *cluster.flags, cwd=tmp_path) as driver:
        with frozen(cluster.workers_of(driver)):
            page.goto(driver.links["Live page"])
            page.wait_for_selector("#job:has-text('fit rows.csv, k = 3')")
        summary = json.loads(driver.communicate(timeout=120)[0])
    page.wait_for_timeout(5000)
    facts = facts_of(page)
    assert page.inner_text("#state") == "done"
    assert float(facts["SSE"].replace(",", "")) == pytest.approx(summary["sse"], 1e-9)
    assert (facts["Converged"], facts["Result"]) == ("no, stopped after 2 iterations", summary["output"])
    assert float(facts["Time"].removesuffix(" s")) > 0
    assert "Stopped at max_iter = 2" in page.inner_text("#warnings")
    assert columns_of(page, "sizes") == {"cluster": [0, 1, 2], "size": summary["cluster_sizes"]}


def test_failed_has_the_commands_own_message(page, cluster, tmp_path):
    X = blobs(300)[0]
    X[7, 1] = np.nan
    np.save(tmp_path / (name := "<img src=x onerror=alert(1)>.npy"), X)
    with job("fit", name, "-k", 3, "-o", "out.zarr", *cluster.flags, cwd=tmp_path) as driver:
        with frozen(cluster.workers_of(driver)):
            page.goto(driver.links["Live page"])
            page.wait_for_selector("#job:has-text('onerror')")
        printed = driver.stderr.read().partition("Error: ")[2].strip()
    wait_for_state(page, "failed")
    assert "NaN" in printed
    assert page.text_content("#message") == printed
    assert page.locator("img").count() == 0


def test_interrupted_names_the_checkpoint_and_the_next_run_says_that_it_resumed(page, cluster, tmp_path):
    with job(*FIT, *ENDLESS, *cluster.flags, cwd=tmp_path) as driver:
        page.goto(driver.links["Live page"])
        page.wait_for_function(f"{LAST} > 1")
        driver.send_signal(signal.SIGINT)
        saved = int(driver.stderr.read().partition("Saving a checkpoint at iteration ")[2].partition(".")[0])
    wait_for_state(page, "interrupted")
    said, _, place = facts_of(page)["Checkpoint"].partition(", in ")
    assert (said, any((tmp_path / place).iterdir())) == (f"iteration {saved:,}", True)
    with job(*FIT, *ENDLESS, *cluster.flags, cwd=tmp_path) as driver:
        page.goto(driver.links["Live page"])
        page.wait_for_selector(f"#fit:has-text('Resumed from the checkpoint at iteration {saved:,}.')")
        page.wait_for_function(f"{LAST} > {saved}")
        assert columns_of(page, "history")["iteration"][0] == 1


def test_stalled_while_the_worker_is_silent_and_lost_after_a_kill(page, cluster, tmp_path):
    with job(*FIT, *ENDLESS, *cluster.flags, cwd=tmp_path) as driver:
        page.goto(driver.links["Live page"])
        page.wait_for_function(f"{LAST} > 1")
        with frozen(cluster.workers_of(driver)):
            wait_for_state(page, "stalled")
            assert "does not answer" in page.inner_text("#message")
            assert float(facts_of(page)["Last news"].removesuffix(" s ago")) > 3
        wait_for_state(page, "running")
    wait_for_state(page, "lost", 30)
    assert "objective" in charts_of(page)
    assert "left" not in page.inner_text("#status")


def test_stalled_once_the_only_worker_is_dead_and_lost_if_the_driver_is_silent(page, tmp_path):
    Project(tmp_path)
    with ExitStack() as stack:
        address, _ = stack.enter_context(scheduler())
        with worker(address):
            driver = stack.enter_context(job(*FIT, *ENDLESS, "--scheduler", address, cwd=tmp_path))
            page.goto(driver.links["Live page"])
            page.wait_for_function(f"{LAST} > 1")
        wait_for_state(page, "stalled", 30)
        assert page.inner_text("#message") == "The cluster has no workers."
        with frozen([driver]):
            wait_for_state(page, "lost", 30)
        stack.enter_context(worker(address))
        wait_for_state(page, "running")
