"""What each panel shows, as plain data: a snapshot goes in and rows of charts come out. Nothing here draws."""

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.dashboard.marks import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    Chart,
    Mark,
    Rows,
    band,
    plain_label,
    points,
    without_empty,
)
from ubdask.dashboard.posterior_charts import posterior_charts

MOST_PARAMETERS = len(COLOURS)
_Z95, _FAINT = 1.96, "#bbbbbb"
# A rate is given only if it rests on this many means, each of this many samples.
_POINTS_FOR_A_RATE, _SAMPLES_FOR_A_POINT = 3, 30
_AXES = {"L": "level L", "P": "doublings P"}


def make_charts(snapshot: Json) -> Rows:
    return posterior_charts(snapshot) | algorithm_charts(snapshot)


def algorithm_charts(snapshot: Json) -> Rows:
    status = snapshot["status"]
    if status.get("approximate"):  # its numbers are not those of the samples, so they would end no path of theirs
        return {}
    history = _history(snapshot)
    names = [plain_label(name, among=_followed(status)) for name in _followed(status)[:MOST_PARAMETERS]]
    paths = [_path(snapshot, history, index, name) for index, name in enumerate(names)]
    progress = [*([_error(snapshot, history, names)] if names else []), _throughput(history)]
    if history["staleness"].any():
        progress.append(_staleness(history))
    # Samples from several plans have different base levels and islands, so their means follow no one rate.
    one_plan = "steps" not in status and not status.get("first_sample")
    base = snapshot.get("plan", {}).get("base_level", 0)
    rates = _rates(snapshot.get("by_level"), base + 1, "level", "L", one_plan)
    rates += _rates(snapshot.get("by_depth"), 1, "sample size", "P", one_plan)
    trends = {"progress": [*paths, *filter(_shows_a_trend, progress)], "rates": [*filter(_shows_a_trend, rates)]}
    return without_empty(trends)


def _shows_a_trend(chart: Chart) -> bool:
    return len({x for mark in chart.marks if mark.kind != "guide" for x in mark.x}) > 1


def _followed(status: Json) -> list[str]:
    """An integrated θ has neither a path nor a gradient."""
    return [] if status.get("integrated") else status["parameters"]


def _history(snapshot: Json) -> dict[str, Floats]:
    """The series, which is thinned and lags, with the present as its last row. Unknown numbers are NaN."""
    status, series = snapshot["status"], snapshot.get("series") or {}
    is_fit, size = "steps" in status, len(_followed(status))
    value, error = ("theta", "theta_mc_se") if is_fit else ("gradient", "gradient_se")
    keys = {"position": "position", "samples": "samples" if is_fit else "position", "value": value, "error": error}
    keys |= {key: key for key in ("cost", "pilot_cost", "seconds")}
    columns = {name: list(series.get(key, [])) for name, key in keys.items()}
    if not size:  # with no θ there is no gradient to follow
        columns["value"], columns["error"] = [], []
    position = status["steps" if is_fit else "samples"]
    if is_fit and columns["position"][-1:] == [position]:  # that row has where the next step starts, not the estimate
        columns = {name: column[:-1] for name, column in columns.items()}
    if position > max(columns["position"], default=0):
        now = {
            **status,
            "position": position,
            "value": (status.get(value) or [None] * size)[:size],
            "error": (status.get(error) or [None] * size)[:size],
        }
        for name, column in columns.items():
            column.append(now[name])
    history = {name: np.array(column, dtype=float) for name, column in columns.items()}
    history["staleness"] = np.array(series.get("staleness", []), dtype=float)
    return history | {name: history[name].reshape(-1 if size else 0, size) for name in ("value", "error")}


def _path(snapshot: Json, history: dict[str, Floats], index: int, name: str) -> Chart:
    x, y, error = history["position"], history["value"][:, index], history["error"][:, index]
    status, colour = snapshot["status"], COLOURS[index]
    lowest, highest = snapshot["bounds"][index] if "steps" in status and snapshot.get("bounds") else (None, None)
    lower = np.maximum(y - _Z95 * error, -np.inf if lowest is None else lowest)
    upper = np.minimum(y + _Z95 * error, np.inf if highest is None else highest)
    marks = [
        band(x, lower, upper, colour),
        points("line", x, y, colour),
        points("dots", x[-1:], y[-1:], colour),
    ]
    if "steps" in status:
        return Chart("Path of θ, 95% band", "step", name, marks, "whole")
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
        marks.append(points("line", cost, errors[:, index], COLOURS[index], name if len(names) > 1 else None))
        marks.append(points("dots", cost[-1:], errors[-1:, index], COLOURS[index]))
    ends = cost[[0, -1]] if len(cost) else cost
    ideal = np.nanmax(errors[-1]) * np.sqrt(cost[-1] / ends) if len(cost) else ends
    marks.append(points("guide", ends, ideal, GREY, "1/√cost"))
    if not is_fit and (tolerance := snapshot["stop"]["tolerance"]):
        marks.append(points("guide", ends, np.full_like(ends, tolerance), "#c62828", "tolerance"))
    label = "Monte Carlo error of θ" if is_fit else "standard error"
    return Chart("Error against cost", "cost of the samples", label, marks, "log", "log")


def _throughput(history: dict[str, Floats]) -> Chart:
    seconds, samples = history["seconds"], history["samples"]
    unit, size = next(
        (unit, size)
        for unit, size in (("hours", 3600), ("minutes", 60), ("seconds", 1))
        if size == 1 or seconds.max(initial=0) > 5 * size
    )
    marks = [points("line", seconds / size, samples), points("dots", seconds[-1:] / size, samples[-1:])]
    return Chart("Throughput", unit, "samples", marks, y_scale="whole")


def _staleness(history: dict[str, Floats]) -> Chart:
    staleness = history["staleness"]
    marks = [points("dots", history["position"][: len(staleness)], staleness)]
    return Chart("Steps that finished late", "step", "later steps that finished first", marks, "whole", "whole")


def _rates(rows: list[list[float]] | None, first: int, word: str, letter: str, one_plan: bool) -> list[Chart]:
    """Below `first` a sample has no correction. Means of few samples are grey, and no rate is fitted to them."""
    counts, costs, squares = np.array(rows or [], dtype=float).reshape(-1, 3).T
    index, solid = np.arange(len(counts), dtype=float), counts >= _SAMPLES_FOR_A_POINT

    def dots(means: Floats, colour: str) -> list[Mark]:
        return [
            points("dots", index[solid], means[solid], colour),
            points("dots", index[~solid], means[~solid], _FAINT),
        ]

    with np.errstate(invalid="ignore"):
        variance = np.where((squares > 0) & (index >= first), squares / counts, np.nan)
        cost = np.where(costs > 0, costs / counts, np.nan)
    fitted = solid & np.isfinite(variance)
    title, guide = f"Variance by {word}", Mark("guide", [], [], GREY)
    if one_plan and fitted.sum() >= _POINTS_FOR_A_RATE:
        line = np.polyfit(index[fitted], np.log2(variance[fitted]), 1)
        title += f" ∝ 2^({line[0]:.1f} {letter})".replace("-", "−")
        guide = points("guide", index[fitted], 2 ** np.polyval(line, index[fitted]), GREY)
    axis = f"{_AXES[letter]} (grey: under {_SAMPLES_FOR_A_POINT} samples)"
    return [
        Chart(title, axis, "mean square of the correction", [guide, *dots(variance, BLUE)], "whole", "log"),
        Chart(f"Cost by {word}", axis, "mean cost of a whole sample", dots(cost, ORANGE), "whole", "log"),
    ]
