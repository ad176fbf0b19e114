"""The numbers to quote, as tables of text and as sentences. The terminal and the cards show the same ones."""

from itertools import islice
from typing import Any, NamedTuple

from ubdask.arrays import Json
from ubdask.runs.summary.verdict import approximation, is_unbiased
from ubdask.wording import to_digits, to_spread, with_error, with_spread

_ROUGH_DRAWS, _FEW_UNKNOWNS = 200, 8
_STRONG_CORRELATION, _CLEAR_SHIFT = 0.7, 3.0
# The threshold that ArviZ uses.
_GOOD_PARETO_K = 0.7
NOTES_HEADING, WORK_HEADING = "How exact the numbers are", "How it was computed"


class Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]


def unknown_names(status: Json) -> list[str]:
    """A store of the first release has none."""
    return status.get("unknown_names") or [f"u[{index}]" for index in range(len(status.get("posterior_mean") or []))]


def is_about_a_field(snapshot: Json) -> bool:
    """Then the answer is a map, and its many modes one by one say little."""
    return bool((snapshot.get("picture") or {}).get("maps")) and len(unknown_names(snapshot["status"])) > _FEW_UNKNOWNS


def with_unit(status: Json, name: str) -> str:
    unit = (status.get("units") or {}).get(name)
    return f"{name} ({unit})" if unit else name


def marked(status: Json, name: str) -> str:
    return with_unit(status, name) + " (doubtful)" * (name in (status.get("doubtful_quantities") or ()))


def _short(value: float | None) -> str:
    return "unknown" if value is None else to_digits(value)


def _column(status: Json, key: str) -> list[Any]:
    return status.get(key) or [None] * len(status["parameters"])


def kind_of(status: Json) -> str:
    if status.get("integrated"):
        return "integrate"
    return "fit" if "steps" in status else "estimate"


def has_posterior(status: Json) -> bool:
    return status.get("log_evidence") is not None or bool(status.get("rough"))


def _error_name(status: Json) -> str:
    return "error with bias" if status.get("approximate") else "Monte Carlo error"


def _error_heads(status: Json) -> list[str]:
    return [f"{_error_name(status)}: mean", "interval"]


def _interval(ends: list[float | None] | None, spread: float | None) -> str:
    return " to ".join(to_spread(end, spread) for end in ends) if ends and any(end is not None for end in ends) else ""


def _largest(errors: list[float | None] | None) -> str:
    return _short(max(error or 0.0 for error in errors)) if errors and None not in errors else ""


def theta_table(status: Json) -> Table:
    names, theta = status["parameters"], ["unknown" if value is None else f"{value:.6g}" for value in status["theta"]]
    kind, spreads = kind_of(status), _column(status, "theta_se")
    if status.get("rough") and kind == "fit":
        return _table(["θ", "best so far (rough)"], names, [to_digits(value, 3) for value in status["theta"]])
    if kind == "integrate" and not has_posterior(status):
        return Table([], [])
    if kind != "integrate" and not (status["samples"] or status.get("approximate")):
        return _table(["θ", "given value" if kind == "estimate" else "starting value"], names, theta)
    if kind == "estimate":
        gradient = map(with_error, _column(status, "gradient"), _column(status, "gradient_se"))
        error = _error_name(status) if status.get("approximate") else "standard error"
        return _table(["θ", "given value", f"gradient ± {error}"], names, theta, gradient)
    if kind == "fit" and not status["converged"]:
        return _table(["θ", "value, not converged"], names, theta)
    values = list(map(with_spread, status["theta"], spreads))
    intervals = list(map(_interval, _column(status, "theta_interval"), spreads))
    errors = ["" if status.get("rough") else _short(error) for error in _column(status, "theta_mc_se")]
    if kind == "integrate":
        head = ["θ, integrated out", "mean ± sd", "95% interval", *_error_heads(status)]
        return _table(head, names, values, intervals, errors, map(_largest, _column(status, "theta_interval_se")))
    for at in map(names.index, status.get("at_bound") or []):
        values[at], errors[at] = f"{theta[at]} (at its bound)", ""
    head = ["θ", "best value ± statistical error", "95% interval", _error_name(status)]
    return _table(head, names, values, intervals, errors)


