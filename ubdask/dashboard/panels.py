"""Charts as Bokeh figures.

The figures are built once, and each later snapshot becomes a *frame*: new properties for models, by name.
A server applies a frame here, and a notebook's page applies the same frame in the browser.
"""

import math
import textwrap
from typing import Any

from bokeh.model import Model
from bokeh.models import (
    AdaptiveTicker,
    BoxZoomTool,
    Column,
    ColumnDataSource,
    CustomJSTickFormatter,
    DataRange1d,
    FixedTicker,
    HoverTool,
    NoOverlap,
    NumeralTickFormatter,
    ResetTool,
    Row,
    SaveTool,
    Spacer,
)
from bokeh.models.annotations.labels import Title
from bokeh.models.annotations.legends import Legend, LegendItem
from bokeh.palettes import Viridis256
from bokeh.plotting import figure
from bokeh.transform import linear_cmap

from ubdask.arrays import Json
from ubdask.dashboard.marks import Chart, Mark, Rows

_HEIGHTS = {"small": 200, "usual": 250, "tall": 290}
_LEAST_WIDTH, _SMALL_LEAST_WIDTH, _GAP = 340, 260, 8
PAGE_WIDTH = 1224
# In pixels: what a letter of a name that stands on end adds to its figure's height.
_LETTER = 5
# In letters: what fits on one line of the narrowest figure.
_TITLE_LINE, _SMALL_TITLE_LINE, _LEGEND_LINE = 37, 24, 30
_LOG_LABEL = 'return tick >= 0.01 && tick < 1000 ? `${tick}` : tick.toExponential().replace("+", "")'
# Bokeh's own labels, such as 1.400e-4, collide on a small figure.
_SHORT_LABEL = """const value = Number(tick.toPrecision(12)), size = Math.abs(value);
return size && (size < 1e-3 || size >= 1e5) ? value.toExponential().replace("+", "") : `${value}`"""
_AXIS_TYPES: Any = {"log": "log", "date": "datetime"}
_PRINTF: Any = {"@x": "printf", "@y": "printf"}


def _named(row: str, charts: list[Chart]) -> list[tuple[str, Chart]]:
    return [(f"{row}.{place}", chart) for place, chart in enumerate(charts)]


def shape_of(rows: Rows) -> Json:
    """For each row, what a frame cannot change: its figures must be built anew when this differs."""
    return {
        row: [(c.y_label, c.x_scale, c.x_names, c.size, [(mark.kind, mark.legend) for mark in c.marks]) for c in charts]
        for row, charts in rows.items()
    }


def _columns(mark: Mark) -> Json:
    if mark.kind == "bars":
        return {"left": mark.x[:-1], "right": mark.x[1:], "y": mark.y}
    if mark.kind == "ranges":
        return {"x": mark.x, "y": mark.y, "top": mark.values}
    if mark.kind == "map":
        sides = {
            side: [(max(at) - min(at)) / (len(set(at)) - 1)] * len(at) for side, at in (("w", mark.x), ("h", mark.y))
        }
        return {"x": mark.x, "y": mark.y, "value": mark.values, **sides}
    return {"x": mark.x, "y": mark.y}


def _span(values: list[float], scale: str) -> list[float]:
    """Two points for the axis to cover, since Bokeh cannot scale it to none, and scales it badly to one."""
    known = [value for value in values if value == value]
    if not known:
        return [1, 10]
    low, high = min(known), max(known)
    if scale == "log":
        return [low, high] if high > 4 * low else [low / 2, high * 2]
    if scale == "whole":
        return [low, high] if high > low else [max(low - 1, 0), high + 1]
    return [low, high] if high > low else [low - abs(low or 1) / 10, high + abs(high or 1) / 10]


def _log_ticks(low: float, high: float) -> list[float]:
    """Bokeh's own are evenly spaced below two decades, and their labels then collide."""
    decades = math.log10(high / low)
    powers = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 2)
    mantissas = (1, 2, 5) if decades < 1.7 else (1, 3) if decades < 2.7 else (1,)
    stride = math.ceil(decades / 6)
    return [float(f"{mantissa}e{power}") for power in powers if power % stride == 0 for mantissa in mantissas]


