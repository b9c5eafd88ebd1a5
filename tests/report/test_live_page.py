import math
import subprocess
from itertools import pairwise

import pytest

from pkm_dask import FuzzyCMeans, PKMeans
from pkm_dask.events import Iteration
from pkm_dask.monitor.live import History
from tests.deploy.conftest import daemon
from tests.pipeline.conftest import Project
from tests.support import PKM, blobs, local_client

COLUMNS = "name => Bokeh.documents[0].get_model_by_name(name).data"
LAST = "Bokeh.documents[0]?.get_model_by_name('history').data.iteration.at(-1)"


@pytest.mark.slow
def test_the_page_follows_a_real_fit(page, tmp_path):
    Project(tmp_path)
    endless = ["--solver", "agp", "--step-size", "1e-7", "--max-iter", 10**9]
    command = [*PKM, "fit", "rows.csv", "-k", 3, "-o", "out.zarr", "--dashboard", 0, *endless]
    with daemon(*command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        link = next(line for line in driver.stderr if line.startswith("Live page: ")).split()[-1]
        page.goto(link)
        page.wait_for_function(f"{LAST} > 1")
        early = page.evaluate(COLUMNS, "history")
        page.wait_for_function(f"{LAST} > {early['iteration'][-1]}")
        late = page.evaluate(COLUMNS, "history")
        assert late["objective"][-1] < early["objective"][-1]
        assert (late["step"][-1] > 0, late["soft_share"][-1] > 0.9) == (True, True)
        assert sum(page.evaluate(COLUMNS, "sizes")["size"]) == pytest.approx(300)
        assert page.inner_text("#state") == "running"
        assert "iteration" in page.inner_text("#status")
        assert page.locator("canvas").count() >= 5
        assert 'href="pkm"' in page.request.get(link.replace("/pkm", "/status")).text()
        assert page.faults == []
        assert all(url.startswith((link, "data:")) for url in page.requested)
    page.wait_for_selector("#state[data-state=disconnected]")
    assert page.evaluate(COLUMNS, "history")["iteration"][-1] >= late["iteration"][-1]


@pytest.mark.slow
def test_each_fit_of_an_estimator_is_a_run_on_the_page(page):
    X = blobs(300)[0]
    with local_client(1) as client, client.as_current():
        PKMeans(2, random_state=0).fit(X)
        page.goto(client.dashboard_link.replace("/status", "/pkm"))
        page.wait_for_selector("#state[data-state=ended]")
        fitted = FuzzyCMeans(3, random_state=0).fit(X)
        page.wait_for_function(f"{LAST} == {fitted.n_iter_} && document.getElementById('run').length == 2")
        page.wait_for_selector("#state[data-state=ended]")
        assert page.evaluate(COLUMNS, "history")["objective"] == pytest.approx(fitted.objective_history_)
        assert page.faults == []


def test_a_long_run_is_sent_as_a_small_even_picture():
    history = History()
    for number in range(1, 46_001):
        history.add(Iteration("active-set", number, 1 / number, (1.0,), step=math.inf))
    history.add(Iteration("vertex", 46_001, 0.0, tuple(map(float, range(3000))), moved=7))
    picture = history.picture()
    numbers = picture["history"]["iteration"]
    assert (numbers[0], numbers[-1]) == (1, 46_001)
    assert 200 <= len(numbers) <= 402
    assert len({after - before for before, after in pairwise(numbers[:-1])}) == 1
    assert set(picture["history"]["step"]) == {None}
    assert picture["history"]["moved"][-2:] == [None, 7]
    assert picture["sizes"]["cluster"] == list(range(2500, 3000))
    history.add(Iteration("soft", 1, 5.0, (1.0, 2.0)))
    assert history.picture()["history"]["objective"] == [5.0]
