"""How derivatives in θ are taken: the prior's part, the score at fixed z, and the step of differences."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import ubdask
from tests.support import decay, exact
from tests.support.decay import TIMES
from ubdask.problem.density import differences
from ubdask.problem.density.target import Scoring, Target
from ubdask.problem.density.tuning import tune_scoring
from ubdask.problem.problem import checked

NAMES = {"precision": (0, None), "mean": (None, None), "sd": (0, None), "shape": (0, None)}


def hierarchy(mean, sd, shape):
    return [stats.norm(mean, sd), stats.lognorm(0.3 * shape, scale=np.exp(mean * sd / 4))]


def by_quadrature(target, level=4):
    """The gradient and Hessian that a target gives, and equally weighted draws, with no Monte Carlo."""
    z, logs = exact.grid((-7, 7), (-7, 7), points=90)
    found = target.evaluate(z.T, level)
    weights = softmax(logs + found.log_weight - (z**2).sum(axis=1) / 2)
    gradient = found.score @ weights
    hessian = found.curvature @ weights + np.cov(found.score, aweights=weights, bias=True)
    return gradient, hessian, np.random.default_rng(1).choice(z, 32, p=weights).T


@cache
def hierarchy_answer(*theta):
    u, logs = exact.grid((-1, 5), (0.1, 4), points=70)
    predicted = decay.forward(u, 4)
    return exact.Exact.by_quadrature(
        u, lambda t: logs + decay.gaussian(predicted, t) + decay.independent(hierarchy(*t[1:]))(u)
    ).at(*theta)


@pytest.mark.system
@pytest.mark.parametrize("follows", [(), ("sd",), ("mean", "shape"), ("mean", "sd", "shape")])
def test_every_choice_of_what_u_follows_has_the_same_mean(follows):
    theta = np.array([20, 2, 0.4, 0.9])
    truth = hierarchy_answer(*theta)
    problem = checked(decay.problem(prior=hierarchy, parameters=NAMES))
    gradient, hessian, _ = by_quadrature(Target(problem, theta, 1.1 * theta, scoring=Scoring(follows)))
    np.testing.assert_allclose(gradient, truth["gradient"], atol=1e-5)
    np.testing.assert_allclose(hessian, truth["hessian"], atol=1e-4)


def test_twenty_components_take_few_priors():
    made, names = [], [f"{kind}{group}" for kind in ("mean", "sd") for group in range(10)]

    def prior(theta):
        made.append(theta)
        return stats.norm(*np.reshape([theta[name] for name in names], (2, 10)))

    problem = ubdask.Problem(
        lambda u, level: u, prior, np.zeros(10), parameters=names, likelihood=ubdask.GaussianNoise(1)
    )
    z = np.random.default_rng(1).normal(size=(10, 3))
    found = Target(checked(problem), np.full(20, 2.0)).evaluate(z, 0)
    np.testing.assert_allclose(found.score, np.vstack([z / 2, (z**2 - 1) / 2]), atol=1e-8)
    np.testing.assert_allclose(found.curvature[range(10), range(10, 20)], -z / 2, atol=1e-7)
    assert len(made) < 140  # every pair would take 840


def test_sparse_differences_find_a_product_of_zeros():
    def function(theta):
        return np.array([theta["a"] * theta["b"], theta["c"] ** 2])

    theta = dict.fromkeys("abc", 0.0)
    hessian = differences.central(function, theta, dict.fromkeys("abc", 1e-3), function(theta), sparse=True)[1]
    np.testing.assert_allclose(hessian[..., 0], [[0, 1, 0], [1, 0, 0], [0, 0, 0]], atol=1e-9)


def tuned(problem, theta):
    target = Target(checked(problem), theta)
    return tune_scoring(target, by_quadrature(target)[2], 4)


def spread(sd):
    return [stats.norm(2, sd), stats.uniform(0.5, 1.5)]


def test_u_follows_a_narrow_prior_only():
    problem = decay.problem(prior=spread, parameters=["precision", "sd"])
    assert tuned(problem, [40, 0.01]).scoring.follows == ("sd",)
    assert tuned(problem, [40, 1.0]).scoring.follows == ()


@pytest.mark.parametrize(
    "changes",
    [
        {"forward": lambda u, level: decay.forward(u, level) + 0.01 * (u[:, :1] > 2.003)},
        {
            "forward": lambda u, level: decay.forward(u, level) / (u.sum(axis=1, keepdims=True) < 3.5),
            "on_failure": "reject",
        },
    ],
    ids=["a jump", "an edge across another unknown"],
)
def test_u_does_not_follow_where_that_could_miss_a_jump(changes):
    with np.errstate(divide="ignore"):
        target = tuned(decay.problem(prior=spread, parameters=["precision", "sd"], **changes), [40, 0.01])
    assert target.scoring.follows == ()


def wave(kind, frequency, gain=1.0):
    def forward(u, level, drift):
        phase = kind(frequency * drift) * TIMES.astype(kind) + 9
        return (decay.forward(u, level).astype(kind) + 3 * np.sin(phase)).astype(float) * gain

    return decay.problem(forward=forward, parameters=["precision", "drift"])


@pytest.mark.parametrize("gain", [1.0, 1.001], ids=["plainly", "hidden by a double"])
def test_the_error_of_differencing_a_single_precision_solver_is_small_and_known(gain):
    for drift in np.linspace(0.15, 0.19, 6):
        single = tuned(wave(np.float32, 1, gain), [40, drift])
        answer = np.append(*by_quadrature(Target(checked(wave(np.float64, 1, gain)), [40, drift]))[:2])
        misses = np.abs(np.append(*by_quadrature(single)[:2]) - answer)
        assert (misses < 2 * np.array(single.scoring.errors) + 1e-5 * np.abs(answer))[[1, 5]].all()
        assert single.scoring.errors[5] < 2e-3 * abs(answer[5])


def test_a_smooth_solver_keeps_the_cheapest_differences():
    target = tuned(wave(np.float64, 1), [40, 0.17])
    assert (target.scoring.step, target.solves_per_evaluation) == (None, 3)
