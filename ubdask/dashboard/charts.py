"""What each panel shows, as plain data: a snapshot goes in and rows of charts come out. Nothing here draws."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ubdask.arrays import Floats, Json

BLUE, ORANGE, GREEN, GREY = "#1f6fb4", "#d95f02", "#1b8a5a", "#555555"
_COLOURS = (BLUE, ORANGE, GREEN, "#7b52ab", "#c2337c", "#8c6d1f", "#17919e", "#222222")
MOST_PARAMETERS = len(_COLOURS)
_Z95 = 1.96
_LONGEST_NAME = 28
# A mean over this many samples counts in full towards a fitted rate, and one over fewer counts less.
_ENOUGH_FOR_A_RATE = 30


@dataclass(frozen=True)
class Mark:
    """Each of a band's `x` and `y` is a list of polygons, and the `x` of bars are their edges."""

    kind: Literal["line", "guide", "dots", "band", "bars"]
    x: list[Any]
    y: list[Any]
    colour: str = BLUE
    legend: str | None = None


@dataclass(frozen=True)
class Chart:
    """`excuse` stands in for the marks while they are empty."""

    title: str
    x_label: str
    y_label: str
    marks: list[Mark]
    x_scale: Literal["linear", "log", "whole"] = "linear"
    y_scale: Literal["linear", "log", "whole"] = "linear"
    excuse: str = "No samples yet"
    small: bool = False


def make_charts(snapshot: Json) -> list[list[Chart]]:
    status = snapshot["status"]
    history = _history(snapshot)
    names = [_label(name) for name in status["parameters"][:MOST_PARAMETERS]]
    progress = [_path(status, history, index, name) for index, name in enumerate(names)]
    progress += [_error(snapshot, history, names), _throughput(history)]
    if "steps" in status:
        progress.append(_staleness(history))
    base = snapshot.get("plan", {}).get("base_level", 0)
    rates = _rates(snapshot.get("by_level"), base + 1, "level", "L") + _rates(snapshot.get("by_depth"), 1, "depth", "P")
    return [row for row in (progress, rates, [_data_fit(snapshot)], _marginals(snapshot["picture"])) if row]


def _label(name: str) -> str:
    """A zero-width space after each `$` and backslash keeps Bokeh from reading a name as TeX."""
    short = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    return " ".join(short.split()).replace("$", "$\u200b").replace("\\", "\\\u200b")


def _history(snapshot: Json) -> dict[str, Floats]:
    """The series, which is thinned and lags, with the present as its last row. Unknown numbers are NaN."""
    status, series = snapshot["status"], snapshot.get("series") or {}
    is_fit, size = "steps" in status, len(status["parameters"])
    value, error = ("theta", "theta_mc_se") if is_fit else ("gradient", "gradient_se")
    keys = {"position": "position", "samples": "samples" if is_fit else "position", "value": value, "error": error}
    keys |= {key: key for key in ("cost", "pilot_cost", "seconds")}
    columns = {name: list(series.get(key, [])) for name, key in keys.items()}
    position = status["steps" if is_fit else "samples"]
    if position > max(columns["position"], default=0):
        now = {**status, "position": position, "value": status[value], "error": status.get(error) or [None] * size}
        for name, column in columns.items():
            column.append(now[name])
    history = {name: np.array(column, dtype=float) for name, column in columns.items()}
    history["staleness"] = np.array(series.get("staleness", []), dtype=float)
    return history | {name: history[name].reshape(-1, size) for name in ("value", "error")}


def _points(kind: Any, x: Floats, y: Floats, colour: str = BLUE, legend: str | None = None) -> Mark:
    known = np.isfinite(y)
    if kind == "dots" or not known.any():
        x, y = x[known], y[known]
    return Mark(kind, x.tolist(), y.tolist(), colour, legend)


def _band(x: Floats, lower: Floats, upper: Floats, colour: str, legend: str | None = None) -> Mark:
    """One polygon for each stretch that has an error bar: a gap must not look like a narrow band."""
    known = np.flatnonzero(np.isfinite(lower + upper))
    stretches = [rows for rows in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(rows)]
    xs = [[*x[rows].tolist(), *x[rows[::-1]].tolist()] for rows in stretches]
    ys = [[*lower[rows].tolist(), *upper[rows[::-1]].tolist()] for rows in stretches]
    return Mark("band", xs, ys, colour, legend)


def _path(status: Json, history: dict[str, Floats], index: int, name: str) -> Chart:
    x, y, error = history["position"], history["value"][:, index], history["error"][:, index]
    colour = _COLOURS[index]
    marks = [
        _band(x, y - _Z95 * error, y + _Z95 * error, colour),
        _points("line", x, y, colour),
        _points("dots", x[-1:], y[-1:], colour),
    ]
    if "steps" in status:
        return Chart("Path of θ, 95% band", "step", name, marks, "whole", excuse="No steps yet")
    label = "gradient" if len(status["parameters"]) == 1 else f"∂/∂ {name}"
    return Chart("Running estimate, 95% band", "samples", label, marks, "log")


