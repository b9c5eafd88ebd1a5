"""Which run and which fit the live page shows, its charts and its links."""

import json
import math
import os
import shutil
import signal
import threading
import urllib.request
from contextlib import ExitStack
from itertools import pairwise

import dask.array
import numpy as np
import pytest
import zarr

from pkm_dask import FuzzyCMeans, PKMeans
from pkm_dask.errors import HangError, InputError
from pkm_dask.events import Connected, Iteration, Job, Leaving, Notice, Planned, Stage, Trying, ignore
from pkm_dask.monitor.live import LivePage
from pkm_dask.monitor.picture import Picture
from tests.conftest import skip_or_fail
from tests.deploy.conftest import daemon, free_port, wait_until
from tests.pipeline.conftest import Project
from tests.report.live import (
    ENDLESS,
    LAST,
    charts_of,
    columns_of,
    facts_of,
    job,
    scheduler,
    table_of,
    wait_for_state,
    worker,
)
from tests.support import blobs, local_client

NGINX = """daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
  access_log off; client_body_temp_path .; proxy_temp_path .;
  fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  server {{ listen 127.0.0.1:{port}; location /outer/ {{ proxy_pass http://127.0.0.1:{pages}/team/; }} }}
}}"""


@pytest.fixture(scope="module")
def team():
    """A shared scheduler under a prefix."""
    with scheduler("--dashboard-prefix", "/team") as (address, pages), worker(address):
        yield ["--scheduler", address], pages


@pytest.fixture
def active(page):
    """A client that the estimators use, with its page open."""
    with local_client(1) as client, client.as_current():
        PKMeans(2, random_state=0).fit(blobs(300)[0])
        page.goto(client.dashboard_link.replace("/status", "/pkm"))
        wait_for_state(page, "done")
        yield client


def turn_to_newest(page, n_runs):
    wait_until(lambda: len(table_of(page)) == n_runs)
    page.click("tbody a")


def finished(page, *arguments, cwd):
    """Returns the summary, with the page on the run."""
    with job(*arguments, "--json", cwd=cwd) as driver:
        summary = json.loads(driver.communicate(timeout=300)[0])
    page.goto(driver.links["Live page"])
    wait_for_state(page, "done")
    return summary


@pytest.mark.slow
def test_the_page_follows_a_real_fit(page, tmp_path):
    Project(tmp_path)
    with job(
        "fit", "rows.csv", "-k", 3, "-o", "out.zarr", "--dashboard", 0, *ENDLESS, cwd=tmp_path
    ) as driver:
        page.goto(link := driver.links["Live page"])
        page.wait_for_function(f"{LAST} > 1")
        early = columns_of(page, "history")
        page.wait_for_function(f"{LAST} > {early['iteration'][-1]}")
        late = columns_of(page, "history")
        assert late["objective"][-1] < early["objective"][-1]
        assert (late["step"][-1] > 0, late["soft_share"][-1] > 0.9) == (True, True)
        assert sum(columns_of(page, "sizes")["size"]) == pytest.approx(300)
        assert page.inner_text("#state") == "running"
        assert "iteration" in page.inner_text("#status")
        assert page.locator("#phases li").all_inner_texts() == [
            "Read",
            "Survey",
            "Descend",
            "Release constraints",
            "Label",
        ]
        assert page.inner_text("#phases [aria-current]") == "Descend"
        assert {"objective", "sizes"} <= set(charts_of(page)) <= {"objective", "step", "sizes", "soft_share"}
        assert 'href="pkm"' in page.request.get(driver.links["Dashboard"]).text()
        assert page.faults == []
        assert all(url.startswith((link.partition("#")[0], "data:")) for url in page.requested)


@pytest.mark.slow
def test_three_jobs_at_once_each_keep_their_own_link(page, team, tmp_path):
    Project(tmp_path)
    with ExitStack() as stack:
        drivers = [
            stack.enter_context(
                job("fit", "rows.csv", "-k", k, "-o", f"{k}.zarr", *ENDLESS, *team[0], cwd=tmp_path)
            )
            for k in (2, 3, 4)
        ]
        page.goto(drivers[1].links["Live page"])
        wait_for_state(page, "running")
        assert table_of(page)[:3] == [("running", "fit", k, "rows.csv", f"{k}.zarr") for k in "432"]
        drivers[1].kill()
        drivers[0].send_signal(signal.SIGINT)
        wait_until(lambda: [row[0] for row in table_of(page)[:3]] == ["running", "lost", "interrupted"])
        page.reload()
        wait_for_state(page, "lost")
        assert page.inner_text("#job").endswith("k = 3")
        page.click("tbody a")
        page.wait_for_function("window.Bokeh?.documents[0]?.get_model_by_name('sizes').data.size.length == 4")
        assert page.url == drivers[2].links["Live page"]
        page.set_viewport_size({"width": 340, "height": 600})
        page.wait_for_function("document.documentElement.scrollWidth <= 340")
    page.goto(page.url + "0")
    wait_for_state(page, "unknown")
    assert page.faults == []


