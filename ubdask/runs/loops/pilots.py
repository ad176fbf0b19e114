"""Takes a run's pilots through their steps: solves what they ask for, stores their state, and keeps the budget."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Json
from ubdask.cluster.solver_processes.pool import Crash
from ubdask.cluster.work import Outcome
from ubdask.errors import ClusterError, UbdaskError
from ubdask.estimators.archive import Solves
from ubdask.estimators.codec import encode
from ubdask.estimators.interface import Goal, PilotState, Plan, Planned, Unsolvable
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.methods import METHODS
from ubdask.estimators.surrogates import learners as choice
from ubdask.estimators.surrogates.process.exploration import Exploration
from ubdask.problem.calls.clock import Overdue
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.journal import Journal
from ubdask.runs.loops.jobs import PilotTask, probe_call, rough_call
from ubdask.runs.loops.solving import AwaitedSolves, Solving
from ubdask.runs.loops.tasks import Tasks
from ubdask.runs.request import Request, Stop

_PAUSE_SECONDS, _FINGERPRINT_SOLVES = 1.0, 32
# No pilot does without the levels below this one.
_FIRST_DISPENSABLE_LEVEL = 3
PILOT_STOPPED = (
    "the budget ran out before the pilot had made a plan, so there is no result; resume it with a larger one"
)
NO_SAMPLES = "the budget ran out with the pilot, so there are no samples and no result; resume it with a larger one"


class Ends(NamedTuple):
    """One of these hears how each pilot ended: with a plan and its workers' seconds, an error, or the budget."""

    planned: Callable[[Plan, float], None]
    failed: Callable[[UbdaskError], None]
    stopped: Callable[[], None]


