"""Small problems with awkward posteriors, each with its exact answer. Level l is wrong by O(4^-l)."""

import time

import numpy as np
from scipy import stats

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
