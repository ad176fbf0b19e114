"""A chart as plain data, and the marks that charts are made of. Nothing here draws."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ubdask.arrays import Floats

BLUE, ORANGE, GREEN, GREY = "#1f6fb4", "#d95f02", "#1b8a5a", "#555555"
COLOURS = (BLUE, ORANGE, GREEN, "#7b52ab", "#c2337c", "#8c6d1f", "#17919e", "#222222")
_LONGEST_NAME = 36


@dataclass(frozen=True)
class Mark:
    """Each of a band's `x` and `y` is a list of polygons, and the `x` of bars are their edges.

    A map has a cell at each `x` and `y`, with a colour for its entry in `values`.
    """

    kind: Literal["line", "guide", "dots", "band", "bars", "cloud", "map"]
    x: list[Any]
    y: list[Any]
    colour: str = BLUE
    legend: str | None = None
    values: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Chart:
    """`excuse` stands in for the marks while they are empty."""

    title: str
    x_label: str
    y_label: str
    marks: list[Mark]
    x_scale: Literal["linear", "log", "whole", "date"] = "linear"
    y_scale: Literal["linear", "log", "whole"] = "linear"
    excuse: str = "No samples yet"
    size: Literal["small", "usual", "tall"] = "usual"


# Rows of charts by name, in the order in which they are shown.
Rows = dict[str, list[Chart]]


def plain_label(name: str) -> str:
    """A zero-width space after each `$` and backslash keeps Bokeh from reading a name as TeX."""
    short = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    return " ".join(short.split()).replace("$", "$\u200b").replace("\\", "\\\u200b")


def points(kind: Any, x: Floats, y: Floats, colour: str = BLUE, legend: str | None = None) -> Mark:
    known = np.isfinite(y)
    if kind in ("dots", "cloud") or not known.any():
        x, y = x[known], y[known]
    return Mark(kind, x.tolist(), y.tolist(), colour, legend)


def band(x: Floats, lower: Floats, upper: Floats, colour: str, legend: str | None = None) -> Mark:
    """One polygon for each stretch that has an error bar: a gap must not look like a narrow band."""
    known = np.flatnonzero(np.isfinite(lower + upper))
    stretches = [rows for rows in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(rows)]
    xs = [[*x[rows].tolist(), *x[rows[::-1]].tolist()] for rows in stretches]
    ys = [[*lower[rows].tolist(), *upper[rows[::-1]].tolist()] for rows in stretches]
    return Mark("band", xs, ys, colour, legend)
