"""Gaussian process regression of many outputs that share one kernel.

The kernel is a squared exponential plus an affine term, with a length for each axis. Lengths and the nugget maximise
the marginal likelihood, and errors are by leave-one-out (Rasmussen and Williams, *Gaussian Processes for Machine
Learning*, 2006, section 5.4). Points that matter less get a larger nugget, so that a wild prediction far from the
posterior cannot spoil the fit near it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ubdask.arrays import Floats

# Relative to the kernel's diagonal: about what a Cholesky factor of some hundred points needs in double precision.
_JITTER = 1e-12
# Of the logs of the inverse lengths and of the nugget, and of the power by which the nugget grows with remoteness.
_LOG_INVERSE_LENGTHS, _LOG_NUGGETS, _POWERS = (-7.0, 4.0), (-30.0, 1.0), (0.0, 8.0)
# The last two are scaled, since the marginal likelihood changes that much more slowly with them.
_NUGGET_UNIT, _POWER_UNIT = 4.0, 2.0
# Principal components with less of the outputs' spread than this are rounding.
_LEAST_COMPONENT = 1e-9
# The basis goes with the plan to every task, so it is held to 4 MiB.
_MOST_BASIS_NUMBERS = 2**19


def _squared_exponential(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """And the inner products."""
    products = first @ second.T
    exponent = products - 0.5 * np.einsum("nd,nd->n", first, first)[:, None]
    exponent -= 0.5 * np.einsum("nd,nd->n", second, second)
    return np.exp(np.clip(exponent, -200, 0, out=exponent), out=exponent), products  # NumPy is slow to underflow


def _kernel(first: Floats, second: Floats) -> Floats:
    smooth, products = _squared_exponential(first, second)
    smooth += products
    smooth += 1
    return smooth


@dataclass(frozen=True)
class Process:
    """The posterior mean. `points` are the training inputs, less `centre` and times `metric`."""

    centre: Floats
    metric: Floats
    points: Floats
    weights: Floats
    basis: Floats
    mean: Floats

    def scaled(self, x: Floats) -> Floats:
        return (x - self.centre) @ self.metric

    def __call__(self, x: Floats) -> Floats:
        return _kernel(self.scaled(x), self.points) @ self.weights @ self.basis + self.mean


class FittedProcess(NamedTuple):
    """`left_out` is each training output less its prediction from the others, and `left_out_sd` what the process
    expected of that. Like `sd`, this is in the kernel's unit, which is `unit` in the norm of the outputs.
    """

    process: Process
    settings: Floats
    inverse_factor: Floats
    left_out: Floats
    left_out_sd: Floats
    unit: float
    nugget: float

    def _explained(self, scaled: Floats) -> Floats:
        return _kernel(scaled, self.process.points) @ self.inverse_factor.T

    def sd(self, x: Floats) -> Floats:
        scaled = self.process.scaled(x)
        explained, prior = self._explained(scaled), 2 + np.einsum("nd,nd->n", scaled, scaled)
        return np.sqrt(np.maximum(prior - np.einsum("nk,nk->n", explained, explained), _JITTER * prior) + self.nugget)

    def most_informative(self, x: Floats, count: int, worth: Floats | float = 1.0) -> list[int]:
        """Rows of `x`, each with the largest variance times its `worth` once those before it are known.

        Where the variance is down to rounding, the farthest from those comes next.
        """
        scaled = self.process.scaled(x)
        explained = self._explained(scaled)
        covariance = _kernel(scaled, scaled) - explained @ explained.T
        floor = self.nugget + _JITTER * (2 + np.einsum("nd,nd->n", scaled, scaled))
        chosen: list[int] = []
        apart = np.full(len(x), 1e100)
        for _ in range(min(count, len(x))):
            variances = np.diag(covariance)
            gains = np.where(variances > floor, variances, floor * apart / (apart.max() + 1e-300)) * worth
            gains[chosen] = -1.0
            chosen.append(best := int(gains.argmax()))
            apart = np.minimum(apart, ((scaled - scaled[best]) ** 2).sum(axis=1))
            if covariance[best, best] > floor[best]:
                covariance -= np.outer(covariance[best], covariance[best] / (covariance[best, best] + floor[best]))
        return chosen


class _Evidence:
    """Minus the log marginal likelihood for each point, with the kernel's scale profiled out."""

    def __init__(self, x: Floats, y: Floats, remoteness: Floats):
        self._x, self._y, self._log_remoteness = x, y, np.log1p(remoteness)

    def solve(self, settings: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The scaled points, the kernel's smooth part, the nuggets, and the inverse of the Cholesky factor."""
        points = self._x * np.exp(settings[:-2])
        smooth, products = _squared_exponential(points, points)
        log_nuggets = _NUGGET_UNIT * settings[-2] + _POWER_UNIT * settings[-1] * self._log_remoteness
        nuggets, jitter = np.exp(np.minimum(log_nuggets, 40)), _JITTER * (2 + np.diag(products)) ** 2
        while True:
            factor, failed = lapack.dpotrf(smooth + products + 1 + np.diag(nuggets + jitter), lower=True)
            if not failed:
                return points, smooth, nuggets, lapack.dtrtri(factor, lower=True)[0]
            jitter = 30 * jitter

    def __call__(self, settings: Floats) -> tuple[float, Floats]:
        points, smooth, nuggets, inverse_factor = self.solve(settings)
        count, inverse = len(points), inverse_factor.T @ inverse_factor
        white = inverse_factor @ self._y
        weights, squares = inverse_factor.T @ white, float((white**2).sum()) + 1e-300
        pull = (inverse - count / squares * weights @ weights.T) / (2 * count)
        bent = pull * smooth
        by_length = 2 * ((bent + pull) @ points * points).sum(axis=0) - 2 * bent.sum(axis=1) @ points**2
        by_nugget = np.diag(pull) * nuggets
        gradient = [*by_length, _NUGGET_UNIT * by_nugget.sum(), _POWER_UNIT * by_nugget @ self._log_remoteness]
        return 0.5 * np.log(squares) - np.log(np.diag(inverse_factor)).mean(), np.array(gradient)


def first_guesses(size: int, lengths: tuple[float, ...]) -> list[Floats]:
    """Settings with each of these lengths along every axis, and a nugget for a smooth and for a rough function."""
    nuggets = [[-18 / _NUGGET_UNIT, 2 / _POWER_UNIT], [-7 / _NUGGET_UNIT, 1 / _POWER_UNIT]]
    return [np.append(np.full(size, -np.log(length)), nugget) for length in lengths for nugget in nuggets]


def fit(
    x: Floats, y: Floats, remoteness: Floats, centre: Floats, axes: Floats, guesses: list[Floats], steps: int
) -> FittedProcess:
    """Rows of `y` at the rows of `x`, with a length along each column of `axes`.

    The search takes so many `steps` from the best of the `guesses`. `remoteness` is 0 for the points that matter most.
    """
    trust = (1 + remoteness) ** -2
    mean = trust @ y / trust.sum()
    _, spreads, basis = np.linalg.svd((y - mean) * np.sqrt(trust)[:, None], full_matrices=False)
    basis = basis[spreads >= _LEAST_COMPONENT * spreads[0]][: max(_MOST_BASIS_NUMBERS // len(mean), 8)]
    components = (y - mean) @ basis.T
    evidence = _Evidence((x - centre) @ axes, components, remoteness)
    settings = min(guesses, key=lambda guess: evidence(guess)[0]) if len(guesses) > 1 else guesses[0]
    if steps:
        bounds = [_LOG_INVERSE_LENGTHS] * axes.shape[1]
        limits = [*bounds, np.divide(_LOG_NUGGETS, _NUGGET_UNIT), np.divide(_POWERS, _POWER_UNIT)]
        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-3, "maxls": 4}
        settings = minimize(evidence, settings, jac=True, bounds=limits, method="L-BFGS-B", options=options).x

    points, _, _, inverse_factor = evidence.solve(settings)
    white, precisions = inverse_factor @ components, (inverse_factor**2).sum(axis=0)
    weights = inverse_factor.T @ white
    process = Process(centre, axes * np.exp(settings[:-2]), points, weights, basis, mean)
    left_out = weights / precisions[:, None] @ basis + (y - mean - components @ basis)
    unit, nugget = float(np.sqrt((white**2).sum() / len(x))), float(np.exp(_NUGGET_UNIT * settings[-2]))
    return FittedProcess(process, settings, inverse_factor, left_out, precisions**-0.5, unit, nugget)
