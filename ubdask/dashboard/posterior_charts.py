"""The charts of the answer: the fit to the data, marginals over their priors, pairs, and maps of fields."""

from typing import Any

import numpy as np

from ubdask.arrays import Json
from ubdask.dashboard.fit_charts import residual_charts, series_charts
from ubdask.dashboard.marks import (
    BLUE,
    GREEN,
    GREY,
    INK,
    SHORT_LABEL,
    Chart,
    Mark,
    Rows,
    band,
    plain_label,
    points,
    without_empty,
)
from ubdask.estimators.draws.evidence_curve import LIKELIHOOD_RATIO_DROP
from ubdask.runs.summary.quotes import is_about_a_field, marked

# Where a field is mapped, or unknowns go by group, one by one they say little.
_MARGINALS_OF_MANY = 4
_WIDE_RATIO = 30


def posterior_charts(snapshot: Json) -> Rows:
    status, posterior = snapshot["status"], snapshot["picture"]
    if not posterior:
        return without_empty({"fit": series_charts(snapshot["data"], None)}) if snapshot.get("data") else {}
    quantities = [each for each in posterior["marginals"] if each["name"] in status.get("quantities", {})]
    theta = [
        each for each in posterior["marginals"] if status.get("integrated") and each["name"] in status["parameters"]
    ]
    unknowns = [each for each in posterior["marginals"] if each not in quantities + theta]
    most = _MARGINALS_OF_MANY if posterior["maps"] or status.get("unknown_groups") else None
    fit = {"fit": [*series_charts(posterior, _caveat(status)), *residual_charts(posterior)]}
    fields = [field["name"] for field in posterior["maps"]]
    maps = {"maps": [chart for field in posterior["maps"] for chart in _maps(field, fields)]}
    names = [each["name"] for each in posterior["marginals"]]
    names += [name for pair in posterior["pairs"] for name in pair["names"]]
    labels = {name: marked(status, name) for name in names}
    rows = {
        **(maps | fit if is_about_a_field(snapshot) else fit | maps),
        "phi": [_phi(status)] if status.get("phi_by_round") else [],
        "marginals": [_marginal(status, each, labels) for each in quantities + theta + unknowns[:most]],
        "pairs": [_pair(status, pair, labels) for pair in posterior["pairs"][:most]],
        "evidence": [_evidence(status, name, curve) for name, curve in (status.get("evidence_curve") or {}).items()],
    }
    return without_empty(rows)


def split_at_fit(rows: Rows) -> tuple[Rows, Rows]:
    """The rows that belong on the first screen, and the rest."""
    first = list(rows)[: list(rows).index("fit") + 1] if "fit" in rows else []
    return {row: rows[row] for row in first}, {row: charts for row, charts in rows.items() if row not in first}


def _caveat(status: Json) -> str | None:
    return next((word for word in ("rough", "approximate") if status.get(word)), None)


def _phi(status: Json) -> Chart:
    phi = np.array(status["phi_by_round"], dtype=float)
    low, median, high = np.where(phi > 0, phi, np.nan).T
    rounds, legend = np.arange(1.0, len(phi) + 1), "draws, 10% to 90%"
    marks = [
        band(rounds, low, high, BLUE, legend),
        points("line", rounds, median, BLUE, legend),
        points("dots", rounds, median),
        *(points("cloud", rounds, end) for end in (low, high)),  # the axis covers points, and not bands
    ]
    if solved := status.get("realisations"):
        marks.append(points("dots", rounds[-1:], np.array(solved["phi"][1:2], float), GREEN, "realisations' median"))
    return Chart("Phi by round", "round", "phi", marks, "whole", "log")


def _marginal(status: Json, marginal: Json, labels: dict[str, str]) -> Chart:
    marks = [Mark("bars", marginal["edges"], marginal["density"], GREEN)]
    if prior := marginal["prior"]:
        # A prior may be infinite at its edge, which would flatten the posterior.
        density = np.array(prior["density"])
        low = np.where(density < 2 * max(marginal["density"]), density, np.nan)
        marks.append(points("guide", np.array(prior["x"]), low, INK))
    title = f"{_caveat(status) or ''} posterior".strip().capitalize()
    x_label = plain_label(labels[marginal["name"]], among=labels.values())
    return Chart(title, x_label, "density; prior dashed" if prior else "density", marks, size="small")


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
    x_label = plain_label(name, among=status["parameters"])
    return Chart("Evidence for θ (95% above the dashes)", x_label, f"{what},\nfrom its top", marks, scale)


def _pair(status: Json, pair: Json, labels: dict[str, str]) -> Chart:
    x_label, y_label = (plain_label(labels[name], SHORT_LABEL, labels.values()) for name in pair["names"])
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


def _maps(field: Json, fields: list[str]) -> list[Chart]:
    name, mean, sd = plain_label(field["name"], SHORT_LABEL, fields), np.array(field["mean"]), np.array(field["sd"])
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
