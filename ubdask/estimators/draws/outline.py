"""The part of a posterior sample that displays need. It travels with every snapshot, so it is kept small."""

import numpy as np

from ubdask.arrays import Flags, Json
from ubdask.estimators.draws.marginals import MOST_MARGINALS
from ubdask.estimators.draws.series import describe_layout, find_series, observation_names
from ubdask.problem.observations import Observations

# A histogram has the root of its draws in bins: enough to show a shape, and few enough for a small panel.
_FEWEST_BINS, _MOST_BINS = 8, 30
# These bound a snapshot's size, at about what one page of plots can show.
_MOST_POINTS, _MOST_SERIES = 2000, 48
# So many names fit side by side along the foot of a plot.
MOST_NAMED = 40
_MOST_QUANTITIES, _MOST_PAIRS, _PAIR_DRAWS = 8, 6, 400
# Weaker correlations look alike in a plot, so such pairs keep their own order and do not change with the noise.
_WEAK = 0.2
_CURVES = ("data", "predicted_lower", "predicted_median", "predicted_upper", "noisy_lower", "noisy_upper", "residual")


def outline_draws(posterior: Json | None) -> Json | None:
    """Histograms and a few pairs in place of the draws, and the fit to the data series by series."""
    if posterior is None:
        return None
    draws = np.array(posterior["draws"]).T
    size = len(draws)
    if posterior.get("quantity_draws"):
        draws = np.vstack([draws, np.array(posterior["quantity_draws"]).T])
    names = posterior.get("names") or [f"u[{index}]" for index in range(size)]
    priors, marginals = posterior.get("priors", []), []
    bins = int(np.clip(posterior["effective_particles"] ** 0.5, _FEWEST_BINS, _MOST_BINS))
    own = size - posterior.get("integrated", 0)
    for at in [
        *range(min(own, MOST_MARGINALS)),
        *range(own, size)[:MOST_MARGINALS],
        *range(size, len(draws))[:_MOST_QUANTITIES],
    ]:
        prior = priors[at] if at < min(size, len(priors)) else None
        marginals.append({"name": names[at], "prior": prior, **histogram(draws[at], bins)})
    paired = [*range(min(own, 2 * MOST_MARGINALS)), *range(own, size)[:MOST_MARGINALS]]
    return {
        **{key: posterior[key] for key in ("theta", "level", "particles", "effective_particles")},
        "marginals": marginals,
        "pairs": _pairs(draws[paired], [names[at] for at in paired]),
        "maps": posterior.get("maps", []),
        **_series(posterior, set(names[size:])),
    }


def outline_data(data: Observations, counted: Flags) -> Json:
    """The data alone, series by series, to show until there are draws. Only the `counted` values are data."""
    every, values = np.arange(len(data.values)), np.where(counted, data.values, None)  # type: ignore[call-overload]
    series, layout = find_series(data)._asdict(), describe_layout(data, every, data.size)
    return _series({"observation": every, "data": values, "series": series, "layout": layout}, set())


def histogram(draws: np.ndarray, bins: int) -> Json:
    """A long tail would squeeze all else into one bar, so the farthest draws may lie beyond the edges."""
    low, high = np.quantile(draws, [0.01, 0.99])
    reach = max(high - low, 1e-9 * abs(high)) / 2
    edges = np.linspace(max(draws.min(), low - reach), min(draws.max(), high + reach), bins + 1)
    if not (np.diff(edges) > 0).all():
        edges = high + max(1e-6 * abs(high), 1e-300 if high else 1.0) * np.linspace(-1, 1, bins + 1)
    counts = np.histogram(draws, edges)[0]
    return {"edges": edges.tolist(), "density": (counts / len(draws) / np.diff(edges)).tolist()}


def _pairs(draws: np.ndarray, names: list[str]) -> list[Json]:
    """The most strongly correlated ones, and then those of the first unknowns."""
    with np.errstate(invalid="ignore", divide="ignore"):
        matrix = np.nan_to_num(np.atleast_2d(np.corrcoef(draws))) if draws.shape[1] > 1 else np.eye(len(draws))
    second, first = np.tril_indices(len(draws), -1)
    strongest = np.argsort(-np.maximum(np.abs(matrix[first, second]), _WEAK), kind="stable")[:_MOST_PAIRS]
    return [
        {
            "names": [names[i], names[j]],
            "correlation": float(matrix[i, j]),
            "draws": draws[[i, j], :_PAIR_DRAWS].tolist(),
        }
        for i, j in zip(first[strongest], second[strongest], strict=True)
    ]


def _series(posterior: Json, quantities: set[str]) -> Json:
    """A few observations that have names and lie along no coordinate keep the names, as their series' `labels`."""
    numbers = np.array(posterior["observation"]) + 1.0
    plain = {"x": numbers, "x_name": "observation", "x_is_date": False, "member": 0 * numbers, "names": [""]}
    series, layout = posterior.get("series", plain), posterior.get("layout", {})
    x, member = np.array(series["x"]), np.array(series["member"])
    curves = {key: np.array(posterior[key], dtype=object) for key in _CURVES if posterior.get(key) is not None}
    stride = -(-int((member < _MOST_SERIES).sum()) // _MOST_POINTS)
    is_datum = np.isfinite(curves.get("residual", curves["data"]).astype(float))
    curves["data"][~is_datum] = None  # a value of weight 0 has no residual, and is often a mere placeholder
    names = observation_names(layout) if series["x_name"] == "observation" else None
    is_spared = is_datum & (is_datum.sum() <= _MOST_POINTS)  # a few data among many forecasts
    shown = []
    for number, name in enumerate(series["names"][:_MOST_SERIES]):
        rows = np.flatnonzero(member == number)
        rows = rows[np.argsort(x[rows], kind="stable")]
        labels, about = [names[row] for row in rows] if names else [], {"name": name}
        # A forecast that shares its name with an unknown has a word added as a quantity.
        if labels and not is_datum[rows].any() and all({each, f"{each} (forecast)"} & quantities for each in labels):
            about["is_in_table"] = True
        if len(set(labels)) == len(rows) <= MOST_NAMED:
            about["labels"] = labels
        else:
            rows = rows[(np.arange(len(rows)) % stride == 0) | is_spared[rows]]
        shown.append({**about, "x": x[rows].tolist(), **{key: each[rows].tolist() for key, each in curves.items()}})
    return {
        "series": shown,
        "series_count": len(series["names"]),
        "x_name": series["x_name"],
        "x_is_date": series["x_is_date"],
        "data_name": layout.get("name"),
        "missing": layout.get("missing", 0),
    }
