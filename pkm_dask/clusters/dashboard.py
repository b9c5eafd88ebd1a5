"""Where Dask's dashboard is, and loading it only when it is asked for, since Bokeh takes half a second."""

from collections.abc import Callable
from typing import Any

from distributed import Scheduler
from distributed.http.routing import RoutingApplication
from tornado.routing import PathMatches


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


def has_dashboard(scheduler: Scheduler) -> bool:
    """One that was started with ``--no-dashboard`` still serves its plain routes."""
    applications = scheduler.http_application.applications
    return any(isinstance(each, _Loader) or hasattr(each, "app_paths") for each in applications)


def prefix_of(scheduler: Scheduler) -> str:
    """Its ``--dashboard-prefix``, as "/team" or "". It keeps that nowhere but in its routes."""
    for rule in scheduler.http_application.wildcard_router.rules:
        if isinstance(rule.matcher, PathMatches) and rule.matcher.regex.pattern.endswith("/health$"):
            return rule.matcher.regex.pattern.removesuffix("/health$")
    return ""
