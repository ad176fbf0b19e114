"""A guess at where the solver fails, which the emulator itself goes smoothly across."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.surrogates.process.emulator import nearest_is

# Of the largest: keeps the metric finite where draws lie in a plane, as fractions that sum to 1 do.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Edge:
    """A nearest-neighbour classifier of the unknowns, in the emulator's coordinates. `failed` is 1 or 0 for each of
    the `points`, which are in the units of some draws: less their `centre`, times `whitening`.
    """

    points: Floats
    failed: Floats
    centre: Floats
    whitening: Floats

    @classmethod
    def of(cls, solved: Floats, failed: Flags, draws: Floats) -> "Edge":
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
        whitening = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE * variances[-1] + 1e-300))
        centre = draws.mean(axis=0)
        return cls((solved[:, : len(centre)] - centre) @ whitening, failed.astype(float), centre, whitening)

    def whitened(self, x: Floats) -> Floats:
        return (x[:, : len(self.centre)] - self.centre) @ self.whitening

    def is_beyond(self, x: Floats) -> Flags:
        """For each row, whatever θ follows its unknowns."""
        return nearest_is(self.failed > 0, self.points, self.whitened(x))

    def is_close(self, x: Floats) -> Flags:
        """Whether the nearest few solves disagree: as many as could surround a point."""
        squares = np.einsum("kd,kd->k", self.points, self.points) - 2 * self.whitened(x) @ self.points.T
        return np.ptp(self.failed[np.argsort(squares, axis=1)[:, : len(self.centre) + 1]], axis=1) > 0
