"""θ in the forward map, hyperpriors, derivatives, quantities, cost and finite hierarchies."""

import functools

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import ubdask
from tests.support import decay, exact
from tests.support.decay import DATA, TIMES, assert_matches, assert_unbiased, problem
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

WITH_DRIFT = {"precision": (0, None), "drift": (None, None)}


def drifting(u, level, drift):
    return decay.forward(u, level) + np.sin(drift * TIMES)


def drifting_likelihood(predicted, theta):
    return decay.gaussian(predicted + np.sin(theta[1] * TIMES), theta)


def drifting_derivatives(u, level, precision, drift):
    misfit = DATA - drifting(u, level, drift)
    slope, bend = TIMES * np.cos(drift * TIMES), -(TIMES**2) * np.sin(drift * TIMES)
    gradient = np.column_stack([3 / precision - (misfit**2).sum(axis=1) / 2, precision * misfit @ slope])
    hessian = np.empty((len(u), 2, 2))
    hessian[:, 0, 0] = -3 / precision**2
    hessian[:, 0, 1] = hessian[:, 1, 0] = misfit @ slope
    hessian[:, 1, 1] = precision * (misfit @ bend - slope @ slope)
    return gradient, hessian


@pytest.mark.parametrize(
    "forward",
    [
        lambda u, level, theta: drifting(u, level, theta["drift"]),
        lambda u, level, **named: drifting(u, level, named["drift"]),
        functools.partial(lambda u, level, *, drift, unused: drifting(u, level, drift), unused=1),
    ],
    ids=["as a dict", "as keywords", "partial"],
)
def test_every_way_to_ask_for_theta_is_the_same(forward):
    z = np.random.default_rng(1).normal(size=(2, 5))
    by_name, other = (
        Target(checked(problem(forward=f, parameters=WITH_DRIFT)), [40, -0.05]) for f in (drifting, forward)
    )
    np.testing.assert_allclose(other.evaluate(z, 1).score, by_name.evaluate(z, 1).score, rtol=1e-6)


def test_theta_in_a_single_precision_forward_map():
    """Differences of rounded outputs cannot be exact. The error bars must cover them, or the result must say so."""

    def single(u, level, drift):
        return decay.forward(u, level).astype("f4") + np.sin(np.float32(drift) * TIMES.astype("f4") + 9) * 3

    def log_likelihood(predicted, theta):
        return decay.gaussian(predicted + np.sin(theta[1] * TIMES + 9) * 3, theta)

    rounded, answers = problem(forward=single, parameters=["precision", "drift"]), decay.exact(log_likelihood)
    result = ubdask.estimate(rounded, [40, 0.17], seed=1)
    assert result.reliable
    assert_matches(result, answers.at(40, 0.17), answers.at(40, 0.1702))
    np.testing.assert_allclose(result.hessian, answers.at(40, 0.17)["hessian"], rtol=1e-2)


def test_theta_in_the_forward_map_by_differences_or_by_the_users_derivatives():
    settings = {"options": {"base_level": 1, "island_size": 64}}
    given, differenced = (
        assert_unbiased(
            problem(forward=drifting, parameters=WITH_DRIFT, derivatives=derivatives),
            [40, -0.05],
            settings,
            log_likelihood=drifting_likelihood,
        )
        for derivatives in (drifting_derivatives, None)
    )
    assert differenced.cost == pytest.approx(3 * given.cost, rel=0.05)


def test_a_hyperprior_enters_the_gradient_but_not_the_evidence():
    hyperprior = stats.gamma(3, scale=5).logpdf
    result = ubdask.estimate(problem(hyperprior=lambda precision: hyperprior(precision)), 40, seed=1)
    assert_matches(result, decay.exact(hyperprior=lambda theta: hyperprior(theta[0])).at(40), decay.exact().at(40))


def test_quantities_of_the_unknowns_and_of_the_prediction():
    quantities = {
        "half_life": lambda u: np.log(2) / u[:, 1],
        "first": lambda u, predicted: predicted[:, 0],
        "fast": lambda u: u[:, 1] > 1.25,
    }
    result = ubdask.estimate(problem(quantities=quantities), 40, seed=1)
    found, errors = (np.array(list(values.values())) for values in (result.quantities, result.quantities_se))

    def distance(model):
        halves = [exact.grid((-1, 5), rates, points=64) for rates in ((0.5, 1.25), (1.25, 2))]
        u, logs = (np.concatenate(parts) for parts in zip(*halves, strict=True))
        weights = softmax(logs + stats.norm.logpdf(u[:, 0], 2, 0.5) + decay.gaussian(model(u), [40]))
        means = weights @ np.column_stack([np.log(2) / u[:, 1], model(u)[:, 0], u[:, 1] > 1.25])
        return np.abs((found - means) / errors).max()

    assert list(result.quantities) == list(quantities)
    assert distance(decay.solution) < 4
    assert distance(decay.coarsest) > 8


@pytest.mark.parametrize("finest", [0, 1, 3])
def test_a_finite_hierarchy_is_unbiased_for_its_finest_level_and_says_so(finest):
    def model(u, level=finest):
        assert level <= finest
        return decay.solution(u) + 0.3 * 2.5**-level

    result = ubdask.estimate(problem(forward=model, max_level=finest), 40, seed=1)
    assert_matches(result, decay.exact(model=model).at(40), decay.exact().at(40))
    assert any(f"finest level, {finest}" in warning for warning in result.warnings)


def test_cost_counts_solves_in_the_users_unit():
    solved = []

    def counting(u, level):
        solved.append(len(u) * 7 * 3**level)
        return decay.forward(u, level)

    result = ubdask.estimate(problem(forward=counting, cost=lambda level: 7 * 3**level), 40, seed=1)
    assert result.cost == sum(solved)


def test_heat_needs_no_tuning():
    result = ubdask.estimate("heat", seed=1)
    assert_matches(result, exact.heat().at(100, 1), exact.heat().at(100, 1.02))
    assert not result.warnings


@pytest.mark.system
def test_elliptic_with_64_modes_needs_no_tuning():
    """Mode k has amplitude 4^−k. Those beyond the tenth move no output by 1e-6, and keep their prior."""
    x, y = exact.shipped("elliptic")
    sobol = 2 * stats.qmc.Sobol(10, seed=1).random(2**16) - 1
    predicted = np.vstack([exact.elliptic_solution(part, x) for part in np.split(sobol, 64)])
    answer = exact.Exact.with_gaussian_noise(sobol, -np.log(len(sobol)), predicted, y).at(0.3)
    answer["posterior_mean"] = np.append(answer["posterior_mean"], np.zeros(54))
    answer["posterior_sd"] = np.append(answer["posterior_sd"], np.full(54, 3**-0.5))
    result = ubdask.estimate(ubdask.load_problem("elliptic", modes=64), seed=1)
    assert exact.largest_z(result, answer) < 4
    assert exact.largest_z(result, exact.elliptic().at(0.3), ["gradient", "log_evidence"]) > 8
    assert not result.warnings
