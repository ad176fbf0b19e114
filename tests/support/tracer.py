"""A decay of two unknowns whose levels converge at second order, a scenario at first order, and exact answers."""

from functools import cache

import numpy as np
from scipy import stats

import ubdask

TIMES, LATER, LIMIT = np.linspace(0.25, 2, 8), np.array([3.0, 4.0, 6.0]), 30


def trapezoidal(u, level):
    step, rate = 2.0 ** -(level + 3), np.exp(u[:, 1:])
    return u[:, :1] * np.exp(TIMES / step * (np.log1p(-rate * step / 2) - np.log1p(rate * step / 2)))


def euler(u, level):
    step = 2.0 ** -(level + 1)
    return u[:, :1] * np.exp(LATER / step * np.log1p(-np.exp(u[:, 1:]) * step))


PRIOR = {"start": stats.norm(2, 0.5), "ln_rate": stats.norm(-0.5, 0.5)}
DATA = trapezoidal(np.array([[2, -0.4]]), LIMIT)[0] + 0.05 * np.random.default_rng(0).standard_normal(8)
GRID = np.stack(np.meshgrid(np.linspace(1.6, 2.4, 241), np.linspace(-0.8, -0.1, 241)), axis=-1).reshape(-1, 2)


def problem(**settings):
    return ubdask.Problem(trapezoidal, PRIOR, DATA, **settings)


@cache
def fitted(seed):
    return ubdask.fit(problem(), tolerance=0.02, seed=seed)


def weights(precision):
    """The posterior on the grid."""
    squares = ((trapezoidal(GRID, LIMIT) - DATA) ** 2).sum(axis=1)
    density = np.exp(-precision * (squares - squares.min()) / 2 - 2 * ((GRID - [2, -0.5]) ** 2).sum(axis=1))
    return density / density.sum()


class Exact:
    """Of `values`, which have a row for each point of the grid."""

    def __init__(self, values, weight):
        self.values, self.weight = values.reshape(len(GRID), -1), weight
        self.mean = weight @ self.values
        self.sd = np.sqrt(weight @ (self.values - self.mean) ** 2)

    def quantiles(self, shares):
        orders = np.argsort(self.values, axis=0).T
        each = zip(orders, self.values.T, strict=True)
        return np.array([np.interp(shares, np.cumsum(self.weight[order]), values[order]) for order, values in each])
