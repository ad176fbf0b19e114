"""A linear model of any size, with its evidence and posterior in closed form."""

import numpy as np
from scipy import optimize

from benchmarks.problems.many_unknowns.case import FORECASTS, Case, Exact, random_for
from ubdask.arrays import Floats


def averaging_kernels(unknowns: int, centres: Floats, width: float | Floats) -> Floats:
    """A row for each centre, scaled so that its output has a prior sd of 1."""
    kernels = np.exp(-0.5 * ((np.linspace(0, 1, unknowns) - centres[:, None]) / width) ** 2)
    return kernels / np.linalg.norm(kernels, axis=1, keepdims=True)


def conditioned(observed: Floats, forecasts: Floats, data: Floats, noise: float) -> Exact:
    """Standard normal unknowns, given data on the linear forms `observed`."""
    factor = np.linalg.cholesky(observed @ observed.T + noise**2 * np.eye(len(data)))
    whitened = np.linalg.solve(factor, observed)
    mean = np.linalg.solve(factor, data) @ whitened
    variances = (forecasts**2).sum(axis=1) - ((whitened @ forecasts.T) ** 2).sum(axis=0)
    return Exact(forecasts @ mean, np.sqrt(variances), mean, np.sqrt(1 - (whitened**2).sum(axis=0)))


class Linear(Case):
    """The kernels overlap so much that two thirds of the data's directions hold only noise, which they so determine."""

    def __init__(self, unknowns: int, observations: int = 30, seed: int = 0):
        width = 4 / observations
        observed = averaging_kernels(unknowns, np.linspace(0, 1, observations), width)
        self.matrix = np.vstack([observed, averaging_kernels(unknowns, np.array([0.2, 0.5, 0.85]), 0.45 * width)])
        self._variances, self._directions = np.linalg.eigh(observed @ observed.T)
        super().__init__("linear", unknowns, seed, 0.1, random_for("linear", unknowns, seed))

    def forward(self, u: Floats) -> Floats:
        return u @ self.matrix.T

    def exact(self, precision: float | None = None) -> Exact:
        """By default at the true precision."""
        noise = self.noise if precision is None else precision**-0.5
        return conditioned(self.matrix[:-FORECASTS], self.matrix[-FORECASTS:], self.data, noise)

    def log_evidence(self, precision: float) -> float:
        variances = self._variances + 1 / precision
        return float(-(np.log(2 * np.pi * variances) + (self.data @ self._directions) ** 2 / variances).sum() / 2)

    def best_precision(self) -> float:
        bounds = np.log(self.noise**-2) + np.array([-8, 8])
        best = optimize.minimize_scalar(lambda log: -self.log_evidence(np.exp(log)), bounds=bounds)
        return float(np.exp(best.x))


linear = Linear
