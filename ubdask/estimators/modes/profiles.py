"""Finds the highest of thousands of local modes, by the profile likelihood along the unknowns that cause them.

An unknown is *rough* if the predictions wind to and fro as it crosses its prior, as they do with a period or the
place of a narrow line. It is scanned on a grid that resolves the winding, and at each point one Gauss-Newton step
says how well the other unknowns could do. For a sine wave in Gaussian noise that is the least-squares periodogram
(Lomb 1976, Astrophys. Space Sci. 39, 447). Points are rows here.
"""

from itertools import combinations, cycle

import numpy as np
from scipy.special import ndtr, ndtri

from ubdask.arrays import Floats
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes, multistart

# In the prior's standard deviations. The count is no power of two, so that even sampling does not alias the grid.
_COARSE_GRID = np.linspace(-3.7, 3.7, 24)
# Neighbours' predictions differ by at most this share of their spread: a wave then keeps 90% of its correlation.
_RESOLVED = 0.9
# After two halvings. A steep rise, or a solver that is wild in one corner, adds only a few points to the grid.
_ROUGH_POINTS = 2 * len(_COARSE_GRID)
# Halving stops at this much of the prior, or it would never end at a jump.
_LEAST_CELL_MASS = 1e-7
# A grid point can miss a fifth of a peak's height, so peaks are climbed if they have this share of the highest.
_SHARE_OF_HEIGHT = 0.7
# Of a profile's peaks. More than a proposal has room for.
_MOST_CLIMBED = 192
# In a profile: just enough to steady a step in an unknown that the data do not see.
_PRIOR_WEIGHT = 1e-4
# Values that a smooth unknown is tried at, evenly in its prior: one of them gives a wave about the right phase.
_VARIANTS = ndtri(np.linspace(0.1, 0.9, 5))
# The weightiest modes, whose twins are looked for.
_MOST_TWINNED = 4
# In the log density: climbs to one mode end this close.
SAME_HEIGHT = 0.5


def _along(base: Floats, axis: int, values: Floats) -> Floats:
    points = np.tile(base, (len(values), 1))
    points[:, axis] = values
    return points


def _resolving_grid(log_posterior: LogPosterior, base: Floats, axis: int, most: float, halvings: int = 64) -> Floats:
    """Values of one coordinate, halved until neighbours predict alike or there are over `most`."""
    values, predicted = _COARSE_GRID, log_posterior.look(_along(base, axis, _COARSE_GRID))[1]
    solved = predicted[np.isfinite(predicted).all(axis=1)]
    if len(solved) < 2:
        return values
    # Predictions that differ by rounding alone must count as alike.
    allowed = _RESOLVED**2 * solved.var(axis=0).sum() + log_posterior.step**2 * (solved**2).sum(axis=1).min()
    for _ in range(halvings):
        differs = (np.diff(predicted, axis=0) ** 2).sum(axis=1) > allowed
        cells = np.flatnonzero(differs & (np.diff(ndtr(values)) > _LEAST_CELL_MASS))
        if not len(cells) or len(values) > most:
            break
        middles = (values[cells] + values[cells + 1]) / 2
        predicted = np.insert(predicted, cells + 1, log_posterior.look(_along(base, axis, middles))[1], axis=0)
        values = np.insert(values, cells + 1, middles)
    return values


def rough_axes(log_posterior: LogPosterior, base: Floats) -> list[int]:
    """The coordinates along which the predictions wind, through the point `base`."""
    grids = (_resolving_grid(log_posterior, base, axis, _ROUGH_POINTS, halvings=2) for axis in range(len(base)))
    return [axis for axis, grid in enumerate(grids) if len(grid) > _ROUGH_POINTS]


