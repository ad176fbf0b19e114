"""Makes components of the proposal from the solver's own derivatives around chosen points."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.modes.kinks import MOST_HALVINGS
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.occam import occam_slope
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.shapes import Shapes, curve_terms

# With so few unknowns, leaving a direction to the prior would save next to nothing.
_ALWAYS_INFORMED = 3
# A bend of this many axes takes 4,700 solves to measure.
MOST_BENT_AXES = 96
# With more axes than this, one component for each mode is tried before many that tile a ridge.
FEW_AXES = 12
# Second differences span this much of the prior's sd, to see past rounding, but at most the posterior's. A centre moves
# at most so many of its own sds, since the quadratic model holds no further.
_BEND_STEP, _FARTHEST_CENTRING = 0.03, 1.5
# Over the prior's curvature: the data inform an axis from the first, and a further direction from the second.
_INFORMED, _STIFF = 0.01, 1e-3
# With this share of the axes informed, all are. A direction outside them counts from this strength.
_NEARLY_ALL, _LEAST_STRENGTH = 0.8, 0.03
# An axis is flat if it keeps this much of the prior's width: the data's curvature is then no more than the prior's.
_FLAT = 0.7


def informed_directions(local: Local) -> tuple[Rotation, int]:
    """The span of the unknowns that the data inform, of the stiff directions, and of the way to each point.

    Axes come first: a slightly tilted direction would mix every coordinate into the weight and waste the lattice.
    """
    size = local.z.shape[1]
    curvatures = np.einsum("np,npd->nd", local.stiffness, local.axes**2).max(axis=0)
    sensitive = np.argsort(-curvatures, kind="stable")[: int((curvatures > _INFORMED).sum())]
    if len(sensitive) > MOST_BENT_AXES:  # as many as leave room for the stiff directions in a proposal that may bend
        sensitive = sensitive[: max(MOST_BENT_AXES - int((local.stiffness[0] > _STIFF).sum()) - len(local.z), 16)]
    if size <= _ALWAYS_INFORMED or len(sensitive) >= _NEARLY_ALL * size:
        return Rotation.identity(size), size
    rest = np.vstack([(local.axes * np.sqrt(local.stiffness)[:, :, None]).reshape(-1, size), local.z])
    rest[:, sensitive] = 0.0
    _, strengths, further = np.linalg.svd(rest, full_matrices=False)
    directions = np.vstack([np.eye(size)[sensitive], further[strengths > _LEAST_STRENGTH * np.sqrt(len(local.z))]])
    return (Rotation.onto(directions.T), len(directions)) if len(directions) else (Rotation.onto(np.eye(size, 1)), 1)


class _Whitened:
    """Coordinates around each point in which the Gauss-Newton curvature is the identity, stiffest axis first."""

    def __init__(self, log_posterior: LogPosterior, rotation: Rotation, informed: int, local: Local):
        self.log_posterior, self.local = log_posterior, local
        self.basis = rotation.do(np.eye(local.z.shape[1], informed))
        roots = np.sqrt(local.stiffness)[:, :, None] * local.axes @ self.basis
        padded = np.concatenate([roots, np.zeros((len(roots), informed, informed))], axis=1)
        _, stiffness, axes = np.linalg.svd(padded, full_matrices=False)
        self.widths = (1 + stiffness**2) ** -0.5
        self.means, self.scales = local.z @ self.basis, axes.transpose(0, 2, 1) * self.widths[:, None]
        if informed <= FEW_AXES:
            self._keep_within_walls()
        self.newton = np.einsum("nd,nda->na", local.gradient, self.basis @ self.scales)
        self.occam = np.einsum("nd,nda->na", occam_slope(log_posterior, local), self.basis @ self.scales)

    def _keep_within_walls(self) -> None:
        """A likelihood that is flat between two walls has no curvature to tell its width, so halving finds it."""
        rows = np.flatnonzero((self.widths > _FLAT).any(axis=1))
        for _ in range(MOST_HALVINGS):
            if not len(rows):
                break
            ends = self.means[rows, :, None] + np.concatenate([self.scales[rows], -self.scales[rows]], axis=2)
            is_walled = (self.look(rows, ends)[0] == -np.inf).reshape(len(rows), 2, -1).all(axis=1)
            self.widths[rows] /= 1 + is_walled
            self.scales[rows] /= 1 + is_walled[:, None]
            rows = rows[is_walled.any(axis=1)]

    def look(self, rows: np.ndarray, y: Floats) -> tuple[Floats, Floats]:
        """At points (rows, informed, points), where the other directions stay as they are."""
        z = self.local.z[rows, None] + (y.transpose(0, 2, 1) - self.means[rows, None]) @ self.basis.T
        reach = np.maximum(np.abs(self.local.z[rows, None]) + 1.5, 5.0)
        log_density, predicted = self.log_posterior.look(np.clip(z, -reach, reach).reshape(-1, z.shape[2]))
        return log_density.reshape(z.shape[:2]), predicted.reshape(*z.shape[:2], -1)

    def third_derivatives(self) -> Floats:
        """Of minus the log posterior, from second differences of the predictions."""
        count, size = self.means.shape
        first, second = np.triu_indices(size, 1)
        unit = np.eye(size)
        steps = np.minimum(1.0, max(_BEND_STEP, 10 * self.log_posterior.step) / self.widths)
        x = steps[:, :, None] * np.vstack([unit, -unit, unit[first] + unit[second]]).T
        directions = (self.basis @ self.scales).transpose(0, 2, 1) @ self.local.jacobian
        centre = self.local.predicted[:, None]
        linear = centre + x.transpose(0, 2, 1) @ directions
        solved = self.look(np.arange(count), self.means[:, :, None] + self.scales @ x)[1]
        across = np.where(self.local.blur > 0, 1.0, 1e-3)
        at_centre = self.log_posterior.slopes(centre, directions, across)
        usable = np.isfinite(solved).all(axis=(1, 2), keepdims=True)

        def second_differences(predicted: Floats) -> Floats:
            change = at_centre - self.log_posterior.slopes(predicted, directions, across)
            up, down, both = np.split(change.transpose(0, 2, 1), [size, 2 * size], axis=2)
            found = np.empty((count, size, size, size))
            found[:, :, first, second] = found[:, :, second, first] = both - up[:, :, first] - up[:, :, second]
            found[:, :, np.arange(size), np.arange(size)] = up + down
            return found / steps[:, None, :, None] / steps[:, None, None, :]

        likelihoods = second_differences(linear)
        models = second_differences(np.where(usable, solved, linear)) - likelihoods
        return likelihoods + models + models.transpose(0, 2, 1, 3) + models.transpose(0, 2, 3, 1)


def _short_of_walls(frame: _Whitened, offsets: Floats) -> Floats:
    """A mode against a wall of zero likelihood still has a slope, which must not carry its component through."""
    centres = frame.means[:, :, None] + frame.scales @ offsets[:, :, None]
    return offsets * (frame.look(np.arange(len(offsets)), centres)[0] > -np.inf)


def make_components(
    log_posterior: LogPosterior, rotation: Rotation, informed: int, local: Local, bent: bool
) -> tuple[Shapes, Floats]:
    """One for each point of `local`, and the log of the posterior mass that each would have if it were alone.

    The log density of one that is `bent` matches the posterior's to third order. Each cubic term goes to the stiffest
    axis in it: as a curve if that is there once, and a stretch if twice.
    """
    frame = _Whitened(log_posterior, rotation, informed, local)
    offsets = _short_of_walls(frame, np.clip(frame.newton + frame.occam, -_FARTHEST_CENTRING, _FARTHEST_CENTRING))
    shapes = replace(Shapes.straight(frame.means, frame.scales), offsets=offsets)
    if bent:
        third, (first, second, read) = frame.third_derivatives(), curve_terms(informed)
        curves = third[:, :, first, second] * np.where(first == second, 0.5, 1.0)
        stretches = np.triu(np.einsum("naac->nac", third) / 2, 1)
        centred = offsets - np.clip(stretches.sum(axis=1) + frame.occam, -1, 1)
        shapes = replace(shapes, offsets=centred, curves=curves[:, read], stretches=stretches)
    return shapes, local.log_density + 0.5 * (offsets**2).sum(axis=1) + np.log(frame.widths).sum(axis=1)
