"""A trust-region ascent in unconstrained coordinates ξ, as pure functions of a state.

Samples are taken at a *site*, until they show that it is not the maximum. The Newton formula is exact only to first
order in the spread of the points, so a long move begins a new *epoch*, whose steps replace all earlier ones. A step's
epoch is fixed when it is submitted, so the time it takes cannot change its weight. Every sample also gives the
objective itself, and a move that lowered it is taken back.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats, Json
from ubdask.estimators.codec import decode
from ubdask.estimators.fitting.newton import SIGNIFICANT, NewtonStep
from ubdask.estimators.fitting.sums import EpochSums

# In ξ. The objective of a scale is far from quadratic beyond a factor of e or two.
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 2.0
# A shorter move is never taken back: what goes wrong after it is not the move's doing.
_SHORTEST_MOVE = 0.02
# In the log objective: two plans' allowances may differ by this much, so a smaller fall is none.
_SLACK = 0.02
# In ξ. A variance then falls by a factor of 3,000, which leaves the objective level.
_TO_BOUND = 4.0
# Of an epoch's points in ξ, as a variance. The Hessian changes by about its root, a third, across them.
LARGEST_SPREAD = 0.3**2
# An epoch goes on while what its linear formula leaves out is under this share of the noise.
_LINEAR_SHARE = 0.3
# A move of this length that undoes half of the last one halves the radius. One that is taken back divides it by this.
_SHORTEST_BOUNCE, _RETREAT = 0.2, 3


class Height(NamedTuple):
    """The objective, less and plus three standard errors."""

    least: float
    most: float


@dataclass(frozen=True)
class Incumbent:
    """A point where the objective is known to be at `least` so high."""

    point: Floats
    least: float


@dataclass(frozen=True)
class Ascent:
    """`free` is the iterate. `pool` has the steps of `pool_epoch`, and `base` those of the epoch before that.

    `last_move` led to the site, and `tried_at_bound` is 1 or 0 for each component. `here`, `below` and `best` are for
    the pool, the base and the highest earlier epoch.
    """

    stored_as: ClassVar = {"tried_at_bound": "leapt"}

    free: Floats
    site: Floats
    last_move: Floats
    tried_at_bound: Floats
    radius: float = _FIRST_RADIUS
    epoch: int = 0
    pool_epoch: int = -1
    pool: EpochSums | None = None
    base: EpochSums | None = None
    here: Incumbent | None = None
    below: Incumbent | None = None
    best: Incumbent | None = None

    @classmethod
    def restored(cls, saved: Json | None, start: Floats) -> "Ascent":
        if saved is None:
            return cls(start, start, 0 * start, 0 * start)
        if "site" in saved:
            return decode(cls, saved)
        free, move = (decode(None, saved[name]) for name in ("free", "last_move"))
        pool = saved["pool"] and EpochSums.of_first_release(saved["pool"])
        return cls(free, free, move, 0 * start, saved["radius"], saved["epoch"], saved["epoch"] - saved["fresh"], pool)

    @property
    def fresh(self) -> bool:
        """No step of this epoch has been applied yet."""
        return self.pool_epoch < self.epoch

    @property
    def highest(self) -> Incumbent | None:
        return max(filter(None, (self.here, self.best)), key=lambda incumbent: incumbent.least, default=None)


def new_epoch(state: Ascent) -> Ascent:
    return replace(state, epoch=state.epoch + 1)


def move(state: Ascent, newton_step: NewtonStep, anyway: bool = False) -> Ascent:
    """Bring the site to the iterate if the samples call for that, in a new epoch if it is far."""
    if state.pool is None or state.fresh or not (anyway or newton_step.leads_from(state.pool, state.site)):
        return state
    noise = np.maximum(newton_step.vagueness, newton_step.noise) + 1e-10
    is_near = (newton_step.beyond_linear < np.minimum(_LINEAR_SHARE * noise, LARGEST_SPREAD)).all()
    if is_near and not (newton_step.pushed or newton_step.damped):
        return replace(state, site=state.free)
    step = state.free - state.pool.means.point
    gone = float(np.abs(step).max())
    bounced = step @ state.last_move < -0.5 * state.last_move @ state.last_move and gone > _SHORTEST_BOUNCE
    radius = gone / 2 if bounced else min(_LARGEST_RADIUS, max(state.radius, 2 * gone))
    return replace(new_epoch(state), site=state.free, last_move=step, radius=radius)


def try_bounds(state: Ascent, newton_step: NewtonStep, narrow: Flags) -> Ascent | None:
    """Try each narrow prior that seems to be vanishing once at its bound, where the samples soon tell if it belongs.

    On the way there its slope fades faster than its noise, so each further step would take more samples.
    """
    way = newton_step.fading * narrow * (1 - state.tried_at_bound)
    if state.fresh or not way.any():
        return None
    free = np.where(way != 0, state.site + _TO_BOUND * way, state.free)
    tried = state.tried_at_bound + np.abs(way)
    return replace(new_epoch(state), free=free, site=free, last_move=0 * free, tried_at_bound=tried)


def absorb(state: Ascent, step: EpochSums, epoch: int) -> Ascent:
    """Add a step that was submitted in `epoch`."""
    if state.pool is None or epoch > state.pool_epoch:
        return replace(state, pool=step, pool_epoch=epoch, base=state.pool, below=state.here, best=state.highest)
    return replace(state, pool=step.plus(state.pool)) if epoch == state.pool_epoch else state


def _back_at(state: Ascent, pool: EpochSums | None, incumbent: Incumbent | None) -> Ascent:
    """The pool gets an epoch of its own, which no late step belongs to."""
    state = replace(state, pool_epoch=state.epoch + 1, epoch=state.epoch + 2)
    return replace(state, pool=pool, here=incumbent, base=None, below=None)


def back_at_base(state: Ascent) -> Ascent:
    return _back_at(state, state.base, state.below)


def _retreat(state: Ascent, pool: EpochSums, incumbent: Incumbent | None, tried: Floats) -> Ascent | None:
    gone = float(np.abs(tried - pool.means.point).max())
    return None if gone < _SHORTEST_MOVE else replace(_back_at(state, pool, incumbent), radius=gone / _RETREAT)


def after_fall(state: Ascent, height: Height) -> Ascent | None:
    """Back at the base with a smaller radius, if the pool is surely lower. The caller then chooses the site."""
    if state.pool is None or state.base is None or state.below is None or height.most > state.below.least - _SLACK:
        return None
    return _retreat(state, state.base, state.below, state.pool.means.point)


def after_failure(state: Ascent) -> Ascent | None:
    """The same, from a site where nothing could be sampled; None if there is no move to take back."""
    if state.pool is None or not state.fresh:
        return None
    return _retreat(state, state.pool, state.here, state.site)


def plain_step(state: Ascent, step: EpochSums, size: float) -> Ascent:
    """The paper's Algorithm 4, but ascending: ξ + α × gradient × dθ/dξ."""
    return replace(state, free=state.free + size * step.means.gradient)


def plain_move(state: Ascent, newton_step: NewtonStep) -> Ascent:
    """Algorithm 4 samples at each iterate, and its epochs serve only the error bar."""
    state, noise = replace(state, site=state.free, radius=_LARGEST_RADIUS), newton_step.noise + 1e-10
    if state.pool is None or state.fresh:
        return state
    is_near = state.pool.spreads(state.free).sum() < max(0.1 * noise, min(16 * noise**2, LARGEST_SPREAD))
    return state if is_near else new_epoch(state)


def height_of(value: float, error: float) -> Height:
    return (
        Height(value - SIGNIFICANT * error, value + SIGNIFICANT * error)
        if np.isfinite(error)
        else Height(-1e300, 1e300)
    )
