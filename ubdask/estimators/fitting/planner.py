"""When a fit makes a new plan, what for, and when it has enough samples.

Rough plans serve while θ travels. Near the maximum one is made for the tolerance, the time or the solves that are
left. It is replaced after an alarm, or when its samples turn out far too small or too large for the run.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Json
from ubdask.estimators import reliability
from ubdask.estimators.fitting.course import Course
from ubdask.estimators.interface import ABOVE_LEAST_ERROR, LEAST_SAMPLES, Goal, Plan
from ubdask.estimators.tally import Tally

# In posterior standard deviations: a plan is not used farther from where it was made.
USABLE_DISTANCE, _ROUGH_DISTANCE = 0.6, 0.8
_MOST_RESIZINGS = 6
# A new plan needs this many times the last pilot's time, and leaves this share of the time to its samples.
_PILOTS_WORTH, _SAMPLING_SHARE = 6, 0.6
# One that replaces a plan with no hope of an error bar needs less.
_PILOTS_TO_MEND = 2
# Samples in a first step: enough for a Newton step's direction, and half as many where solves are counted.
_FIRST_STEP, _FIRST_THRIFTY_STEP = 16, 8
_MOST_SAMPLES_ADRIFT = 50_000
# A step adds at least one part in so many to its epoch, so that their number grows only as the log of the samples.
_STEP_PARTS = 8
# A plan is resized for a run of so many times the samples that it foresaw, and that it has.
_OVER_FORESEEN, _OVER_TAKEN = 3, 4
# In samples for an error bar: time for under the first is too little, and for over the second is to spare.
_TOO_LITTLE_TIME, _TIME_TO_SPARE = 1.3, 20

_ADRIFT = (
    "the fit has not converged: the samples are too noisy to show which way the maximum lies. If a prior's sd has "
    "come near 0, hold it at a small value and fit the rest"
)
_MENDED = "a sample showed that a plan had missed part of the posterior, so the fit planned again and began afresh"


class FitBudget(NamedTuple):
    """What a fit may spend. A limit that it lacks is None, and what is left of that is infinite.

    It `has_count` if its samples or steps are limited. `solves_to_spend` are left once those promised are taken off,
    and `cost_in_time` is what the workers could get through in the `seconds_left`.
    """

    has_count: bool
    solves: float | None
    solves_left: float
    solves_to_spend: float
    seconds: float
    seconds_left: float
    cost_in_time: float | None


class PilotRequest(NamedTuple):
    """For a pilot. One that `follows_leads` first needs the heaviest points of the stretch."""

    goal: Goal
    resizes: bool = False
    is_first_thorough: bool = False
    follows_leads: bool = False


class Planner:
    """`is_rough` is said of the latest of its `count` plans. After an alarm every final plan `is_thorough`."""

    def __init__(self, course: Course, tolerance: float | None, count: int, saved: Json):
        self._course, self._optimiser, self._tolerance, self._count = course, course.optimiser, tolerance, count
        self.is_rough: bool = saved.get("plan_is_rough", True)
        self.is_thorough: bool = saved.get("plan_is_thorough", False)
        self._resizings: int = saved.get("resizings", 0)
        self._set_samples_aside: bool = saved.get("set_samples_aside", False)
        self._planned_cost: float | None = None
        self._under_way: PilotRequest | None = None
        self._is_sparing, self.gave_up, self._began, self._pilot_seconds = True, False, 0.0, 0.0

    def save(self) -> Json:
        plan = {"plan_is_rough": self.is_rough, "plan_is_thorough": self.is_thorough}
        return plan | {"set_samples_aside": self._set_samples_aside, "resizings": self._resizings}

    @property
    def _latest(self) -> Plan:
        return self._course.plan_of(self._count - 1)

    @property
    def is_planning(self) -> bool:
        return self._under_way is not None

    @property
    def _is_final(self) -> bool:
        """Whether the pool's samples come from a plan that is meant to last."""
        return not (self.is_rough or self.is_planning) and self._course.stretch.plan == self._count - 1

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
        pool, verdict = self._optimiser.state.pool, self._course.verdict
        return bool(
            pool and verdict and pool.samples > _MOST_SAMPLES_ADRIFT and self.is_rough and not verdict.converged
        )

    def step_size(self, coming: int, left: FitBudget, is_synchronous: bool) -> int:
        """Steps grow with their epoch, and fastest while θ travels."""
        pooled, least = self._course.pooled, _FIRST_THRIFTY_STEP if left.solves else _FIRST_STEP
        so_far = pooled + coming
        if self._latest.names_solves:  # a synchronous step is a whole round
            size = max(
                _FIRST_THRIFTY_STEP, max(self.samples_owed, so_far // 2) if is_synchronous else so_far // _STEP_PARTS
            )
        else:
            size = max(least, pooled // 2 if self.is_rough else min(so_far, 2 * _FIRST_STEP), so_far // _STEP_PARTS)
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
        reach = _ROUGH_DISTANCE if self.is_rough else USABLE_DISTANCE
        return bool(self._count) and self._optimiser.distance(self._latest, self._optimiser.state.site) <= reach

    def order_for_site(self, left: FitBudget) -> PilotRequest | None:
        """If θ has left the plan's reach, or has come near enough to the maximum for a final plan."""
        if self.is_planning or (self._count and self._latest.portable):
            return None
        is_near = bool(self._count) and self._optimiser.is_near(self._course.plan, bool(left.solves))
        if self.serves_site and not (is_near and self.is_rough):
            return None
        return self._begin(left, PilotRequest(Goal(rough=not is_near)))

    def order_for_samples(self, left: FitBudget) -> PilotRequest | None:
        """If the final plan has raised an alarm, or is the wrong size for what the run now needs."""
        if self.is_rough or self.is_planning or not self._count or not self._latest.is_unbiased:
            return None
        plan, course = self._latest, self._course
        alarms = plan.alarms or (self.is_settled and course.stretch.is_enough(plan) and course.assessment().alarms)
        if alarms and not self.is_thorough and left.solves_left >= (left.solves or 0) / 2:
            self._set_samples_aside |= not plan.alarms
            return self._begin(left, PilotRequest(Goal(), is_first_thorough=True, follows_leads=not plan.alarms))
        if alarms or not (self.is_settled and self._may_resize(left)):
            return None
        is_misfit = self._is_outgrown(left) or self._is_too_slow(left)
        return self._begin(left, PilotRequest(Goal(), resizes=True)) if is_misfit else None

    def _may_resize(self, left: FitBudget) -> bool:
        has_only_time = left.cost_in_time and not (left.solves or self._tolerance)
        if left.has_count or (self._latest.names_solves and has_only_time):  # its pilot has no use for more time
            return False
        return self._resizings < _MOST_RESIZINGS and self._optimiser.is_near(self._latest, False)

    def _is_outgrown(self, left: FitBudget) -> bool:
        """Whether the run will take far more samples than the plan foresaw, and has time for another pilot."""
        tally = self._course.stretch.tally
        is_hurried = left.seconds_left < _PILOTS_WORTH * self._pilot_seconds
        if tally is None or tally.count < self._latest.least_samples or is_hurried:
            return False
        # An early error bar is wide, so it must call for twice as many.
        for_tolerance = (self.samples_wanted or 0) / 2 if self._tolerance else np.inf
        in_solves = left.solves_to_spend * tally.count / max(tally.solves, 1)
        wanted = min(for_tolerance, self._samples_in_time(left) or np.inf, in_solves)
        return bool(wanted > max(_OVER_FORESEEN * self._foreseen, _OVER_TAKEN * tally.count))

    def _is_too_slow(self, left: FitBudget) -> bool:
        """Whether the time left allows too few of the plan's samples for an error bar, and is enough to mend that."""
        in_time, count = self._samples_in_time(left), self._course.stretch.count
        if in_time is None or left.seconds_left < _PILOTS_TO_MEND * self._pilot_seconds:
            return False
        return count < in_time < _TOO_LITTLE_TIME * self._latest.least_samples - count

    @property
    def _foreseen(self) -> float:
        return self._latest.samples_foreseen

    def _cost_to_plan_for(self, left: FitBudget) -> float | None:
        """Time is not in proportion to counted cost, so a plan's own miss is the best guide to the next one."""
        in_time = self._samples_in_time(left)
        # With time to spare a small plan comes first. It shows how fast samples are, and gives an answer to keep.
        is_early = self.is_rough and not self._tolerance and (in_time or 0) > _TIME_TO_SPARE * LEAST_SAMPLES
        if left.has_count or is_early or left.cost_in_time is None:
            return None
        if self._planned_cost is None or in_time is None or not self._is_final or self._tolerance or left.solves:
            return _SAMPLING_SHARE * left.cost_in_time
        return self._planned_cost * _SAMPLING_SHARE * in_time / self._foreseen

    def _begin(self, left: FitBudget, order: PilotRequest) -> PilotRequest:
        """Fills in the goal. The pilot is for the optimiser's site."""
        solves, verdict = left.solves and max(left.solves_to_spend, 1), self._course.verdict
        goal = Goal(rough=True, solves=solves, is_sparing=self._is_sparing)
        if not order.goal.rough:
            self._optimiser.move(anyway=True)
            self._planned_cost = self._cost_to_plan_for(left)
            thorough, metric = order.is_first_thorough or self.is_thorough, verdict.metric if verdict else None
            goal = Goal(self._tolerance, metric, solves, self._planned_cost, thorough=thorough)
        self._under_way, self._began = order._replace(goal=goal), left.seconds
        return self._under_way

    def adopt(self, plan: Plan, seconds: float) -> None:
        assert self._under_way
        order, self._under_way, self._count = self._under_way, None, self._count + 1
        self.is_rough = order.goal.rough and not (plan.portable or plan.names_solves)
        self._pilot_seconds = seconds - self._began
        self.is_thorough |= order.is_first_thorough or (plan.names_solves and bool(plan.alarms))
        self._resizings += order.resizes
        self._course.begin_epoch(plan)

    def failed(self) -> None:
        self._under_way = None

    def stopped(self, solves_left: float) -> None:
        """A rough pilot that had only a share of the solves goes on with all of them."""
        assert self._under_way
        goal, self._under_way, self._is_sparing = self._under_way.goal, None, False
        self.gave_up = not (goal.rough and goal.is_sparing and goal.solves and solves_left >= 1)

    def warnings(self, whole: Tally, alarms: list[str], has_ended: bool) -> list[str]:
        """The reasons not to trust the result come first. `whole` has all of the run's samples."""
        course, problem, verdict = self._course, self._optimiser.problem, self._course.verdict
        assert verdict
        warnings = alarms + course.about_samples(has_ended)
        if self.is_adrift:
            warnings.append(_ADRIFT)
        if has_ended:
            warnings += verdict.warnings
        if self._set_samples_aside and not alarms:
            warnings.append(_MENDED)
        warnings += reliability.about_problem(problem, course.plan)
        warnings += reliability.about_solves(problem, whole, course.stretch.tally)
        if has_ended and self._tolerance and verdict.converged and (alarms or verdict.relative_error > self._tolerance):
            errors = verdict.relative_error, verdict.least_error
            warnings.append(reliability.about_tolerance(self._tolerance, alarms, *errors))
        return warnings + course.about_failures()
