"""The live page that a Bokeh server shows: a choice among runs, and the card and panels of the one chosen."""

from bokeh.document import Document
from bokeh.models import Column, Div, Select

from ubdask.dashboard.cards import notice_card, run_card
from ubdask.dashboard.charts import make_charts
from ubdask.dashboard.feeds import Feed
from ubdask.dashboard.panels import Panels, shape_of
from ubdask.errors import UbdaskError

_NEWEST = ""
_REFRESH_MILLISECONDS = 1000
# Bokeh's Div shrinks to its text.
_FULL_WIDTH = ".bk-clearfix { width: 100%; }"


class LivePage:
    def __init__(self, document: Document, feed: Feed):
        self._feed = feed
        self._panels: Panels | None = None
        self._shown: str | None = None
        self._choice = Select(value=_NEWEST, width=480, max_width=480, sizing_mode="stretch_width", name="choice")
        self._choice.on_change("value", lambda attribute, old, new: self.refresh())
        self._card = Div(disable_math=True, sizing_mode="stretch_width", stylesheets=[_FULL_WIDTH], name="card")
        self._holder = Column(sizing_mode="stretch_width")
        document.title = "ubdask"
        self.refresh()
        # Separate roots, so that new text does not make the browser lay the figures out again.
        for root in (self._choice, self._card, self._holder):
            document.add_root(root)
        document.add_periodic_callback(self.refresh, _REFRESH_MILLISECONDS)

    def refresh(self) -> None:
        try:
            choices = self._feed.choices()
            self._choice.options = [(_NEWEST, "The newest run"), *choices.items()]
            if not choices:
                self._say(self._feed.nothing)
                return
            key = self._choice.value if self._choice.value in choices else next(iter(choices))
            snapshot = self._feed.snapshot(key)
        except UbdaskError as error:
            self._say(str(error))
            return
        self._card.text = run_card(snapshot)
        rows = make_charts(snapshot)
        if self._panels and self._shown == key and self._panels.shape == shape_of(rows):
            self._panels.show(rows)
        else:
            self._panels, self._shown = Panels(rows), key
            self._holder.children = [self._panels.root]

    def _say(self, message: str) -> None:
        self._card.text, self._panels, self._holder.children = notice_card(message), None, []