def _profile(log_posterior: LogPosterior, z: Floats) -> tuple[Floats, Floats]:
    """The log-likelihood that one Gauss-Newton step from each point promises, and where the posterior's step ends.

    The promise all but ignores the prior, since a wave with the wrong phase needs a step that no prior allows.
    """
    heights, ends = np.full(len(z), -np.inf), z.copy()
    for first in range(0, len(z), log_posterior.points_at_once):
        rows = np.arange(first, min(first + log_posterior.points_at_once, len(z)))
        log_density, predicted = log_posterior.look(z[rows])
        if (alive := log_density > -np.inf).any():
            local = log_posterior.linearise(z[rows[alive]], log_density[alive], predicted[alive])
            slopes = np.einsum("npd,nd->np", local.axes, local.gradient + local.z)
            gains = (slopes**2 / (local.stiffness + _PRIOR_WEIGHT)).sum(axis=1) + (local.z**2).sum(axis=1)
            heights[rows[alive]] = local.log_density + gains / 2
            ends[rows[alive]] = np.clip(local.z + local.solve(local.gradient), _COARSE_GRID[0], _COARSE_GRID[-1])
    return heights, ends


def _varied(z: Floats, rough: list[int]) -> Floats:
    """Shape (points, variants, unknowns): each point, and then copies with one smooth unknown changed."""
    changes = [(axis, value) for axis in range(z.shape[1]) if axis not in rough for value in _VARIANTS]
    points = np.repeat(z[:, None], 1 + len(changes), axis=1)
    for variant, (axis, value) in enumerate(changes, start=1):
        points[:, variant, axis] = value
    return points


def _scan(log_posterior: LogPosterior, modes: Modes, z: Floats, rough: list[int]) -> Modes:
    """`modes`, and those at the peaks of the profile along the line of points `z`."""
    heights, ends = _profile(log_posterior, z)
    if not np.isfinite(heights).any():
        return modes
    padded, floor = np.pad(heights, 1, constant_values=-np.inf), np.median(heights[np.isfinite(heights)])
    least = floor + _SHARE_OF_HEIGHT * (heights.max() - floor) + LOG_NEGLIGIBLE
    peaks = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]) & (heights > least))
    peaks = peaks[np.argsort(-heights[peaks])[:_MOST_CLIMBED]]
    ends[:, rough] = z[:, rough]  # where a wave is still faint, its step in the period leaves the peak
    tried = np.concatenate([ends[peaks, None], _varied(z[peaks], rough)], axis=1)
    best = log_posterior.look(tried.reshape(-1, z.shape[1]))[0].reshape(len(tried), -1).argmax(axis=1)
    return multistart(log_posterior, modes, tried[np.arange(len(tried)), best])


def _exchanged(log_posterior: LogPosterior, z: Floats, rough: list[int]) -> Floats:
    """The points with the values of two rough unknowns exchanged, as far as their priors allow."""
    knots = np.linspace(_COARSE_GRID[0], _COARSE_GRID[-1], 2**14)
    table, u = log_posterior.target.unknowns(np.tile(knots, (z.shape[1], 1))), log_posterior.target.unknowns(z.T)
    points = [z]
    for one, other in combinations(rough, 2):
        points.append(z.copy())
        points[-1][:, one] = np.interp(u[other], table[one], knots)
        points[-1][:, other] = np.interp(u[one], table[other], knots)
    return np.vstack(points)


def with_twins(log_posterior: LogPosterior, modes: Modes, rough: list[int]) -> Modes:
    """Adds modes that predict what a known one does: beyond a phase's wrap, or with two periods exchanged."""
    z = _exchanged(log_posterior, modes.within(LOG_NEGLIGIBLE).z[:_MOST_TWINNED], rough)
    return multistart(log_posterior, modes, _varied(z, rough).reshape(-1, z.shape[1]))


def coordinate_ascent(log_posterior: LogPosterior, base: Floats, rough: list[int], most_points: float) -> Modes | None:
    """The modes met by scanning the rough axes in turn from `base`, until none leads higher.

    None if that takes more than `most_points` in all.
    """
    modes, settled = multistart(log_posterior, Modes.none(len(base)), base[None]), 0
    for axis in cycle(rough):
        if settled == len(rough) or not len(modes):
            break
        before, grid = modes.log_mass[0], _resolving_grid(log_posterior, modes.z[0], axis, most_points)
        if (most_points := most_points - len(grid)) < 0:
            return None
        modes = _scan(log_posterior, modes, _along(modes.z[0], axis, grid), rough)
        settled = 1 if modes.log_mass[0] > before + SAME_HEIGHT else settled + 1
    return modes
