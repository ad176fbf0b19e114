"""Adaptive integration of many initial-value problems at once, each with steps of its own.

SciPy's integrators take one problem a call, and stacking problems would make each one's answer depend on the others.
Their step control also jumps where a step is only just refused, which finite differences in θ would magnify. Here the
steps are continuous in the parameters, wherever a shorter step has a smaller error.

Arrays have one row per state and one column per problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from scipy.integrate import RK45

from ubdask.arrays import Flags, Floats, Integers

Slope = Callable[[Floats, Floats, Floats], Floats]
# From (slope, t, y, u, h, size of each state) to the new state and its error, which is of order h^ORDER.
Method = Callable[[Slope, Floats, Floats, Floats, Floats, Floats], tuple[Floats, Floats]]
ORDER = 5
# A state counts as zero below this part of the largest so far.
_NEGLIGIBLE = 1e-6
_TINY = 1e-290


class TooManySteps(Exception):
    def __init__(self, column: int, t: float):
        self.column, self.t = column, t


def explicit(slope: Slope, t: Floats, y: Floats, u: Floats, h: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Dormand and Prince's pair, with SciPy's table."""
    slopes = np.empty((len(RK45.E), y.size))

    def moved(weights: Floats) -> Floats:
        return h * (weights @ slopes[: len(weights)]).reshape(y.shape)

    for stage, (weights, offset) in enumerate(zip(RK45.A, RK45.C, strict=True)):
        slopes[stage] = slope(t + offset * h, y + moved(weights[:stage]) if stage else y, u).ravel()
    new = y + moved(RK45.B)
    slopes[-1] = slope(t + h, new, u).ravel()
    return new, moved(RK45.E)


def implicit(slope: Slope, t: Floats, y: Floats, u: Floats, h: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Linearly implicit Euler in 1, 2, … substeps, extrapolated. Its order does not rest on an exact Jacobian."""
    unit, here, nudges = np.eye(len(y)), slope(t, y, u), 1e-7 * np.where(size > _TINY, size, 1.0)
    columns = [(slope(t, y + unit[:, [state]] * nudges, u) - here) / nudges[state] for state in range(len(y))]
    jacobian = np.array(columns).T
    row: list[Floats] = []
    for count in range(1, ORDER + 1):
        inverse, change = _inverses(unit - (h / count)[:, None, None] * jacobian), np.zeros_like(y)
        for substep in range(1, count + 1):
            change = (
                change + np.einsum("nij,jn->in", inverse, slope(t + h * substep / count, y + change, u)) * h / count
            )
        before, row = row, [change]
        for depth, coarser in enumerate(before, start=1):
            row.append(row[-1] + (row[-1] - coarser) * (count - depth) / depth)
    # No substep looks at the first moments of the step, where the forcing may jump.
    forcing = [here, *(slope(t + h * part / ORDER, y, u) for part in range(1, ORDER + 1))]
    jump = np.einsum("nij,jn->in", inverse, np.diff(forcing, ORDER, axis=0)[0]) * h / ORDER
    return y + row[-1], np.hypot(row[-1] - row[-2], jump)


def _inverses(matrices: Floats) -> Floats:
    """NaN for one that has none, so that its step is tried again shorter."""
    try:
        return np.asarray(np.linalg.inv(matrices), dtype=float)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_inverses(half) for half in np.array_split(matrices, 2)])


@dataclass
class _Going:
    """The problems that have not ended. `plan` is the step wanted, and `cut` what refusals have left of it."""

    column: Integers
    u: Floats
    y: Floats
    t: Floats
    stop: Integers
    peak: Floats
    plan: Floats
    cut: Floats
    refusals: Integers

    def keep(self, kept: Flags) -> "_Going":
        return _Going(*(getattr(self, field.name)[..., kept] for field in fields(self)))


def integrate(
    method: Method, slope: Slope, initial: Floats, u: Floats, times: Floats, tolerance: float, most_steps: int
) -> Floats:
    """States (state, time, problem) at rising `times`, from `initial` at the first; NaN from where one blows up."""
    count = initial.shape[1]
    states = np.full((len(initial), len(times), count), np.nan)
    states[:, 0] = initial
    if len(times) == 1:
        return states
    ones, whole = np.ones(count), np.ones(count, dtype=np.int64)
    first = 0.1 * (times[1] - times[0]) * ones
    going = _Going(np.arange(count), u, initial, times[0] * ones, whole, abs(initial).max(0), first, ones, 0 * whole)
    for _ in range(most_steps):
        if not len(going.column):
            return states
        arrived, failed = _attempt(going, method, slope, times, tolerance)
        states[:, going.stop[arrived], going.column[arrived]] = going.y[:, arrived]
        going.stop = going.stop + arrived
        if (ended := failed | (going.stop == len(times))).any():
            going = going.keep(~ended)
    if len(going.column):
        raise TooManySteps(int(going.column[0]), float(going.t[0]))
    return states


def _attempt(going: _Going, method: Method, slope: Slope, times: Floats, tolerance: float) -> tuple[Flags, Flags]:
    """Try one step of each problem. Returns which have reached their next time, and which can go no further."""
    goal = times[going.stop]
    left, shortest = goal - going.t, 2**-48 * np.maximum(abs(going.t), 1e-6 * (goal - times[0]))
    offered = np.minimum(going.plan, left)
    h = np.minimum(np.maximum(offered * going.cut, shortest), left)
    new, error = method(slope, going.t, going.y, going.u, h, abs(going.y) + _NEGLIGIBLE * going.peak)
    peak = np.maximum(going.peak, abs(new).max(0))
    size = np.maximum(abs(going.y), abs(new)) + _NEGLIGIBLE * peak + _TINY
    excess = np.sqrt(np.mean((error / size) ** 2, axis=0)) / tolerance
    finite = np.isfinite(excess) & np.isfinite(peak)
    excess = np.clip(np.where(finite, excess, np.inf), 1e-10, 1e10)
    # The shortest step crosses a jump in the slope.
    taken = finite & ((excess <= 1) | (h <= shortest))
    arrived = taken & (h >= left)

    # A step that was shortened to meet a time says that much less about the next.
    say = offered / going.plan
    grown = going.plan ** (1 - say) * (h * np.clip(0.8 * excess ** (-1 / ORDER), 0.2, 4)) ** say
    going.plan = np.where(taken, np.maximum(grown, shortest), going.plan)
    # With no margin, a step that is only just refused is tried again only just shorter. Each refusal cuts harder.
    harder = np.maximum(excess ** (-(2.0 ** np.minimum(going.refusals, 60)) / 3), 0.1)
    going.cut = np.where(taken, 1.0, going.cut * harder)
    going.refusals = np.where(taken, 0, going.refusals + 1)
    going.y, going.peak = np.where(taken, new, going.y), np.where(taken, peak, going.peak)
    going.t = np.where(taken, np.where(arrived, goal, going.t + h), going.t)
    # Rounding can bring a shorter step to the time too.
    return taken & (going.t >= goal), ~finite & (h <= shortest)