class Pilots:
    """One pilot runs at a time, and each starts from the state of the last that made a plan.

    `cost` and `solves` are of all that is not a sample. `emulates` is None until the clock has told, and `rough` has
    the latest rough answer. `shows` is given its draws, and is None if nobody could look before the end.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        journal: Journal,
        tasks: Tasks,
        solving: Solving,
        ends: Ends,
        shows: Callable[[Json], None],
        is_watched: bool,
    ):
        self._problem, self._journal, self._tasks, self._solving = problem, journal, tasks, solving
        self._ends, self._shows, self._is_watched = ends, shows, is_watched
        self._request, self._stop = Request.of(journal.description), Stop(**journal.progress["stop"])
        saved = journal.progress["loop"] or {}
        self.cost: float = saved.get("pilot_cost", 0.0)
        self.solves: float = saved.get("pilot_solves", 0.0)
        self.rounds: int = saved.get("rounds", 0)
        self.rough: Json | None = saved.get("rough")
        self._document, self._documents = saved.get("pilot_document"), saved.get("pilot_documents", 0)
        self._state = METHODS[self._request.method].state_from(journal.earlier_document(self._document or ""))
        self._finished = None if self._state is None or self._state.is_under_way else self._state
        has_begun = bool(saved.get("plan_count") or self._document)
        self._has_fingerprint = not journal.writer or journal.earlier_document("fingerprint") is not None
        self.emulates: bool | None = saved.get("emulates", False if has_begun else self._chosen())
        self._task: PilotTask | None = None
        self._seconds, self._hurry_at, self._stored_at, self._solves_at_first = 0.0, math.inf, time.monotonic(), 0.0
        self._unsolvable: Unsolvable | None = None
        self.was_stopped = False

    def _chosen(self) -> bool | None:
        request = self._request
        steps_plainly = bool(request.fit and request.fit.step_size)
        if not METHODS[request.method].may_emulate or steps_plainly:
            return False
        return choice.before_timing(
            self._problem, request.options, self._stop.solves, bool(request.reuse), _dear_seconds()
        )

    def save(self) -> Json:
        counts = {"pilot_cost": self.cost, "pilot_solves": self.solves, "rounds": self.rounds}
        documents = {"pilot_document": self._document, "pilot_documents": self._documents}
        return counts | documents | {"emulates": self.emulates, "rough": self.rough}

    def display(self) -> Json:
        state = self._task.earlier if self._task else None
        if state is None or not state.is_under_way:
            return {"pilot": {"stage": "starting", "solves": 0}} if self._task else {}
        return {"pilot": {"stage": state.stage, "solves": int(self.solves - self._solves_at_first)}}

    def begin(self, number: int, theta: Sequence[float], goal: Goal) -> None:
        resumes = self._state is not None and self._state.is_under_way and np.array_equal(self._state.theta, theta)
        earlier = self._state if resumes else self._finished
        self._seconds, self.was_stopped = 0.0, False
        self._solves_at_first = self.solves - (self._state.solves if self._state and resumes else 0.0)
        goal = replace(goal, solves=goal.solves and goal.solves + self.solves - self._solves_at_first)
        self._hurry_at = (self._journal.seconds + (self._stop.budget or math.inf)) / 2
        self._go_on(PilotTask(self._request.method, tuple(theta), self._request.seed, number, goal, earlier))

    @property
    def _seconds_left(self) -> float:
        return (self._stop.budget or math.inf) - self._journal.seconds

    def _solves_left(self, goal: Goal) -> float | None:
        return goal.solves and max(goal.solves - (self.solves - self._solves_at_first), 0.0)

    def _go_on(self, task: PilotTask) -> None:
        """A pilot that has asked for solves goes on once they are in."""
        self._task = task
        wanted = task.earlier.wanted if isinstance(task.earlier, Exploration) else None
        if wanted is None or self.emulates is False:
            self._step()
            return
        wanted = wanted.select(wanted.level < (self._unsolvable.level if self._unsolvable else math.inf))
        allowed = self._solves_left(task.goal)
        affordable = self._solving.archive.lacking(wanted).select(slice(None if allowed is None else int(allowed)))

        def solved(arrived: Solves, seconds: float) -> None:
            self._seconds += seconds
            if affordable.size:
                self.rounds += 1
            is_cut_short = self.emulates is not False and self._solving.archive.lacking(wanted).size
            if is_cut_short and not arrived.size:  # part of a batch still gives a better rough answer
                self._end_early(self._finished_with)
            else:
                self._step()

        batch = AwaitedSolves(affordable, solved, self._solve_failed, self._count_solve, self._may_solve)
        batch.held = self.emulates is None or self._stop.budget is not None
        self._solving.ask(batch)

    def _finished_with(self) -> None:
        self._task, self.was_stopped = None, True
        self._ends.stopped()

    def _may_solve(self) -> bool:
        return self.emulates is not False and self._seconds_left > 0

    def count_solves(self, solved: Solves) -> None:
        self.solves += solved.size
        self.cost += sum(map(self._problem.level_cost, solved.level.tolist()))

    def _count_solve(self, solved: Solves, seconds: float) -> None:
        """A first call may be slow for once, so any quick solve of the first round shows a cheap solver."""
        self.count_solves(solved)
        if self.emulates is None and seconds < _dear_seconds() and solved.succeeded.all():
            self.emulates = False

    def _solve_failed(self, error: UbdaskError, level: int) -> None:
        assert self._task and isinstance(self._task.earlier, Exploration)
        is_needed = level < self._task.earlier.first + _FIRST_DISPENSABLE_LEVEL or isinstance(error, ClusterError)
        self._failed(error, None if is_needed else level)

    def _step(self) -> None:
        assert self._task
        task, stop = self._task, self._stop
        goal = replace(task.goal, hurried=self._journal.seconds > self._hurry_at, unsolvable=self._unsolvable)
        if self.emulates is not False:
            goal = choice.for_emulator(goal, stop.tolerance)
            solves = self._solves_left(goal) if self._seconds_left > 0 else 0.0
            goal = replace(goal, solved=self._solving.archive.everything(), solves=solves)
        else:
            if isinstance(task.earlier, Exploration):
                goal = replace(goal, solves=goal.solves and max(self._solves_left(goal) or 0, 1))
                self._solves_at_first = self.solves
                task = self._task = task._replace(earlier=None, goal=replace(task.goal, solves=goal.solves))
            if goal.solves and not self._has_fingerprint:
                goal = replace(goal, solves=max(goal.solves - _FINGERPRINT_SOLVES, 1))
                task = self._task = task._replace(goal=replace(task.goal, solves=goal.solves))
            if goal.rough and goal.solves and goal.is_sparing:
                goal = replace(goal, solves=max(goal.solves / 3, 1))
            if stop.budget and not (self._request.fit or stop.samples):
                goal = replace(goal, seconds=max(self._seconds_left, 1e-3) * max(self._tasks.backend.slots(), 1))
        # With a budget every step comes back, so that the plan is made for the time that is then left.
        pace = {"pause_after": 0.0 if stop.budget else _PAUSE_SECONDS, "stop_after": self._seconds_left}
        self._tasks.start(task._replace(goal=goal, **pace).call(), self._arrived, self._step_failed)  # type: ignore[arg-type]

    def _step_failed(self, error: UbdaskError) -> None:
        level = error.level if isinstance(error, Crash | Overdue) else None
        self._failed(error, level if level is not None and level >= _FIRST_DISPENSABLE_LEVEL else None)

    def _failed(self, error: UbdaskError, dispensable_level: int | None) -> None:
        """A pilot goes on without a level that it only checks. If that ended its process, its step starts again."""
        known = self._unsolvable.level if self._unsolvable else math.inf
        if self._task and dispensable_level is not None and dispensable_level < known:
            self._unsolvable = Unsolvable.of(dispensable_level, error)
            self._go_on(self._task)
            return
        self._task, self._state = None, self._finished
        self._ends.failed(error)

    def _arrived(self, outcome: Outcome) -> None:
        assert self._task
        planned, before = outcome.value, self._task.earlier
        explores = isinstance(planned.state, Exploration)
        if not explores:
            spent = (before.cost, before.solves) if before and before.is_under_way else (0.0, 0.0)
            plan, after = planned.plan, planned.state
            cost, solves = (plan.pilot_cost, plan.pilot_solves) if plan else (after.cost, after.solves)
            self.cost, self.solves = self.cost + cost - spent[0], self.solves + solves - spent[1]
        elif planned.state.gave_up or (self.emulates is None and self.rounds):
            self.emulates = not planned.state.gave_up
        self._seconds += outcome.seconds
        is_due = explores or time.monotonic() > self._stored_at + _PAUSE_SECONDS
        stores = bool(planned.plan or planned.stopped or is_due) and not (explores and self.emulates is False)
        if self._has_fingerprint or not stores or (explores and self.emulates is None):
            self._take(planned, stores)
        else:
            self._take_fingerprint(planned, explores)

    def _take_fingerprint(self, planned: Planned, explores: bool) -> None:
        """A pilot's state is committed with it or not at all, so that a resume can check. Kept solves need none."""
        plan, highest = planned.plan, self._problem.max_level
        finest = min(plan.base_level + 3, max(plan.last_fitted_level, 2)) if plan else 2
        finest = finest if highest is None else min(finest, highest)

        def probed(probe: Outcome) -> None:
            self._has_fingerprint = True
            self.solves += probe.value["solves"]
            self._journal.add_document("fingerprint", probe.value)
            self._journal.add_rows("observations", observed=original_of(self._problem).data)
            self._take(planned, True)

        self._tasks.start(probe_call(self._request.theta, None if explores else finest), probed)

    def _take(self, planned: Planned, stores: bool) -> None:
        task, self._state = self._task, planned.state
        assert task
        if stores and planned.state and self._journal.writer:
            self._document, self._documents = f"pilot-{self._documents}", self._documents + 1
            self._journal.add_document(self._document, encode(planned.state))
            self._stored_at = time.monotonic()
        if planned.plan:
            self._task, self._finished = None, planned.state
            may_stop_early = self._stop != Stop(tolerance=self._stop.tolerance)
            self._show_rough(task, planned.state, lambda: None, self._is_watched or may_stop_early)
            plan = replace(planned.plan, pilot_cost=self.cost) if planned.plan.is_emulated else planned.plan
            self._ends.planned(plan, self._seconds)
        elif planned.stopped:
            self._end_early(self._finished_with)
        else:
            self._go_on(task._replace(earlier=planned.state))
            self._show_rough(task, planned.state, lambda: None, self._is_watched)

    def _end_early(self, then: Callable[[], None]) -> None:
        assert self._task
        if not self._show_rough(self._task, self._state, then, True):
            then()

    def _show_rough(self, task: PilotTask, state: PilotState | None, then: Callable[[], None], wanted: bool) -> bool:
        """Whether there is a rough answer to work out. A run's own draws are never replaced by these."""
        if not (wanted and isinstance(state, Exploration) and state.emulator and not task.number):
            return False

        def shown(outcome: Outcome) -> None:
            self.rough, draws = outcome.value
            self._shows(draws)
            then()

        self._tasks.start(rough_call(state, self._request.seed), shown, lambda error: then())
        return True


def _dear_seconds() -> float:
    return choice.dear_seconds(os.environ.get(choice.THRESHOLD_VARIABLE))
