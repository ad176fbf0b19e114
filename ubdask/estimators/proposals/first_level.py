"""Finds the coarsest level whose posterior stands for the limit's, and fits the corrections that let it."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.errors import SolverError
from ubdask.estimators.levels.discrepancy import Discrepancy, corrected, takes_any_prediction
from ubdask.estimators.levels.richardson import step_ratio
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes, climb_again
from ubdask.estimators.modes.occam import occam_slope
from ubdask.estimators.proposals.components import informed_directions
from ubdask.estimators.smc.tempering import share_of
from ubdask.estimators.solves import PriorSlopes, log_likelihood
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Gaps between two levels' posteriors, in their standard deviations.
CLOSE, _CORRECTABLE, _CLOSE_WHEN_CORRECTED = 0.3, 30.0, 0.5
AGREEING_SHARE = 0.7
_MOST_COST_RATIO, _MOST_LEVELS_CLIMBED = 2**20, 20
_MOST_MODES_COMPARED, _MOST_FITTED_NUMBERS = 12, 2**18
_FEW_POINTS = 16
# Gaps are extrapolated from so many. One that would still be this wide on the finest level is out of reach.
_GAPS_FOR_A_TREND, _HOPELESS_GAP = 4, 10
# A change in a mode's log mass that counts as a gap of 1, and the share of the first gap below which levels converge.
_LOG_MASS_PER_GAP, _SHRUNK = 3, 0.7
# A fit with more terms must leave under this share of the squared errors. Corrections are fitted so many times.
_CLEARLY_BETTER, _ATTEMPTS = 0.9, 3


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


class Regression:
    """Affine fits over some of the posterior points `cloud`, whose predictions are solved level by level.

    With many unknowns the fits read only the directions `basis`.
    """

    def __init__(self, target: Target, first: int, cloud: Floats, basis: Floats, points_each: int):
        self._target, self._first = target, first
        self._fits = len(target.problem.data) <= _MOST_FITTED_NUMBERS // 4  # every task carries the fits
        u = target.unknowns(cloud).T
        centre = u.mean(axis=0)
        if basis.shape[1] * len(target.problem.data) > _MOST_FITTED_NUMBERS or len(u) < 2 * basis.shape[1] + 4:
            basis = basis[:, :0]
        if basis.shape[1] < len(basis):
            slopes = PriorSlopes(target).pull_back(cloud.mean(axis=1, keepdims=True), np.eye(len(basis))[:, None])[:, 0]
            basis = np.linalg.solve(slopes.T + 1e-300 * np.eye(len(basis)), basis).astype(float)
        projected = (u - centre) @ basis
        sizes = projected.std(axis=0) + 1e-300
        _, spreads, axes = np.linalg.svd(projected / sizes / np.sqrt(len(u)), full_matrices=False)
        whitener = (axes[spreads > 1e-9] / spreads[spreads > 1e-9, None] / sizes) @ basis.T
        self._frame = Discrepancy(
            first, centre, whitener, np.zeros((0, len(whitener) + 1, len(target.problem.data))), 0
        )
        self.z = cloud[:, : points_each * len(whitener) + 12]
        self._features = self._frame.features(u[: self.z.shape[1]], np.inf)
        self._solved: dict[int, Floats] = {}
        self._few = _FEW_POINTS if len(self._features) > 3 * _FEW_POINTS else len(self._features)

    def solved(self, level: int, count: int | None = None) -> Floats:
        """At the first `count` points, or at all."""
        known = self._solved.get(level, np.zeros((0, len(self._target.problem.data))))
        if (more := self.z[:, len(known) : count]).size:
            with np.errstate(all="ignore"):
                known = self._solved[level] = np.vstack([known, self._target.predict(more, level)])
        return known[:count]

    def points_solved(self, level: int) -> int:
        return len(self._solved.get(level, ()))

    def _fit(self, values: Floats, may_be_zero: bool = True) -> tuple[Floats, Floats, Flags]:
        """Of no fit, a constant and an affine one, whichever predicts best; its errors at points left out of it."""
        usable = np.abs(values).max(axis=1) < 1e100
        best = np.zeros((self._features.shape[1], values.shape[1]))
        errors = values = values[usable]
        for terms in (1, len(best)) if self._fits else ():
            if len(values) > terms + 2:
                features = self._features[usable, :terms]
                inverse = np.linalg.pinv(features)
                leverage = np.einsum("nf,fn->n", features, inverse)
                left_out = (values - features @ (inverse @ values)) / np.maximum(1 - leverage, 1e-3)[:, None]
                if not may_be_zero or (left_out**2).sum() < _CLEARLY_BETTER * (errors**2).sum():
                    best[:terms], errors = inverse @ values, left_out
        return best, errors, usable

    def step(self, level: int, count: int | None = None) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.solved(level, count) - self.solved(level - 1, count)

    def some_steps(self, level: int) -> Floats:
        """Enough to tell their size and direction, though not to fit them."""
        return self.step(level, self._few)

    def agreement(self, plausible: Floats) -> float:
        """The effective share of the next corrected level on the first's draws, whose predictions are `plausible`."""
        _, errors, usable = self._fit(self.step(self._first + 1))
        return self._share(plausible[usable], errors)

    def _share(self, predicted: Floats, errors: Floats) -> float:
        if not len(errors):
            return 0.0
        with np.errstate(invalid="ignore"):
            change = log_likelihood(self._target, predicted + errors) - log_likelihood(self._target, predicted)
        return share_of(np.where(np.isfinite(change), change, -np.inf))

    def ratio(self, top: int) -> float:
        """Of each step to the one before; 0 unless the last two are alike but for their size."""
        if top < self._first + 2:
            return 0.0
        coarse, fine = self.some_steps(top - 1), self.some_steps(top)
        usable = (np.abs(coarse) + np.abs(fine)).max(axis=1) < 1e100
        return step_ratio(coarse[usable], fine[usable])

    def share_missed(self, top: int, ratio: float) -> float:
        """Of the step to `top`, by `ratio` times the step before."""
        step = self.some_steps(top)
        with np.errstate(invalid="ignore"):
            missed = step - ratio * self.some_steps(top - 1) if ratio else step
        usable = np.abs(missed).max(axis=1) < 1e100
        return float(np.linalg.norm(missed[usable]) / (np.linalg.norm(step[usable]) + 1e-300))

    def corrections(self, top: int, ratio: float | None = None) -> Discrepancy:
        """A level is solved at every point only if a fit of its own would be clearly better than the last, scaled."""
        steps: list[Floats] = []
        unexplained = 0.0
        for level in range(self._first + 1, top + 1) if self._fits else ():
            scale = self.ratio(level) if self._few < len(self._features) else 0.0
            if scale and self.share_missed(level, scale) < unexplained:
                steps.append(scale * steps[-1])
                continue
            fit, errors, usable = self._fit(step := self.step(level))
            unexplained = float(np.linalg.norm(errors) / (np.linalg.norm(step[usable]) + 1e-300))
            steps.append(fit)
        ratio = self.ratio(top) if ratio is None else ratio
        return replace(self._frame, steps=np.array(steps) if steps else self._frame.steps, ratio=ratio)

    def with_free_level(self, corrections: Discrepancy) -> Discrepancy:
        """If the corrected solver is nearly affine over the posterior, and θ acts outside it."""
        problem = self._target.problem
        if not takes_any_prediction(problem) or problem.derivatives or problem.solver.forward.reads:
            return corrections
        values = self.solved(self._first) + self._features @ corrections.to_limit(self._first, problem.max_level)
        free, errors, usable = self._fit(values, may_be_zero=False)
        fits = usable.all() and len(free) > 1 and self._share(values, -errors) > AGREEING_SHARE
        return replace(corrections, free=free) if fits else corrections


