"""The terminal leads with the verdict and the numbers to quote, and hides nothing that makes them worse."""

import ubdask
from tests.support import decay
from tests.support.commands import invoke


def test_the_quantities_come_first_and_the_details_on_request():
    problem = decay.problem(quantities={"half-life": lambda u: 0.693 / u[:, 1]})
    result = ubdask.estimate(problem, 60.0, samples=256, seed=1, store="run")
    brief, full = (invoke("status", "run", *flags).stdout for flags in ([], ["--verbose"]))
    assert brief == f"{result}\n" and full.startswith(brief)
    assert brief.startswith("The computation is reliable") and brief.splitlines()[4].split()[0] == "half-life"
    for detail in ("are unbiased", "Hessian", "Pareto k", "With one mesh only"):
        assert detail in full and detail not in brief
    rows = [line.split() for line in full.splitlines()]
    assert ["0", f"{result.solves_by_level[0]:,}"] == rows[rows.index(["level", "solves"]) + 1]


def test_the_error_of_a_finest_mesh_is_never_hidden():
    result = ubdask.estimate(decay.problem(max_level=2), 60.0, samples=256, seed=1)
    for shown in (str(result), result._repr_html_().partition("<details>")[0]):
        assert "the hierarchy is finite" in shown and "The error bars leave that out" in shown


def test_errors_in_the_hundreds_have_no_exponent():
    problem = decay.problem(quantities={"flow": lambda u: 3e5 * u[:, 1]})
    result = ubdask.estimate(problem, 60.0, samples=16, seed=1)
    row = next(line for line in str(result).splitlines() if "flow" in line and "±" in line).split()
    assert result.quantities_se["flow"] > 100 and row[-2] == f"{float(format(result.quantities_se['flow'], '.2g')):.0f}"


def test_the_help_leads_with_what_a_modeller_gets():
    for words in ([], ["submit"]):
        _, lead, models, *_ = invoke(*words, "--help").stdout.split("\n\n")
        assert "Calibrate" in lead and "forecasts" in lead and "PEST" in models and "PEtab" in models
