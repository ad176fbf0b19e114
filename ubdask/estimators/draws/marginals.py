"""What weighted points say of each unknown and quantity. `values` has a row for each, and a column for each point."""

import numpy as np
from scipy.special import ndtr, ndtri

from ubdask.arrays import Floats, Json
from ubdask.estimators.joint.hyperprior import CURVE_POINTS
from ubdask.problem.density.target import Target

# The ends of a 95% interval.
TAILS = np.array([0.025, 0.975])
# As many as one page of plots can show.
MOST_MARGINALS = 16
# With fewer draws than this the tails hold too few to tell their own error, and a normal's is the least allowed.
_ENOUGH_FOR_TAILS, _NORMAL_TAIL_ERROR = 100, 2.67
# Of draws that depend on their neighbours. So many batch means give an error to about an eighth.
_BATCHES = 32
# Each point of a prior's curve is a whole vector of unknowns, so very many unknowns have fewer curves.
_NUMBERS_AT_ONCE, _MOST_CURVE_NUMBERS = 2**18, 2**23
# A quantile's slope is measured between these normal scores on either side of its own.
_SLOPE_SPAN = 0.3


def effective_count(values: Floats, weights: Floats) -> float:
    """How many independent draws the points are worth.

    Points that were resampled and moved have weights that are whole multiples of one. Neighbours among those share
    an ancestor or a chain, which shows in the sums of batches of them.
    """
    count, multiples = float(1 / (weights @ weights)), weights / weights.min()
    if len(weights) < 2 * _BATCHES or np.abs(multiples - np.round(multiples)).max() > 1e-6:
        return count
    starts = np.linspace(0, len(weights), _BATCHES, endpoint=False).astype(int)
    sums = np.add.reduceat(standardised(values, weights)[2] * weights, starts, axis=1)
    return 1 / max(1 / count, float(np.median((sums**2).sum(axis=1))))


def standardised(values: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the sd, and the values in sds from the mean; those are 0 for a row that is constant."""
    mean = values @ weights
    centred = values - mean[:, None]
    sd = np.sqrt(centred**2 @ weights) * (np.ptp(values, axis=1) > 0)
    return mean, sd, centred / np.where(sd > 0, sd, np.inf)[:, None]


def describe_marginals(values: Floats, weights: Floats, count: float, with_variances: int = 0) -> Json:
    """An end's error is that of its influence function, the slope of the quantiles times (p − 1[x ≤ end]).

    Regressed on the value, and for the first rows `with_variances` on its square, that function also says how the end
    moves with the mean and the variance. The run's unbiased moments then serve as control variates: `end_slopes` is
    (rows, ends, moments), and `residual_se` the error that they leave.
    """
    step = max(1, _NUMBERS_AT_ONCE // len(weights))
    blocks = [
        _describe_rows(values[first : first + step], weights, count, with_variances - first)
        for first in range(0, len(values), step)
    ]
    return {name: np.concatenate([block[name] for block in blocks]).tolist() for name in blocks[0]}


def _describe_rows(values: Floats, weights: Floats, count: float, with_variances: int) -> dict[str, Floats]:
    scores: Floats = ndtri(TAILS)
    wanted = np.concatenate([TAILS, ndtr(scores - _SLOPE_SPAN), ndtr(scores + _SLOPE_SPAN), [0.5]])
    (mean, sd, scaled), order = standardised(values, weights), np.argsort(values, axis=1)
    ordered, shares = np.take_along_axis(values, order, axis=1), weights[order]
    ranks = np.cumsum(shares, axis=1) - shares / 2
    at = np.array([np.interp(wanted, *row) for row in zip(ranks, ordered, strict=True)])
    steepness = (at[:, 4:6] - at[:, 2:4]) / (2 * _SLOPE_SPAN) * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2)
    influence = steepness[..., None] * (TAILS[:, None] - (values[:, None] <= at[:, :2, None]))
    is_regressed = (np.count_nonzero(np.diff(ordered), axis=1) > len(weights) / 2) & (count >= _ENOUGH_FOR_TAILS)
    used = np.column_stack([is_regressed, is_regressed & (np.arange(len(values)) < with_variances)])
    moments = np.stack([scaled, scaled**2 - 1], axis=1) * used[..., None]
    weighted = (moments * weights).transpose(0, 2, 1)
    slopes = influence @ weighted @ np.linalg.pinv(moments @ weighted, hermitian=True) * used[:, None]
    # Points that share an ancestor or a chain are worth less than their weights show.
    inflation = np.sqrt(max(1.0, 1 / float(count * (weights @ weights))))
    errors = inflation * np.sqrt([each**2 @ weights**2 for each in (influence, influence - slopes @ moments)])
    if count < _ENOUGH_FOR_TAILS:
        errors = np.maximum(errors, _NORMAL_TAIL_ERROR * sd[:, None] / np.sqrt(count))
    found = {"mean": mean, "sd": sd, "median": at[:, 6], "interval": at[:, :2], "interval_se": errors[0]}
    return found | {"end_slopes": slopes, "residual_se": errors[1]}


def correlations(values: Floats, weights: Floats) -> Floats:
    scaled = standardised(values, weights)[2]
    matrix = np.clip((scaled * weights) @ scaled.T, -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def prior_curves(target: Target, z: Floats) -> list[Json | None]:
    """The prior density of the first unknowns, a little beyond where the draws `z` are.

    Each unknown is a function of one direction in `z`, and along that direction it traces its quantiles. One whose
    direction reaches beyond the first coordinates has no curve.
    """
    size = len(z)
    shown = min(size, MOST_MARGINALS, max(1, _MOST_CURVE_NUMBERS // (size * CURVE_POINTS)))
    whole, cut = target.unknowns(np.column_stack([z[:, 0], z[:, 0] * (np.arange(size) < shown)]))[:shown].T
    probed = target.unknowns(np.eye(size, shown + 1))[:shown, :shown] - target.unknowns(np.zeros((size, 1)))[:shown]
    directions = probed / np.maximum(np.linalg.norm(probed, axis=1, keepdims=True), 1e-300)
    along = directions @ z[:shown]
    margin = 0.15 * np.ptp(along, axis=1) + 1e-9
    steps = np.linspace(along.min(axis=1) - margin, along.max(axis=1) + margin, CURVE_POINTS, axis=1)
    points = np.zeros((size, shown, CURVE_POINTS))
    points[:shown] = directions.T[:, :, None] * steps
    traced = target.unknowns(points.reshape(size, -1)).reshape(points.shape)
    curves: list[Json | None] = []
    for index, t in enumerate(steps):
        u, middles = traced[index, index], (t[1:] + t[:-1]) / 2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            density = np.exp(-0.5 * middles**2) / np.sqrt(2 * np.pi) * np.diff(t) / np.diff(u)
        known = np.isfinite(density + u[1:] + u[:-1])
        curve = {"x": ((u[1:] + u[:-1]) / 2)[known].tolist(), "density": density[known].tolist()}
        curves.append(None if abs(whole[index] - cut[index]) > 1e-6 * np.ptp(u) else curve)
    return curves
