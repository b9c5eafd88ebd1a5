"""The scheduler's half of the live page: two read-only routes on its dashboard."""

from contextlib import suppress
from functools import partial
from typing import Any

from distributed.http.utils import RequestHandler

from pkm_dask.clusters.dashboard import once_loaded

RUNS = "pkm-runs"
_PAGE = "pkm"
_ENDED_RUNS_KEPT = 4


def _is_running(picture: dict[str, Any], scheduler: Any) -> bool:
    return picture["client"] in scheduler.clients and not picture["closed"]


class _Page(RequestHandler):
    def get(self) -> None:
        from pkm_dask.monitor.page import page_html

        self.write(page_html())


class _Runs(RequestHandler):
    def get(self) -> None:
        runs = [
            {**picture, "id": run, "running": _is_running(picture, self.server)}
            for run, picture in self.server.get_metadata([RUNS], {}).items()
        ]
        self.set_header("Cache-Control", "no-store")
        self.write({"runs": sorted(runs, key=lambda run: (not run["running"], -run["started"]))})


def add_page(dask_scheduler: Any) -> str:
    """Runs on the scheduler whenever a job connects. Returns the page's name."""
    runs = dask_scheduler.get_metadata([RUNS], None)
    if runs is not None:
        ended = [run for run, picture in runs.items() if not _is_running(picture, dask_scheduler)]
        for run in ended[:-_ENDED_RUNS_KEPT]:
            del runs[run]
        return _PAGE
    dask_scheduler.set_metadata([RUNS], {})
    # The scheduler does not keep its --dashboard-prefix, so the routes match under any.
    server = {"dask_server": dask_scheduler}
    routes = [
        (rf"(?:/[\w./-]+)?/{_PAGE}", _Page, server),
        (rf"(?:/[\w./-]+)?/{_PAGE}/runs\.json", _Runs, server),
    ]
    dask_scheduler.http_application.add_handlers(".*", routes)
    once_loaded(dask_scheduler, partial(_add_tab, dask_scheduler))
    return _PAGE


def _add_tab(scheduler: Any) -> None:
    """A tab on Dask's own pages is a courtesy that rests on its internals."""
    with suppress(Exception):
        from distributed.dashboard.scheduler import template_variables

        template_variables(scheduler)["pages"].append(_PAGE)
