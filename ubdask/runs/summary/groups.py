"""Many unknowns as tables of text: prior beside posterior by group, and phi by round and by group."""

from ubdask.arrays import Json
from ubdask.runs.summary.quotes import Table, has_posterior, unknown_names
from ubdask.wording import plural, to_digits

_PHI_HEAD = ["10%", "median", "90%"]


def has_groups(status: Json) -> bool:
    return bool(status.get("unknown_groups")) and has_posterior(status)


def _figure(value: float | None) -> str:
    if value is None:
        return "unknown"
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def group_table(status: Json, most: int) -> Table:
    """If there are too many groups, those that have moved most."""
    if not has_groups(status):
        return Table([], [])
    groups = status["unknown_groups"]
    kept = set(sorted(groups, key=lambda name: -abs(groups[name]["largest_shift"]))[:most])
    rows = [
        [
            f"{name} (log10)" if group["scale"] == "log10" else name,
            f"{group['count']:,}",
            *("unknown" if group[key] is None else to_digits(group[key]) for key in ("prior_sd", "posterior_sd")),
            f"{round(group['largest_shift'], 1) + 0.0:+.1f} ({group['most_shifted']})",
        ]
        for name, group in groups.items()
        if name in kept
    ]
    if others := len(unknown_names(status)) - sum(groups[name]["count"] for name in kept):
        rows.append(["other groups", f"{others:,}", "", "", ""])
    return Table(["group", "unknowns", "typical sd: prior", "posterior", "largest shift, in prior sds"], rows)


def realisation_table(status: Json, most: int) -> Table:
    """If there are too many groups of observations, those with the largest phi."""
    if not (solved := status.get("realisations")):
        return Table([], [])
    groups = solved["phi_by_group"]
    kept = set(sorted(groups, key=lambda name: -(groups[name][1] or 0))[:most]) if len(groups) > 1 else set()
    rows = [[name, *map(_figure, phi)] for name, phi in groups.items() if name in kept]
    total = ["all observations", *map(_figure, solved["phi"])]
    return Table([f"phi of {plural(solved['count'], 'solved realisation')}", *_PHI_HEAD], [total, *rows])


def round_table(status: Json) -> Table:
    rows = [[str(number), *map(_figure, phi)] for number, phi in enumerate(status.get("phi_by_round") or [], 1)]
    return Table(["phi of the draws in round", *_PHI_HEAD], rows)