def frame_of(rows: Rows) -> dict[str, Json]:
    frame: dict[str, Json] = {}
    for name, chart in (pair for row, charts in rows.items() for pair in _named(row, charts)):
        points = [mark for mark in chart.marks if mark.kind != "band"]
        x, y = ([value for mark in points for value in getattr(mark, axis)] for axis in "xy")
        span = {"x": _span(x, chart.x_scale), "y": _span(y, chart.y_scale)}
        if chart.x_names:
            span["x"] = [0.5, len(chart.x_names) + 0.5]
        title = textwrap.fill(chart.title, _SMALL_TITLE_LINE if chart.size == "small" else _TITLE_LINE)
        frame |= {
            f"{name} title": {"text": title},
            f"{name} x": {"axis_label": chart.x_label},
            f"{name} span": {"data": span},
        }
        for axis, scale in (("x", chart.x_scale), ("y", chart.y_scale)):
            if scale == "log":
                frame[f"{name} {axis} ticks"] = {"ticks": _log_ticks(*span[axis])}
        frame |= {f"{name} mark {number}": {"data": _columns(mark)} for number, mark in enumerate(chart.marks)}
    return frame


class Panels:
    """`root` is the layout to show. Its figures fill the window, unless they are `printable`."""

    def __init__(self, rows: Rows, printable: bool = False):
        self._is_printable, self._nothing = printable, Spacer(height=0)  # Bokeh warns of a layout with no children
        styles: Any = {"display": "block"} if printable else {}
        self.root = Column(sizing_mode="stretch_width", spacing=_GAP, styles=styles)
        self._models: dict[str, Model] = {}
        self._frame: dict[str, Json] = {}
        self._built: dict[str, tuple[Any, Row]] = {}
        self.show(rows)

    def show(self, rows: Rows) -> None:
        """Builds and sets only what has changed: a figure takes 40 ms, which a scheduler spends on nothing else."""
        built, lay_out = {}, self._printable_row if self._is_printable else self._row
        for row, shape in shape_of(rows).items():
            fits = row in self._built and self._built[row][0] == shape
            built[row] = self._built[row] if fits else (shape, lay_out(_named(row, rows[row])))
        frame = frame_of(rows)
        for name, properties in frame.items():
            if repr(properties) != repr(self._frame.get(name)):  # as text, so that NaN equals itself
                self._models[name].update(**properties)
        self._frame, self._built = frame, built
        self.root.children = [row for _, row in built.values()] or [self._nothing]

    def _keep(self, name: str, model: Any) -> Any:
        model.name, self._models[name] = name, model
        self._frame.pop(name, None)
        return model

    def _row(self, charts: list[tuple[str, Chart]]) -> Row:
        small = charts[0][1].size == "small"
        least = _SMALL_LEAST_WIDTH if small else _LEAST_WIDTH
        # Figures that come in fours stand four abreast where they fit and else two, so that none is left alone.
        fours = f"24%, min(49%, ({4 * least}px - 100%) * 999)"
        share = fours if small or len(charts) % 4 == 0 else "32%"
        # A few small figures, or maps, keep their size. Others share the width.
        spare = "auto-fit" if charts[0][1].size == "usual" else "auto-fill"
        columns = f"repeat({spare}, minmax(min(100%, max({least}px, {share})), 1fr))"
        return Row(
            children=[self._figure(name, chart) for name, chart in charts],
            sizing_mode="stretch_width",
            styles={"display": "grid", "grid-template-columns": columns, "gap": f"{_GAP}px"},
        )

    def _printable_row(self, charts: list[tuple[str, Chart]]) -> Row:
        """A browser prints a canvas at the size that it has on screen, so no window may make that wider than paper.

        Figures follow each other as words do, and so wrap at the paper's edge and are not cut by a page's end.
        """
        size = charts[0][1].size
        abreast = 4 if size == "small" else 2 if size == "usual" and len(charts) <= 2 else 3
        box = {"width": f"min({PAGE_WIDTH // abreast - _GAP}px, 100%)", "margin": f"0 {_GAP}px {_GAP}px 0"}
        figures = [self._figure(name, chart) for name, chart in charts]
        for plot in figures:
            plot.styles = {"display": "inline-grid", "vertical-align": "top", "break-inside": "avoid", **box}
        return Row(children=[*figures], sizing_mode="stretch_width", styles={"display": "block"})

    def _figure(self, name: str, chart: Chart) -> figure:
        kinds = {mark.kind for mark in chart.marks}
        padding = 0 if "map" in kinds else 0.1
        plot = figure(
            title=self._keep(f"{name} title", Title(text_font_size="13px", text_color="#222222")),
            height=_HEIGHTS[chart.size] + _LETTER * max(map(len, chart.x_names), default=0),
            sizing_mode="stretch_width",
            x_axis_type=_AXIS_TYPES.get(chart.x_scale, "linear"),
            y_axis_type="log" if chart.y_scale == "log" else "linear",
            y_axis_label=chart.y_label,
            x_range=DataRange1d(range_padding=0 if chart.x_names else padding),
            y_range=DataRange1d(start=0) if "bars" in kinds else DataRange1d(range_padding=padding),
            tools=[BoxZoomTool(), ResetTool(), SaveTool()],
            toolbar_location="above",
            toolbar_inner=True,
            min_border_right=16,
            min_width=_SMALL_LEAST_WIDTH,
        )
        plot.toolbar.update(logo=None, autohide=True)
        plot.grid.grid_line_color = "#eeeeee"
        for letter, axis, scale in (("x", plot.xaxis[0], chart.x_scale), ("y", plot.yaxis[0], chart.y_scale)):
            self._keep(f"{name} {letter}", axis)
            axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="12px")
            axis.minor_tick_line_color = None
            if scale == "whole":
                axis.update(ticker=AdaptiveTicker(min_interval=1), formatter=NumeralTickFormatter(format="0,0"))
            elif scale == "log":
                axis.ticker = self._keep(f"{name} {letter} ticks", FixedTicker())
                axis.formatter = CustomJSTickFormatter(code=_LOG_LABEL)
            elif scale == "linear":
                axis.formatter = CustomJSTickFormatter(code=_SHORT_LABEL)
            axis.ticker.desired_num_ticks = 4 if chart.size == "small" else 5  # type: ignore[union-attr]
        if chart.x_names:
            _name_places(plot, chart.x_names)
        plot.scatter("x", "y", source=self._keep(f"{name} span", ColumnDataSource({"x": [], "y": []})), alpha=0)
        self._add_marks(plot, name, chart)
        return plot

    def _add_marks(self, plot: figure, name: str, chart: Chart) -> None:
        entries: dict[str, list[Any]] = {}
        hovered = []
        for number, mark in enumerate(chart.marks):
            renderer = _draw(plot, mark, self._keep(f"{name} mark {number}", ColumnDataSource(_columns(mark))))
            if mark.legend:
                entries.setdefault(mark.legend, []).append(renderer)
            if mark.kind in ("line", "dots", "dashes"):
                hovered.append(renderer)
        if hovered and chart.x_scale != "date":
            plot.add_tools(HoverTool(renderers=hovered, tooltips="@x{%.6g}, @y{%.6g}", formatters=_PRINTF))
        if entries:
            items = [LegendItem(label={"value": text}, renderers=drawn) for text, drawn in entries.items()]
            wide = chart.y_scale != "log"
            in_line = wide and len("".join(entries)) <= _LEGEND_LINE
            legend = Legend(items=items, label_text_font_size="11px", spacing=8 if in_line else 0, margin=4)
            legend.update(
                padding=3, border_line_color=None, background_fill_alpha=0.6, glyph_height=14, label_height=14
            )
            legend.update(
                orientation="horizontal" if in_line else "vertical", location="top_left" if wide else "top_right"
            )
            plot.add_layout(legend, "above" if wide else "center")