def _table(head: list[str], *columns: Any) -> Table:
    return _without_empty_columns(head, [list(row) for row in zip(*columns, strict=True)])


def _without_empty_columns(head: list[str], rows: list[list[str]]) -> Table:
    used = [at for at in range(len(head)) if any(row[at] for row in rows)]
    return Table([head[at] for at in used], [[row[at] for at in used] for row in rows])


def level_table(status: Json) -> Table:
    """Where the solves went, if there is more than one level."""
    counts = status.get("solves_by_level") or []
    rows = [[str(level), f"{count:,}"] for level, count in enumerate(counts) if count and len(counts) > 1]
    return Table(["level", "solves"], rows)


def method_name(status: Json) -> str:
    """What the answer comes from, which need not yet be the method that was asked for."""
    if status.get("rough"):
        return "pilot only"
    return approximation(status) if status.get("approximate") else str(status["method"])


def sampling_rows(status: Json) -> list[list[str]]:
    """A run that planned anew, or a fit that moved, rests on its later samples only."""
    counts = {
        "samples": status["samples"],
        "of them in the answer": status.get("first_sample") and status["samples"] - status["first_sample"],
        "steps": status.get("steps"),
        "failed solves": status.get("failed_solves"),
    }
    return [[label, f"{count:,}"] for label, count in counts.items() if count]


def work_rows(status: Json) -> list[list[str]]:
    """What the solves took, and how even the weights were."""
    rows = [["cost", f"{status['cost']:.3g}"]] if status.get("cost") else []
    if status.get("rounds"):
        rows.append(["rounds of solves", f"{status['rounds']:,}"])
    if status.get("effective_sample_size") is not None:
        rows.append(["effective sample size", f"{status['effective_sample_size']:,.0f}"])
    if (shape := status.get("pareto_k")) is not None:
        rows.append(["Pareto k", f"{round(shape, 2) + 0.0:.2f} (Hill's estimator; under {_GOOD_PARETO_K} is good)"])
    return rows


def model_rows(status: Json) -> list[list[str]]:
    """The noise as an sd, and the log evidence."""
    if not has_posterior(status):
        return []
    errors = status.get("noise_sd_se") or {}
    rows = [
        [label, with_spread(sd, errors[label]) if errors.get(label) else to_digits(sd, 3)]
        for label, sd in (status.get("noise_sd") or {}).items()
    ]
    if status.get("log_evidence") is not None:
        rows.append(["log evidence", with_error(status["log_evidence"], status["log_evidence_se"])])
    return rows


def _mean_and_sd(mean: float | None, error: float | None, sd: float | None, interval: list[float] | None) -> str:
    """A rare event's mean is far below its sd, and is rounded to its own error."""
    if not sd:
        return to_spread(mean, error)
    is_rare = mean is not None and error and interval and interval[0] == interval[1]
    return f"{to_spread(mean, error)} ± {to_spread(sd, sd)}" if is_rare else with_spread(mean, sd)


def posterior_table(status: Json, most_unknowns: int) -> Table:
    """The quantities, which the user asked for, and then the first unknowns. Each is rounded to its sd."""
    if not has_posterior(status):
        return Table([], [])
    keys = ("", "_se", "_sd", "_interval", "_interval_se", "_widening")
    found: list[Any] = [
        (name, *((status.get(f"quantities{key}") or {}).get(name) for key in keys)) for name in status["quantities"]
    ]
    names = unknown_names(status)
    columns = [status.get(f"posterior{key}") or [None] * len(names) for key in ("_mean", "_mean_se", *keys[2:])]
    found += islice(zip(names, *columns, strict=True), most_unknowns)
    is_rough = status.get("rough")
    head = [
        "rough posterior" if is_rough else "approximate posterior" if status.get("approximate") else "posterior",
        "mean ± sd",
        "95% interval",
        "sd too small by",
        *_error_heads(status),
    ]
    rows = [
        [
            marked(status, name),
            _mean_and_sd(mean, mean_se, sd, interval),
            _interval(interval, sd),
            "" if widening is None else f"{widening - 1:.0%}",
            "" if is_rough else _short(mean_se),
            _largest(interval_se),
        ]
        for name, mean, mean_se, sd, interval, interval_se, widening in found
    ]
    if len(names) > most_unknowns:
        rows.append([f"and {len(names) - most_unknowns:,} more", *[""] * 5])
    return _without_empty_columns(head, rows)


