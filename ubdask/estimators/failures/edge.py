"""Weighs failed solves on a surrogate, which goes on smoothly across a failing region and tells what mass is there.

A draw is *suspect* if the nearest solve failed. That overstates a region whose edge is far from any solve, so suspects
are solved before they count for much.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.archive import Solves, inputs_at
from ubdask.estimators.coordinates import Coordinates, nearest_is
from ubdask.estimators.failures.strays import failed_neighbours, form_a_region
from ubdask.estimators.failures.weighing import log_likelihood_if_solved
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.problem.density.target import Target

# Of the largest: keeps the metric finite where draws lie in a plane, as fractions that sum to 1 do.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Edge:
    """A nearest-neighbour classifier of the unknowns. `failed` is 1 or 0 for each of the `points`, which are in the
    units of some draws: their `coordinates` less the `centre`, times `whitening`.
    """

    coordinates: Coordinates
    points: Floats
    failed: Floats
    centre: Floats
    whitening: Floats

    def whitened(self, target: Target, z: Floats) -> Floats:
        return (self.coordinates(inputs_at(target, z))[:, : len(self.centre)] - self.centre) @ self.whitening

    def log_weight(self, target: Target, z: Floats) -> Floats:
        """Zero for the columns of `z` that are taken to solve, and −∞ for the others."""
        return np.where(nearest_is(self.failed > 0, self.points, self.whitened(target, z)), -np.inf, 0.0)

    def is_close(self, whitened: Floats) -> Flags:
        """Whether the nearest few solves disagree: as many as could surround a point."""
        squares = np.einsum("kd,kd->k", self.points, self.points) - 2 * whitened @ self.points.T
        return np.ptp(self.failed[np.argsort(squares, axis=1)[:, : len(self.centre) + 1]], axis=1) > 0


class Failing(NamedTuple):
    """The `suspects` are columns of `z` with this `share` of the posterior. The `unsure` mass may be on the wrong side
    of the `edge`, and is relative to the rest. The region `is_confirmed` once failures cluster no further out than
    the posterior's draws, and `nearest` is the closest failure. Of the points there that were solved on several
    levels, about the share `moved` failed on some and not on others.
    """

    edge: Edge
    nearest: Solves
    share: float
    unsure: float
    suspects: Floats
    is_confirmed: bool
    moved: float


def find_failing(solved: Solves, coordinates: Coordinates, model: Target, z: Floats, bridges: bool) -> Failing | None:
    """None if none of these solves has failed. They come by rising level. The columns of `z` are draws of `model`.

    If the plan `bridges` strays, a failure among the draws whose neighbours all solved leaves no mass unsure.
    """
    fails = ~(log_likelihood_if_solved(at_typical_theta(model, z), solved.outputs) < np.inf)
    if not fails.any():
        return None
    _, finest, point = np.unique(solved.inputs[::-1], return_index=True, return_inverse=True, axis=0)
    known, failed = solved.select(solved.size - 1 - finest), fails[::-1][finest]
    levels, failures = np.bincount(point.ravel()), np.bincount(point.ravel(), fails[::-1])
    draws = coordinates(inputs_at(model, z))[:, : len(z)]
    centre, (variances, axes) = draws.mean(axis=0), np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    whitening = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE * variances[-1] + 1e-300))
    points = (coordinates(known.inputs)[:, : len(centre)] - centre) @ whitening
    edge, draws = Edge(coordinates, points, failed.astype(float), centre, whitening), (draws - centre) @ whitening
    is_suspect, distances = nearest_is(failed, points, draws), np.linalg.norm(points, axis=1)
    is_near = distances <= np.linalg.norm(draws, axis=1).max()
    share, suspects = float(is_suspect.mean()), np.unique(z[:, is_suspect], axis=1)
    is_region = form_a_region(points, failed, is_near)
    is_stray = failed & is_near & ~failed_neighbours(points, failed, len(centre) + 1) & (bridges and not is_region)
    unsure = min(share, float(replace(edge, failed=1.0 * (failed & ~is_stray)).is_close(draws).mean()) / 2) / max(
        1 - share, 1 / len(draws)
    )
    nearest = known.select([int(np.where(failed, distances, np.inf).argmin())])
    # Laplace's rule of succession: a few points that agree on all their levels do not show that an edge stays put.
    doubt = int((failed & is_near & ~is_stray).any())
    moved = ((failures % levels > 0)[is_near].sum() + doubt) / max((levels > 1)[is_near].sum() + 2 * doubt, 1)
    return Failing(edge, nearest, share, unsure, suspects, is_region, float(moved))