@pytest.mark.slow
def test_a_range_of_k_ends_on_the_one_that_was_kept(page, team, tmp_path):
    np.save(tmp_path / "rows.npy", blobs(300, spread=20)[0])
    arguments = ["fit", "rows.npy", "-k", "2:5", "-o", "out.zarr", *team[0]]
    with job(*arguments, *ENDLESS, cwd=tmp_path) as driver:
        page.goto(driver.links["Live page"])
        page.wait_for_selector("#fit:has-text('Fitting k = 2 of 2:5.')")
    summary = finished(page, *arguments, "--init", "random", cwd=tmp_path)
    assert page.inner_text("#fit") == "Kept k = 3 of 2:5."
    page.wait_for_function(f"{LAST} == {summary['n_iter']}")
    assert columns_of(page, "sizes")["size"] == summary["cluster_sizes"]
    history = zarr.open_array(tmp_path / "out.zarr/objective")[:]
    assert columns_of(page, "history")["objective"][-1] == history[-1]


@pytest.mark.slow
def test_many_clusters_are_all_spanned_and_bear_the_results_numbers(page, team, tmp_path):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).random((20_000, 4)))
    flags = ["-k", 1000, "--effort", "fast", "-o", "out.zarr", "--no-probabilities", *team[0]]
    sizes = np.array(finished(page, "fit", "rows.npy", *flags, cwd=tmp_path)["cluster_sizes"])
    charts, ranked = charts_of(page), columns_of(page, "ranked")
    assert "ranked" in charts
    assert not {"sizes", "step", "soft_share"} & set(charts)
    assert (ranked["rank"][0], ranked["rank"][-1]) == (1, 1000)
    assert (
        ranked["size"]
        == sizes[ranked["cluster"]].tolist()
        == np.sort(sizes)[-np.array(ranked["rank"])].tolist()
    )


