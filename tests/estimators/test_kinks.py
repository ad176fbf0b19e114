"""Likelihoods with kinks, such as Laplace's, whose derivatives say little of the posterior's width."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ubdask
from tests.support import exact

TIMES = np.linspace(0.2, 3, 20)
SCATTER = np.random.default_rng(0).laplace(size=20)
DATA = np.exp(-0.8 * TIMES) + 0.2 + 0.05 * SCATTER


def saturation(u):
    return np.exp(u[:, :1] / 2) * TIMES / (np.exp(u[:, 1:] / 2) + TIMES)


def absolute(predicted, data, width):
    return -(np.abs(data - predicted) / width + np.log(2 * width)).sum(axis=1)


def relative(predicted, data, width):
    return absolute(np.log(predicted), np.log(data), width)


def tilted(predicted, data, width):
    return -(np.maximum(2 * (data - predicted), (predicted - data) / 2) / width + np.log(2.5 * width)).sum(axis=1)


def sharp_problem(likelihood):
    data = saturation(np.array([[0.5, -0.5]]))[0] * np.exp(0.005 * SCATTER)
    return ubdask.Problem(saturation, [stats.norm()] * 2, data, likelihood=likelihood, parameters=["width"], exact=True)


@pytest.mark.parametrize("likelihood", [absolute, relative, tilted])
def test_a_sharp_posterior_is_found_in_few_solves(likelihood):
    problem = sharp_problem(likelihood)
    u, log_weight = exact.grid((0.43, 0.57), (-0.66, -0.34), points=240)
    predicted, log_prior = saturation(u), log_weight + stats.norm.logpdf(u).sum(axis=1)
    truth = exact.Exact.by_quadrature(u, lambda theta: log_prior + likelihood(predicted, problem.data, theta[0]))
    result = ubdask.estimate(problem, 0.005, samples=256, seed=1)
    assert result.reliable and result.solves < 30_000
    assert exact.largest_z(result, truth.at(0.005)) < 4 < exact.largest_z(result, truth.at(0.00505))


def decay(u, offset):
    return np.exp(-np.exp(u) * TIMES) + offset


def with_offset():
    """Its log-likelihood is piecewise linear in θ, so that all of its curvature is in the kinks."""
    return ubdask.Problem(
        decay,
        stats.norm(),
        DATA,
        likelihood=lambda predicted, data: absolute(predicted, data, 0.05),
        parameters={"offset": (None, None)},
        exact=True,
    )


def offset_derivatives(offset, step=5e-4):
    u = np.linspace(-3, 3, 60_001)[:, None]
    down, here, up = (
        logsumexp(absolute(decay(u, offset + shift), DATA, 0.05) - u[:, 0] ** 2 / 2) for shift in (-step, 0, step)
    )
    return (up - down) / (2 * step), (up + down - 2 * here) / step**2


def test_kinks_in_theta_give_a_sharp_hessian():
    gradient, hessian = offset_derivatives(0.2)
    result = ubdask.estimate(with_offset(), 0.2, tolerance=0.004, seed=1)
    assert result.reliable and abs(result.gradient[0] - gradient) < 4 * result.gradient_se[0]
    assert abs(result.hessian[0][0] - hessian) < 4 * result.hessian_se[0][0] < abs(hessian) / 2


def test_a_fit_says_when_its_statistical_error_is_vague():
    loose, tight = (ubdask.fit(with_offset(), 0.12, tolerance=tolerance, seed=1) for tolerance in (0.05, 1e-4))
    assert "the statistical error of offset is itself uncertain" in loose.warnings[0] and tight.warnings == []
    gradient, hessian = offset_derivatives(tight.theta[0], step=1e-4)
    assert abs(gradient / hessian) < 4 * tight.theta_mc_se[0]
    assert tight.theta_se[0] == pytest.approx((-hessian) ** -0.5, rel=0.1)
