"""Cuts samples into tasks of a useful length. This follows the clock, and changes no result."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.cluster.work import Call, Workplace
from ubdask.estimators.interface import Plan
from ubdask.estimators.outputs import Layout
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target
from ubdask.runs.loops.jobs import Sampler

# A task costs some milliseconds of overhead. Tasks start short, for a quick first estimate, and grow with the run.
_SHORTEST_SECONDS, _FIRST_SECONDS, _LONGEST_SECONDS = 0.05, 0.25, 2.0
# On a large cluster they grow further, until the driver sees no more than 50 a second.
_SECONDS_PER_SLOT = 0.02
_NUMBERS_PER_TASK = 2**17
_MOST_HALVINGS, _MOST_FORESEEN = 10, 2**22
_ALWAYS_SPLIT_DEPTH = 10
# A task takes at most one part in so many of the run so far, and has at most so many times the last one's samples.
_PARTS_OF_RUN, _MOST_GROWTH = 10, 16
# A sample gets tasks of its own from the first multiple of a task's time, and shares out its solves from the second.
_SPLIT_FROM, _SPREAD_FROM = 4, 8
# Of the timings so far, at each new one.
_KEPT_SHARE = 0.7


class Pack(NamedTuple):
    sampler: Sampler
    call: Call
    first: int
    size: int
    cost: float


class Packer:
    def __init__(self, problem: CheckedProblem, samples_per_task: int | None):
        self._workplace, self._forced = Workplace(problem), samples_per_task
        self.most_samples = max(1, _NUMBERS_PER_TASK // (Layout.of(problem).width + 8))
        self._seconds, self._cost = 0.0, 0.0
        self._last_size = 64
        self._timed_plan: Plan | None = None

    @property
    def has_timed_samples(self) -> bool:
        return self._timed_plan is not None

    def guess(self, cost: float, seconds: float) -> None:
        """From a pilot, until samples have been timed."""
        if not self.has_timed_samples:
            self._seconds, self._cost = seconds, cost

    def observe(self, plan: Plan, cost: float, seconds: float) -> None:
        """Time is not in proportion to cost from one plan to the next, so each plan is timed afresh."""
        if plan is not self._timed_plan:
            self._seconds, self._cost, self._timed_plan = 0.0, 0.0, plan
        self._seconds, self._cost = _KEPT_SHARE * self._seconds + seconds, _KEPT_SHARE * self._cost + cost

    def seconds(self, cost: float) -> float:
        """With nothing measured yet, any cost is taken to be long."""
        return cost * self._seconds / self._cost if self._cost else _FIRST_SECONDS

    def target(self, sampler: Sampler) -> Target:
        return sampler.target(self._workplace)

    def typical_solves(self, sampler: Sampler) -> float:
        return float(sampler.plan.solves(self.target(sampler), sampler.seed, np.arange(64)).min())

    def affordable(self, sampler: Sampler, first: int, solves: float) -> int:
        """How many samples from `first` on take at most this many solves."""
        target, count = sampler.target(self._workplace), 0
        while count < _MOST_FORESEEN:
            indices = first + count + np.arange(max(count, 1024))
            spent = np.cumsum(sampler.plan.solves(target, sampler.seed, indices))
            if spent[-1] > solves:
                return count + int(np.searchsorted(spent, solves, side="right"))
            count, solves = count + len(indices), solves - spent[-1]
        return count + int(min(solves / spent[-1] * len(indices), 2**59))

    def pack(self, sampler: Sampler, first: int, left: int, slots: int, elapsed: float, even: int = 0) -> Pack:
        """The next task, of at most `left` samples. `even` fixes its size without a look at the clock."""
        fixed = self._forced or min(even, self.most_samples)
        count = min(left, fixed or min(self.most_samples, _MOST_GROWTH * self._last_size))
        draws = sampler.plan.draw(sampler.target(self._workplace), sampler.seed, np.arange(first, first + count))
        aim = min(max(elapsed / _PARTS_OF_RUN, _FIRST_SECONDS), max(_LONGEST_SECONDS, slots * _SECONDS_PER_SLOT))
        huge = draws.depth >= _ALWAYS_SPLIT_DEPTH
        if not fixed:
            seconds = self.seconds(1.0) * draws.cost if self._cost else np.full(count, aim)
            if slots > 1:  # the last tasks shrink, so that the workers end together
                aim = min(aim, max(float(np.median(seconds)) * left / (2 * slots), _SHORTEST_SECONDS))
                huge |= seconds > _SPLIT_FROM * aim
            count = self._last_size = max(1, int(np.searchsorted(np.cumsum(seconds), aim)))
        if huge[:count].any():
            count = max(1, int(np.argmax(huge)))
        cost = float(draws.cost[:count].sum())
        if count > 1:
            return Pack(sampler, sampler.run_call(first, count), first, count, cost)
        return Pack(
            sampler, self._single(sampler, first, int(draws.depth[0]), cost, aim, slots, bool(even)), first, 1, cost
        )

    def _single(
        self, sampler: Sampler, index: int, depth: int, cost: float, aim: float, slots: int, even: bool
    ) -> Call:
        """A sample of many islands becomes a tree of tasks; one of a few slow islands shares out its solves."""
        excess = 0.0 if even or self._forced or slots < 2 else self.seconds(cost) / aim
        wanted = depth - _ALWAYS_SPLIT_DEPTH + 2 if depth >= _ALWAYS_SPLIT_DEPTH else 0
        if excess > 2:
            wanted = max(wanted, math.ceil(math.log2(excess)))
        halvings = min(wanted, sampler.plan.most_halvings(depth), _MOST_HALVINGS)
        typical = self.seconds(self._cost * (1 - _KEPT_SHARE)) if self._cost else math.inf
        if excess > 2 and self.seconds(cost) / 2**halvings > _SPREAD_FROM * max(aim, typical):
            return sampler.run_call(index, 1, spreads=True)
        call = sampler.tree_call(index, halvings) if halvings else sampler.run_call(index, 1)
        return replace(call, is_long=self.seconds(cost) / 2**halvings > 2 * max(aim, typical))