def _name_places(plot: figure, names: tuple[str, ...]) -> None:
    """On a figure too narrow for all the names, zooming in shows those that are left out."""
    places: Any = dict(enumerate(names, 1))
    plot.xaxis[0].update(ticker=FixedTicker(ticks=list(places)), major_label_overrides=places)
    plot.xaxis[0].update(major_label_orientation="vertical", major_label_text_font_size="10px")
    plot.xaxis[0].major_label_policy = NoOverlap(min_distance=0)


def _draw(plot: figure, mark: Mark, source: ColumnDataSource) -> Any:
    style: Json = {"source": source, "color": mark.colour}
    match mark.kind:
        case "line":
            return plot.line("x", "y", line_width=2, **style)
        case "guide":
            return plot.line("x", "y", line_width=1.5, line_dash="dashed", **style)
        case "dots":
            return plot.scatter("x", "y", size=6, **style)
        case "dashes":
            return plot.scatter("x", "y", marker="dash", size=11, line_width=2, **style)
        case "ranges":
            return plot.segment("x", "y", "x", "top", line_width=4, **style)
        case "cloud":
            return plot.scatter("x", "y", size=3, alpha=0.4, **style)
        case "map":
            shades = linear_cmap("value", Viridis256, low=None, high=None)  # type: ignore[arg-type]
            cells = plot.rect("x", "y", "w", "h", source=source, color=shades)
            plot.add_layout(cells.construct_color_bar(width=10, padding=2), "right")
            return cells
        case "band":
            return plot.patches("x", "y", fill_alpha=0.2, line_alpha=0.3, **style)
    return plot.quad(left="left", right="right", top="y", bottom=0, fill_alpha=0.6, line_alpha=0, **style)
