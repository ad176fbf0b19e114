"""Whether a solver's outputs are rounded or jitter, by how much, and how to say so. Sizes are in units of the noise."""

import numpy as np
from scipy.spatial.distance import cdist

from ubdask.arrays import Flags, Floats
from ubdask.estimators.surrogates.process.emulator import OutputScale
from ubdask.estimators.surrogates.process.training import TrainedProcess
from ubdask.problem.checked import CheckedProblem

SMOOTHED = "the solver's outputs were smoothed"
# Significant digits that are looked for. More than these never matter beside a measurement's noise.
_MOST_DIGITS = 7
# An output that has taken fewer values is taken to be printed like the others.
_FEWEST_VALUES = 4
# Below this, a float cannot hold a value's last digit.
_UNDERFLOWING = 1e-290
# In the log-likelihood: less noise than this is not what stalls an emulator.
_LEAST_EFFECT = 0.5
# Misses that are larger, that differ more from their median, or that are more like their neighbours', are the model's.
_LARGEST_MISS, _MOST_UNEVEN, _MOST_ALIKE = 1.0, 8.0, 0.3


def last_digits(outputs: Floats) -> Floats:
    """The usual worth of each column's last decimal digit, or 0 if it has all its digits."""
    sizes, steps = np.abs(outputs), np.zeros(outputs.shape)
    sizes = np.where(sizes > _UNDERFLOWING, sizes, 0.0)
    leading = np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)))
    for digits in range(_MOST_DIGITS, 0, -1):
        step = 10.0 ** (leading + 1 - digits)
        steps = np.where(np.abs(sizes / step - np.round(sizes / step)) < 1e-7, step, steps)
    # A format may fix the significant digits, so only values of the usual size count. A few may all end in a zero.
    is_usual = (leading == np.quantile(leading, 0.5, axis=0, method="lower")) & (sizes > 0)
    steps = np.where(is_usual, steps, np.inf).min(axis=0)
    is_known = ((np.diff(np.sort(outputs * is_usual, axis=0), axis=0) > 0).sum(axis=0) >= _FEWEST_VALUES) & (
        steps < np.inf
    )
    return np.where(is_known, steps, np.minimum(steps, np.median(steps[is_known]) if is_known.any() else 0.0))


def is_even(misses: Floats, points: Floats) -> bool:
    """Whether leave-one-out `misses` look like noise. A jump makes a few large, and a bend makes neighbours' alike."""
    lengths, distances = np.linalg.norm(misses, axis=1), cdist(points, points) + np.diag(np.full(len(points), np.inf))
    alike = (misses * misses[distances.argmin(axis=1)]).sum() / ((lengths**2).sum() + 1e-300)
    is_small = np.mean(misses**2) < _LARGEST_MISS**2
    return bool(is_small and lengths.max() < _MOST_UNEVEN * np.median(lengths) and alike < _MOST_ALIKE)


def _rounding(steps: Floats, scale: OutputScale, around: Floats) -> Floats:
    return np.asarray(scale(around[None] + steps) - scale(around[None]))[0] / np.sqrt(12)


def noise_of(trained: TrainedProcess, counted: Flags) -> float | None:
    """The root mean square of the rounding or the jitter near the posterior, if there is enough to matter."""
    coarse = trained.coarse
    solved, misses = coarse.predicted[coarse.near], coarse.fit.left_out[coarse.near][:, counted]
    rounding = _rounding(last_digits(coarse.predicted), trained.surrogate.scale, solved[0])[counted]
    if np.linalg.norm(rounding) > _LEAST_EFFECT:
        return float(np.sqrt(np.mean(rounding**2)))
    # With jitter, more solves nearby no longer help: most of the process's variance is its nugget.
    x = coarse.x[coarse.near]
    is_nugget = np.median(coarse.fit.sd(x) ** 2) < 2 * coarse.fit.nugget
    is_jitter = is_nugget and is_even(misses, coarse.fit.process.scaled(x))
    return float(np.sqrt(np.mean(misses**2))) if is_jitter else None


def about_smoothing(problem: CheckedProblem, steps: Floats, scale: OutputScale, misses: Floats, solves: int) -> str:
    counted = problem.noise.counted(len(steps))
    size, in_noise = np.sqrt(np.mean(misses[:, counted] ** 2)), steps / scale.unit * counted * (scale.logs == 0)
    cause, advice = f"they jitter by about {size:.1g} of the noise's sd", "tighten the solver's tolerances"
    if np.sqrt(np.mean(in_noise[counted] ** 2) / 12) > size / 2:
        at = int(np.argmax(in_noise))
        cause = (
            f"they have too few digits: {problem.observations.describe(at)} comes in steps of {steps[at]:.1g}, and its "
            f"noise is {scale.unit[at]:.1g}"
        )
        advice = "have the solver print more digits"
    return (
        f"{SMOOTHED}, since {cause}. This answer is for the smooth model that a regression on {solves:,} solves gives. "
        f"For a reliable one, {advice}"
    )