def _error(snapshot: Json, history: dict[str, Floats], names: list[str]) -> Chart:
    status = snapshot["status"]
    is_fit = "steps" in status
    cost = history["cost"] - history["pilot_cost"]
    errors = np.where(history["error"] > 0, history["error"], np.nan)[:, : len(names)]
    known = np.isfinite(errors).any(axis=1) & (cost > 0)
    cost, errors = cost[known], errors[known]
    marks = []
    for index, name in enumerate(names):
        marks.append(_points("line", cost, errors[:, index], _COLOURS[index], name if len(names) > 1 else None))
        marks.append(_points("dots", cost[-1:], errors[-1:, index], _COLOURS[index]))
    ends = cost[[0, -1]] if len(cost) else cost
    ideal = np.nanmax(errors[-1]) * np.sqrt(cost[-1] / ends) if len(cost) else ends
    marks.append(_points("guide", ends, ideal, GREY, "1/√cost"))
    if not is_fit and (tolerance := snapshot["stop"]["tolerance"]):
        marks.append(_points("guide", ends, np.full_like(ends, tolerance), "#c62828", "tolerance"))
    label = "Monte Carlo error of θ" if is_fit else "standard error"
    excuse = "No error bar until θ settles" if is_fit else "No error bar yet"
    return Chart("Error against cost", "cost of the samples", label, marks, "log", "log", excuse)


def _throughput(history: dict[str, Floats]) -> Chart:
    seconds, samples = history["seconds"], history["samples"]
    unit, size = next(
        (unit, size)
        for unit, size in (("hours", 3600), ("minutes", 60), ("seconds", 1))
        if size == 1 or seconds.max(initial=0) > 5 * size
    )
    marks = [_points("line", seconds / size, samples), _points("dots", seconds[-1:] / size, samples[-1:])]
    return Chart("Throughput", unit, "samples", marks, y_scale="whole")


def _staleness(history: dict[str, Floats]) -> Chart:
    staleness = history["staleness"]
    marks = [_points("dots", history["position"][: len(staleness)], staleness)]
    return Chart("Staleness", "step", "steps that overtook it", marks, "whole", "whole", "No steps yet")


def fit_rate(index: Floats, means: Floats, counts: Floats) -> tuple[float, Floats] | None:
    """The r of `means` ∝ 2^(r index), with the fitted means. None with fewer than two points."""
    if len(index) < 2:
        return None
    line = np.polyfit(index, np.log2(means), 1, w=np.sqrt(np.minimum(counts, _ENOUGH_FOR_A_RATE)))
    return float(line[0]), 2 ** np.polyval(line, index)


def _rates(rows: list[list[float]] | None, first: int, word: str, letter: str) -> list[Chart]:
    """Below `first` a sample has no correction, so its cost is shown and left out of the fit."""
    counts, costs, squares = np.array(rows or [], dtype=float).reshape(-1, 3).T
    index = np.arange(len(counts), dtype=float)
    charts = []
    for what, label, sums, colour, least in (
        ("Variance", "mean square of the correction", squares, BLUE, first),
        ("Cost", "mean cost of a sample", costs, ORANGE, 0),
    ):
        shown = (counts > 0) & (sums > 0) & (index >= least)
        x, means = index[shown], sums[shown] / counts[shown]
        fitted = x >= first
        rate = fit_rate(x[fitted], means[fitted], counts[shown][fitted])
        title = f"{what} by {word}" + (f" ∝ 2^({rate[0]:.1f} {letter})".replace("-", "−") if rate else "")
        guide = _points("guide", x[fitted], rate[1], GREY) if rate else Mark("guide", [], [], GREY)
        marks = [guide, _points("dots", x, means, colour)]
        excuse = "No corrections seen" if counts.sum() else "No samples yet"
        charts.append(Chart(title, f"{word} {letter}", label, marks, "whole", "log", excuse))
    return charts


def _data_fit(snapshot: Json) -> Chart:
    picture = snapshot["picture"] or {}
    x, data, lower, median, upper = (
        np.array(picture.get(key, []), dtype=float)
        for key in ("observation", "data", "predicted_lower", "predicted_median", "predicted_upper")
    )
    marks = [
        _band(x + 1, lower, upper, BLUE, "95% of the posterior, without noise"),
        _points("line", x + 1, median, BLUE, "model, median"),
        _points("dots", x + 1, data, "#222222", "data"),
    ]
    title = "The model's fit to the data"
    if picture:
        theta = ", ".join(f"{value:.4g}" for value in picture["theta"][:MOST_PARAMETERS])
        title += f" at θ = {theta}, level {picture['level']}"
    excuse = "No posterior draws" + " yet" * (snapshot["status"]["state"] == "running")
    return Chart(title, "observation", "observed value", marks, "whole", excuse=excuse)


def _marginals(picture: Json | None) -> list[Chart]:
    return [
        Chart(
            f"Posterior of u[{index}]",
            f"u[{index}]",
            "density",
            [Mark("bars", marginal["edges"], marginal["density"], GREEN)],
            small=True,
        )
        for index, marginal in enumerate(picture["marginals"] if picture else [])
    ]
