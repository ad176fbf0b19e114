"""The charts of the data, of the model's fit to them, and of the residuals."""

from dataclasses import replace
from typing import Any

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.dashboard.marks import BLUE, COLOURS, GREY, INK, SHORT_LABEL, Chart, Mark, band, plain_label, points, ranges
from ubdask.estimators.draws.outline import MOST_NAMED

_PALE = "#9db7cc"
_MOST_LARGE_SERIES, _MOST_DOTS, _MOST_NAMED_IF_SMALL = 3, 300, 16
MILLISECONDS_A_DAY = 86_400_000


def series_charts(outline: Json, caveat: str | None) -> list[Chart]:
    """The data, with the model's fit once there is one."""
    size, scale, charts = _size(outline), _x_scale(outline), []
    x_label = plain_label(outline["x_name"])
    y_label = plain_label(outline["data_name"] or "observed value", SHORT_LABEL)
    for name, series in _plotted(outline):
        curves, labels = _curves(outline, series), series.get("labels", [])
        if len(outline["series"]) == 1:
            name = "The model's fit to the data" if "predicted_median" in curves else "The data"
        if labels:
            curves["x"] = np.arange(1.0, len(labels) + 1)
        marks = _fit_marks(curves, size == "usual", are_apart=bool(labels))
        chart = Chart(name + (f" ({caveat})" if caveat else ""), x_label, y_label, marks, scale, size=size)
        charts.append(_named(chart, labels))
    return charts


def residual_charts(posterior: Json) -> list[Chart]:
    """One chart of all the series that have data, if any has."""
    names, curves = [], []
    labels: list[str] = []
    for name, series in _plotted(posterior):
        each = _curves(posterior, series)
        if (is_datum := np.isfinite(each["data"])).any():
            names.append(name)
            curves.append(each | {"place": len(labels) + np.cumsum(is_datum, dtype=float)})
            labels += np.array(series.get("labels", [""] * len(is_datum)))[is_datum].tolist()
    if not curves:
        return []
    labels = labels if all(labels) and len(labels) <= _most_named(_size(posterior)) else []
    along, marks = "place" if labels else "x", []
    for number, (name, each) in enumerate(zip(names, curves, strict=True)):
        legend = name if 1 < len(curves) <= _MOST_LARGE_SERIES else None
        left = each.get("residual", each["data"] - each["predicted_median"])
        marks.append(points(_dots(each["x"]), each[along], left, COLOURS[number % len(COLOURS)], legend))
    ends = np.array([extreme(value for each in curves for value in each[along]) for extreme in (min, max)])
    scaled, shown, count = "residual" in curves[0], len(posterior["series"]), posterior["series_count"]
    guides = [points("guide", ends, np.full(2, level), GREY) for level in ((-1.96, 0.0, 1.96) if scaled else (0.0,))]
    title = "Residuals" + (f" of {len(curves)} of {count:,} series" if count > shown else "")
    x_label, y_label = plain_label(posterior["x_name"]), "in sds of the noise" if scaled else "data − model"
    return [_named(Chart(title, x_label, y_label, guides + marks, _x_scale(posterior), size=_size(posterior)), labels)]


def _plotted(outline: Json) -> list[tuple[str, Json]]:
    """Forecasts that the table gives one by one need no plot, where they would share an axis whatever their units."""
    names = [series["name"] for series in outline["series"]]
    return [
        (plain_label(series["name"], SHORT_LABEL, names), series)
        for series in outline["series"]
        if not series.get("is_in_table")
    ]


def _curves(outline: Json, series: Json) -> dict[str, Floats]:
    stretch = {"x": MILLISECONDS_A_DAY if outline["x_is_date"] else 1}
    return {
        key: np.array(values, dtype=float) * stretch.get(key, 1)
        for key, values in series.items()
        if key not in ("name", "labels")
    }


def _named(chart: Chart, labels: list[str]) -> Chart:
    names = tuple(plain_label(label, SHORT_LABEL, labels) for label in labels)
    return replace(chart, x_label="", x_scale="whole", x_names=names) if names else chart


def _most_named(size: str) -> int:
    return _MOST_NAMED_IF_SMALL if size == "small" else MOST_NAMED


def _size(outline: Json) -> Any:
    plotted = [series for _, series in _plotted(outline)]
    has_room = all(len(series.get("labels", [])) <= _most_named("small") for series in plotted)
    return "small" if len(plotted) > _MOST_LARGE_SERIES and has_room else "usual"


def _dots(x: Floats) -> str:
    return "dots" if len(x) <= _MOST_DOTS else "cloud"


def _fit_marks(curves: dict[str, Floats], with_legend: bool, are_apart: bool) -> list[Mark]:
    """Observations that `are_apart`, such as wells, lie on no curve, so nothing joins them."""
    x = curves["x"]
    if "predicted_median" not in curves:
        return [points(_dots(x), x, curves["data"], INK)]
    noisy, model, data = ("95% with noise", "model, 95%", "data") if with_legend else (None, None, None)
    spread, middle = (ranges, "dashes") if are_apart else (band, "line")
    marks = [spread(x, curves["noisy_lower"], curves["noisy_upper"], _PALE, noisy)] if "noisy_lower" in curves else []
    return [
        *marks,
        spread(x, curves["predicted_lower"], curves["predicted_upper"], BLUE, model),
        points(middle, x, curves["predicted_median"], BLUE, model),
        points(_dots(x), x, curves["data"], INK, data if np.isfinite(curves["data"]).any() else None),
    ]


def _x_scale(posterior: Json) -> Any:
    """Logarithmic where the places are more evenly spread that way, as the times of a pumping test are."""
    x = np.unique([value for series in posterior["series"] for value in series["x"]])
    if posterior["x_is_date"]:
        return "date"
    if x[0] > 0 and x[-1] > 50 * x[0] and np.median(x) < 0.15 * x[-1]:
        return "log"
    return "whole" if posterior["x_name"] == "observation" else "linear"
