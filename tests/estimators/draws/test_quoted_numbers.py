"""Intervals, correlations, predictions, maps and widening, against closed forms."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import exact, linear
from tests.support.linear import DATA, DESIGN, PRECISION, ExactDraws, Normal, line, posterior_of
from ubdask.estimators.draws import posterior_fields, take_draws
from ubdask.estimators.draws.marginals import effective_count
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

TRUTH = linear.posterior()


@pytest.fixture(scope="module")
def result():
    problem = line(error=0.05, quantities={"growth": lambda u: np.exp(u[:, 1])}, units={"growth": "1/d"})
    return ubdask.estimate(problem, PRECISION, tolerance=1e-4, seed=1)


def test_intervals_match_within_their_errors(result):
    found = np.array([*result.posterior_interval, result.quantities_interval["growth"]])
    errors = np.array([*result.posterior_interval_se, result.quantities_interval_se["growth"]])
    truth = np.vstack([TRUTH.interval, np.exp(TRUTH.interval[1])])
    assert np.abs((found - truth) / errors).max() < 4
    of_a_wider_posterior = linear.posterior(precision=PRECISION / 4).interval
    assert np.abs((found[:2] - of_a_wider_posterior) / errors[:2]).min() > 4
    spread = stats.lognorm.std(TRUTH.sd[1], scale=np.exp(TRUTH.mean[1]))
    assert result.quantities_sd["growth"] == pytest.approx(spread, rel=4 / np.sqrt(2 * result.draws["effective"]))


def test_names_correlations_and_the_noise(result):
    assert (result.unknown_names, result.units) == (["offset", "slope"], {"growth": "1/d"})
    assert result.correlation_names == ["offset", "slope", "growth"] and result.noise_sd == {"noise sd": 0.25}
    truth = TRUTH.covariance[0, 1] / TRUTH.sd.prod()
    assert abs(result.correlation[0][1] - truth) < 4 * (1 - truth**2) / np.sqrt(result.draws["effective"]) < 0.1


def test_predictions_match_with_noise_and_without(result):
    model = Normal(DESIGN @ TRUTH.mean, DESIGN @ TRUTH.covariance @ DESIGN.T)
    noisy = Normal(model.mean, model.covariance + np.eye(len(DATA)) / PRECISION)
    found, error = result.predictions, 1 / np.sqrt(min(result.draws["effective"], 2000))
    assert np.abs((found["mean"] - model.mean) / model.sd).max() < 4 * error
    for prefix, right, wrong in (("", model, noisy), ("noisy_", noisy, model)):
        band = np.column_stack([found[f"{prefix}lower"], found[f"{prefix}upper"]])
        gaps = [np.abs(band - each.interval) / right.sd[:, None] / (2.67 * error) for each in (right, wrong)]
        assert gaps[0].max() < 4 < gaps[1].min()


def test_with_64_points_the_errors_say_how_rough_the_intervals_are():
    summaries = [posterior_of(DATA, seed=seed)["summary"] for seed in range(100)]
    z = np.array([(np.array(each["interval"]) - TRUTH.interval) / each["interval_se"] for each in summaries])
    assert 0.6 < np.sqrt((z**2).mean()) < 1.3


def test_no_point_is_solved_twice_and_every_solve_is_counted():
    seen = Counter()

    def forward(u, level):
        seen.update((level, row.tobytes()) for row in u)
        return u @ DESIGN.T

    problem = ubdask.Problem(forward, list(map(stats.norm, [0, 0], linear.PRIOR_SD)), DATA)
    posterior = take_draws(Target(checked(problem), [PRECISION]), ExactDraws(TRUTH, 2), 1, 64, for_fit=True)
    assert (posterior["solves"], posterior["cost"], len(seen), max(seen.values())) == (64, 256, 64, 1)


def test_states_of_a_chain_count_as_fewer_draws():
    random, weights = np.random.default_rng(1), np.full(2048, 1 / 2048)
    chains = np.repeat(random.normal(size=(9, 256)), 8, axis=1) + random.normal(0, 0.01, (9, 2048))
    assert (
        180 < effective_count(chains, weights) < 360 and effective_count(random.normal(size=(9, 2048)), weights) > 1600
    )


def test_an_interval_from_a_coarse_level_is_moved_to_the_unbiased_mean():
    problem, coarse = checked(line(error=0.3)), linear.posterior(DATA - 0.3)
    posterior = take_draws(Target(problem, [PRECISION]), ExactDraws(coarse), 1, 2048)
    outputs = {"log_evidence": 0.0, "quantities": {}, "quantities_se": {}, "posterior_mean": TRUTH.mean}
    outputs |= {"posterior_sd": TRUTH.sd, "posterior_mean_se": [1e-4] * 2, "posterior_sd_se": [1e-4] * 2}
    found = posterior_fields(problem, posterior, outputs, [PRECISION])
    gaps = [np.abs(np.subtract(found["posterior_interval"], each.interval)) for each in (TRUTH, coarse)]
    assert (gaps[0] / found["posterior_interval_se"]).max() < 4 < (gaps[1] / found["posterior_interval_se"])[0].min()


def test_a_fit_says_how_much_thetas_doubt_widens_each_sd():
    answer, problem = exact.heat(), checked(ubdask.load_problem("heat"))
    best = answer.best(95, 1.6)
    theta, covariance = best["theta"], np.linalg.inv(-best["hessian"])
    # On this even grid of observations the modes are uncorrelated.
    draws = ExactDraws(
        Normal(best["posterior_mean"], np.diag(best["posterior_sd"] ** 2)), 3, theta[1] / np.arange(1, 17)
    )
    posterior = take_draws(Target(problem, theta), draws, 1, 16384, for_fit=True)
    outputs = {name: np.asarray(value).tolist() for name, value in best.items()}
    outputs |= {"converged": True, "theta_se": outputs["standard_error"], "quantities": {}, "quantities_se": {}}
    outputs |= {"posterior_mean_se": [0] * 16, "posterior_sd_se": [0] * 16}
    found = posterior_fields(problem, posterior, outputs, [1.0, 1.0])
    moved = [[answer.posterior(theta + sign * step) for sign in (1, -1)] for step in np.diag(1e-4 * theta)]
    mean = np.array([(up[1] - down[1]) for up, down in moved]).T / (2e-4 * theta) / answer.posterior(theta)[2][:, None]
    log_variance = np.array([np.log(up[2] / down[2]) for up, down in moved]).T / (1e-4 * theta)
    widening = np.sqrt(
        np.exp((log_variance @ covariance * log_variance).sum(1) / 2) + (mean @ covariance * mean).sum(1)
    )
    assert widening.max() > 1.2 and found["posterior_widening"] == pytest.approx(widening, abs=0.06)
    error = theta[0] ** -1.5 * best["standard_error"][0] / 2
    assert found["noise_sd_se"]["noise sd"] == pytest.approx(error, rel=0.02)

    (field,) = posterior["maps"]
    modes = np.sqrt(2) * np.sin(np.pi * np.outer(field["axes"][0], np.arange(1, 17)))
    _, mean, sd = answer.posterior(theta)
    spread = np.sqrt(modes**2 @ sd**2)
    assert (
        np.abs((field["mean"] - modes @ mean) / spread).max() < 4.5 / np.sqrt(512) < np.abs(modes @ mean / spread).max()
    )
    assert field["sd"] == pytest.approx(spread, rel=4.5 / np.sqrt(1024))
