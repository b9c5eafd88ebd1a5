"""Dask's dashboard, loaded when somebody first asks for a page. Importing Bokeh takes half a second."""

from collections.abc import Callable
from typing import Any

from distributed import Scheduler
from distributed.http.routing import RoutingApplication


class _Loader(RoutingApplication):
    """The scheduler asks each of its applications in turn for a page that it lacks, so then Bokeh's too."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler, self.is_loaded = scheduler, False
        self.actions: list[Callable[[], None]] = []

    def find_handler(self, *arguments: Any, **options: Any) -> Any:
        if not self.is_loaded:
            from distributed.dashboard.scheduler import connect

            self.is_loaded, scheduler = True, self._scheduler
            connect(scheduler.http_application, scheduler.http_server, scheduler)
            for action in self.actions:
                action()


def load_on_demand(scheduler: Scheduler) -> None:
    """For a scheduler that was started without its dashboard."""
    scheduler.http_application.add_application(_Loader(scheduler))


def once_loaded(scheduler: Scheduler, action: Callable[[], None]) -> None:
    """Do something to the dashboard, now or when it has been loaded."""
    for each in scheduler.http_application.applications:
        if isinstance(each, _Loader) and not each.is_loaded:
            each.actions.append(action)
            return
    action()
