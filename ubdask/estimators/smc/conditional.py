"""The proposal's last step where some unknowns enter linearly: given the others, they are drawn from their Gaussian.

That takes a solve for each of them, and one more. In return the proposal need only fit the others' marginal, however
the ridge bends. Any mean and covariance give a valid density, so a model that is not quite linear is not biased.

The model is linear in `u`, whatever the prior. So the Gaussian is for v, which is `u` shifted and scaled to be 0 and
1 where `z` is, and it takes v's prior to be standard normal. The weights make up for that.
"""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.solves import as_given
from ubdask.problem.density.target import Target

# In prior sds, as far out as a prior has mass, and close enough that the straight pieces hardly show in a weight.
_KNOTS = np.linspace(-7, 7, 7 * 1024 + 1)
# Beyond this a normal tail is below the smallest double.
_WEIGHTLESS = 37.0


def _v_at(target: Target, linear: list[int], z: Floats) -> Floats:
    centre, unit = target.unknowns(np.tile([0.0, 1.0], (len(z), 1)))[linear].T[:, :, None]
    return (target.unknowns(z)[linear] - centre) / (unit - centre + 1e-300)


def straightened(target: Target, linear: list[int], v: Floats) -> tuple[Floats, Floats]:
    """The `z` of each row of `v`, and the log of dz/dv, by a piecewise linear map that goes on straight at its ends."""
    z = np.zeros((target.problem.unknowns, len(_KNOTS)))
    z[linear] = _KNOTS
    tables = np.maximum.accumulate(_v_at(target, linear, z), axis=1) + 1e-11 * _KNOTS
    cells = np.clip([np.searchsorted(table, row) - 1 for table, row in zip(tables, v, strict=True)], 0, len(_KNOTS) - 2)
    left, right = (np.take_along_axis(tables, cells + side, axis=1) for side in (0, 1))
    slopes = (_KNOTS[1] - _KNOTS[0]) / (right - left)
    return _KNOTS[cells] + slopes * (v - left), np.log(slopes)


def _log_change(normal: Floats, drawn: Floats, log_slopes: Floats, factor: Floats) -> Floats:
    return (0.5 * (normal.T**2 - drawn**2) + log_slopes - np.log(np.diagonal(factor, axis1=1, axis2=2)).T).sum(axis=0)


@dataclass(frozen=True)
class Conditional:
    """`linear` are indices into `z`. `whitener` makes the noise standard normal, as a vector or a matrix."""

    linear: tuple[int, ...]
    level: int
    whitener: Floats

    def gaussian(self, target: Target, z: Floats) -> tuple[Floats, Floats, Floats]:
        """For each column of `z`: the mean, the precision's upper factor, and the white residual at the mean.

        Where a solve fails these are the prior's, and the residual is NaN.
        """
        size, count = len(self.linear), z.shape[1]
        points = np.repeat(z[:, :, None], size + 1, axis=2)
        points[list(self.linear)] = np.eye(size, size + 1, 1)[:, None]
        with np.errstate(all="ignore"):
            misfit = target.problem.data - as_given(target).predict(points.reshape(len(z), -1), self.level)
            white = (misfit * self.whitener if self.whitener.ndim == 1 else misfit @ self.whitener).reshape(
                count, size + 1, -1
            )
        solved = np.abs(white).max(axis=(1, 2)) < 1e100
        white[~solved] = 0.0
        columns = (white[:, :1] - white[:, 1:]).transpose(0, 2, 1)
        orthogonal, factor = np.linalg.qr(np.concatenate([columns, np.tile(np.eye(size), (count, 1, 1))], axis=1))
        # Signs are fixed, so that a lattice meets a smooth map.
        signs = np.sign(np.diagonal(factor, axis1=1, axis2=2))[:, :, None]
        mean = np.linalg.solve(factor, orthogonal[:, : columns.shape[1]].transpose(0, 2, 1) @ white[:, 0, :, None])
        residual = np.where(solved[:, None], white[:, 0] - (columns @ mean)[:, :, 0], np.nan)
        return mean[:, :, 0].astype(float), factor * signs, residual

    def complete(self, target: Target, z: Floats) -> tuple[Floats, Floats]:
        """The linear rows of `z` are standard normal. Returns the points, and the log weight that the change adds."""
        mean, factor, _ = self.gaussian(target, z)
        normal, z = z[list(self.linear)].T, z.copy()
        v = mean + np.linalg.solve(factor, normal[:, :, None])[:, :, 0]
        drawn, log_slopes = straightened(target, list(self.linear), v.T)
        # Beyond a prior's edge there is no weight, and a harmless point is solved instead.
        outside = np.abs(drawn).max(axis=0) > _WEIGHTLESS
        z[list(self.linear)] = np.where(outside, 0.0, drawn)
        return z, np.where(outside, -np.inf, _log_change(normal, drawn, log_slopes, factor))

    def log_prior_ratio(self, target: Target, z: Floats) -> Floats:
        """The log weight that `complete` would add, had it drawn these points."""
        linear, (mean, factor, _) = list(self.linear), self.gaussian(target, z)
        v = _v_at(target, linear, z)
        normal = (factor @ (v.T - mean)[:, :, None])[:, :, 0]
        return _log_change(normal, z[linear], straightened(target, linear, v)[1], factor)
