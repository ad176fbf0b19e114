"""A linear model with Gaussian noise, and what explaining it should give, by dense textbook formulas."""

from functools import partial

import numpy as np
from scipy import stats

import ubdask
from ubdask.estimators.draws import DrawRequest, take_draws
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked


def _product(matrix, u):
    return u @ matrix.T


class Schur:
    """`design` has the observed rows, `gaps` the others, and `forecast` is one row. `sd` is the noise's everywhere."""

    def __init__(self, prior, design, gaps, forecast, sd, data=None):
        self.prior, self.design, self.gaps, self.forecast, self.sd, self.data = prior, design, gaps, forecast, sd, data

    @classmethod
    def random(cls, unknowns, observations, gaps, sd, seed=0):
        """The first half of the unknowns are correlated, and the outputs lean on a few of them."""
        random, half = np.random.default_rng(seed), unknowns // 2
        prior = np.diag(np.linspace(0.5, 2, unknowns))
        prior[:half, :half] = 0.6 ** np.abs(np.subtract.outer(range(half), range(half)))
        rows = random.standard_normal((observations + gaps + 1, unknowns))
        rows /= 1 + random.permutation(unknowns) / 2
        data = rows[:observations] @ random.multivariate_normal(np.zeros(unknowns), prior)
        return cls(prior, rows[:observations], rows[observations:-1], rows[-1], sd, random.normal(data, sd))

    def problem(self, **settings):
        half = len(self.prior) // 2
        prior = {
            "near": stats.multivariate_normal(np.zeros(half), self.prior[:half, :half]),
            "far": stats.norm(0, np.sqrt(np.diag(self.prior)[half:])),
        }
        data = np.append(self.data, np.full(len(self.gaps), np.nan))
        settings = {"quantities": {"q": partial(_product, self.forecast)}, "theta": self.sd**-2} | settings
        forward = partial(_product, np.vstack([self.design, self.gaps]))
        return ubdask.Problem(forward, prior, data, missing="predict", exact=True, **settings)

    def gain(self, rows):
        return np.linalg.solve(rows @ self.prior @ rows.T + self.sd**2 * np.eye(len(rows)), rows @ self.prior).T

    def covariance(self, rows):
        return self.prior - self.gain(rows) @ rows @ self.prior

    def variance(self, rows):
        spread = self.prior @ self.forecast
        return self.forecast @ spread - self.forecast @ self.gain(rows) @ rows @ spread

    def contraction(self):
        return 1 - np.diag(self.covariance(self.design)) / np.diag(self.prior)

    def signal_to_noise(self):
        return np.linalg.eigvalsh(self.design @ self.prior @ self.design.T) / self.sd**2

    def worth(self, chosen):
        return 1 - self.variance(np.vstack([self.design, self.gaps[list(chosen)]])) / self.variance(self.design)

    def influence(self, left_out):
        return 1 - self.variance(self.design) / self.variance(np.delete(self.design, left_out, axis=0))

    def shift(self, left_out):
        without = self.gain(np.delete(self.design, left_out, axis=0)) @ np.delete(self.data, left_out)
        return self.forecast @ (without - self.gain(self.design) @ self.data)

    def knowing(self, members):
        covariance = self.covariance(self.design)
        cross = (covariance @ self.forecast)[members]
        return cross @ np.linalg.solve(covariance[np.ix_(members, members)], cross) / self.variance(self.design)


def explained(model, draws, seed=0):
    """From exact and independent draws, with no run: so many of a `Schur`, or these columns of a problem's normals."""
    if isinstance(model, Schur):
        mean, covariance = model.gain(model.design) @ model.data, model.covariance(model.design)
        u = np.random.default_rng(seed).multivariate_normal(mean, covariance, draws, method="cholesky")
        model, draws = model.problem(), np.linalg.solve(np.linalg.cholesky(model.prior), u.T)
    target = Target(checked(model), checked(model).check_theta(None))
    picture = take_draws(target, _Given(draws), seed, DrawRequest(draws.shape[1], 10**6))
    status = {"state": "finished", "problem": "exact", "method": "", "parameters": [], "theta": [], "seed": seed}
    return ubdask.explain(ubdask.Result._of(status | {"reliable": True}, picture))


class _Given:
    def __init__(self, z):
        self._z = z

    def model(self, target):
        return target

    def posterior(self, target, seed, count):
        return self._z, np.zeros(self._z.shape[1]), 0
