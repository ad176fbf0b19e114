"""Bayes factors against closed forms, and the words in which results are given."""

import numpy as np
import pytest
from scipy import integrate, stats

import ubdask
from tests.support import linear
from tests.support.commands import invoke, invoke_json
from tests.support.linear import DATA, DESIGN, PRECISION, X, line
from ubdask.runs.summary.verdict import judge
from ubdask.wording import with_spread

CURVED = np.column_stack([np.ones(12), X**2])


def test_a_bayes_factor_matches_the_closed_form_from_python_and_the_command():
    results = [
        ubdask.estimate(line(design=design, error=0.3 * X**2), PRECISION, tolerance=1e-3, seed=seed, store=name)
        for seed, (name, design) in enumerate({"curved": CURVED, "straight": DESIGN}.items())
    ]
    found = ubdask.compare(*results)
    right, coarse = (
        linear.log_evidence(CURVED, data=y) - linear.log_evidence(data=y) for y in (DATA, DATA - 0.3 * X**2)
    )
    assert (found.best, found.reliable, found.log_bayes_factor[1]) == (1, True, 0)
    assert abs(found.log_bayes_factor[0] - right) < 4 * found.log_bayes_factor_se[0] < abs(right - coarse) / 2
    assert invoke_json("compare", "curved", "straight")["log_bayes_factor"] == found.log_bayes_factor
    assert invoke("compare", "curved", "straight").stdout.splitlines()[1].split()[:2] == ["straight", "best"]
    listed = invoke("list").stdout.splitlines()
    assert listed[1].split()[3:] == ["problem", "estimate", "16", "finished", f"{results[0].samples:,}", "reliable"]


def test_a_fitted_theta_is_integrated_out_or_charged_for():
    hyperprior = stats.gamma(20, scale=0.8)
    fitted = ubdask.fit(line(exact=True, hyperprior=lambda precision: hyperprior.logpdf(precision)), 10, seed=1)
    bare, given = ubdask.fit(line(exact=True), 10, seed=1), ubdask.estimate(line(exact=True), PRECISION, seed=1)
    whole = integrate.quad(lambda t: np.exp(linear.log_evidence(precision=t)) * hyperprior.pdf(t), 1, 60)[0]
    found = ubdask.compare(fitted, given)
    # Laplace's method is off by Stirling's term, 1 / (12 × 25) here.
    assert abs(found.log_evidence[0] - np.log(whole)) < 0.01 + 4 * found.log_evidence_se[0] < -found.theta_charge[0] / 2
    assert found.theta_method == ["laplace", "given"] and "Laplace" in str(found)
    found = ubdask.compare(fitted, bare)
    assert found.theta_charge == pytest.approx([-np.log(12) / 2] * 2) and "Schwarz" in str(found)


def test_what_cannot_be_compared_is_refused_and_what_is_doubtful_is_named():
    short, other = (ubdask.estimate(line(data, exact=True), PRECISION, samples=8, seed=1) for data in (DATA, DATA + 1))
    for runs, message in [
        ([short], "at least two"),
        ([short, other], "different data"),
        ([short, 3], "not int"),
        ([short, ubdask.fit(line(exact=True), 1e-3, steps=1, seed=1)], "not converged"),
    ]:
        with pytest.raises(ubdask.InputError, match=message):
            ubdask.compare(*runs)
    found = ubdask.compare(short, short)
    assert not found.reliable and found.notes[0].startswith("Not reliable")


def test_a_reliable_runs_warning_is_seen_in_its_first_line_in_a_list_and_in_a_comparison():
    blind, _ = (
        ubdask.estimate(line(error=error), PRECISION, samples=256, seed=1, store=name)
        for name, error in {"blind": 0.0, "refined": 0.1}.items()
    )
    assert str(blind).startswith("The computation is reliable, subject to the warning below")
    assert ["1 warning" in row for row in invoke("list").stdout.splitlines() if "reliable" in row].count(True) == 1
    assert "blind: the solver ignores its level" in invoke("compare", "blind", "refined").stdout


def test_an_unreliable_run_says_so_first_and_why():
    lines = invoke("submit", "pumping", "--samples", 50, "--seed", 1, "--workers", 0, "--store", "run").stdout
    result = ubdask.open_run("run").status()
    assert lines.startswith("Not reliable") and "few samples" in lines.splitlines()[0]
    assert f"{result.solves:,} solves" in lines and "T (m²/day)" in lines
    card = result._repr_html_()
    assert card.index("Not reliable") < card.index("few samples") < card.index("ln T")


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({}, "reliable"),
        ({"misfit": ["an outlier"]}, "misfit"),
        ({"reliable": False, "misfit": ["an outlier"]}, "not reliable"),
        ({"reliable": False, "state": "running"}, "not reliable yet"),
        ({"reliable": None}, "unchecked"),
    ],
)
def test_the_verdict(changes, word):
    assert judge({"state": "finished", "method": "unbiased", "samples": 300, "reliable": True} | changes).word == word


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (6.13701852, 0.0241, "6.137 ± 0.024"),
        (12345.6, 234.0, "12350 ± 230"),
        (-0.0001, 0.0996, "0.00 ± 0.10"),
        (1.2341e-12, 3.3e-14, "1.234e-12 ± 3.3e-14"),
    ],
)
def test_a_mean_is_rounded_to_its_sd(value, sd, text):
    assert with_spread(value, sd) == text


def test_help_cuts_no_summary_off():
    text = invoke("--help").stdout
    assert "..." not in text.partition("Commands:")[2] and max(map(len, text.splitlines())) <= 100
