"""A problem in words and numbers, as HTML."""

from ubdask.markup import across, card, figures, table, tag
from ubdask.problem.checked import CheckedProblem

_MOST_NAMES = 8


def problem_card(problem: CheckedProblem) -> str:
    default = problem.default_theta
    rows = [
        [parameter.name, f"({parameter.lower:g}, {parameter.upper:g})", "none" if default is None else f"{value:g}"]
        for parameter, value in zip(problem.parameters, problem.check_theta(None), strict=True)
    ]
    finest = "unlimited" if problem.max_level is None else str(problem.max_level)
    named = bool(problem.prior_keys) and problem.unknowns <= _MOST_NAMES
    observed = len(problem.observations.observed.values)
    gaps = problem.observations.size - observed
    fate = "missing" if problem.observations.has_gaps else "to predict"
    sizes = {
        "unknowns": ", ".join(problem.unknown_names) if named else f"{problem.unknowns:,}",
        "observations": f"{observed:,}" + (f" and {gaps:,} {fate}" if gaps else ""),
        "finest level": "none: the solver is exact" if problem.exact else finest,
        "hyperprior": "yes" if problem.hyperprior else "none",
        "quantities": ", ".join(problem.quantities) or None,
    }
    heading = tag("div", tag("span", problem.name, kind="name"))
    return card(heading, figures(sizes), across([table(["θ", "bounds", "default"], rows)]))
