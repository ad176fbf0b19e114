"""Adds the ubdask page to the dashboard of a scheduler that is already running.

Dask has no interface for this. Every use of its internals and of the Bokeh server's is in this module, and a
run goes on without the page if they change.

Whoever can open the dashboard can open the page, and the pane alone is at `/individual-ubdask`. Opening it holds the
scheduler for a moment. `python -m benchmarks.dashboard_cost` measures what an open page costs a run.
"""

import asyncio
import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from distributed import Client, Scheduler, SchedulerPlugin

_TAB, _PANE = "ubdask", "individual-ubdask"
_ANSWER_SECONDS, _LAST_REFRESH_SECONDS = 10, 10


class Page(NamedTuple):
    """Where the page is, or else why there is none."""

    link: str | None
    trouble: str | None = None


class _OpenPages(SchedulerPlugin):
    """A local cluster closes as soon as its run ends, which is sooner than a page would next look."""

    name = "ubdask-pages"

    def __init__(self) -> None:
        self._refreshes: dict[Any, Callable[[], None]] = {}

    def add(self, document: Any, refresh: Callable[[], None]) -> None:
        self._refreshes[document] = refresh
        document.on_session_destroyed(lambda context: self._refreshes.pop(document, None))

    async def before_close(self) -> None:
        async def refresh(document: Any) -> None:
            self._refreshes[document]()

        # Each of these ends once its changes are sent, which a stalled browser could hold up.
        sending = [document.session_context.with_locked_document(refresh) for document in self._refreshes]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*sending, return_exceptions=True), _LAST_REFRESH_SECONDS)


def install_page(client: Client) -> Page:
    """Never raises, and may be called any number of times."""
    try:
        prefix = client.sync(client.run_on_scheduler, _install, callback_timeout=_ANSWER_SECONDS)
        if prefix is None:
            return Page(None, "the scheduler serves no dashboard (it has --no-dashboard, or lacks Bokeh)")
        return Page(page_link(client.dashboard_link, prefix))
    except TimeoutError:
        return Page(None, f"the scheduler did not answer within {_ANSWER_SECONDS} s")
    except Exception as error:
        return Page(None, f"the scheduler could not add it ({type(error).__name__}: {error})")


def page_link(dashboard_link: str, prefix: str) -> str:
    """Dask's link ends in /status, and leaves out a --dashboard-prefix unless its template has been given one."""
    parts = urlsplit(dashboard_link)
    folder = parts.path.rstrip("/").removesuffix("/status")
    return parts._replace(path=f"{folder or prefix}/{_TAB}").geturl()


def _install(dask_scheduler: Scheduler) -> str | None:
    """Runs on the scheduler. Gives the dashboard's prefix, or None if there is no dashboard."""
    if "prometheus_client" in sys.modules:  # the scheduler has imported it if it serves /metrics
        from ubdask.dashboard.metrics import export_metrics

        export_metrics(dask_scheduler)
    server = next((app for app in dask_scheduler.http_application.applications if hasattr(app, "app_paths")), None)
    if server is None:
        return None
    if f"/{_TAB}" not in server.app_paths:
        from distributed.dashboard.scheduler import template_variables

        variables = template_variables(dask_scheduler)
        dask_scheduler.add_plugin(pages := _OpenPages(), name=pages.name)
        _add_route(server, _PANE, functools.partial(_fill, dask_scheduler, pages, None))
        _add_route(server, _TAB, functools.partial(_fill, dask_scheduler, pages, variables))
        variables["pages"].append(_TAB)
    return server.prefix


def _add_route(server: Any, name: str, fill: Any) -> None:
    """To Dask's own Bokeh server: its settings then apply, and JupyterLab's Dask extension lists only its routes."""
    from bokeh.application import Application
    from bokeh.application.handlers.function import FunctionHandler
    from bokeh.server.contexts import ApplicationContext
    from bokeh.server.urls import per_app_patterns

    context = ApplicationContext(Application(FunctionHandler(fill)), io_loop=server.io_loop, url=f"/{name}")
    route = f"{server.prefix}/{name}"
    arguments = {"application_context": context, "bokeh_websocket_path": f"{route}/ws"}
    server.add_handlers(".*", [(route + pattern, handler, arguments) for pattern, handler, *_ in per_app_patterns])
    server._applications[f"/{name}"] = context


def _fill(scheduler: Scheduler, pages: _OpenPages, navigation: dict[str, Any] | None, document: Any) -> None:
    """The panels are imported only here, when someone first opens the page."""
    from distributed.dashboard.components.scheduler import env

    from ubdask.dashboard.feeds import SchedulerFeed
    from ubdask.dashboard.page import LivePage

    pages.add(document, LivePage(document, SchedulerFeed(scheduler)).refresh)
    if navigation is not None:
        document.template = env.get_template("simple.html")
        document.template_variables.update(navigation)
