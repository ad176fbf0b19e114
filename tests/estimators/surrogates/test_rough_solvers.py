"""Solvers that fail in no pattern, print few digits or jitter. The answers are the smooth model's, on a grid."""

import re
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import ubdask
from benchmarks.problems.known import z_scores
from ubdask.estimators.failures.strays import ASSUMPTION, form_a_region
from ubdask.estimators.surrogates.process.rounding import is_even, last_digits

PRIOR, TRUTH, NOISE = [stats.lognorm(0.4, scale=3), stats.lognorm(0.6)], np.array([[2.6, 1.4]]), 0.02


def uptake(u, count):
    doses = np.linspace(0.1, 8, count)
    return u[:, :1] * doses / (u[:, 1:] + doses)


def hashed(u):
    """Uniform on (0, 1), and unrelated between any two points."""
    return (u.view(np.uint64) @ np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], dtype=np.uint64) >> 11) / 2.0**53


@cache
def data_and_answer(count):
    data = np.random.default_rng(0).normal(uptake(TRUTH, count)[0], NOISE)
    half, middles = 1.6 / np.sqrt(count), np.linspace(-1, 1, 121)
    u = TRUTH + half * np.stack(np.meshgrid(middles, middles), axis=-1).reshape(-1, 2)
    logs = stats.norm.logpdf(data, uptake(u, count), NOISE).sum(axis=1) + 2 * np.log(half / 60)
    logs += PRIOR[0].logpdf(u[:, 0]) + PRIOR[1].logpdf(u[:, 1])
    mean = special.softmax(logs) @ u
    answer = {"log_evidence": special.logsumexp(logs), "posterior_mean": mean}
    return data, answer, np.sqrt(special.softmax(logs) @ (u - mean) ** 2)


def problem_of(spoil, count, **changes):
    def forward(u):
        return spoil(np.ascontiguousarray(u), uptake(u, count))

    noise = ubdask.GaussianNoise(sd=NOISE)
    return ubdask.Problem(forward, PRIOR, data_and_answer(count)[0], likelihood=noise, exact=True, **changes)


def worst(result, count):
    return max(np.abs(z).max() for z in z_scores(result, data_and_answer(count)[1]).values())


def failing(where):
    return lambda u, predicted: np.where(where(u)[:, None], np.nan, predicted)


def rounded(u, predicted):
    return np.round(predicted, 2)


def jittering(u, predicted):
    noises = [np.random.default_rng(int(2**40 * each)).normal(size=predicted.shape[1]) for each in hashed(u)]
    return predicted + 0.25 * NOISE * np.array(noises)


def test_failures_in_no_pattern_leave_nothing_out_and_the_assumption_is_named():
    scattered = failing(lambda u: hashed(u) < 0.06)
    result = ubdask.estimate(problem_of(scattered, 16), solves=300, seed=1)
    assert result.reliable and worst(result, 16) < 4 and result.solves <= 300
    assert result.failed_solves > 3 and any(ASSUMPTION in warning for warning in result.warnings)
    assert result.log_evidence_se < 0.06 / 10  # so leaving them out would show


@pytest.mark.system
def test_a_failing_region_of_the_same_mass_is_not_taken_for_them():
    _, answer, sds = data_and_answer(16)
    region = failing(lambda u: u[:, 0] > answer["posterior_mean"][0] + 1.55 * sds[0])
    with pytest.raises(ubdask.SolverError, match="This failure may matter"):
        ubdask.estimate(problem_of(region, 16), solves=300, seed=1)


def test_the_join_count_tells_a_region_from_scatter():
    random, is_near = np.random.default_rng(1), np.ones(120, dtype=bool)
    designs = random.normal(size=(100, 120, 2))
    assert sum(form_a_region(points, random.random(120) < 0.06, is_near) for points in designs) <= 3
    assert sum(form_a_region(points, points[:, 0] > 1.3, is_near) for points in designs) >= 85


@pytest.mark.system
@pytest.mark.parametrize(
    ("spoil", "cause"), [(rounded, "comes in steps of 0.01"), (jittering, "jitter by about 0.[23]")]
)
def test_a_noisy_solver_gets_the_smooth_models_answer(spoil, cause):
    problem, (_, answer, sds) = problem_of(spoil, 600), data_and_answer(600)
    result = ubdask.estimate(problem, solves=400, seed=1, store="run.zarr")
    assert result.approximate and not result.reliable and worst(result, 600) < 4
    assert (np.abs(result.posterior_mean - answer["posterior_mean"]) < 0.15 * sds).all()
    assert (result.posterior_mean_se < 0.15 * sds).all() and result.posterior_sd == pytest.approx(sds, rel=0.05)
    assert re.search(cause, result.warnings[0]) and "linearisation" not in str(result)
    again = ubdask.resume("run.zarr", problem, solves=100)
    assert again.posterior_mean == result.posterior_mean and again.solves == result.solves


def test_a_jump_or_a_bend_is_not_taken_for_noise():
    random = np.random.default_rng(1)
    points, noise = random.normal(size=(200, 2)), 0.1 * random.normal(size=(200, 30))
    assert is_even(noise, points)
    assert not is_even(noise + 2 * (np.abs(points[:, :1]) < 0.02), points)
    assert not is_even(noise + 0.3 * np.sin(2 * points[:, :1]), points)


def test_the_last_digits_of_fixed_and_of_scientific_formats():
    values = np.random.default_rng(1).uniform(2, 9, 50)
    scientific = [float(f"{each:.3e}") for each in 1e-5 * values]
    columns = np.column_stack([values.round(2), scientific, values])
    assert last_digits(columns) == pytest.approx([0.01, 1e-8, 0], abs=1e-12)
