"""Takes a run's pilots through their steps: solves what they ask for, stores their state, and keeps the budget."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Json
from ubdask.cluster.solver_processes.pool import Crash
from ubdask.cluster.work import Outcome
from ubdask.errors import ClusterError, UbdaskError
from ubdask.estimators.archive import Solves
from ubdask.estimators.codec import encode
from ubdask.estimators.interface import Goal, PilotState, Plan, Planned, Unsolvable
from ubdask.estimators.methods import METHODS, state_from
from ubdask.estimators.surrogates.learners import THRESHOLD_VARIABLE, Choice, choose, slots_to_fill, slow_seconds
from ubdask.estimators.surrogates.learning import Learning
from ubdask.problem.calls.clock import Overdue
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.journal import Journal
from ubdask.runs.loops.jobs import PilotTask, probe_call, provisional_call
from ubdask.runs.loops.overdue import Stragglers, can_do_without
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

    `cost` and `solves` are of all that is not a sample. `choice` names the learner, and `rough` has the
    latest rough answer. `shows` is given its draws, and is None if nobody could look before the end.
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
        self._state = state_from(journal.earlier_document(self._document or ""))
        self._finished = None if self._state is None or self._state.is_under_way else self._state
        probe = journal.earlier_document("fingerprint")
        self._has_fingerprint = not journal.writer or probe is not None
        # A first pilot that is resumed has the budget that it had, so that it asks for the same solves.
        is_as_before = not saved.get("plan_count") and self._stop.solves == journal.description["first_stop"].get(
            "solves"
        )
        probed = (probe or {}).get("solves")
        self._held_back = max(_FINGERPRINT_SOLVES - probed, 0) if probed and is_as_before else 0
        self.choice = Choice.restored(saved) if saved else self._chosen()
        self._task: PilotTask | None = None
        self._seconds, self._hurry_at, self._stored_at, self._solves_at_first = 0.0, math.inf, time.monotonic(), 0.0
        self._unsolvable: Unsolvable | None = None
        self._answers = self._answer_shown = 0
        self.was_stopped = False
        self.stragglers = Stragglers(saved.get("stragglers", {}))
        self._slots: int = saved.get("pilot_slots", 1)
        self._round: tuple[AwaitedSolves, Solves] | None = None
        # The state from which a learner's latest step began.
        self._stepped_from = self._state if saved.get("is_in_step") else None

    def _chosen(self) -> Choice:
        request = self._request
        if METHODS[request.method].pilot_in_steps is None or (request.fit and request.fit.step_size):
            return Choice()
        return choose(self._problem, request.options, self._stop.solves, bool(request.reuse), dear_seconds())

    def save(self) -> Json:
        counts = {"pilot_cost": self.cost, "pilot_solves": self.solves, "rounds": self.rounds}
        documents = {"pilot_document": self._document, "pilot_documents": self._documents, "pilot_slots": self._slots}
        overdue = {
            "stragglers": self.stragglers.save(),
            "is_in_step": self._repeats_step(self._state),
            "overdue_after": {str(level): seconds for level, seconds in self._solving.stopwatch.limits.items()},
        }
        answer = {"learner": list(self.choice), "rough": self.rough, "pilot_stopped": self.was_stopped}
        return counts | documents | overdue | answer

    def _repeats_step(self, state: PilotState | None) -> bool:
        return state is not None and state is self._stepped_from

    def display(self) -> Json:
        state = self._task.earlier if self._task else None
        if state is None or not state.is_under_way:
            return {"pilot": {"stage": "starting", "solves": 0}} if self._task else {}
        return {"pilot": {"stage": state.stage, "solves": int(self.solves - self._solves_at_first)}}

    def begin(self, number: int, theta: Sequence[float], goal: Goal) -> None:
        resumes = self._state is not None and self._state.is_under_way and np.array_equal(self._state.theta, theta)
        earlier = self._state if resumes else self._finished
        self._seconds, self.was_stopped = 0.0, False
        if not resumes:
            self._slots = slots_to_fill(self._request.options, self._tasks.backend.slots())
        if not self._has_fingerprint:
            self._held_back = _FINGERPRINT_SOLVES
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
        wanted = task.earlier.wanted if isinstance(task.earlier, Learning) else None
        if wanted is None or not self.choice.learner:
            self._step()
            return
        wanted = wanted.select(wanted.level < (self._unsolvable.level if self._unsolvable else math.inf))
        wanted = self.stragglers.to_ask_for(wanted, self._repeats_step(task.earlier))
        allowed = self._solves_left(task.goal)
        affordable = self._solving.archive.lacking(wanted).select(slice(None if allowed is None else int(allowed)))

        def solved(arrived: Solves, seconds: float) -> None:
            self._seconds, self._round = self._seconds + seconds, None
            if affordable.size:
                self.rounds += 1
            lacking = self.stragglers.to_ask_for(self._solving.archive.lacking(wanted), again=False)
            is_cut_short = self.choice.learner and lacking.size
            if is_cut_short and not arrived.size:  # part of a batch still gives a better rough answer
                self._answer(task, self._finished_with, is_last=True)
            else:
                self._step()

        batch = AwaitedSolves(affordable, solved, self._solve_failed, self._count_solve, self._may_solve)
        batch.held = self.choice.is_on_trial or self._stop.budget is not None
        self._round = batch, wanted
        self._solving.ask(batch)

    def look_for_overdue(self) -> None:
        """A round goes on without them. They are charged now, so that the budget does not depend on when they end."""
        if self._round is None:
            return
        batch, whole_round = self._round
        if (missing := self._solving.overdue(batch)) and can_do_without(whole_round, missing):
            self.stragglers.add(missing)
            self.solves += len(missing)
            self.cost += sum(self._problem.level_cost(level) for level, _ in missing)
            self._solving.go_on_without(batch, missing, self.stragglers.ended)

    def _finished_with(self) -> None:
        self._task, self.was_stopped = None, True
        self._ends.stopped()

    def _may_solve(self) -> bool:
        is_spent = self._task is not None and self._solves_left(self._task.goal) == 0  # on the tests of failures
        return bool(self.choice.learner) and self._seconds_left > 0 and not is_spent

    def count_solves(self, solved: Solves) -> None:
        self.solves += solved.size
        self.cost += sum(map(self._problem.level_cost, solved.level.tolist()))

    def _count_solve(self, solved: Solves, seconds: float) -> None:
        """A first call may be slow for once, so any quick solve of the first round shows a cheap solver."""
        self.count_solves(solved)
        if self.choice.is_on_trial and seconds < dear_seconds() and solved.succeeded.all():
            self.choice = Choice()

    def _solve_failed(self, error: UbdaskError, level: int) -> None:
        assert self._task and isinstance(self._task.earlier, Learning)
        is_needed = level < self._task.earlier.first + _FIRST_DISPENSABLE_LEVEL or isinstance(error, ClusterError)
        self._failed(error, None if is_needed else level)

    def _step(self) -> None:
        assert self._task
        task, stop = self._task, self._stop
        goal = replace(task.goal, unsolvable=self._unsolvable)
        if self.choice.learner:
            solves = self._solves_left(goal) if self._seconds_left > 0 else 0.0
            solved = self.stragglers.for_step(self._solving.archive.everything(), self._repeats_step(task.earlier))
            self._stepped_from = task.earlier
            goal = replace(goal, learner=self.choice.learner, solved=solved, solves=solves, slots=self._slots)
        else:
            if isinstance(task.earlier, Learning):
                goal = replace(goal, solves=goal.solves and max(self._solves_left(goal) or 0, 1))
                self._solves_at_first = self.solves
                task = self._task = task._replace(earlier=None, goal=replace(task.goal, solves=goal.solves))
            held_back, self._held_back = self._held_back, 0
            if goal.solves and held_back:
                goal = replace(goal, solves=max(goal.solves - held_back, 1))
                task = self._task = task._replace(goal=replace(task.goal, solves=goal.solves))
            if stop.budget and not (stop.samples or stop.steps):
                goal = replace(goal, seconds=max(self._seconds_left, 1e-3) * max(self._tasks.backend.slots(), 1))
        # With a budget every step comes back, so that the plan is made for the time that is then left.
        pace = {"pause_after": 0.0 if stop.budget else _PAUSE_SECONDS, "stop_after": self._seconds_left}
        pace["hurry_after"] = self._hurry_at - self._journal.seconds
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
        planned = outcome.value
        learns = isinstance(planned.state, Learning)
        if learns and (planned.state.gave_up or self.rounds):
            self.choice = Choice(None if planned.state.gave_up else self.choice.learner)
        self._seconds += outcome.seconds
        is_due = learns or time.monotonic() > self._stored_at + _PAUSE_SECONDS
        stores = bool(planned.plan or planned.stopped or is_due) and not (learns and not self.choice.learner)
        if self._has_fingerprint or not stores or (learns and self.choice.is_on_trial):
            self._take(planned, stores)
        else:
            self._take_fingerprint(planned, learns)

    def _take_fingerprint(self, planned: Planned, learns: bool) -> None:
        """A pilot's state is committed with it or not at all, so that a resume can check. Kept solves need none."""
        plan, highest = planned.plan, self._problem.max_level
        finest = min(plan.base_level + 3, max(plan.last_fitted_level, 2)) if plan else 2
        finest = finest if highest is None else min(finest, highest)

        def probed(probe: Outcome) -> None:
            self._has_fingerprint, self._held_back = True, 0
            self.solves += probe.value["solves"]
            self._journal.add_document("fingerprint", probe.value)
            self._journal.add_rows("observations", observed=self._problem.observations.observed.values)
            self._take(planned, True)

        self._tasks.start(probe_call(self._request.theta, None if learns else finest), probed)

    def _charge(self, before: PilotState | None, planned: Planned) -> None:
        """Only as the step's state is taken: a commit before that would charge a resumed run for it twice."""
        spent = (before.cost, before.solves) if before and before.is_under_way else (0.0, 0.0)
        if planned.plan:
            cost, solves = planned.plan.pilot_cost, planned.plan.pilot_solves
        else:
            assert planned.state
            cost, solves = planned.state.cost, planned.state.solves
        self.cost, self.solves = self.cost + cost - spent[0], self.solves + solves - spent[1]

    def _take(self, planned: Planned, stores: bool) -> None:
        task, self._state = self._task, planned.state
        assert task
        if not isinstance(planned.state, Learning):
            self._charge(task.earlier, planned)
        if stores and planned.state and self._journal.writer:
            self._document, self._documents = f"pilot-{self._documents}", self._documents + 1
            self._journal.add_document(self._document, encode(planned.state))
            self._stored_at = time.monotonic()
            if not planned.stopped:
                self._journal.mark_step()
        if planned.plan:
            plan = replace(planned.plan, pilot_cost=self.cost) if self.choice.learner else planned.plan
            self._task, self._finished = None, planned.state
            may_stop_early = self._stop != Stop(tolerance=self._stop.tolerance)
            self._answer(task, partial(self._ends.planned, plan, self._seconds), self._is_watched or may_stop_early)
        elif planned.stopped:
            self._answer(task, self._finished_with, is_last=True)
        else:
            self._answer(task, partial(self._go_on, task._replace(earlier=planned.state)), self._is_watched)

    def _answer(
        self, task: PilotTask, then: Callable[[], None], is_wanted: bool = False, is_last: bool = False
    ) -> None:
        """Work out a learner's answer so far. The run waits only for one that it may end with."""
        state = self._state
        if not (isinstance(state, Learning) and state.has_answer and (state.is_approximate or not task.number)):
            then()
            return
        waits = is_last or (state.is_approximate and state.wanted is None)
        self._answers += 1

        def shown(outcome: Outcome, number: int = self._answers) -> None:
            if number > self._answer_shown:
                self._answer_shown, (self.rough, draws) = number, outcome.value
                self._shows(draws)
            if waits:
                then()

        if not waits:
            then()
        if waits or is_wanted:
            solved = self._solving.archive.everything() if state.is_approximate else Solves.none(self._problem)
            failed = self._ends.failed if state.is_approximate and waits else lambda error: then() if waits else None
            self._tasks.start(provisional_call(state, solved, self._request.seed), shown, failed)


def dear_seconds() -> float:
    return slow_seconds(os.environ.get(THRESHOLD_VARIABLE))