def hessian_table(status: Json) -> Table:
    if status.get("log_evidence") is None or status.get("integrated"):
        return Table([], [])
    names = status["parameters"]
    pairs = zip(names, status["hessian"], status["hessian_se"], strict=True)
    return Table(["Hessian", *names], [[name, *map(with_error, values, errors)] for name, values, errors in pairs])


def correlation_table(status: Json, most: int) -> Table:
    names = (status.get("correlation_names") or [])[:most]
    if len(names) < 2:
        return Table([], [])
    # Columns have numbers for headings, since a dozen names would not fit on a page.
    rows = [
        [f"{number}. {name}", *(f"{round(value, 2) + 0.0:.2f}" for value in row[:most])]
        for number, (name, row) in enumerate(zip(names, status["correlation"], strict=False), 1)
    ]
    return Table(["correlation", *(f"{number + 1}." for number in range(len(names)))], rows)


def _differentiated(status: Json) -> list[str]:
    return [] if status.get("integrated") else status["parameters"]


def mesh_table(status: Json) -> Table:
    """What a solver fixed at each level would have given, less the unbiased answer."""
    meshes, names = status.get("by_mesh") or [], _differentiated(status)
    key = "theta_shift" if "steps" in status else "gradient_shift"
    head = [f"{name} off by" if "steps" in status else f"gradient in {name} off by" for name in names]
    rows = [[str(mesh["level"]), *_shifts(mesh, key), _worst_mean(status, mesh)] for mesh in meshes if key in mesh]
    return Table(["on fixed level", *head, "log evidence off by", "a mean off by"], rows)


def _shift(value: float | None, error: float | None) -> str:
    """One that is within its noise is only bounded."""
    if value is None or error is None:
        return "unknown"
    if not value and not error:
        return "0"
    if abs(value) > _CLEAR_SHIFT * error:
        return f"about {to_digits(value, sign='+')}"
    return f"under {to_digits(abs(value) + _CLEAR_SHIFT * error)}"


def _shifts(mesh: Json, key: str) -> list[str]:
    """Of each component, and then of the log evidence."""
    return list(map(_shift, *([*mesh[key + end], mesh["log_evidence_shift" + end]] for end in ("", "_se"))))


def _worst_mean(status: Json, mesh: Json, key: str = "mean_shift_sds") -> str:
    """The largest shift of an unknown's mean. Older stores have none."""
    if not (shifts := mesh.get(key)):
        return "unknown"
    at = max(range(len(shifts)), key=lambda index: abs(shifts[index] or 0))
    shift = _shift(shifts[at], mesh[f"{key}_se"][at] if f"{key}_se" in mesh else 0.0)
    return f"{shift} sd ({unknown_names(status)[at]})" if shifts[at] else shift


def cautions(status: Json) -> list[str]:
    """What makes this result worse than its tables show. These are never hidden."""
    if status.get("log_evidence") is None:
        return []
    found = [None if is_unbiased(status) else f"Method {status['method']} gives no unbiased numbers."]
    return [note for note in [*found, _about_few_draws(status), _about_finest_mesh(status)] if note]


def notes(status: Json) -> list[str]:
    """What else there is to say of the tables."""
    if status.get("log_evidence") is None:
        return []
    found = [_about_bias(status), _about_draws(status), _about_theta(status), _about_widening(status)]
    return [note for note in [*found, _about_correlation(status), _about_meshes(status)] if note]


