"""Multistart: Gauss-Newton climbs from many points of the prior, which find modes and ridges for few solves."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.occam import occam_slope
from ubdask.estimators.smc.lattice import shifted_lattice
from ubdask.estimators.streams import Streams

# Several times the usual number, for a curved valley. A climb that gains too little ends sooner.
_MOST_ITERATIONS = 60
# Gauss-Newton steps converge in about this many, by which a budget is turned into a number of climbs.
JACOBIANS_IN_A_CLIMB = 8
# A mode with less of the mass than this cannot matter at any tolerance.
LOG_NEGLIGIBLE = -21.0
# In prior sds. The prior has next to no mass further out, where solvers often overflow.
_FARTHEST_START, _FARTHEST_STEP = 4.0, 5.0
# They are stored with the pilot's state, and are several times what a proposal has room for.
_MOST_MODES = 1024
# In posterior standard deviations from the top. The Occam factor's curvature is not modelled, so its climbs circle.
_CLOSE, _CLOSE_IF_TILTED = 0.2, 0.7
# Shares of its promise that a step gains. Under the first it is corrected. The trust radius grows from the second,
# by `_GROWTH`, and under the third falls by `_SHRINKAGE`.
_CORRECTED_BELOW, _GOOD_GAIN, _POOR_GAIN, _GROWTH, _SHRINKAGE = 0.7, 0.5, 0.1, 2.5, 4
# A climb ends if so many steps gained under this, or if so many times that gain would still leave it negligible.
_RECENT_STEPS, _LEAST_GAIN, _PATIENCE = 5, 0.05, 12


@dataclass(frozen=True)
class Modes:
    """Where climbs ended, the weightiest first, with Laplace's guess at each one's mass.

    `hits` counts the climbs that came from afar, and not from the mode itself or one as good.
    """

    z: Floats
    log_density: Floats
    log_mass: Floats
    hits: Floats

    @classmethod
    def none(cls, size: int) -> "Modes":
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros(0))

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: slice | Flags | Integers) -> "Modes":
        return Modes(*(getattr(self, field.name)[rows] for field in fields(self)))

    def plus(self, other: "Modes") -> "Modes":
        return Modes(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def within(self, gap: float) -> "Modes":
        return self[self.log_mass >= self.log_mass.max(initial=-np.inf) + gap]

    def with_ends(self, ends: Local, from_afar: bool = False) -> "Modes":
        """An end within two standard deviations of a mode that is as high, or as heavy, is that mode."""
        log_mass = ends.log_density - 0.5 * np.log1p(ends.stiffness).sum(axis=1)
        both = self.plus(Modes(ends.z, ends.log_density, log_mass, np.full(len(log_mass), float(from_afar))))
        distinct = np.arange(len(both)) < len(self)
        for end in np.argsort(-ends.log_density):
            is_level = np.abs([both.log_density - ends.log_density[end], both.log_mass - log_mass[end]]).min(axis=0) < 2
            candidates = np.flatnonzero(distinct & is_level)
            gaps = both.z[candidates] - ends.z[end]
            squares = (gaps**2).sum(axis=1) + (gaps @ ends.axes[end].T) ** 2 @ ends.stiffness[end]
            if len(candidates) and squares.min() < 4:
                both.hits[candidates[squares.argmin()]] += from_afar
            else:
                distinct[len(self) + end] = True
        both = both[distinct]
        return both[np.argsort(-both.log_mass, kind="stable")[:_MOST_MODES]]


def _damping(local: Local, radius: Floats) -> Floats:
    """About the least that keeps each step within its radius."""
    tried = (np.linalg.norm(local.gradient, axis=1) / radius)[:, None] * np.append(0, np.geomspace(1e-14, 1, 48))
    along = np.einsum("npd,nd->np", local.axes, local.gradient) ** 2
    rest = np.maximum((local.gradient**2).sum(axis=1) - along.sum(axis=1), 0)
    if along.shape[1] == local.z.shape[1]:  # what is left is rounding
        rest = 0 * rest
    squares = (along[:, None] / (1 + local.stiffness[:, None] + tried[:, :, None]) ** 2).sum(axis=2)
    short = squares + rest[:, None] / (1 + tried) ** 2 <= radius[:, None] ** 2
    short[:, -1] = True
    return tried[np.arange(len(tried)), short.argmax(axis=1)]


def _try_step(log_posterior: LogPosterior, local: Local, tilt: Floats, radius: Floats) -> tuple[Floats, ...]:
    """A damped step and, where that falls short of its promise, a second one back onto the valley's floor.

    It climbs the log density plus a plane of slope `tilt`. Returns the points, their log densities and predictions,
    what each gained, and what it had promised.
    """

    def gains(rows: slice | Integers, z: Floats, log_density: Floats) -> Floats:
        return log_density - local.log_density[rows] + np.einsum("nd,nd->n", tilt[rows], z - local.z[rows])

    local = replace(local, gradient=local.gradient + tilt)
    damping, reach = _damping(local, radius), np.maximum(1.5 * np.abs(local.z), _FARTHEST_STEP)
    step = local.solve(local.gradient, damping)
    promised = 0.5 * np.einsum("nd,nd->n", step, local.gradient + damping[:, None] * step) + 1e-300
    z = np.clip(local.z + step, -reach, reach)
    log_density, predicted = log_posterior.look(z)
    gained = gains(slice(None), z, log_density)
    poor = np.flatnonzero((gained < _CORRECTED_BELOW * promised) & (log_density > -np.inf))
    if len(poor):
        pull = log_posterior.gradient(local[poor], z[poor], predicted[poor]) - damping[poor, None] * step[poor]
        back = local[poor].solve(pull + tilt[poor], damping[poor])
        back *= np.minimum(1, radius[poor] / (np.linalg.norm(back, axis=1) + 1e-300))[:, None]
        second = np.clip(z[poor] + back, -reach[poor], reach[poor])
        second_density, second_predicted = log_posterior.look(second)
        won = gains(poor, second, second_density) > gained[poor]
        z[poor[won]], log_density[poor[won]], predicted[poor[won]] = (
            second[won],
            second_density[won],
            second_predicted[won],
        )
    return z, log_density, predicted, gains(slice(None), z, log_density), promised


def climb(
    log_posterior: LogPosterior,
    local: Local,
    best: float = -np.inf,
    enough: float = np.inf,
    steps: int = _MOST_ITERATIONS,
) -> Local:
    """Levenberg-Marquardt from every point at once. One that is too slow ever to near `best` stops early."""
    radius = np.full(len(local.z), 0.5 * local.z.shape[1] ** 0.4)
    active, heights = np.arange(len(radius)), [local.log_density.copy()]
    tilt = occam_slope(log_posterior, local)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(steps):
            left = local[active].decrement((local.gradient + tilt)[active])
            going = (left > (_CLOSE_IF_TILTED if tilt.any() else _CLOSE)) & (local.log_density[active] < enough)
            if len(heights) > _RECENT_STEPS + 1:
                gain, best = (heights[-1] - heights[-1 - _RECENT_STEPS])[active], max(best, local.log_density.max())
                within_reach = local.log_density[active] + _PATIENCE * gain
                going &= (gain > _LEAST_GAIN) & (within_reach > best + 2 * LOG_NEGLIGIBLE)
            if not len(active := active[going]):
                break
            z, log_density, predicted, gained, promised = _try_step(
                log_posterior, local[active], tilt[active], radius[active]
            )
            kept = gained / promised
            length = np.linalg.norm(z - local.z[active], axis=1) + 1e-12
            radius[active] = length * np.select([kept > _GOOD_GAIN, kept > _POOR_GAIN], [_GROWTH, 1], 1 / _SHRINKAGE)
            heights.append(heights[-1].copy())
            if (rose := kept > 0).any():
                heights[-1][active[rose]] += gained[rose]
                local[active[rose]] = log_posterior.linearise(z[rose], log_density[rose], predicted[rose])
                tilt[active[rose]] = occam_slope(log_posterior, local[active[rose]])
    return local


def multistart(log_posterior: LogPosterior, modes: Modes, z: Floats, from_afar: bool = False) -> Modes:
    """The known modes, and those that are reached from the rows of `z`."""
    for first in range(0, len(z), log_posterior.points_at_once):
        rows = slice(first, first + log_posterior.points_at_once)
        log_density, predicted = log_posterior.look(z[rows])
        if (alive := log_density > -np.inf).any():
            local = log_posterior.linearise(z[rows][alive], log_density[alive], predicted[alive])
            modes = modes.with_ends(climb(log_posterior, local, modes.log_density.max(initial=-np.inf)), from_afar)
    return modes


def climb_again(log_posterior: LogPosterior, modes: Modes) -> Modes:
    """The modes of a slightly different posterior, from these. They keep their hits."""
    found = multistart(log_posterior, Modes.none(modes.z.shape[1]), modes.z)
    if not len(found):
        return found
    nearest = [np.linalg.norm(found.z - z, axis=1).argmin() for z in modes.z]
    return replace(found, hits=np.bincount(nearest, modes.hits, len(found)).astype(float))


def spread(size: int, count: int, streams: Streams) -> Floats:
    """Evenly over the prior, and a little beyond it."""
    z = ndtri(shifted_lattice(streams, size, count)[:, 0]).T * (1 + 0.5 / size)
    return np.clip(z[np.argsort(streams.fork("order").bits(1, count).ravel())], -_FARTHEST_START, _FARTHEST_START)


def _highest(z: Floats, log_density: Floats, count: int) -> Floats:
    return z[np.argsort(-log_density, kind="stable")[: min(int((log_density > -np.inf).sum()), count)]]


def choose_starts(log_posterior: LogPosterior, count: int, screened: int, streams: Streams) -> Floats:
    """Points to climb from; none if no screened point has any density.

    A third are the highest of `screened` points, which finds basins that no slope leads to. The rest are spread evenly.
    """
    size = log_posterior.target.problem.unknowns
    tried = spread(size, screened, streams.fork("screened"))
    highest = _highest(tried, log_posterior.look(tried)[0], count // 3 + 1)
    if not 0 < len(highest) < count:
        return highest
    return np.vstack([highest, spread(size, count - len(highest), streams.fork("spread"))])
