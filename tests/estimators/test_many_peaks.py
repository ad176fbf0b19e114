"""Thousands of local peaks: the pilot finds the highest, as a periodogram would, or the run says that it may not."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems.generated import generate
from benchmarks.problems.known import z_scores
from tests.support.families import CRIPPLED

DAYS = np.sort(np.random.default_rng(0).uniform(-150, 150, 40))
NOISE = np.random.default_rng(1).normal(0, 0.1, len(DAYS))


def largest_miss(result, answer):
    return np.abs(np.concatenate(list(z_scores(result, answer).values()))).max()


@pytest.mark.system
@pytest.mark.parametrize(
    "seed", [905, pytest.param(907, marks=pytest.mark.system)], ids=["amplitude and phase", "pulses"]
)
def test_the_highest_of_thousands_of_peaks_is_found_and_with_no_scan_is_in_doubt(seed):
    problem, theta, answer = generate(seed)
    result = ubdask.estimate(problem, theta, samples=256, seed=1)
    assert result.reliable and largest_miss(result, answer) < 4

    blind = [
        ubdask.estimate(problem, theta, samples=256, seed=own, solves=60_000, options=CRIPPLED) for own in range(3)
    ]
    assert all(run.reliable is False for run in blind)
    if seed == 907:  # a lucky climb may find this peak, and mostly finds the other
        assert max(largest_miss(run, answer) for run in blind) > 100


def test_a_budget_too_small_for_the_scan_raises_an_alarm():
    problem, theta, _ = generate(905)
    result = ubdask.estimate(problem, theta, solves=20_000, seed=1)
    assert result.reliable is False and "budget" in result.warnings[0]


def test_two_periods_that_can_change_places_are_found_in_both_orders():
    def forward(u):
        first, second, one, other = u.T[:, :, None]
        return one * np.sin(2 * np.pi * DAYS / first) + other * np.sin(2 * np.pi * DAYS / second)

    data = forward(np.array([[3.1, 7.7, 1.0, 0.6]]))[0] + NOISE
    problem = ubdask.Problem(forward, [stats.loguniform(2, 100)] * 2 + [stats.norm()] * 2, data, exact=True)
    result = ubdask.estimate(problem, 100, samples=256, seed=1)
    (first, second), errors = result.posterior_mean[:2], result.posterior_mean_se[:2]
    assert result.reliable and abs(first - second) < 4 * sum(errors) < 0.5
    assert (first + second) / 2 == pytest.approx(5.4, abs=0.01)


def test_a_drifting_frequency_that_no_scan_of_one_unknown_finds_is_flagged():
    def forward(u):
        frequency, drift, amplitude = u.T[:, :, None]
        return amplitude * np.sin(2 * np.pi * DAYS * (frequency + drift * DAYS))

    data = forward(np.array([[0.31, 0.0042, 1.0]]))[0] + NOISE
    prior = [stats.uniform(0, 0.5), stats.uniform(0, 0.005), stats.norm()]
    result = ubdask.estimate(ubdask.Problem(forward, prior, data, exact=True), 100, solves=400_000, samples=256, seed=1)
    assert result.reliable is False and "may have missed" in result.warnings[0]


@pytest.mark.system
def test_scans_that_agree_on_a_peak_that_misfits_are_not_believed():
    """Two of the first three ascents end on the same side lobe."""
    problem, theta, answer = generate(51900)
    result = ubdask.estimate(problem, theta, seed=51900)
    side_lobe = {"posterior_mean": [0.43, -0.07, 0.27, 15.57]}
    assert largest_miss(result, answer) < 4 < largest_miss(result, side_lobe)
