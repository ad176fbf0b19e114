"""Emulates the outputs that have no weight, which are forecasts, apart from those that the data hold in place.

A forecast may be a sharp front, may depend on unknowns that the data ignore, and may converge at another order. With a
kernel, a scale and a ratio of its own it is fitted as well as it can be, and cannot spoil the calibration.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ubdask.arrays import Flags, Floats
from ubdask.estimators.archive import Solves
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.surrogates.process.emulator import Emulator, ForecastScale
from ubdask.estimators.surrogates.process.regression import first_guesses, fit
from ubdask.estimators.surrogates.process.training import TrainedProcess, Training, batch_size, with_steps
from ubdask.problem.checked import CheckedProblem

# Of a forecast's largest value: where its scale turns from linear to logarithmic. The first never does, and the last
# does so below the smallest value.
_KNEES = (1e4, 1e-2, 1e-7, 0.0)
# The emulator stays within so many times the range of the solves, beyond either end of it.
_REACH = 3.0
# In posterior sds. A solve that is this far out on every axis still counts in full.
_NEAR = 2.5
# Every knee is tried on so many solves, which takes about a second.
_MOST_POINTS, _SEARCH_STEPS = 300, 15
# The first guesses, in posterior sds. A narrow posterior sees a forecast that is all but linear.
_LENGTHS = (2.0, 8.0, 50.0, 500.0)
# Before a front's mesh error begins to fall, a step in its log can be so many times the one before.
_MOST_CARRIED = 2.0
# The remoteness of a point whose forecast rounds to 0 on some level, so that the steps in its log are cut short.
_UNDERFLOWN = 100.0


def counted_outputs(problem: CheckedProblem) -> Flags:
    problem = original_of(problem)
    return problem.noise.counted(len(problem.data))


def without_forecasts(solved: Solves, counted: Flags) -> Solves:
    """With a constant in their place, unless the solve failed."""
    return solved if counted.all() else solved._replace(outputs=np.where(counted, solved.outputs, 0 * solved.outputs))


def _scale(values: Floats, near: Floats, knee: float) -> ForecastScale:
    """`values` are all that were solved, and `near` those of the first level near the posterior."""
    lowest, highest, sizes = values.min(axis=0), values.max(axis=0), np.abs(values)
    smallest = np.where(sizes > 0, sizes, np.inf).min(axis=0, initial=1.0)
    knees = np.maximum(knee * np.abs(near).max(axis=0), np.maximum(smallest / 10, 1e-280 * (1 + sizes.max(axis=0))))
    room = _REACH * (highest - lowest)
    # A quantity may take the log of one that has always been positive.
    floor = np.where(lowest > 0, knees * 1e-20, np.where(lowest == 0, 0.0, -np.inf))
    limits = np.array([np.maximum(lowest - room, np.minimum(floor, lowest)), highest + room])
    spread = np.arcsinh(near / knees).std(axis=0)
    return ForecastScale(0 * knees, np.where(spread > 1e-12, spread, 1.0), knees, limits)


def _active_axes(white: Floats, y: Floats, remoteness: Floats) -> Floats:
    """First those along which an affine fit changes most (Constantine, *Active Subspaces*, 2015)."""
    trust = 1 / (1 + remoteness[:, None]) ** 2
    slopes = np.linalg.lstsq(trust * np.column_stack([np.ones(len(white)), white]), trust * y)[0][1:]
    return np.linalg.eigh(slopes @ slopes.T)[1][:, ::-1]


def _miss(trained: TrainedProcess) -> float:
    """By leave-one-out, over all the levels, in units of each forecast's range.

    The miss in rank is added, since the range of a forecast that spans decades hides all but its largest values.
    """
    scale, coarse, total = trained.surrogate.scale, trained.coarse, 0.0
    for above, each in enumerate([coarse, *trained.steps]):
        x = each.x[each.near]
        fitted = sum(trained.surrogate.steps_at(x)[:above], coarse.fit.process(x))
        solved = each.predicted[each.near] if not above else scale.undo(fitted)
        total += np.abs(scale.shifted(solved, -each.fit.left_out[each.near]) - solved).mean(axis=0)
    solved = coarse.predicted[coarse.near]
    ranks = [stats.rankdata(own, axis=0) for own in (solved, scale.shifted(solved, -coarse.fit.left_out[coarse.near]))]
    return float(np.mean(total / (np.ptp(solved, axis=0) + 1e-300)) + np.abs(ranks[0] - ranks[1]).mean() / len(solved))


def with_forecasts(
    emulator: Emulator, solved: Solves, counted: Flags, particles: Floats
) -> tuple[Emulator, TrainedProcess | None]:
    """And their training. The rows of `particles` are draws of the posterior, in the emulator's coordinates."""
    if counted.all():
        return emulator, None
    size, centre = particles.shape[1], particles.mean(axis=0)
    solved = solved.select(solved.succeeded & (solved.level >= emulator.first) & (solved.level <= emulator.top))
    solved = solved._replace(outputs=np.clip(solved.outputs[:, ~counted], -1e100, 1e100))
    base = solved.select(solved.level == emulator.first)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(particles.T)))
    whitener = axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-24))
    squares = (((emulator.coordinates(base.inputs) - centre) @ whitener) ** 2).sum(axis=1)
    remoteness = np.maximum(squares / max(_NEAR**2 * (size + 2), np.sort(squares)[: batch_size(size)][-1]) - 1, 0)

    finer = {key for _, key in solved.select(solved.level > emulator.first).keys()}  # noqa: SIM118
    is_coarse_only = np.array([key not in finer for _, key in base.keys()])  # noqa: SIM118
    # Of too many near ones, a fair share is kept: the nearest would leave out the tails.
    rows = np.lexsort((base.digests(), remoteness, is_coarse_only))[:_MOST_POINTS]
    base, remoteness = base.select(rows), remoteness[rows]
    x, near = emulator.coordinates(base.inputs), np.flatnonzero(remoteness <= remoteness.min())

    zeros = {key for _, key in solved.select(np.flatnonzero(~solved.outputs.any(axis=1))).keys()}  # noqa: SIM118
    has_underflown = np.array([key in zeros for _, key in base.keys()])  # noqa: SIM118

    def tried(knee: float) -> TrainedProcess:
        scale = _scale(solved.outputs, base.outputs[near], knee)
        y = scale(base.outputs)
        metric = whitener @ _active_axes((x - centre) @ whitener, y, remoteness)
        found = fit(x, y, remoteness, centre, metric, first_guesses(size, _LENGTHS), _SEARCH_STEPS)
        own = Emulator(emulator.coordinates, scale, emulator.finest, found.process, first=emulator.first)
        coarse = Training(found, x, base.outputs, remoteness + _UNDERFLOWN * (has_underflown & (knee == 0)), near)
        return with_steps(TrainedProcess(own, emulator.coordinates, coarse, [], 0.0), base, solved, _MOST_CARRIED)

    forecasts = min(map(tried, _KNEES), key=_miss)
    whole = replace(emulator, forecasts=forecasts.surrogate, forecast_columns=np.flatnonzero(~counted).astype(float))
    return whole, forecasts
