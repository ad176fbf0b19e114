"""A problem in words and numbers, as HTML."""

from ubdask.markup import across, card, figures, table, tag
from ubdask.problem.checked import CheckedProblem


def problem_card(problem: CheckedProblem) -> str:
    default = problem.default_theta
    rows = [
        [parameter.name, f"({parameter.lower:g}, {parameter.upper:g})", "none" if default is None else f"{value:g}"]
        for parameter, value in zip(problem.parameters, problem.check_theta(None), strict=True)
    ]
    sizes = {
        "unknowns": f"{problem.unknowns:,}",
        "observations": f"{len(problem.data):,}",
        "finest level": "unlimited" if problem.max_level is None else str(problem.max_level),
        "hyperprior": "yes" if problem.hyperprior else "none",
        "quantities": ", ".join(problem.quantities) or None,
    }
    heading = tag("div", tag("span", problem.name, kind="name"))
    return card(heading, figures(sizes), across([table(["θ", "bounds", "default"], rows)]))
