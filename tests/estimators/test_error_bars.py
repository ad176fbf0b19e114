"""Error bars are neither too narrow nor too wide: over seeds, the misses are as large as the errors say."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay, exact
from ubdask.estimators.outputs import Layout
from ubdask.estimators.sampling.plan import UnbiasedPlan

SEEDS = 24


def is_calibrated(misses):
    """Whether their squares sum to within the central 99.9% of χ², which is an RMS of 0.56 to 1.49."""
    least, most = stats.chi2(len(misses)).interval(0.999)
    return least < np.square(misses).sum() < most


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "theta", "samples"), [("elliptic", 0.3, 256), pytest.param("toy", 2.0, 256, marks=pytest.mark.system)]
)
def test_misses_are_as_large_as_the_errors_say(name, theta, samples):
    problem, answer = ubdask.load_problem(name), getattr(exact, name)().at(theta)
    results = [ubdask.estimate(problem, theta, samples=samples, seed=seed) for seed in range(SEEDS)]
    for output in ("gradient", "log_evidence", "posterior_mean"):
        found, errors = (np.array([np.ravel(getattr(r, key))[0] for r in results]) for key in (output, f"{output}_se"))
        misses = (found - np.ravel(answer[output])[0]) / errors
        assert is_calibrated(misses), f"{output}: RMS {np.sqrt(np.mean(misses**2)):.2f}"
        assert not is_calibrated(misses / 4) and not is_calibrated(misses * 4)


@pytest.mark.parametrize(("outlier", "words"), [(0.0, None), (100.0, "the sd of u[0] has")])
def test_an_sd_that_a_few_samples_decide_is_named(outlier, words, monkeypatch):
    """The outlier is in units of the variance, and changes no other output."""
    run = UnbiasedPlan.run

    def spoilt(plan, target, seed, indices):
        samples, column = run(plan, target, seed, indices), Layout.of(target.problem).variance.start
        samples.values[indices == 7, column] += outlier * plan.fallback[column]
        return samples

    monkeypatch.setattr(UnbiasedPlan, "run", spoilt)
    result = ubdask.estimate(decay.problem(forward=decay.solution, exact=True), 50.0, samples=256, seed=1)
    assert result.reliable
    assert [words in warning for warning in result.warnings] == [True] if words else not result.warnings
