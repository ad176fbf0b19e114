"""The live page that a Bokeh server shows: a choice among runs, and the card and panels of the one chosen."""

import time

from bokeh.document import Document
from bokeh.models.callbacks import CustomJS
from bokeh.models.widgets.inputs import Select
from bokeh.models.widgets.markups import Div

from ubdask.arrays import Json
from ubdask.dashboard.charts import algorithm_charts
from ubdask.dashboard.feeds import Feed
from ubdask.dashboard.panels import Panels
from ubdask.dashboard.posterior_charts import posterior_charts
from ubdask.errors import UbdaskError
from ubdask.markup import card, notice_card, tag
from ubdask.runs.html_view import answer_card, details_card
from ubdask.wording import command_line

_NEWEST = ""
_REFRESH_MILLISECONDS = 2000
# Drawing is most of what an open page costs, and a curve changes less as its run ages.
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 3.0, 30.0
# Bokeh's Div shrinks to its text.
_FULL_WIDTH = ".bk-clearfix { width: 100%; }"
# With its server gone the page gets no more text, so the card always has what to say then, hidden.
_WHEN_LOST = """.if-lost {display: none} :host(.lost) .if-lost {display: block}
:host(.lost) .under-way {opacity: 0.5} :host(.lost) .state.running {display: none}
:host(.lost) .name:has(+ .running) {margin-right: 10px}"""
_MARK_LOST = 'card.setv({css_classes: ["lost"]}, {sync: false})'


class LivePage:
    def __init__(self, document: Document, feed: Feed):
        self._feed = feed
        self._answer, self._algorithm, self._next_drawing = Panels({}), Panels({}), 0.0
        self._stage: tuple | None = None
        self._choice = Select(value=_NEWEST, width=480, max_width=480, sizing_mode="stretch_width", name="choice")
        self._choice.on_change("value", self._choose)
        self._card, self._details = (
            Div(disable_math=True, sizing_mode="stretch_width", stylesheets=[_FULL_WIDTH, _WHEN_LOST], name=name)
            for name in ("card", "details")
        )
        self._card.css_classes = ["live"]
        document.title = "ubdask"
        document.js_on_event("connection_lost", CustomJS(args={"card": self._card}, code=_MARK_LOST))
        if config := getattr(document, "config", None):  # Bokeh's own alarm would follow every run that ends well
            config.notify_connection_status = False
        self.refresh()
        # Separate roots, so that new text does not make the browser lay the figures out again.
        for root in (self._choice, self._card, self._answer.root, self._details, self._algorithm.root):
            document.add_root(root)
        document.add_periodic_callback(self.refresh, _REFRESH_MILLISECONDS)

    def refresh(self) -> None:
        try:
            choices = self._feed.choices()
            self._choice.update(options=[(_NEWEST, "The newest run"), *choices.items()])
            if not choices:
                self._say(self._feed.nothing)
                return
            key = self._choice.value if self._choice.value in choices else next(iter(choices))
            snapshot = self._feed.snapshot(key)
        except UbdaskError as error:
            self._say(str(error))
            return
        status = snapshot["status"]
        self._card.text, self._details.text = _if_lost(status) + answer_card(snapshot), details_card(snapshot)
        # A new run is drawn at once, again with its first answers, and whenever the card shows a fit at another θ.
        theta = [f"{value:.3g}" for value in status["theta"] if value is not None and "steps" in status]
        stage = (snapshot["id"], status["samples"] > 0, bool(snapshot["picture"]), *theta)
        if status["state"] != "running" or stage != self._stage or time.monotonic() > self._next_drawing:
            pause = min(max(status["seconds"], _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
            self._stage, self._next_drawing = stage, time.monotonic() + pause
            self._answer.show(posterior_charts(snapshot))
            self._algorithm.show(algorithm_charts(snapshot))

    def _choose(self, attr: str, old: str, new: str) -> None:
        self._clear_panels()  # new figures, since the old ones may be zoomed in
        self.refresh()

    def _say(self, message: str) -> None:
        self._card.text, self._details.text = _if_lost({}) + notice_card(message), ""
        self._clear_panels()

    def _clear_panels(self) -> None:
        self._answer.show({})
        self._algorithm.show({})
        self._stage = None  # so that the next snapshot is drawn at once


def _if_lost(status: Json) -> str:
    if status.get("state", "running") == "running":
        said, kind = "The connection is lost, so this page is out of date. Reload it to try again.", "notice error"
        purpose, verb = " To see where the run stands now:", "status"
    else:
        said, kind = "The dashboard has closed, and this is how the run ended.", "notice next"
        purpose, verb = " To write a report that you can keep:", "report"
    store = status.get("store")
    hint = [purpose, tag("code", command_line("ubdask", verb, store), kind="command")] if store else []
    return card(tag("div", said, *hint, kind=f"{kind} if-lost"))
