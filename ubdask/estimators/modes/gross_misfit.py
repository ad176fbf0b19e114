"""Whether the best fit known misses the data by so much that a mode far out in the prior could be the higher one.

It takes no solve. The findings that a user reads are made later, and more finely, in `draws/misfit.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from ubdask.arrays import Flags, Floats
from ubdask.errors import UbdaskError
from ubdask.estimators.joint.problem import at_typical_theta, original_of
from ubdask.estimators.solves import log_likelihood
from ubdask.problem.density.target import Target

# Of a sum of squares that counts as gross, if the model and its noise are right.
_CHANCE = 1e-6
# Evenly scattered residuals may have this many times the noise's variance, as where θ is only roughly right.
_EVEN_EXCESS = 2.0
# Fewer residuals do not show how much they scatter from one to the next.
_FEWEST_FOR_SCATTER = 12
# Over √n, 4.5 standard errors of the log of the variance that the median of n differences gives.
_LOG_SCATTER_DOUBT = 11.0
# A fitted noise is far above the one that the fit began with from this many times its variance.
_ABOVE_STATED = 16.0


@dataclass(frozen=True)
class GrossMisfit:
    """The residuals have `ratio` times the variance that they should, and a perfect model would `gain` so much in the
    log-likelihood. That has no bound if the noise `is_free` to shrink. `unit` is its sd at the outputs `counted`.
    """

    data: Floats
    counted: Flags
    unit: Floats
    ratio: float
    gain: float
    is_free: bool

    def whitened(self, changes: Floats) -> Floats:
        """Changes of the predictions, along the last axis, in units of the noise."""
        return np.clip(changes[..., : len(self.counted)][..., self.counted] / self.unit, -1e50, 1e50)

    def residuals(self, predicted: Floats) -> Floats:
        return self.whitened(self.data - predicted[..., : len(self.data)])

    def depth(self, squares: Floats, z: Floats) -> Floats:
        """Minus the log posterior of a fit with this sum of squares, were the noise normal, and refitted if free."""
        return ((len(self.unit) * np.log(squares + 1e-300) if self.is_free else squares) + (z * z).sum(axis=-1)) / 2


def _scores(target: Target, predicted: Floats) -> Floats | None:
    problem = target.problem
    with np.errstate(all="ignore"):
        scores = problem.noise.scores(predicted[None], problem.data, target.theta, np.full((1, len(predicted)), 0.5))
    return None if scores is None else np.nan_to_num(scores[0], posinf=40.0, neginf=-40.0)


def _deviance(target: Target, predicted: Floats, data: Floats) -> float:
    """It stands for the sum of squares where the likelihood is the user's own, which need not take the data."""
    try:
        perfect, own = log_likelihood(target, np.array([data, predicted]))
    except UbdaskError:
        return 0.0
    return float(2 * (perfect - own)) if np.isfinite([perfect, own]).all() else 0.0


def _scatter(residuals: Floats) -> float | None:
    """The variance that shows between neighbours, which neither a missed trend nor a few outliers inflate."""
    if len(residuals) < _FEWEST_FOR_SCATTER:
        return None
    return float(np.median(np.abs(np.diff(residuals))) / ndtri(0.75)) ** 2 / 2 or None


def _unit(target: Target, predicted: Floats, otherwise: float) -> Floats:
    noise, row = target.problem.noise, predicted[None]
    with np.errstate(all="ignore"):
        up, down = (noise.scatter(row, np.full(row.shape, sign), target.theta) for sign in (1.0, -1.0))
    unit = 0 * predicted if up is None or down is None else np.abs(up - down)[0] / 2 / noise.gain(target.theta)
    return np.where(np.isfinite(unit) & (unit > 0), unit, otherwise)


def gross_misfit(target: Target, z: Floats, predicted: Floats, stated: Floats | None = None) -> GrossMisfit | None:
    """At the point `z`, or None if it fits well enough. `stated` is the θ that a fit began with."""
    is_joint = original_of(target.problem) is not target.problem
    target = at_typical_theta(target, z[:, None])
    problem, predicted = target.problem, predicted[: len(target.problem.data)]
    data, counted = problem.data / problem.noise.gain(target.theta), problem.noise.counted(len(predicted))
    if not (count := int(counted.sum())):
        return None
    scores, plain = _scores(target, predicted), np.clip(data - predicted, -1e100, 1e100)[counted]
    squares = _deviance(target, predicted, data) if scores is None else float((scores[counted] ** 2).sum())
    scatter = None if scores is None else _scatter(scores[counted])
    allowed = np.clip(scatter or 1.0, 1.0, _EVEN_EXCESS) if scores is not None else _EVEN_EXCESS
    ratio = squares / count if squares > allowed * chdtri(count, _CHANCE) else 1.0
    if is_free := bool(problem.noise.reads) and (is_joint or stated is not None):
        if scatter and squares / count / scatter > max(np.exp(_LOG_SCATTER_DOUBT / np.sqrt(count)), _EVEN_EXCESS):
            ratio = max(ratio, squares / count / scatter)
        at_first = None if stated is None or is_joint else _scores(Target(problem, stated), predicted)
        if at_first is not None and (first := (at_first[counted] ** 2).sum()) > _ABOVE_STATED * max(squares, count):
            ratio = max(ratio, float(first) / count)
    if ratio == 1:
        return None
    unit = _unit(target, predicted, float(plain @ plain / max(squares, 1.0)) ** 0.5 or 1.0)[counted]
    return GrossMisfit(data, counted, unit, ratio, np.inf if is_free else squares / 2, is_free)
