"""Finds the coarsest level whose posterior stands for the limit's, and fits the corrections that let it."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError
from ubdask.estimators.levels.discrepancy import Discrepancy, corrected
from ubdask.estimators.levels.regression import AGREEING_SHARE, Regression
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes, climb_again
from ubdask.estimators.modes.occam import occam_slope
from ubdask.estimators.proposals.components import informed_directions
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Gaps between two levels' posteriors, in their sds. A shift of the first leaves nine tenths of the draws effective, and
# one of the third three quarters. Beyond the second, an affine fit would be carried far from its points.
CLOSE, _CORRECTABLE, _CLOSE_WHEN_CORRECTED = 0.3, 30.0, 0.5
# Against level 0. Beyond these no run could afford its base, even if cost only doubles at each level.
_MOST_COST_RATIO, _MOST_LEVELS_CLIMBED = 2**20, 20
# The weightiest. Each takes a Jacobian, and a solve on every level.
_MOST_MODES_COMPARED = 12
# Gaps are extrapolated from so many. One that would still be this wide on the finest level is out of reach.
_GAPS_FOR_A_TREND, _HOPELESS_GAP = 4, 10
# A change in a mode's log mass that counts as a gap of 1, and the share of the first gap below which levels converge.
_LOG_MASS_PER_GAP, _SHRUNK = 3, 0.7
# Corrections move the mode, and are fitted again there. If that has not settled by now, a finer level is cheaper.
_ATTEMPTS = 3


def finest_affordable(target: Target) -> int:
    last = target.problem.max_level
    last = _MOST_LEVELS_CLIMBED if last is None else min(last, _MOST_LEVELS_CLIMBED)
    dearest = _MOST_COST_RATIO * target.cost(0)
    return next((level for level in range(last) if target.cost(level + 1) > dearest), last)


class Gaps:
    """How far the posterior moves from one level to the next, judged at the modes for one solve each."""

    def __init__(self, log_posterior: LogPosterior, modes: Modes):
        self._log_posterior = log_posterior
        self.local = log_posterior.model_at(modes.z[: min(_MOST_MODES_COMPARED, log_posterior.points_at_once)])
        self._tilt = occam_slope(log_posterior, self.local)
        self._views: dict[int, tuple[Floats, Floats]] = {}

    def _view(self, level: int) -> tuple[Floats, Floats]:
        if level not in self._views:
            log_density, predicted = replace(self._log_posterior, level=level).look(self.local.z)
            self._views[level] = (
                log_density,
                self._tilt + self._log_posterior.gradient(self.local, self.local.z, predicted),
            )
        return self._views[level]

    def after(self, level: int) -> float:
        """The longest move of a mode that matters at either level, or the largest change in their shares."""
        local, views = self.local, (self._view(level), self._view(level + 1))
        volumes = -0.5 * np.log1p(local.stiffness).sum(axis=1)
        masses = np.array([density + 0.5 * local.decrement(gradient) ** 2 + volumes for density, gradient in views])
        if not (solved := np.isfinite(masses).all(axis=0)).any():
            return 0.0  # an edge has passed over them, which is measured once there is a proposal
        masses = masses[:, solved] - masses[:, solved].max(axis=1, keepdims=True)
        matters = masses.max(axis=0) > LOG_NEGLIGIBLE / 2
        moves = local.decrement(views[1][1] - views[0][1])[solved]
        return float(np.maximum(moves, np.abs(masses[1] - masses[0]) / _LOG_MASS_PER_GAP)[matters].max())

    def first_close_level(self, may_correct: bool) -> int | None:
        """None where levels draw no closer, since a finer one is then no better."""
        target, first, gaps = self._log_posterior.target, self._log_posterior.level, []
        finest = max(finest_affordable(target), first)
        for level in range(first, finest):
            gaps.append(self.after(level))
            if gaps[-1] <= (_CORRECTABLE if may_correct and gaps[-1] < _SHRUNK * gaps[0] else CLOSE):
                return level
            if len(gaps) >= _GAPS_FOR_A_TREND and gaps[-1] > 0.5 * max(gaps[:-1]):
                return None
            if finest != target.problem.max_level and _out_of_reach(gaps, finest - level - 1):
                raise SolverError(
                    f"the posterior is far narrower than the solver's error at θ = {list(target.theta.values())}: it "
                    f"would still move from level to level at level {finest}, where a solve costs "
                    f"{target.cost(finest) / target.cost(0):.0e} times level 0's. Check θ and the data's units, or "
                    "start the hierarchy at a finer mesh"
                )
        return finest


def _out_of_reach(gaps: list[float], levels_left: int) -> bool:
    """Whether gaps that shrink at their present rate are still many standard deviations at the last level."""
    if len(gaps) < _GAPS_FOR_A_TREND or not np.isfinite(gaps[-_GAPS_FOR_A_TREND:]).all():
        return False
    return bool(gaps[-1] * (gaps[-1] / gaps[-3]) ** (levels_left / 2) > _HOPELESS_GAP)


def _laplace_draws(local: Local, streams: Streams) -> tuple[Floats, Floats]:
    """Draws of the Gaussian around the first point, and a basis of its informed directions."""
    rotation, informed = informed_directions(local[:1])
    normal = streams.normal(local.z.shape[1], 4 * informed + 32)[:, 0]
    shrink = (1 + local.stiffness[0]) ** -0.5
    along = local.axes[0] @ normal
    rest = normal - local.axes[0].T @ along if len(along) < len(normal) else 0 * normal
    draws = local.z[0][:, None] + rest + local.axes[0].T @ (along * shrink[:, None])
    return draws, rotation.do(np.eye(len(draws), informed))


def try_correcting(raw: LogPosterior, modes: Modes, gaps: Gaps, streams: Streams) -> tuple[Discrepancy, Modes] | None:
    """Corrections with which this level stands for the limit around the one mode, and where that mode then is."""
    target, level, finest = raw.target, raw.level, raw.target.problem.max_level
    if gaps.after(level) > _CORRECTABLE:
        return None
    top = level + 2 if finest is None else min(level + 2, finest)
    for attempt in range(_ATTEMPTS):
        local = gaps.local
        regression = Regression(target, level, *_laplace_draws(local, streams.fork(attempt)), points_each=2)
        linear = local.predicted[0] + (regression.z.T - local.z[0]) @ local.jacobian[0]
        if regression.agreement(linear) < AGREEING_SHARE:
            return None
        corrections = regression.corrections(top)
        log_posterior = replace(raw, target=corrected(target, corrections))
        if not len(modes := climb_again(log_posterior, modes[:1])):
            return None
        gaps = Gaps(log_posterior, modes)
        if all(gaps.after(at) <= _CLOSE_WHEN_CORRECTED for at in range(level, top if top == finest else top + 1)):
            return corrections, modes
    return None
