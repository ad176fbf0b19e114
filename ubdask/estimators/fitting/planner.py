"""When a fit makes a new plan, what for, and when it has enough samples.

The first pilot finds the maximum, and usually its plan is the only one. If the steps lead out of a plan's reach, the
next pilot goes on from there. A plan made short of the maximum is *provisional*: it is the smallest, and is replaced
once θ is near. `stopping/replanning.py` has the other reasons for a new plan.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Json
from ubdask.estimators import reliability
from ubdask.estimators.fitting.convergence import PATIENCE
from ubdask.estimators.fitting.course import Course
from ubdask.estimators.interface import ABOVE_LEAST_ERROR, LEAST_SAMPLES, Goal, Plan
from ubdask.estimators.stopping.replanning import ENDLESS, FOR_ALARM, Outlook, reason_to_plan
from ubdask.estimators.tally import Tally

# In posterior sds. A plan is not used farther from where it was made, where its weights' variance has grown by 0.4.
USABLE_DISTANCE = 0.6
# Samples in a first step: enough for a Newton step's direction, and half as many where solves are counted.
_FIRST_STEP, _FIRST_THRIFTY_STEP = 16, 8
# At one θ. If so many do not show the way, the score of one draw has hundreds of times as much noise as slope.
_MOST_SOLVES_ADRIFT = 5e5
# A step adds at least one part in so many to its epoch, so that their number grows only as the log of the samples.
_STEP_PARTS = 8

_ADRIFT = (
    "the fit has not converged: the samples are too noisy to show which way the maximum lies. If a prior's sd has "
    "come near 0, hold it at a small value and fit the rest"
)
_MENDED = "a sample showed that a plan had missed part of the posterior, so the fit planned again and began afresh"


class FitBudget(NamedTuple):
    """What a fit may spend. A limit that it lacks is None, and what is left of that is infinite.

    It `has_count` if its samples or steps are limited. `solves_to_spend` are left once those promised are taken off,
    and `cost_in_time` is what the workers could get through in the time that is left.
    """

    has_count: bool
    solves: float | None
    solves_left: float
    solves_to_spend: float
    cost_in_time: float | None


class PilotRequest(NamedTuple):
    """For a pilot. It `is_final` if θ is near the maximum, and has a `reason` if the last plan still serves θ."""

    goal: Goal
    is_final: bool
    reason: str | None = None


class Planner:
    """`is_provisional` is said of the latest of its `count` plans. Its pilots seek the best θ if they `may_move`."""

    def __init__(self, course: Course, tolerance: float | None, count: int, saved: Json, may_move: bool):
        self._course, self._optimiser, self._tolerance, self._count = course, course.optimiser, tolerance, count
        self.is_provisional: bool = saved.get("plan_is_rough", True)
        self._planned_tolerance: float | None = saved.get("planned_tolerance")
        self._reasons = tuple(saved.get("reasons", [FOR_ALARM] if saved.get("set_samples_aside") else []))
        self._under_way: PilotRequest | None = None
        self._may_move, self.gave_up = may_move, False

    def save(self) -> Json:
        plan = {"plan_is_rough": self.is_provisional, "planned_tolerance": self._planned_tolerance}
        return plan | {"reasons": list(self._reasons)}

    @property
    def is_thorough(self) -> bool:
        return FOR_ALARM in self._reasons

    @property
    def _latest(self) -> Plan:
        return self._course.plan_of(self._count - 1)

    @property
    def is_planning(self) -> bool:
        return self._under_way is not None

    @property
    def _is_final(self) -> bool:
        """Whether the pool's samples come from a plan that is meant to last."""
        return not (self.is_provisional or self.is_planning) and self._course.stretch.plan == self._count - 1

    @property
    def is_settled(self) -> bool:
        return self._is_final and not self._optimiser.state.fresh

    @property
    def samples_owed(self) -> int:
        """An emulated plan is made at the maximum, so θ stays there until this many more samples have tested that."""
        if not (self._count and self._latest.names_solves):
            return 0
        return max(self._latest.least_samples - self._course.pooled, 0)

    @property
    def samples_wanted(self) -> float | None:
        """How many the pool needs to meet the tolerance, once that can be told."""
        pool, verdict = self._optimiser.state.pool, self._course.verdict
        if self._tolerance is None or verdict is None or pool is None or not verdict.converged:
            return None
        aim = max(self._tolerance, ABOVE_LEAST_ERROR * verdict.least_error)
        return max(self._latest.least_samples, pool.samples * min(verdict.relative_error / aim, 1e9) ** 2)

    def has_enough(self, coming: int) -> bool:
        """Samples in flight count too. If they turn out not to suffice, more are asked for when they are in."""
        if not (self._course.pooled and self._is_final):
            return False
        wanted = self._latest.least_samples if self._latest.alarms else self.samples_wanted
        return wanted is not None and self._course.pooled + coming >= wanted

    @property
    def is_adrift(self) -> bool:
        """Lost in the noise, so that a fit that has only a tolerance would never end."""
        tally, verdict = self._course.stretch.tally, self._course.verdict
        is_long = tally and tally.count > 2 * PATIENCE and tally.solves > _MOST_SOLVES_ADRIFT
        return bool(is_long and verdict and not verdict.converged)

    def step_size(self, coming: int, left: FitBudget, is_synchronous: bool) -> int:
        """Steps grow with their epoch."""
        pooled, least = self._course.pooled, _FIRST_THRIFTY_STEP if left.solves else _FIRST_STEP
        so_far = pooled + coming
        if self._latest.names_solves:  # a synchronous step is a whole round
            size = max(
                _FIRST_THRIFTY_STEP, max(self.samples_owed, so_far // 2) if is_synchronous else so_far // _STEP_PARTS
            )
        else:
            size = max(least, min(so_far, 2 * _FIRST_STEP), so_far // _STEP_PARTS)
            if left.cost_in_time and not self._tolerance:  # long tasks show the true speed
                size = max(size, min(pooled, LEAST_SAMPLES))
        in_time = self._samples_in_time(left) if pooled else None
        return size if in_time is None else int(min(size, max(least, in_time / 2)))

    def _samples_in_time(self, left: FitBudget) -> float | None:
        """How many more like the pool's the budget allows."""
        tally = self._course.stretch.tally
        return None if left.cost_in_time is None or tally is None else left.cost_in_time * tally.count / tally.cost

    @property
    def serves_site(self) -> bool:
        """Whether steps may be opened with the latest plan."""
        return (
            bool(self._count) and self._optimiser.distance(self._latest, self._optimiser.state.site) <= USABLE_DISTANCE
        )

    def order_for_site(self, left: FitBudget) -> PilotRequest | None:
        """If θ has left the plan's reach, or has come near enough to the maximum for a final plan."""
        if self.is_planning:
            return None
        is_near = bool(self._count) and self._optimiser.is_near(self._course.plan)
        if self.serves_site and not (is_near and self.is_provisional):
            return None
        return self._begin(left, is_near)

    def order_for_samples(self, left: FitBudget) -> PilotRequest | None:
        """If the final plan's samples have raised an alarm, or are the wrong size for what the run now needs."""
        if not (self.is_settled and self._latest.is_unbiased):
            return None
        stretch = replace(self._course.stretch, tolerance=self._planned_tolerance, reasons=self._reasons)
        plan, outlook = self._latest, self._outlook(left)
        reason = reason_to_plan(stretch, plan, self._optimiser.errors, outlook, stretch.is_enough(plan))
        return self._begin(left, True, reason) if reason else None

    def _outlook(self, left: FitBudget) -> Outlook:
        plan, tally, affords_search = (
            self._latest,
            self._course.stretch.tally,
            left.solves_left >= (left.solves or 0) / 2,
        )
        assert tally
        if left.has_count or not self._optimiser.is_near(plan):  # nothing to resize for
            return Outlook(None, 0, None, affords_search)
        # An early error bar is mostly allowances that will fade, and is no guide.
        for_tolerance = (tally.count >= plan.least_samples and self.samples_wanted) or plan.least_samples
        more_in_solves = left.solves_to_spend * tally.count / max(tally.solves, 1)
        wanted = min(for_tolerance if self._tolerance else ENDLESS, tally.count + more_in_solves)
        more_in_budget = min(more_in_solves, self._samples_in_time(left) or np.inf)
        return Outlook(self._tolerance, wanted, more_in_budget, affords_search)

    def _begin(self, left: FitBudget, is_final: bool, reason: str | None = None) -> PilotRequest:
        """The pilot is for the optimiser's site."""
        verdict, solves = self._course.verdict, left.solves and max(left.solves_to_spend, 1)
        goal = Goal(solves=solves, thorough=self.is_thorough or reason == FOR_ALARM)
        if is_final and verdict:
            self._optimiser.move(anyway=True)
            goal = replace(goal, tolerance=self._tolerance, metric=verdict.metric)
        elif self._may_move:
            goal = replace(goal, tolerance=self._tolerance, fits=True)
        self._under_way = PilotRequest(goal, is_final, reason)
        return self._under_way

    def adopt(self, plan: Plan) -> None:
        assert self._under_way
        order, self._under_way, self._count = self._under_way, None, self._count + 1
        self.is_provisional = not order.is_final and plan.best_theta is None
        self._planned_tolerance = self._tolerance if order.is_final else None
        self._reasons += (order.reason,) if order.reason else ()
        self._course.begin_epoch(plan, order.goal.fits)

    def failed(self, may_retry: bool) -> bool:
        """Whether to try again with θ left to the steps, since the pilot may have failed at a θ of its own choice."""
        assert self._under_way
        has_moved, self._under_way = may_retry and self._under_way.goal.fits, None
        self._may_move &= not has_moved
        return has_moved

    def stopped(self) -> None:
        self._under_way, self.gave_up = None, True

    def warnings(self, whole: Tally, alarms: list[str], has_ended: bool) -> list[str]:
        """The reasons not to trust the result come first. `whole` has all of the run's samples."""
        course, problem, verdict = self._course, self._optimiser.problem, self._course.verdict
        assert verdict
        warnings = alarms + course.about_samples(has_ended)
        if self.is_adrift:
            warnings.append(_ADRIFT)
        if has_ended:
            warnings += verdict.warnings
        if self.is_thorough and not alarms:
            warnings.append(_MENDED)
        warnings += reliability.about_problem(problem, course.plan)
        warnings += reliability.about_solves(problem, course.plan, whole, course.stretch.tally)
        if has_ended and self._tolerance and verdict.converged and (alarms or verdict.relative_error > self._tolerance):
            errors = verdict.relative_error, verdict.least_error
            warnings.append(reliability.about_tolerance(self._tolerance, alarms, *errors))
        return warnings + course.about_failures()
