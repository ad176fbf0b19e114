"""The charts of the answer: the fit to the data, marginals over their priors, pairs, and maps of fields."""

from typing import Any

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.dashboard.marks import BLUE, COLOURS, GREEN, GREY, Chart, Mark, Rows, band, plain_label, points
from ubdask.estimators.draws.evidence_curve import LIKELIHOOD_RATIO_DROP
from ubdask.runs.summary.quotes import is_about_a_field, with_unit

_INK, _PALE = "#222222", "#9db7cc"
_MOST_LARGE_SERIES, _MOST_DOTS = 3, 300
# Where a field is mapped, its modes one by one say little.
_MARGINALS_BESIDE_A_MAP = 4
_WIDE_RATIO = 30
_MILLISECONDS_A_DAY = 86_400_000


def posterior_charts(snapshot: Json) -> Rows:
    status, posterior = snapshot["status"], snapshot["picture"]
    if not posterior:
        excuse = "No posterior draws" + (" yet" if status["state"] == "running" else "")
        return {"fit": [Chart("The model's fit to the data", "observation", "observed value", [], excuse=excuse)]}
    quantities = [each for each in posterior["marginals"] if each["name"] in status.get("quantities", {})]
    theta = [
        each for each in posterior["marginals"] if status.get("integrated") and each["name"] in status["parameters"]
    ]
    unknowns = [each for each in posterior["marginals"] if each not in quantities + theta]
    most = _MARGINALS_BESIDE_A_MAP if posterior["maps"] else None
    fit, maps = (
        {"fit": _fit(posterior, bool(status.get("rough")))},
        {"maps": [chart for field in posterior["maps"] for chart in _maps(field)]},
    )
    rows = {
        **(maps | fit if is_about_a_field(snapshot) else fit | maps),
        "marginals": [_marginal(status, each) for each in quantities + theta + unknowns[:most]],
        "pairs": [_pair(status, pair) for pair in posterior["pairs"][:most]],
        "evidence": [_evidence(status, name, curve) for name, curve in (status.get("evidence_curve") or {}).items()],
    }
    return {name: charts for name, charts in rows.items() if charts}


def _fit(posterior: Json, is_rough: bool) -> list[Chart]:
    shown, scale = posterior["series"], _x_scale(posterior)
    size: Any = "usual" if len(shown) <= _MOST_LARGE_SERIES else "small"
    x_label, y_label = plain_label(posterior["x_name"]), plain_label(posterior["data_name"] or "observed value")
    charts, residuals = [], []
    for number, series in enumerate(shown):
        curves = {key: np.array(values, dtype=float) for key, values in series.items() if key != "name"}
        x = curves["x"] * (_MILLISECONDS_A_DAY if scale == "date" else 1)
        title = plain_label(series["name"]) if len(shown) > 1 else "The model's fit to the data"
        title += " (rough)" if is_rough else ""
        charts.append(Chart(title, x_label, y_label, _fit_marks(x, curves, size == "usual"), scale, size=size))
        legend = title if 1 < len(shown) <= _MOST_LARGE_SERIES else None
        left = curves.get("residual", curves["data"] - curves["predicted_median"])
        residuals.append(points(_dots(x), x, left, COLOURS[number % len(COLOURS)], legend))
    ends = np.array([extreme(value for mark in residuals for value in mark.x) for extreme in (min, max)])
    scaled = "residual" in shown[0]
    guides = [points("guide", ends, np.full(2, level), GREY) for level in ((-1.96, 0.0, 1.96) if scaled else (0.0,))]
    part = f" of {len(shown)} of {posterior['series_count']:,} series" if posterior["series_count"] > len(shown) else ""
    y_label = "in sds of the noise" if scaled else "data − model"
    return [*charts, Chart(f"Residuals{part}", x_label, y_label, guides + residuals, scale, size=size)]


def _dots(x: Floats) -> str:
    return "dots" if len(x) <= _MOST_DOTS else "cloud"