def _laplace_cloud(local: Local, streams: Streams) -> tuple[Floats, Floats]:
    """Draws of the Gaussian around the first point, and a basis of its informed directions."""
    rotation, informed = informed_directions(local[:1])
    normal = streams.normal(local.z.shape[1], 4 * informed + 32)[:, 0]
    shrink = (1 + local.stiffness[0]) ** -0.5
    along = local.axes[0] @ normal
    rest = normal - local.axes[0].T @ along if len(along) < len(normal) else 0 * normal
    cloud = local.z[0][:, None] + rest + local.axes[0].T @ (along * shrink[:, None])
    return cloud, rotation.do(np.eye(len(cloud), informed))


def try_correcting(raw: LogPosterior, modes: Modes, gaps: Gaps, streams: Streams) -> tuple[Discrepancy, Modes] | None:
    """Corrections with which this level stands for the limit around the one mode, and where that mode then is."""
    target, level, finest = raw.target, raw.level, raw.target.problem.max_level
    if gaps.after(level) > _CORRECTABLE:
        return None
    top = level + 2 if finest is None else min(level + 2, finest)
    for attempt in range(_ATTEMPTS):
        local = gaps.local
        regression = Regression(target, level, *_laplace_cloud(local, streams.fork(attempt)), points_each=2)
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
