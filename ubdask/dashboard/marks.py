"""A chart as plain data, and the marks that charts are made of. Nothing here draws."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, Literal

import numpy as np

from ubdask.arrays import Floats

BLUE, ORANGE, GREEN, GREY, INK = "#1f6fb4", "#d95f02", "#1b8a5a", "#555555", "#222222"
COLOURS = (BLUE, ORANGE, GREEN, "#7b52ab", "#c2337c", "#8c6d1f", "#17919e", "#222222")
# In letters: what fits along the foot of the smallest figure, and what fits up its side or in its title.
LONG_LABEL, SHORT_LABEL = 32, 22


@dataclass(frozen=True)
class Mark:
    """Each of a band's `x` and `y` is a list of polygons, and the `x` of bars are their edges.

    A map has a cell at each `x` and `y`, with a colour for its entry in `values`. A range rises from each `y` to
    its entry in `values`.
    """

    kind: Literal["line", "guide", "dots", "band", "bars", "cloud", "map", "ranges", "dashes"]
    x: list[Any]
    y: list[Any]
    colour: str = BLUE
    legend: str | None = None
    values: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Chart:
    """If there are `x_names`, they stand along the foot at x = 1, 2 and so on."""

    title: str
    x_label: str
    y_label: str
    marks: list[Mark]
    x_scale: Literal["linear", "log", "whole", "date"] = "linear"
    y_scale: Literal["linear", "log", "whole"] = "linear"
    size: Literal["small", "usual", "tall"] = "usual"
    x_names: tuple[str, ...] = ()


# Rows of charts by name, in the order in which they are shown.
Rows = dict[str, list[Chart]]


def without_empty(rows: Rows) -> Rows:
    """A guide alone shows nothing."""
    drawn = {
        row: [chart for chart in charts if any(mark.x for mark in chart.marks if mark.kind != "guide")]
        for row, charts in rows.items()
    }
    return {row: charts for row, charts in drawn.items() if charts}


def plain_label(name: str, longest: int = LONG_LABEL, among: Iterable[str] = ()) -> str:
    """A long name loses its middle, unless that is what tells it from the others that it is `among`.

    A zero-width space after each `$` and backslash keeps Bokeh from reading a name as TeX.
    """
    short = _cut_middle(name, longest)
    if twins := [other for other in among if other != name and _cut_middle(other, longest) == short]:
        short = _around_difference(name, twins, longest)
    return " ".join(short.split()).replace("$", "$\u200b").replace("\\", "\\\u200b")


def _cut_middle(name: str, longest: int) -> str:
    head = (longest - 1) // 2
    return name if len(name) <= longest else f"{name[:head]}…{name[head + 1 - longest :]}"


def _shared_start(names: list[str]) -> int:
    return sum(1 for _ in takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False)))


def _around_difference(name: str, twins: list[str], longest: int) -> str:
    before, after = (_shared_start([each[::way] for each in [name, *twins]]) for way in (1, -1))
    head, after = longest // 4, min(after, min(map(len, [name, *twins])) - before)
    room, end = longest - head - 2, len(name) - after
    part = name[max(min(before, end - room), head) : end]
    return f"{name[:head]}…{_cut_middle(part, room)}…"


def points(kind: Any, x: Floats, y: Floats, colour: str = BLUE, legend: str | None = None) -> Mark:
    known = np.isfinite(y)
    if kind in ("dots", "cloud", "dashes") or not known.any():
        x, y = x[known], y[known]
    return Mark(kind, x.tolist(), y.tolist(), colour, legend)


def band(x: Floats, lower: Floats, upper: Floats, colour: str, legend: str | None = None) -> Mark:
    """One polygon for each stretch that has an error bar: a gap must not look like a narrow band."""
    known = np.flatnonzero(np.isfinite(lower + upper))
    stretches = [rows for rows in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(rows)]
    xs = [[*x[rows].tolist(), *x[rows[::-1]].tolist()] for rows in stretches]
    ys = [[*lower[rows].tolist(), *upper[rows[::-1]].tolist()] for rows in stretches]
    return Mark("band", xs, ys, colour, legend)


def ranges(x: Floats, lower: Floats, upper: Floats, colour: str, legend: str | None = None) -> Mark:
    """In place of a band, where nothing lies between one `x` and the next."""
    known = np.isfinite(lower + upper)
    return Mark("ranges", x[known].tolist(), lower[known].tolist(), colour, legend, upper[known].tolist())
