"""A finding names a noise that then fits, and a posterior that is piled on a bound is reported."""

import re

import numpy as np
import pytest
from scipy import signal, stats

import ubdask
from tests.support.linear import PRIOR_SD, posterior_of
from ubdask import BoxCoxNoise, CorrelatedNoise, GaussianNoise, LogNormalNoise, StudentNoise
from ubdask.estimators.draws.remedies import Remedies
from ubdask.problem.problem import checked

SIGNAL = np.exp(2 * np.sin(np.arange(400) / 9))


def errors(memory=0.0, degrees=1e9, seed=0):
    normals = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(seed).normal(size=400))
    return stats.t.ppf(stats.norm.cdf(normals), degrees)


def gauge(data, noise, prior=stats.uniform(0.5, 1)):  # noqa: B008
    return ubdask.Problem(lambda u: u * SIGNAL, {"gain": prior}, data, likelihood=noise, exact=True)


def findings(*arguments):
    return ubdask.estimate(gauge(*arguments), samples=8, seed=1).misfit


def on_a_scale(errors):
    return (SIGNAL**0.2 + 0.2 * errors) ** 5


@pytest.mark.system
@pytest.mark.parametrize(
    ("data", "words", "named"),
    [
        (SIGNAL + 0.1 * errors(degrees=3), "outlier", "StudentNoise()"),
        (SIGNAL + 0.1 * errors(0.8), "long runs", "CorrelatedNoise()"),
        (on_a_scale(0.1 * errors()), "spread grows", "BoxCoxNoise(GaussianNoise(), power=0.2)"),
        (on_a_scale(0.1 * errors(0.8, 4)), "all of these", "BoxCoxNoise(CorrelatedNoise(degrees=4), power=0.2)"),
    ],
    ids=["tails", "correlation", "spread", "all"],
)
def test_the_noise_that_a_finding_names_fits(data, words, named):
    before = ubdask.fit(gauge(data, GaussianNoise()), tolerance=0.05, seed=1)
    assert any(words in finding and named in finding for finding in before.misfit)
    after = ubdask.fit(
        gauge(data, eval(named, {name: getattr(ubdask, name) for name in ubdask.__all__})), tolerance=0.05, seed=1
    )
    assert after.misfit == [] and ubdask.compare(before, after).best == 1


def test_correlation_without_the_white_noise_is_too_smooth():
    data = SIGNAL + 0.3 * errors(0.95) + 0.1 * errors(seed=1)
    assert 'CorrelatedNoise(white="white")' in findings(data, CorrelatedNoise(0.55, coefficient=0.95))[0]
    assert findings(data, CorrelatedNoise(0.3, coefficient=0.95, white=0.1)) == []


def test_a_log_scale_is_too_strong_for_noise_of_one_size():
    found = findings(SIGNAL + 0.02 * errors(), LogNormalNoise(0.06))
    assert any("spread shrinks" in finding and "a higher power" in finding for finding in found)


def test_a_remedy_keeps_what_the_noise_has():
    def remedies(noise, lowest=1.0):
        return Remedies(checked(gauge(SIGNAL, noise)).noise, lowest)

    assert remedies(LogNormalNoise()).for_tails().endswith("BoxCoxNoise(StudentNoise(), power=0)")
    kept = remedies(BoxCoxNoise(StudentNoise(), power="power", offset=1))
    assert kept.for_runs().endswith('BoxCoxNoise(CorrelatedNoise(degrees=4), power="power", offset=1)')
    assert "fewer degrees" in kept.for_tails() and not kept.together()
    assert "offset" in remedies(GaussianNoise(), 0.0).for_spread(True)
    assert "BoxCox" not in remedies(GaussianNoise(), -1.0).for_spread(True)


def test_the_check_of_spread_keeps_its_rate_of_false_alarms():
    random, design = np.random.default_rng(40000), np.column_stack([np.ones(60), np.linspace(0, 2, 60)])

    def is_found(sds):
        data = design @ random.normal(0, PRIOR_SD) + random.normal(0, sds, 60)
        return any("spread" in finding for finding in posterior_of(data, design)["misfit"])

    assert sum(is_found(0.25) for _ in range(40)) <= 1
    assert sum(is_found(np.geomspace(0.02, 0.6, 60)) for _ in range(5)) >= 3


@pytest.mark.parametrize(
    ("prior", "bound"),
    [
        (stats.uniform(1.002, 1), "lower bound is 1.002"),
        (stats.uniform(0.2, 0.795), "upper bound is 0.995"),
        (stats.loguniform(1.002, 1000), "lower bound is 1.002"),
        (stats.uniform(0.97, 1), None),  # near the bound, and clear of it
        (stats.uniform(1, 0.004), None),  # the data say little
    ],
)
def test_a_posterior_piled_on_a_bound_is_reported(prior, bound):
    found = findings(
        SIGNAL + 0.5 * (errors() - SIGNAL * (errors() @ SIGNAL) / (SIGNAL @ SIGNAL)), GaussianNoise(sd=0.5), prior
    )
    piled = [
        each for each in found if re.search(rf"piled on a bound.*gain is [\d.]+ to [\d.]+, and its {bound}\.", each)
    ]
    assert piled if bound else found == []
