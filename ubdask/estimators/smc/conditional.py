"""The start's last step where some unknowns enter linearly: given the others, they are drawn from their Gaussian.

That takes a solve for each of them, and one more. In return the start need only fit the others' marginal, however
the ridge bends. Any mean and covariance give a valid density, so a model that is not quite linear is not biased.
"""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.solves import as_given
from ubdask.problem.target import Target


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
        drawn = mean + np.linalg.solve(factor, normal[:, :, None])[:, :, 0]
        z[list(self.linear)] = drawn.T
        return z, 0.5 * (normal**2 - drawn**2).sum(axis=1) - np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
