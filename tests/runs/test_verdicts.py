"""A result that is not reliable is headed by the reason why, and a swamped one is never reliable."""

import numpy as np
import pytest

import ubdask
from tests.support import problems
from ubdask.estimators import reliability
from ubdask.estimators.interface import Goal
from ubdask.estimators.outputs import Layout
from ubdask.estimators.planning.stages import make_plan
from ubdask.estimators.streams import Streams
from ubdask.estimators.tally import Tally
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked
from ubdask.runs.summary.verdict import judge

BEST = problems.line_exact().best(5.0)["theta"][0]


@pytest.fixture(scope="module")
def sampled():
    target = Target(checked(problems.line()), [4.0])
    plan = make_plan(target, Streams.from_seed(1), Goal())
    return plan, Layout.of(target.problem), plan.run(target, 1, np.arange(256))


def with_an_outlier(samples, changes):
    values = samples.values.copy()
    for output, change in changes.items():
        values[0, output] += change
    return Tally.of(samples._replace(values=values), 1)


def test_a_dominant_sample_is_a_warning_and_never_the_reason(sampled):
    plan, layout, samples = sampled
    tally = with_an_outlier(samples, {0: 1.0})
    assert reliability.assess(plan, layout, tally, tally.standard_error).reliable
    warnings = reliability.about_samples(tally, plan, tally.standard_error[:1])
    verdict = judge(
        {"state": "finished", "method": "unbiased", "samples": 256, "reliable": False, "warnings": warnings}
    )
    assert "one of them makes" not in verdict.reason and "one of them makes" in verdict.warnings[0]


@pytest.mark.parametrize("steps", [1, 2])
def test_a_fit_that_ends_before_a_plan_for_the_maximum_says_that_first(steps):
    """Plain steps start with a plan that is made before anything is known of the maximum."""
    result = ubdask.fit(problems.line(), BEST, step_size=1e-3, batch=300, steps=steps, seed=1)
    assert result.converged and result.reliable == (steps == 2)
    assert result.reliable or "before its pilot had made a plan" in result.warnings[0]


@pytest.mark.parametrize("log_evidence", [0, -4e4])
def test_a_sample_that_swamps_a_variance_is_an_alarm(sampled, log_evidence):
    plan, layout, samples = sampled
    tally = with_an_outlier(samples, {layout.log_evidence: log_evidence, -1: -1e4})
    reliable, alarms = reliability.assess(plan, layout, tally, tally.standard_error)
    assert not reliable and "swamp" in alarms[0]
