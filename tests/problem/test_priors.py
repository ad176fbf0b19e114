"""SciPy's distributions as priors, fixed or moving with θ, against quadrature."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay
from tests.support.decay import assert_matches, assert_unbiased, independent, problem
from tests.support.exact import Exact, grid
from ubdask.problem.priors import as_prior

BOUNDED = [stats.truncnorm(-1, 3, 2, 0.3), stats.beta(2, 3, 0.5, 1.5)]
SKEWED = [stats.lognorm(0.4, scale=2), stats.gamma(5, scale=0.25)]
HEAVY = [stats.t(3, 2, 0.3), stats.skewnorm(4, 0.9, 0.4)]
CORRELATED = stats.multivariate_normal([2, 1.2], [[0.25, -0.07], [-0.07, 0.06]])
WIDE = (0.01, 7), (0.01, 3.9)


@pytest.mark.parametrize(
    ("prior", "log_prior", "ranges"),
    [
        (BOUNDED, independent(BOUNDED), [(1.7, 2.9), (0.5, 2)]),
        (SKEWED, independent(SKEWED), WIDE),
        pytest.param(HEAVY, independent(HEAVY), WIDE, marks=pytest.mark.long),
        (CORRELATED, CORRELATED.logpdf, WIDE),
        (stats.gamma([8, 5], scale=0.25), independent([stats.gamma(8, scale=0.25), SKEWED[1]]), WIDE),
        ([SKEWED[1]] * 2, independent([SKEWED[1]] * 2), WIDE),
    ],
    ids=["bounded", "skewed", "heavy-tailed", "multivariate normal", "vector arguments", "repeated"],
)
def test_prior_matches_quadrature(prior, log_prior, ranges):
    assert_unbiased(problem(prior=prior), [40], log_prior=log_prior, ranges=ranges, points=100)


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy 1.15")
def test_scipys_newer_distributions_are_priors():
    prior = [stats.truncate(stats.Normal(mu=2, sigma=0.3), 1.7, 2.9), stats.Uniform(a=0.5, b=2)]
    log_prior = independent([BOUNDED[0], decay.PRIOR[1]])
    assert_unbiased(problem(prior=prior), [40], log_prior=log_prior, ranges=[(1.7, 2.9), (0.5, 2)])


@pytest.mark.parametrize(
    "prior",
    [
        lambda spread: [stats.norm(2, spread), stats.norm(1.2, spread / 2)],
        lambda spread: [stats.lognorm(spread, scale=2), stats.gamma(5, scale=spread)],
        lambda spread: [stats.multivariate_normal([2, 1.2], spread**2 * np.array([[1, 0.3], [0.3, 0.5]]))],
    ],
    ids=["normal", "skewed", "multivariate normal"],
)
def test_a_scale_that_depends_on_theta(prior):
    u = grid(*WIDE, points=64)[0]

    @cache
    def log_prior(spread):
        parts = prior(spread)
        return parts[0].logpdf(u) if len(parts) == 1 else independent(parts)(u)

    def log_joint(predicted, theta):
        return decay.gaussian(predicted, theta) + log_prior(theta[1])

    moving = problem(prior=prior, parameters=["precision", "spread"])
    assert_unbiased(moving, [40, 0.3], {"samples": 4000}, log_likelihood=log_joint, log_prior=lambda u: 0, ranges=WIDE)


def moving_support(top):
    return [stats.norm(2, 0.5), stats.uniform(0.5, top - 0.5)]


@pytest.mark.system
def test_a_support_that_depends_on_theta():
    """The control is what differentiating under the integral gives: it misses the moving end."""

    def posterior(theta, end=None):
        ranges = [(-1, 5), (0.5, end or theta[1])]
        log_prior = lambda u: stats.norm.logpdf(u[:, 0], 2, 0.5) - np.log(theta[1] - 0.5)  # noqa: E731
        return decay.exact(log_prior=log_prior, ranges=ranges, points=48).posterior(theta)

    moving = problem(prior=moving_support, parameters={"precision": (0, None), "top": (0.5, None)})
    result = ubdask.estimate(moving, [40, 1.2], seed=1)
    assert_matches(result, Exact(posterior).at(40, 1.2), Exact(lambda theta: posterior(theta, 1.2)).at(40, 1.2))


def test_a_moving_support_with_a_failing_region_is_refused():
    moving = problem(
        forward=lambda u, level: np.where(u[:, 1:] > 1.1, np.nan, decay.forward(u, level)),
        prior=moving_support,
        parameters={"precision": (0, None), "top": (0.5, None)},
        on_failure="reject",
    )
    with pytest.raises(ubdask.SolverError, match="support depends on θ"):
        ubdask.estimate(moving, [40, 1.2], seed=1)


def far_data(middle):
    data = middle + np.array([0.1, 0.2, -0.05])
    return ubdask.Problem(lambda u, level: u * np.ones(3) + 0.1 * 4.0**-level, stats.gamma(2), data)


def test_data_far_in_the_priors_tail():
    u, logs = grid((84, 86))
    data, log_prior = far_data(85).data, logs + stats.gamma.logpdf(u[:, 0], 2)
    answer, coarse = (Exact.with_gaussian_noise(u, log_prior, u + error, data).at(100) for error in (0, 0.1))
    assert_matches(ubdask.estimate(far_data(85), 100, seed=1), answer, coarse)


def test_data_beyond_the_priors_last_quantile_are_refused():
    with pytest.raises(ubdask.InputError, match="further into the prior's tail"):
        ubdask.estimate(far_data(900), 100, seed=1)


def test_a_distribution_with_no_upper_quantile_of_its_own_stays_finite():
    class Exponential(stats.rv_continuous):
        def _ppf(self, q):
            return -np.log1p(-q)

    u = as_prior(Exponential(a=0)()).transform(np.array([[0.0, 9.0, 30.0]]))
    assert u[0, 0] == pytest.approx(np.log(2))
    assert (u[0, 1:] > 30).all() and (u < 40).all()


def test_a_mixed_list_keeps_its_order():
    gamma = stats.gamma(3)
    parts = [stats.norm(1, 2), stats.norm(5, 1), gamma, gamma, stats.uniform(2, 3), stats.uniform(), stats.norm()]
    z = np.random.default_rng(1).normal(size=(len(parts), 5))
    expected = [part.ppf(stats.norm.cdf(row)) for part, row in zip(parts, z, strict=True)]
    np.testing.assert_allclose(as_prior(parts).transform(z), expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["norm", "uniform"])
def test_a_users_distribution_is_not_known_by_its_name(name):
    class Ramp(stats.rv_continuous):
        def _cdf(self, x):
            return x**2

        def _ppf(self, q):
            return q**0.5

    prior = as_prior(Ramp(a=0, b=1, name=name)())
    assert prior.transform(np.zeros((1, 1)))[0, 0] == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("frozen", [stats.lognorm(s=0.7, loc=-1, scale=3), stats.loguniform(1e-3, 50, 2, scale=0.5)])
def test_formulas_for_quantiles_agree_with_scipys(frozen):
    z = np.linspace(-6, 6, 25)
    expected = np.where(z < 0, frozen.ppf(stats.norm.cdf(z)), frozen.isf(stats.norm.sf(z)))
    np.testing.assert_allclose(as_prior(frozen).transform(z[None])[0], expected, rtol=1e-12)
