"""A straight line with normal priors, whose posterior, predictions and evidence have closed forms."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import ubdask
from ubdask.estimators.draws import take_draws
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

X = np.linspace(0, 2, 12)
DESIGN = np.column_stack([np.ones(12), X])
PRIOR_SD, PRECISION = np.array([2.0, 1.0]), 16.0
DATA = 0.5 + 0.8 * X + np.array([0.3, -0.2, 0.1, 0.25, -0.35, 0.05, -0.1, 0.4, -0.3, -0.15, 0.2, -0.1])


class Normal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def sd(self):
        return np.sqrt(np.diag(self.covariance))

    @property
    def interval(self):
        return np.column_stack(stats.norm.interval(0.95, self.mean, self.sd))


def line(data=DATA, design=DESIGN, error=0.0, **more):
    """Level l is off by `error` × 4^−l."""
    prior = {"offset": stats.norm(0, PRIOR_SD[0]), "slope": stats.norm(0, PRIOR_SD[1])}
    return ubdask.Problem(lambda u, level: u @ design.T + error * 4.0**-level, prior, data, **more)


def posterior(data=DATA, design=DESIGN, precision=PRECISION):
    covariance = np.linalg.inv(np.diag(PRIOR_SD**-2) + precision * design.T @ design)
    return Normal(covariance @ design.T @ data * precision, covariance)


def log_evidence(design=DESIGN, precision=PRECISION, noise=None, data=DATA):
    noise = np.eye(len(data)) / precision if noise is None else noise
    return stats.multivariate_normal.logpdf(data, cov=(design * PRIOR_SD**2) @ design.T + noise)


class ExactDraws(NamedTuple):
    """Stands in for a plan, where a test needs hundreds of posterior samples."""

    normal: Normal
    level: int = 0
    prior_sd: np.ndarray = PRIOR_SD

    def posterior(self, target, seed, count):
        z = (np.random.default_rng(seed).multivariate_normal(*self.normal, count) / self.prior_sd).T
        target.weigh(z, self.level)
        return z, np.zeros(count), self.level

    def posterior_solves(self, target):
        return 1.0

    def model(self, target):
        return target


def posterior_of(data, design=DESIGN, precision=PRECISION, count=64, seed=1):
    target = Target(checked(line(data, design)), [precision])
    return take_draws(target, ExactDraws(posterior(data, design, precision)), seed, count)
