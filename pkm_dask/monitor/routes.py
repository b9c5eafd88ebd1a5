"""The scheduler's half of the live page: read-only routes on its dashboard."""

import uuid
from contextlib import suppress
from functools import partial

from distributed import Scheduler
from tornado.web import RequestHandler

from pkm_dask.clusters.dashboard import has_dashboard, once_loaded, prefix_of
from pkm_dask.monitor.board import Board

PAGE = "pkm"


class _Handler(RequestHandler):
    def initialize(self, scheduler: Scheduler, board: Board) -> None:
        self.scheduler, self.board = scheduler, board
        self.set_header("Cache-Control", "no-store")


class _Page(_Handler):
    async def get(self) -> None:
        from pkm_dask.monitor.page import page_html

        viewer = uuid.uuid4().hex
        self.write(page_html(viewer, has_dashboard(self.scheduler)))
        # A job that ends while the page loads should wait for it too.
        await self.board.answered(viewer)


class _WithSlash(_Handler):
    def get(self) -> None:
        # A relative address holds behind a proxy too.
        self.redirect(f"../{PAGE}")


class _Runs(_Handler):
    _is_gone = False

    def on_connection_close(self) -> None:
        self._is_gone = True
        self.board.forget(self.get_argument("viewer", ""))

    async def get(self) -> None:
        viewer = self.get_argument("viewer", "")
        if self.get_argument("wait", None):
            await self.board.turn_of(viewer)
        # With no run chosen yet, a page needs the charts of all.
        self.finish({"runs": self.board.runs(self.get_argument("run", None) or None)})
        if viewer and not self._is_gone:
            await self.board.answered(viewer)


def serve_page(dask_scheduler: Scheduler) -> tuple[str, bool]:
    """Runs on the scheduler whenever a job connects. Returns its prefix, and whether it has a dashboard."""
    if PAGE not in dask_scheduler.extensions:
        board = dask_scheduler.extensions[PAGE] = Board(dask_scheduler)
        dask_scheduler.handlers["pkm_run"] = board.receive
        given = {"scheduler": dask_scheduler, "board": board}
        # A proxy may add a prefix or strip one, so the routes match under any.
        routes = {"": _Page, "/": _WithSlash, r"/runs\.json": _Runs}
        dask_scheduler.http_application.add_handlers(
            ".*",
            [(f"(?:/.*)?/{PAGE}{end}", each, given) for end, each in routes.items()],
        )
        once_loaded(dask_scheduler, partial(_add_tab, dask_scheduler))
    return prefix_of(dask_scheduler), has_dashboard(dask_scheduler)


def _add_tab(scheduler: Scheduler) -> None:
    """A tab on Dask's own pages is a courtesy that rests on its internals."""
    with suppress(Exception):
        from distributed.dashboard.scheduler import template_variables

        template_variables(scheduler)["pages"].append(PAGE)