def _about_bias(status: Json) -> str | None:
    if status.get("approximate"):
        return (
            f"No number is unbiased. Each error includes an estimate of the {approximation(status)}'s bias, which is "
            "no bound."
        )
    return "The means, the unknowns' variances and the log evidence are unbiased." if is_unbiased(status) else None


def _about_theta(status: Json) -> str | None:
    if status.get("integrated"):
        return "All the numbers are averaged over θ."
    value = "its best value" if "steps" in status else "the value given"
    return f"All the numbers are for θ fixed at {value}." if status["parameters"] else None


def _about_draws(status: Json) -> str | None:
    if not (draws := status.get("draws")):
        return None
    others = "Intervals, " + ("quantities' sds, " if status["quantities"] else "") + "correlations and predictions"
    level = f"level {draws['level']}" + (", corrected towards the exact solution" if draws.get("corrected") else "")
    count = float(f"{draws['effective']:.2g}")
    if status.get("approximate"):
        return f"{others} come from about {count:,.0f} draws of the {approximation(status)}, which were not solved."
    return f"{others} are not unbiased: they come from about {count:,.0f} posterior draws on {level}."


def _about_few_draws(status: Json) -> str | None:
    count = (status.get("draws") or {}).get("effective")
    if not count or count >= _ROUGH_DRAWS:
        return None
    return (
        f"The intervals come from only about {float(f'{count:.2g}'):,.0f} posterior draws, so their ends may be off by "
        f"{2.67 / count**0.5:.1f} sd."
    )


def _about_widening(status: Json) -> str | None:
    if not any(status.get("posterior_widening") or []):
        return None
    return "θ is itself uncertain, and “sd too small by” is how much each sd would grow with that allowed for."


def _about_correlation(status: Json) -> str | None:
    known = set(unknown_names(status))
    names = [name for name in status.get("correlation_names") or [] if name in known]
    pairs = [(status["correlation"][i][j], names[j], names[i]) for i in range(len(names)) for j in range(i)]
    value, first, second = max(pairs, key=lambda pair: abs(pair[0]), default=(0.0, "", ""))
    if abs(value) < _STRONG_CORRELATION:
        return None
    return f"The strongest correlation is {value:.2f}, between {first} and {second}."


def _about_meshes(status: Json) -> str | None:
    is_fit = "steps" in status
    key, errors = ("theta_shift", "theta_se") if is_fit else ("gradient_shift", "gradient_se")
    meshes = [mesh for mesh in status.get("by_mesh") or [] if key in mesh and None not in mesh[key]]
    meshes = [mesh for mesh in meshes if mesh["log_evidence_shift"]][:3]  # the finest level has no shift
    if not meshes:
        return None
    what, at = "the log evidence", -1
    if names := _differentiated(status):
        sizes = [
            abs(shift) / error if error else 0
            for shift, error in zip(meshes[0][key], _column(status, errors), strict=True)
        ]
        at = sizes.index(max(sizes))
        what = names[at] if is_fit else "the gradient" + (f" in {names[at]}" if len(names) > 1 else "")
    listed = ", ".join(f"{_shifts(mesh, key)[at]} on level {mesh['level']}" for mesh in meshes)
    sentence = f"With one mesh only, {what} would have been off by {listed}."
    if "mean_shift_sds" not in meshes[0]:
        return sentence
    return f"{sentence} On level {meshes[0]['level']} a mean would have been off by {_worst_mean(status, meshes[0])}."


def _about_finest_mesh(status: Json) -> str | None:
    finest = (status.get("by_mesh") or [{}])[-1]
    if "log_evidence_kept" not in finest:
        return None
    kept = [*zip(status["parameters"], finest.get("theta_kept", []), strict=False)]
    kept.append(("the log evidence", finest["log_evidence_kept"]))
    listed = ", ".join(f"{_shift(value, 0.0)} in {name}" for name, value in kept)
    return (
        f"By extrapolation, the finest level, {finest['level']}, is itself off by {listed} and "
        f"{_worst_mean(status, finest, 'mean_kept_sds')} in a mean. The error bars leave that out."
    )
