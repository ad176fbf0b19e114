"""Explanations of models that are not linear, against quadrature and against Jacobians."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.explaining import Surveyed
from tests.support.schur import explained
from ubdask.estimators.draws.prior_spread import PriorSpread
from ubdask.problem.problem import checked

TIMES = np.array([0.2, 0.5, 1, 2, 4])
NODES = np.stack(np.meshgrid(*[np.linspace(-4.5, 4.5, 400)] * 2)).reshape(2, -1)


def by_quadrature(problem, forward):
    """An explanation from draws of the grid, and each observation's exact share and shift."""
    own = checked(problem)
    theta = own.named(own.check_theta(None))
    u = own.prior_at(theta).transform(NODES).T
    terms = own.noise.pointwise(forward(u), own.data, theta)[:, own.noise.counted(len(own.data))]
    logs = terms.sum(axis=1) - (NODES**2).sum(axis=0) / 2 - np.vstack([0 * terms[:, 0], terms.T])
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ u[:, 1]
    variance, random = weights @ u[:, 1] ** 2 - mean**2, np.random.default_rng(0)
    z = NODES[:, random.choice(len(u), 2000, p=weights[0])] + random.uniform(-1e-3, 1e-3, (2, 2000))
    return explained(problem, z), 1 - variance[0] / variance[1:], mean[1:] - mean[0]


def second(u):
    return u[:, 1]


@pytest.mark.parametrize(
    ("noise", "data", "is_flagged"),
    [
        (ubdask.GaussianNoise(sd=0.05), [1.1, 0.9, 0.7, 0.33, 0.1], False),
        (ubdask.StudentNoise(3, 400.0), [1.1, 0.9, 1.2, 0.33, 0.1], True),
        (ubdask.LogNormalNoise(0.1), [1.1, 0.9, 0.7, 0.33, 0.1], True),
    ],
)
def test_influence_on_a_decay_is_that_of_leaving_each_out(noise, data, is_flagged):
    def forward(u):
        return u[:, :1] * np.exp(-u[:, 1:] * TIMES)

    prior = [stats.lognorm(0.7), stats.uniform(0, 2)]
    problem = ubdask.Problem(forward, prior, data, likelihood=noise, exact=True, quantities={"q": second})
    found, *exact = by_quadrature(problem, forward)
    for key, right in zip(("share", "shift"), exact, strict=True):
        value, error = (np.array(found.influence["q"][key + end], dtype=float) for end in ("", "_se"))
        assert (abs(value - right) < 3.5 * error).all()
    share, error = (np.array(found.influence["q"][key]) for key in ("share", "share_se"))
    assert (abs(share - exact[0][::-1]) > 3.5 * error).any()
    assert any("parabola" in warning for warning in found.warnings) == is_flagged


def test_an_output_that_matters_only_along_a_curve_is_not_called_worthless():
    quantities = {"square": lambda u: u[:, 1] ** 2, "plain": second}
    problem = ubdask.Problem(
        lambda u: u, [stats.norm()] * 2, [0, np.nan], missing="predict", exact=True, theta=25, quantities=quantities
    )
    found = explained(problem, np.random.default_rng(0).standard_normal((2, 2000)) * [[26**-0.5], [1]])
    worth = found.worth["square"]
    assert abs(worth["share"][0] - (25 / 26) ** 2) < 2 * worth["share_se"][0] and worth["share"][0] > 0.6
    assert any("bear on square along a curve" in warning for warning in found.warnings)
    assert found.worth["plain"]["share"][0] == pytest.approx(25 / 26, abs=0.01)


def test_the_priors_variance_is_exact_and_an_infinite_one_is_not_made_up():
    shares = stats.dirichlet([2, 3, 4])
    parts = [stats.uniform(0, 3), stats.lognorm(2), stats.t(8), stats.cauchy(), shares]
    spread = PriorSpread(checked(ubdask.Problem(lambda u: u, parts, [0.0], exact=True)).prior)
    assert spread.variance[:3] == pytest.approx([0.75, (2 / np.log(10)) ** 2, 8 / 6], rel=2e-3)
    assert spread.is_log[:4].tolist() == [False, True, False, False] and np.isnan(spread.variance[3])
    draws = shares.rvs(100_000, random_state=0)[:, : len(spread.is_log) - 4]
    draws = np.where(spread.is_log[4:], np.log10(draws), draws)
    assert (abs(spread.variance[4:] / draws.var(axis=0) - 1) < 3 * spread.error[4:]).all()
    np.testing.assert_allclose(spread.correlation(np.array([0, 4, 5]))[1:, 1:], np.corrcoef(draws.T)[:2, :2], atol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("solves", [500, 1000])
def test_the_best_three_wells_in_the_valley_are_nearly_the_truly_best(solves):
    valley = Surveyed()
    found = ubdask.explain(ubdask.estimate(valley.problem, solves=solves, seed=1))
    for at, name in enumerate(valley.forecast_names):
        best, worth = found.worth[name]["best"], found.worth[name]
        removed = valley.worth(best["index"][:3])[at]
        assert removed > 0.8 * valley.best_three[at] and abs(best["share"][2] - removed) < 3 * best["share_se"][2]
        worst = np.array(worth["index"])[np.argsort(worth["share"][:30])[:3]]
        assert valley.worth(worst.tolist())[at] < 0.8 * valley.best_three[at]
