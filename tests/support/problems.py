"""Small problems with awkward posteriors, each with its exact answer. Level l is wrong by O(4^-l)."""

import time

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

import ubdask
from tests.support.exact import Exact, grid


def with_exact(exact_map, error, data, ranges, prior, points=300):
    """The problem whose level l is `exact_map + 4^-l error`, and its limit by quadrature."""
    problem = ubdask.Problem(lambda u, level: exact_map(u) + 4.0**-level * error(u), prior, data)
    u, logs = grid(*ranges, points=points)
    log_prior = logs + sum(part.logpdf(column) for part, column in zip(prior, u.T, strict=True))
    return problem, Exact.with_gaussian_noise(u, log_prior, exact_map(u), np.array(data))


def four_modes():
    """Modes of unequal mass, near (±1.2, ±0.9)."""
    prior = [stats.norm(0.3, 1), stats.norm(-0.2, 1)]
    squares = lambda u: np.column_stack([u**2, 0.1 * u[:, 0]])  # noqa: E731
    return with_exact(squares, lambda u: 0.1 * np.sin(u[:, [0, 1, 0]] + 1), [1.44, 0.81, 0.0], [(-2.5, 2.5)] * 2, prior)


def light_mode():
    """A second, distant mode with a thousandth of the mass."""
    square = lambda u: np.column_stack([u**2])  # noqa: E731
    return with_exact(square, lambda u: 0.1 * np.cos(u), [4.0], [(-3, 3)], [stats.norm(1.7, 1)], points=1500)


def banana():
    curve = lambda u: (u[:, 1] - u[:, 0] ** 2)[:, None]  # noqa: E731
    prior = [stats.norm(0, 1), stats.norm(0, 1)]
    return with_exact(curve, lambda u: 0.1 * np.cos(u[:, :1]), [-1.0], [(-3.2, 3.2), (-2.5, 7)], prior, points=700)


def against_a_bound():
    """The data pull u well past the end of its prior."""
    prior = [stats.uniform(0, 1), stats.beta(2, 3)]
    return with_exact(
        lambda u: u + u[:, ::-1] / 4, lambda u: 0.1 * u**2, [1.5, 0.6], [(0, 1), (0, 1)], prior, points=200
    )


def line(before_solve=lambda u, level: None, **more):
    """A linear model whose level 0 is far off. `before_solve` is the place for delays and faults."""

    def forward(u, level):
        before_solve(u, level)
        return u * [1.0, 2.0, -1.0] + 0.5 * 4.0**-level

    return ubdask.Problem(forward, stats.norm(0, 1), [0.3, 1.4, -1.2], **more)


def line_exact():
    u, logs = grid((-6, 6), points=400)
    return Exact.with_gaussian_noise(u, logs + stats.norm.logpdf(u[:, 0]), u * [1.0, 2.0, -1.0], [0.3, 1.4, -1.2])


def slow_line(seconds):
    return line(lambda u, level: time.sleep(seconds))


def thin_ring(precision=1e5):
    """A ridge that closes on itself, in which no unknown enters linearly. The answer is by polar quadrature."""
    prior = [stats.norm(0.5, 1), stats.norm(0, 0.7)]
    problem = ubdask.Problem(lambda u, level: (u**2).sum(axis=1) + 0.01 * 4.0**-level * u[:, 0], prior, [1.5])
    spread = 10 / np.sqrt(precision)
    polar, logs = grid((1.5 - spread, 1.5 + spread), (0, 2 * np.pi))
    u = np.sqrt(polar[:, :1]) * np.column_stack([np.cos(polar[:, 1]), np.sin(polar[:, 1])])
    log_prior = logs - np.log(2) + prior[0].logpdf(u[:, 0]) + prior[1].logpdf(u[:, 1])
    return problem, Exact.with_gaussian_noise(u, log_prior, polar[:, :1], [1.5])


def funnel(groups=13):
    """Groups whose spread exp(u[0]) is unknown: the peak is far up the funnel from the mass."""
    data = 0.2 * np.random.default_rng(1).normal(size=groups)
    problem = ubdask.Problem(
        lambda u: np.exp(u[:, :1]) * u[:, 1:], [stats.norm(0, 1.5)] + [stats.norm()] * groups, data, exact=True
    )
    scale, logs = grid((-8, 4), points=600)

    def posterior(theta):
        total = np.exp(2 * scale) + 1 / theta[0]
        joint = logs + stats.norm.logpdf(scale[:, 0], 0, 1.5) + stats.norm.logpdf(data, 0, np.sqrt(total)).sum(axis=1)
        weights, means = softmax(joint), np.hstack([scale, np.exp(scale) * data / total])
        variances = np.hstack([0 * scale, np.tile(1 / theta[0] / total, groups)])
        return logsumexp(joint), weights @ means, np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)

    return problem, Exact(posterior)


def many_modes(size=5):
    """Each unknown is seen squared, which makes 2^size modes of unequal mass."""
    centres, data = np.linspace(-0.4, 0.5, size), np.linspace(0.8, 1.6, size)
    problem = ubdask.Problem(lambda u: u**2, stats.norm(centres, 1), data, exact=True)
    u, logs = grid((-2, 2), points=1200)
    parts = [
        Exact.with_gaussian_noise(u, logs + stats.norm.logpdf(u[:, 0], c), u**2, [y])
        for c, y in zip(centres, data, strict=True)
    ]

    def posterior(theta):
        evidences, means, sds = zip(*(part.posterior(theta) for part in parts), strict=True)
        return sum(evidences), np.concatenate(means), np.concatenate(sds)

    return problem, Exact(posterior)


def needle(slope=100):
    """A second mode that no slope leads to, on a ten-thousandth of the prior."""

    def forward(u):
        return np.where(np.abs(u - 0.8) < 2e-4, 3.0 + slope * (u - 0.8), 0.1 * u)

    pieces = [grid(ends, points=200) for ends in [(-8, 0.8 - 2e-4), (0.8 - 2e-4, 0.8 + 2e-4), (0.8 + 2e-4, 8)]]
    u, logs = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    answer = Exact.with_gaussian_noise(u, logs + stats.norm.logpdf(u[:, 0]), forward(u), [3.0])
    return ubdask.Problem(forward, stats.norm(0, 1), [3.0], exact=True), answer