@pytest.mark.slow
def test_the_links_work_under_a_prefix_and_through_nginx(page, team, tmp_path):
    if not (nginx := shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")):
        skip_or_fail("nginx is not installed")
    Project(tmp_path)
    (tmp_path / "nginx.conf").write_text(NGINX.format(port=(port := free_port()), pages=team[1]))
    with (
        daemon(nginx, "-p", tmp_path, "-e", "stderr", "-c", "nginx.conf", port=port),
        job("fit", "rows.csv", "-k", 3, "-o", "out.zarr", *ENDLESS, *team[0], cwd=tmp_path) as driver,
    ):
        assert driver.links["Dashboard"] == f"http://127.0.0.1:{team[1]}/team/status"
        assert page.request.get(driver.links["Dashboard"]).ok
        run = driver.links["Live page"].partition("#")[2]
        page.goto(f"http://127.0.0.1:{port}/outer/pkm/#{run}")
        page.wait_for_function(f"{LAST} > 1")
        assert page.url == f"http://127.0.0.1:{port}/outer/pkm#{run}"
        assert page.request.get(page.evaluate("document.querySelector('header a').href")).ok
        driver.send_signal(signal.SIGTERM)
        wait_for_state(page, "interrupted")
        assert page.faults == []


@pytest.mark.slow
def test_a_scheduler_without_a_dashboard_has_the_page_and_no_dead_link(page, tmp_path):
    project = Project(tmp_path)
    with scheduler("--no-dashboard") as (address, _), worker(address):
        with job("run", project.file, "--scheduler", address, cwd=tmp_path) as driver:
            assert driver.wait(120) == 0
        assert "Dashboard" not in driver.links
        page.goto(driver.links["Live page"])
        wait_for_state(page, "done")
        assert page.locator("header a").count() == 0
        assert page.inner_text("#job").startswith("run job ")
        assert facts_of(page)["Result"] == str(project.out / "result.zarr")
        finished(
            page,
            "predict",
            "out/result.zarr",
            "rows.csv",
            "-o",
            "a.csv",
            "--scheduler",
            address,
            cwd=tmp_path,
        )
        page.wait_for_selector("#facts:has-text('a.csv')")
        assert [row[:3] for row in table_of(page)] == [("done", "predict", "3"), ("done", "run job", "3")]


@pytest.mark.slow
def test_each_fit_of_an_estimator_is_a_run_on_the_page(page, active):
    X = blobs(300)[0]
    active.restart()
    fitted = FuzzyCMeans(3, n_init=3, random_state=0).fit(X)
    assert page.inner_text("#job") == "PKMeans.fit ndarray, 300 x 4, k = 2"
    turn_to_newest(page, 2)
    page.wait_for_function(f"{LAST} == {fitted.n_iter_}")
    assert page.inner_text("#fit") in [f"Kept start {number} of 3." for number in (1, 2, 3)]
    assert columns_of(page, "history")["objective"] == pytest.approx(fitted.objective_history_)
    assert columns_of(page, "sizes")["size"] == np.bincount(fitted.labels_).tolist()
    assert charts_of(page) == ["objective", "sizes"]
    with pytest.raises(InputError) as refusal:
        PKMeans(301).fit(X)
    turn_to_newest(page, 3)
    wait_for_state(page, "failed")
    assert page.inner_text("#message") == str(refusal.value)
    assert page.request.get(active.dashboard_link).text().count('href="pkm"') == 1
    assert page.faults == []


@pytest.mark.slow
def test_a_task_that_hangs_is_named_before_the_fit_gives_up(page, active):
    def hang(rows):
        import time

        time.sleep(600)

    def fit():
        with active.as_current(), pytest.raises(HangError):
            PKMeans(2, worker_timeout=12).fit(X.map_blocks(hang, meta=X._meta))

    X = dask.array.from_array(blobs(300)[0])
    (thread := threading.Thread(target=fit)).start()
    turn_to_newest(page, 2)
    wait_for_state(page, "stalled")
    assert "no sign of life from the task" in page.inner_text("#message")
    thread.join()
    wait_for_state(page, "failed")
    active.restart()


def test_short_jobs_do_not_push_a_fit_out_and_the_released_keys_stay(client):
    def run(command):
        live = LivePage(ignore)
        for event in (
            Job(command, "rows"),
            Connected(client, client.dashboard_link, lambda: None),
            Leaving(),
        ):
            live(event)

    for command in ("fit of note", *["predict"] * 30):
        run(command)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    runs = json.load(direct.open(client.dashboard_link.replace("/status", "/pkm/runs.json")))["runs"]
    commands = [each["command"] for each in runs]
    assert ("fit of note" in commands, commands.count("predict")) == (True, 11)
    released = {"client", "started", "closed", "status", "history", "sizes", "n_clusters", "id", "running"}
    assert released <= runs[0].keys()


def test_secrets_and_names_that_are_not_unicode_do_not_reach_the_scheduler():
    picture = Picture()
    picture.add(Job("fit", "https://me:hunter2@host/a.csv?signature=hunter2", "3", os.fsdecode(b"\xff.zarr")))
    picture.add(Notice("Look at s3://key:hunter2@bucket/a.", warning=True))
    sent = picture.as_json() | picture.ending("failed", "https://host/a?token=hunter2 is gone")
    assert b"hunter2" not in json.dumps(sent, ensure_ascii=False).encode()
    assert sent["source"] == "https://host/a.csv"


def test_a_long_run_is_sent_as_a_small_even_picture():
    history = Picture()
    for number in range(1, 46_001):
        history.add(Iteration("active-set", number, 1 / number, (1.0,), step=math.inf))
    history.add(Iteration("vertex", 46_001, 0.0, tuple(map(float, range(3000))), moved=7))
    picture = history.as_json()
    numbers = picture["history"]["iteration"]
    assert (numbers[0], numbers[-1]) == (1, 46_001)
    assert 200 <= len(numbers) <= 402
    assert len({after - before for before, after in pairwise(numbers[:-1])}) == 1
    assert set(picture["history"]["step"]) == {None}
    assert picture["history"]["moved"][-2:] == [None, 7]
    assert picture["sizes"]["cluster"] == list(range(2500, 3000))
    history.add(Trying("k = 2 of 1:2"))
    history.add(Iteration("soft", 1, 5.0, (1.0, 2.0)))
    assert history.as_json()["history"]["objective"] == [5.0]


def test_a_phase_that_a_fit_stopped_short_of_is_not_shown_as_passed():
    picture = Picture()
    for event in (Stage("survey"), Planned(("descend", "relocate", "confirm")), Stage("start")):
        picture.add(event)
    assert picture.as_json()["phases"] == ["Survey", "Descend", "Relocate", "Confirm", "Label"]
    for name in ("write", "improve", "write", "write"):
        picture.add(Stage(name))
    assert picture.as_json()["phases"] == ["Survey", "Descend", "Improve", "Label"]
