"""The charts of a forecast: a fan for each series of outputs, and a histogram for a single number."""

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.dashboard.fit_charts import MILLISECONDS_A_DAY
from ubdask.dashboard.marks import BLUE, GREEN, ORANGE, Chart, Mark, Rows, band, plain_label, points, without_empty
from ubdask.estimators.draws.outline import histogram
from ubdask.runs.summary.forecast import flat

_MOST_CHARTS, _MOST_POINTS, _BINS = 8, 2000, 30
_PALE, _INK = "#9db8d2", "#222222"
_FANS = {"95%": (0.025, 0.975), "80%": (0.1, 0.9), "50%": (0.25, 0.75)}


def forecast_charts(summary: Json, draws: Floats) -> Rows:
    """`draws` has a column for each output, and then for each quantity."""
    series, numbers = summary["series"], flat(summary)
    x, member, place = (np.array(series[key]) for key in ("x", "member", "position"))
    x = x * MILLISECONDS_A_DAY if series["x_is_date"] else x
    fans, singles = [], [(name, len(place) + at) for at, name in enumerate(summary["quantities"])]
    for number, name in enumerate(series["names"][:_MOST_CHARTS]):
        own = np.flatnonzero(member == number)
        own = own[np.argsort(x[own], kind="stable")][:: -(-len(own) // _MOST_POINTS)]
        if len(own) == 1:
            singles.append((summary["names"][place[own[0]]], own[0]))
            continue
        marks = _fan(x[own], draws[:, own], {key: values[place[own]] for key, values in numbers.items()})
        title, x_label = plain_label(name or summary["scenario"]), plain_label(series["x_name"])
        fans.append(Chart(title, x_label, "forecast", marks, "date" if series["x_is_date"] else "linear", size="tall"))
    return without_empty({"fans": fans, "numbers": [_bars(name, draws[:, at]) for name, at in singles[:_MOST_CHARTS]]})


def _fan(x: Floats, draws: Floats, numbers: dict[str, Floats]) -> list[Mark]:
    noisy, median = numbers.get("noisy_interval"), np.median(draws, axis=0)
    marks = [] if noisy is None else [band(x, noisy[:, 0], noisy[:, 1], _PALE, "95% with noise")]
    for shares in _FANS.values():
        lower, upper = np.quantile(draws, shares, axis=0)
        marks.append(band(x, lower, upper, BLUE, ", ".join(_FANS)))
    # The axis covers lines, and not bands.
    marks += [points("line", x, end, _PALE) for end in (numbers["interval"] if noisy is None else noisy).T]
    marks.append(points("line", x, median, BLUE, "median"))
    if "data" in numbers:
        marks.append(points("dots" if len(x) <= 100 else "cloud", x, numbers["data"], _INK, "data"))
    if 0 < numbers["vouched"].mean() < 1:  # where none is, the verdict says so
        marks.append(points("dots", x, np.where(numbers["vouched"], np.nan, median), ORANGE, "not vouched for"))
    return marks


def _bars(name: str, draws: Floats) -> Chart:
    found = histogram(draws, _BINS)
    marks = [Mark("bars", found["edges"], found["density"], GREEN)]
    return Chart(plain_label(name), "forecast", "density", marks, size="small")
