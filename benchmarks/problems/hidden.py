"""Posteriors with mass that no slope leads to. Each follows from a seed."""

import numpy as np
from scipy import stats

import ubdask
from benchmarks.problems.known import Known
from benchmarks.problems.uneven import on_a_grid
from ubdask.arrays import Floats


def needle(seed: int) -> Known:
    """A narrow source somewhere on a plain, which one sensor has felt."""
    random = np.random.default_rng(seed)
    centre, width, data = random.normal(size=2), random.uniform(0.06, 0.15), np.array([1.0, 0.0, 0.0])

    def forward(u: Floats) -> Floats:
        return np.column_stack([np.exp(-((u - centre) ** 2).sum(axis=1) / (2 * width**2)), 0.02 * u])

    problem = ubdask.Problem(forward, [stats.norm()] * 2, data, exact=True, name="needle")
    return Known(problem, (100.0,), on_a_grid(forward, data, 0.1, points=400))


def two_periods(seed: int) -> Known:
    """Two waves of many cycles that can change places, so the mean difference of their periods is 0."""
    random = np.random.default_rng(seed)
    days, truth = random.uniform(-150, 150, 40), [random.uniform(2.5, 4), random.uniform(6, 12), 1.0, 0.6]

    def forward(u: Floats) -> Floats:
        first, second, one, other = u.T[:, :, None]
        return one * np.sin(2 * np.pi * days / first) + other * np.sin(2 * np.pi * days / second)

    data, prior = random.normal(forward(np.array([truth]))[0], 0.1), [stats.loguniform(2, 100)] * 2 + [stats.norm()] * 2
    quantities = {"difference": lambda u: u[:, 0] - u[:, 1]}
    problem = ubdask.Problem(forward, prior, data, quantities=quantities, exact=True, name="two periods")
    return Known(problem, (100.0,), {"quantities": {"difference": 0.0}})
