"""The optimiser of one fit: its state, and what that state says of the problem's θ."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.estimators.fitting import ascent
from ubdask.estimators.fitting.ascent import Ascent, Incumbent
from ubdask.estimators.fitting.newton import NewtonStep, look
from ubdask.estimators.fitting.sums import EpochSums, constrain, unconstrain
from ubdask.estimators.interface import Plan, in_quadrature
from ubdask.estimators.outputs import Layout
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import log_hyperprior

# In ξ. Beyond this the square of exp(ξ) is near overflow.
_MOST_TRAVEL = 200.0
# Stands in for the tolerance of a fit that has none: finer than a budget usually buys.
_FINEST_USUAL = 1e-5
# In posterior sds: noise in θ of half a plan's reach seldom takes θ out of it.
_LARGEST_JITTER = 0.3


class Optimiser:
    def __init__(self, problem: CheckedProblem, start: list[float], tolerance: float | None, saved: Json | None):
        self.problem, self.layout = problem, Layout.of(problem)
        self.start = unconstrain(problem.parameters, start)
        self.negligible = (tolerance or _FINEST_USUAL) / 100
        self.state = Ascent.restored(saved, self.start)
        self.newton_step: NewtonStep | None = None
        self.unseen, self._narrow = np.zeros(self.layout.width), np.zeros(len(start), dtype=bool)
        self.allowed: dict[str, Floats] = {}
        self.height = ascent.height_of(0.0, np.inf)

    def slopes(self, free: Floats | list[float]) -> Floats:
        return constrain(self.problem.parameters, np.clip(free, -_MOST_TRAVEL, _MOST_TRAVEL))

    def theta(self, free: Floats | list[float]) -> Floats:
        return self.slopes(free)[0]

    @property
    def errors(self) -> Floats:
        """Of each output, where it was sampled."""
        assert self.state.pool
        return np.sqrt(self.state.pool.means.output_variance + self.unseen**2)

    def survey(self, plan: Plan) -> None:
        """Bring the Newton step and the height up to date with the pool, whose samples follow this plan."""
        pool = self.state.pool
        assert pool
        theta, slope, _ = self.slopes(pool.means.point)
        plan, count = plan.at_theta(theta), max(int(pool.samples), 1)
        self.allowed = plan.allowed_errors(count, pool.means.outputs)
        self.unseen = in_quadrature(self.allowed) + np.zeros(self.layout.width)
        self.newton_step = look(pool, self.state.radius, self.unseen[self.layout.gradient] * slope, self.negligible)
        bounded = np.isfinite([(p.lower, p.upper) for p in self.problem.parameters]).any(axis=1)
        self._narrow = bounded & np.isin(self.problem.names, plan.scoring.follows)
        evidence = self.layout.log_evidence
        objective = pool.means.outputs[evidence] + float(log_hyperprior(self.problem, self.problem.named(theta)))
        self.height = ascent.height_of(objective, self.errors[evidence] if pool.samples > 1 else np.inf)
        self.state = replace(self.state, here=Incumbent(pool.means.point, self.height.least))

    def add(self, free: Floats, epoch: int, first: int, values: Floats) -> EpochSums:
        """The samples of a step, from index `first` on."""
        step = EpochSums.of_step(free, self.slopes(free), self.layout, first, values, self.state.pool)
        self.state = ascent.absorb(self.state, step, epoch)
        return step

    def start_at(self, theta: Floats) -> None:
        """Where a pilot has left θ."""
        free = unconstrain(self.problem.parameters, theta)
        self.state = replace(self.state, free=free, site=free)

    def aim(self) -> None:
        """The iterate becomes the Newton point."""
        assert self.newton_step
        self.state = replace(self.state, free=self.newton_step.free)

    def move(self, anyway: bool = False) -> None:
        if self.newton_step:
            trial = None if anyway else ascent.try_bounds(self.state, self.newton_step, self._narrow)
            self.state = trial or ascent.move(self.state, self.newton_step, anyway)

    def takes_back_fall(self) -> bool:
        return self._retreats(ascent.after_fall(self.state, self.height))

    def takes_back_failure(self) -> bool:
        return self._retreats(ascent.after_failure(self.state))

    def _retreats(self, state: Ascent | None) -> bool:
        self.state = state or self.state
        return state is not None

    def try_again(self, plan: Plan) -> None:
        """After a move was taken back, choose a nearer site."""
        self.survey(plan)
        assert self.newton_step and self.state.pool
        free = self.newton_step.free
        self.state = replace(self.state, free=free, site=free, last_move=free - self.state.pool.means.point)

    def distance(self, plan: Plan, free: Floats) -> float:
        """How many standard deviations the posterior has moved since the plan; a long way in ξ counts in any case."""
        made_at = unconstrain(self.problem.parameters, plan.theta)
        change = (free - made_at) * self.slopes(made_at)[1]
        return float(max(np.sqrt(abs(change @ plan.score_covariance @ change)), 0.5 * np.abs(free - made_at).max()))

    def is_near(self, plan: Plan) -> bool:
        """Whether a plan made at the iterate is likely to serve at the maximum."""
        newton_step = self.newton_step
        if newton_step is None or not newton_step.at_peak or newton_step.beyond_linear.max() >= ascent.LARGEST_SPREAD:
            return False
        if (self.state.free != newton_step.free)[self._narrow].any():  # a component is being tried at its bound
            return False
        slope = self.slopes(unconstrain(self.problem.parameters, plan.theta))[1]
        jitter = (plan.score_covariance * np.outer(slope, slope) * newton_step.covariance).sum()
        return bool(jitter < _LARGEST_JITTER**2)