def _fit_marks(x: Floats, curves: dict[str, Floats], with_legend: bool) -> list[Mark]:
    noisy, model, data = ("95% with noise", "model, 95%", "data") if with_legend else (None, None, None)
    marks = [band(x, curves["noisy_lower"], curves["noisy_upper"], _PALE, noisy)] if "noisy_lower" in curves else []
    return [
        *marks,
        band(x, curves["predicted_lower"], curves["predicted_upper"], BLUE, model),
        points("line", x, curves["predicted_median"], BLUE, model),
        points(_dots(x), x, curves["data"], _INK, data),
    ]


def _x_scale(posterior: Json) -> Any:
    """Logarithmic where the places are more evenly spread that way, as the times of a pumping test are."""
    x = np.unique([value for series in posterior["series"] for value in series["x"]])
    if posterior["x_is_date"]:
        return "date"
    if x[0] > 0 and x[-1] > 50 * x[0] and np.median(x) < 0.15 * x[-1]:
        return "log"
    return "whole" if posterior["x_name"] == "observation" else "linear"


def _marginal(status: Json, marginal: Json) -> Chart:
    marks = [Mark("bars", marginal["edges"], marginal["density"], GREEN)]
    if prior := marginal["prior"]:
        # A prior may be infinite at its edge, which would flatten the posterior.
        density = np.array(prior["density"])
        low = np.where(density < 2 * max(marginal["density"]), density, np.nan)
        marks.append(points("guide", np.array(prior["x"]), low, _INK))
    title = "Rough posterior" if status.get("rough") else "Posterior"
    title += ", over the prior (dashed)" if prior else ""
    return Chart(title, plain_label(with_unit(status, marginal["name"])), "density", marks, size="small")


def _evidence(status: Json, name: str, curve: Json) -> Chart:
    theta, heights, errors = (np.array(curve[key], dtype=float) for key in ("theta", "log_ratio", "log_ratio_se"))
    best = status["theta"][status["parameters"].index(name)]
    marks = [
        band(theta, heights - 2 * errors, heights + 2 * errors, BLUE),
        points("line", theta, heights),
        points("dots", np.array([best]), np.zeros(1)),
        points("guide", theta[[0, -1]], np.full(2, -LIKELIHOOD_RATIO_DROP), GREY),
    ]
    what = "log evidence" if not status.get("log_hyperprior") else "log evidence + hyperprior"
    scale: Any = "log" if theta[0] > 0 and theta[-1] > _WIDE_RATIO * theta[0] else "linear"
    return Chart("Evidence for θ (95% above the dashes)", plain_label(name), f"{what}, from its top", marks, scale)


def _pair(status: Json, pair: Json) -> Chart:
    x_label, y_label = (plain_label(with_unit(status, name)) for name in pair["names"])
    # The result's own figure rests on all the weighted points.
    names, value = status.get("correlation_names") or [], pair["correlation"]
    if set(pair["names"]) <= set(names):
        value = status["correlation"][names.index(pair["names"][0])][names.index(pair["names"][1])]
    return Chart(
        f"Correlation {round(value, 2) + 0.0:.2f}".replace("-", "−"),
        x_label,
        y_label,
        [Mark("cloud", pair["draws"][0], pair["draws"][1], GREEN)],
        size="small",
    )


def _maps(field: Json) -> list[Chart]:
    name, mean, sd = plain_label(field["name"]), np.array(field["mean"]), np.array(field["sd"])
    if len(field["axes"]) == 1:
        x = np.array(field["axes"][0])
        marks = [band(x, mean - 2 * sd, mean + 2 * sd, GREEN), points("line", x, mean, GREEN)]
        return [
            Chart(f"Posterior of {name}: mean ± 2 sd", "x", name, marks),
            Chart(f"Posterior sd of {name}", "x", "sd", [points("line", x, sd, GREEN)]),
        ]
    across, up = (grid.ravel().tolist() for grid in np.meshgrid(*field["axes"]))
    return [
        Chart(
            f"Posterior {what} of {name}",
            "x",
            "y",
            [Mark("map", across, up, values=values.ravel().tolist())],
            size="tall",
        )
        for what, values in (("mean", mean), ("sd", sd))
    ]
