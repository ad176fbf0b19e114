"""The course of a fit: the optimiser, the samples that its error bar rests on, and what they amount to.

A move is taken back, with a warning, if the model or the pilot fails at its end. A failure at the start, after a very
short move, or at a θ whose samples already count is an error. A fit that stops early gives the best θ that it has
sampled, so it never ends below its start, to within the noise of the log evidence.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ubdask.arrays import Json
from ubdask.estimators import reliability
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.fitting import ascent
from ubdask.estimators.fitting.convergence import Convergence, judge
from ubdask.estimators.fitting.optimiser import Optimiser
from ubdask.estimators.fitting.steps import Step
from ubdask.estimators.interface import Plan, Samples
from ubdask.estimators.stopping.stretch import Stretch
from ubdask.estimators.tally import Tally

_ENDED_ON_THE_WAY = "the fit ended before its pilot had made a plan for this θ; `ubdask resume` goes on"


class Course:
    """`plan` gives each by its number. With a `step_size` the steps are plain ones, as in the paper.

    `stretch` has the samples of the optimiser's pool, and `failures` describes each move that was taken back.
    """

    def __init__(
        self,
        optimiser: Optimiser,
        plan: Callable[[int], Plan],
        step_size: Callable[[int], float] | None,
        saved: Json,
    ):
        self.optimiser, self.plan_of, self._step_size = optimiser, plan, step_size
        self.stretch: Stretch = decode(Stretch, saved.get("stretch")) or _of_format_1(saved)
        self._before: Stretch | None = decode(Stretch, saved.get("stretch_before"))
        self.failures: list[str] = saved.get("failures", [])
        self.verdict: Convergence | None = None
        if optimiser.state.pool:
            optimiser.survey(self.plan)
            self._judge()

    def save(self) -> Json:
        stretches = {"stretch": encode(self.stretch), "stretch_before": encode(self._before)}
        return stretches | {"ascent": encode(self.optimiser.state), "failures": self.failures}

    @property
    def plan(self) -> Plan:
        """That of the pool's samples, which may not be the latest."""
        return self.plan_of(self.stretch.plan)

    @property
    def is_plain(self) -> bool:
        return self._step_size is not None

    @property
    def pooled(self) -> int:
        """Samples at the present site."""
        state = self.optimiser.state
        return 0 if state.pool is None or state.fresh else int(state.pool.samples)

    def _judge(self) -> None:
        self.verdict = judge(self.optimiser, self.plan, self.is_plain)

    def _try_again(self) -> None:
        self.optimiser.try_again(self.plan)
        self._judge()

    def begin_epoch(self, plan: Plan, has_moved: bool) -> None:
        """With a new plan. If its pilot `has_moved` θ, the steps go on from there."""
        if has_moved:
            self.optimiser.start_at(plan.theta if plan.best_theta is None else plan.best_theta)
        self.optimiser.state = ascent.new_epoch(self.optimiser.state)

    def apply(self, step: Step, samples: Samples, tally: Tally, is_provisional: bool) -> None:
        """`is_provisional` is said of the step's plan."""
        optimiser = self.optimiser
        if step.epoch > optimiser.state.pool_epoch:
            self.stretch, self._before = Stretch(step.first, step.plan, None, is_provisional), self.stretch
        if step.epoch >= optimiser.state.pool_epoch:
            self.stretch = self.stretch.joined(step.first, samples, tally)
        sums = optimiser.add(np.array(step.free), step.epoch, step.first, samples.values)
        optimiser.survey(self.plan)
        if self._step_size:
            optimiser.state = ascent.plain_step(optimiser.state, sums, self._step_size(step.number))
        elif self._before and optimiser.takes_back_fall():
            self.stretch, self._before = self._before, None
            optimiser.try_again(self.plan)
        else:
            optimiser.aim()
        self._judge()

    def takes_back(self, error: Exception) -> bool:
        """The move to a θ where the model fails, if there is a θ to go back to."""
        where = ", ".join(f"{value:.4g}" for value in self.optimiser.theta(self.optimiser.state.site))
        if self.is_plain or not self.optimiser.takes_back_failure():
            return False
        self.failures = [*self.failures, f"θ = ({where}): {error!s:.300}"]
        self._try_again()
        return True

    def keep_the_better_stretch(self) -> None:
        """If a run ends before a new plan has had enough samples for an error bar, those of the last one stand."""
        before = self._before
        if self.is_plain or before is None or not before.is_enough(self.plan_of(before.plan)):
            return
        if self.stretch.is_enough(self.plan) or self.assessment().alarms:
            return
        self.optimiser.state, self.stretch, self._before = ascent.back_at_base(self.optimiser.state), before, None
        self._try_again()

    def assessment(self) -> reliability.Assessment:
        pool = self.optimiser.state.pool
        if self.stretch.tally is None or pool is None:
            return reliability.Assessment(False, [])
        plan = self.plan.at_theta(self.optimiser.theta(pool.means.point))
        if not (self.verdict and self.verdict.differences_matter):
            plan = replace(plan, derivative_error=np.zeros_like(plan.derivative_error))
        return reliability.assess(plan, self.optimiser.layout, self.stretch.tally, self.optimiser.errors)

    def about_samples(self, has_ended: bool) -> list[str]:
        """Warnings, which only matter at a maximum."""
        if not (self.verdict and self.verdict.converged and self.stretch.tally):
            return []
        optimiser = self.optimiser
        errors = optimiser.errors[optimiser.layout.gradient]
        warnings = reliability.about_samples(self.stretch.tally, self.plan, errors)
        warnings += reliability.about_spreads(optimiser.problem, self.plan, self.stretch.tally, optimiser.errors)
        if not (self.stretch.is_provisional and has_ended):
            return warnings
        has_enough = self.stretch.tally.count >= self.plan.least_samples
        return [_ENDED_ON_THE_WAY, *warnings] if has_enough else [*warnings, _ENDED_ON_THE_WAY]

    def about_failures(self) -> list[str]:
        moves = "one move" if len(self.failures) == 1 else f"{len(self.failures)} moves"
        return [f"the fit took back {moves} to where the model fails, the last to {at}" for at in self.failures[-1:]]


def _of_format_1(saved: Json) -> Stretch:
    first, plan = saved.get("counts", ())[3:] or (0, 0)
    return Stretch(first, plan, decode(Tally, saved.get("recent")))
