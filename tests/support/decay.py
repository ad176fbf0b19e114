"""A small model for tests of `Problem`: c' = −k c with c(0) = a and u = (a, k), and its answers by quadrature."""

import numpy as np
from scipy import stats

import ubdask
from tests.support.exact import Exact, grid, largest_z

TIMES = np.arange(1, 7) / 2
DATA = np.array([1.42, 0.61, 0.55, 0.12, 0.21, -0.02])
PRIOR = [stats.norm(2, 0.5), stats.uniform(0.5, 1.5)]
RANGES = (-1, 5), (0.5, 2)


def forward(u, level):
    """By the trapezoidal rule, with steps of 2^−(level + 1)."""
    half_step = u[:, 1:] / 2 ** (level + 2)
    return u[:, :1] * ((1 - half_step) / (1 + half_step)) ** np.rint(TIMES * 2 ** (level + 1))


def solution(u):
    return u[:, :1] * np.exp(-u[:, 1:] * TIMES)


def problem(**changes):
    return ubdask.Problem(**{"forward": forward, "prior": PRIOR, "data": DATA} | changes)


def independent(prior):
    return lambda u: sum(part.logpdf(column) for part, column in zip(prior, u.T, strict=True))


def gaussian(predicted, theta, data=DATA):
    return (0.5 * np.log(theta[0] / (2 * np.pi)) - 0.5 * theta[0] * (predicted - data) ** 2).sum(axis=1)


def exact(log_likelihood=gaussian, log_prior=None, model=solution, ranges=RANGES, points=64, **more):
    u, logs = grid(*ranges, points=points)
    predicted, logs = model(u), logs + (log_prior or independent(PRIOR))(u)
    return Exact.by_quadrature(u, lambda theta: logs + log_likelihood(predicted, theta), **more)


def coarsest(u):
    return forward(u, 0)


def assert_matches(result, answer, control):
    """Within 4 standard errors of `answer`, by an error bar that is small enough to rule `control` out."""
    assert result.state == "finished"
    assert largest_z(result, answer) < 4
    assert largest_z(result, control, control.keys()) > 8


def assert_unbiased(problem, theta, settings=None, **model):
    """The control is the answer on the coarsest level, so the level corrections have to be right."""
    result = ubdask.estimate(problem, theta, seed=1, **settings or {})
    log_evidence, mean, _ = exact(model=coarsest, **model).posterior(theta)
    assert_matches(result, exact(**model).at(*theta), {"log_evidence": log_evidence, "posterior_mean": mean})
    return result
