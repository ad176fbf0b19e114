"""Makes components of the proposal from the solver's own derivatives around chosen points."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.occam import occam_slope
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.shapes import Shapes, curve_terms

_ALWAYS_INFORMED = 3
# A bend of this many axes takes 4,700 solves to measure.
MOST_BENT_AXES = 96
# With more axes than this, one component for each mode is tried before many that tile a ridge.
FEW_AXES = 12
_BEND_STEP, _FARTHEST_CENTRING = 0.03, 1.5
# Over the prior's curvature: the data inform an axis from the first, and a further direction from the second.
_FELT, _STIFF = 0.01, 1e-3
# With this share of the axes informed, all are. A direction outside them counts from this strength.
_NEARLY_ALL, _LEAST_STRENGTH = 0.8, 0.03
# An axis is cut, so many times at most, while its ends have under this share of the density foreseen.
_MOST_CUTS, _SHORT_BELOW = 8, 0.4
# A ridge's gap from a parabola grows as the cube of the way, so the log density's as its sixth power.
_CUT_POWER, _DEEPEST_CUT, _SLIGHTEST_CUT = -0.17, 0.25, 0.7


def informed_directions(local: Local) -> tuple[Rotation, int]:
    """The span of the unknowns that the data feel, of the stiff directions, and of the way to each point.

    Axes come first: a slightly tilted direction would mix every coordinate into the weight and waste the lattice.
    """
    size = local.z.shape[1]
    felt = np.einsum("np,npd->nd", local.stiffness, local.axes**2).max(axis=0)
    sensitive = np.argsort(-felt, kind="stable")[: int((felt > _FELT).sum())]
    if len(sensitive) > MOST_BENT_AXES:  # as many as leave room for the stiff directions in a proposal that may bend
        sensitive = sensitive[: max(MOST_BENT_AXES - int((local.stiffness[0] > _STIFF).sum()) - len(local.z), 16)]
    if size <= _ALWAYS_INFORMED or len(sensitive) >= _NEARLY_ALL * size:
        return Rotation.identity(size), size
    rest = np.vstack([(local.axes * np.sqrt(local.stiffness)[:, :, None]).reshape(-1, size), local.z])
    rest[:, sensitive] = 0.0
    _, strengths, further = np.linalg.svd(rest, full_matrices=False)
    directions = np.vstack([np.eye(size)[sensitive], further[strengths > _LEAST_STRENGTH * np.sqrt(len(local.z))]])
    return (Rotation.onto(directions.T), len(directions)) if len(directions) else (Rotation.onto(np.eye(size, 1)), 1)


class _Chart:
    """Coordinates around each point in which the Gauss-Newton curvature is the identity, stiffest axis first."""

    def __init__(self, log_posterior: LogPosterior, rotation: Rotation, informed: int, local: Local):
        self.log_posterior, self.local = log_posterior, local
        self.basis = rotation.do(np.eye(local.z.shape[1], informed))
        roots = np.sqrt(local.stiffness)[:, :, None] * local.axes @ self.basis
        padded = np.concatenate([roots, np.zeros((len(roots), informed, informed))], axis=1)
        _, stiffness, axes = np.linalg.svd(padded, full_matrices=False)
        self.widths = (1 + stiffness**2) ** -0.5
        self.means, self.scales = local.z @ self.basis, axes.transpose(0, 2, 1) * self.widths[:, None]
        self.newton = np.einsum("nd,nda->na", local.gradient, self.basis @ self.scales)
        self.occam = np.einsum("nd,nda->na", occam_slope(log_posterior, local), self.basis @ self.scales)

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


def _shapes(chart: _Chart, third: Floats | None, cuts: Floats) -> Shapes:
    """Components whose log density matches the posterior's to third order, with each axis cut by its factor.

    Each cubic term goes to the stiffest axis in it: as a curve if that is there once, and a stretch if twice.
    """
    shapes = Shapes.straight(chart.means, chart.scales * cuts[:, None])
    # Along an axis that is cut, the component stays where it was put, and does not slide to the mode.
    offsets = np.clip(chart.newton + chart.occam, -_FARTHEST_CENTRING, _FARTHEST_CENTRING) * cuts
    if third is None:
        return replace(shapes, offsets=offsets)
    first, second, read = curve_terms(cuts.shape[1])
    scaled = third * cuts[:, None, :, None] * cuts[:, None, None, :]
    curves = scaled[:, :, first, second] * np.where(first == second, 0.5, 1.0) / cuts[:, :, None]
    stretches = np.triu(np.einsum("naac->nac", scaled) / 2, 1) * cuts[:, :, None]
    offsets -= np.clip(stretches.sum(axis=1) + chart.occam * cuts, -1, 1)
    return replace(shapes, offsets=offsets, curves=curves[:, read], stretches=stretches)


def _cut_to_fit(chart: _Chart, third: Floats | None) -> Floats:
    """Shorten each axis until the posterior is still there two standard deviations along it."""
    count, size = chart.means.shape
    cuts, rows = np.ones((count, size)), np.arange(count)
    standard = np.hstack([np.zeros((size, 1)), 2 * np.eye(size), -2 * np.eye(size)])
    for _ in range(_MOST_CUTS):
        shapes = _shapes(chart, third, cuts)[rows]
        log_density = chart.look(rows, shapes.place(np.tile(standard, (len(rows), 1, 1))))[0]
        from_peak = (standard + shapes.offsets[:, :, None]) * cuts[rows, :, None] - chart.newton[rows, :, None]
        foreseen = 0.5 * ((chart.newton[rows, :, None] ** 2).sum(axis=1) - (from_peak**2).sum(axis=1))
        surplus = np.maximum(log_density - chart.local.log_density[rows, None] - foreseen, -1e4)
        surplus = np.minimum(
            surplus[:, 1:] - np.minimum(surplus[:, :1], 0) * np.isfinite(log_density[:, :1]), 0
        ).reshape(-1, 2, size)
        # One side alone may be a wall or the ridge's end.
        short = np.exp(surplus).mean(axis=1) < _SHORT_BELOW
        factors = np.clip((0.1 - surplus.max(axis=1)) ** _CUT_POWER * 0.8, _DEEPEST_CUT, _SLIGHTEST_CUT)
        cuts[rows] *= np.where(short, factors, 1.0)
        if not len(rows := rows[short.any(axis=1)]):
            break
    return cuts


def make_components(
    log_posterior: LogPosterior, rotation: Rotation, informed: int, local: Local, bent: bool, cut: bool
) -> tuple[Shapes, Floats]:
    """One for each point of `local`, and the log of the posterior mass that each would have if it were alone.

    Those that are `cut` end where they stop fitting, and leave the rest of a ridge to others.
    """
    chart = _Chart(log_posterior, rotation, informed, local)
    third = chart.third_derivatives() if bent else None
    cuts = _cut_to_fit(chart, third) if cut else np.ones_like(chart.means)
    shapes = _shapes(chart, third, cuts)
    climbed = 0.5 * (np.minimum(np.abs(chart.newton + chart.occam), _FARTHEST_CENTRING) ** 2 * cuts**2).sum(axis=1)
    return shapes, local.log_density + climbed + np.log(chart.widths * cuts).sum(axis=1)
