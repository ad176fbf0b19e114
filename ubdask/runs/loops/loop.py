"""What the estimate loop and the fit loop share: tasks in flight, plans, and a regular look around."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ubdask.arrays import Json
from ubdask.cluster.work import Backend, InProcess, Keeping, Outcome
from ubdask.errors import StoreError, UbdaskError
from ubdask.estimators.archive import Solves
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.draws import DrawBudget, is_current, order_draws, posterior_fields
from ubdask.estimators.interface import Goal, Plan, Samples
from ubdask.estimators.methods import plan_from
from ubdask.estimators.outputs import Layout
from ubdask.estimators.reliability import left_unspent
from ubdask.estimators.surrogates.learning import SCARCE_SOLVES
from ubdask.estimators.tally import Tally
from ubdask.problem.calls.ledger import Ledger, Solved
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.journal import Journal
from ubdask.runs.loops.interrupts import Interrupts
from ubdask.runs.loops.jobs import Sampler
from ubdask.runs.loops.packing import Pack, Packer
from ubdask.runs.loops.pilots import NO_SAMPLES, PILOT_STOPPED, Ends, Pilots, dear_seconds
from ubdask.runs.loops.slow_quantities import about_slow_quantities
from ubdask.runs.loops.solving import AwaitedSolves, Solving
from ubdask.runs.loops.tasks import Tasks
from ubdask.runs.request import Request, Stop
from ubdask.runs.result import plain

Watcher = Callable[[Json], None]
_WAIT_SECONDS, _SHOW_SECONDS = 0.2, 0.5
_OF_SAMPLES = ("error_budget", "effective_sample_size", "by_mesh")


class Cancelled(Exception):
    """Someone has asked the run to stop."""


class Loop(ABC):
    def __init__(
        self,
        problem: CheckedProblem,
        journal: Journal,
        backend: Backend,
        samples_per_task: int | None = None,
        watcher: Watcher | None = None,
    ):
        self.problem, self.journal, self.backend = problem, journal, backend
        self.request, self.stop = Request.of(journal.description), Stop(**journal.progress["stop"])
        self.layout, self.packer = Layout.of(problem), Packer(problem, samples_per_task)
        self.interrupts = Interrupts()
        self.draws_in_flight, self.cost_in_flight = 0, 0.0
        self.has_ended, self._solves_promised = False, 0
        self._slots_seen: int | None = None
        self._watcher, self._next_show = watcher, 0.0

        saved = journal.progress["loop"] or {}
        self.tally: Tally | None = decode(Tally, saved.get("tally"))
        self.plan_count: int = saved.get("plan_count", 0)
        self.series: dict[str, list] = journal.progress["display"].get("series", {})
        self._plans: dict[int, Plan] = {}
        self._began: tuple[float, int] | None = None
        self.posterior: Json | None = journal.earlier_document(journal.progress.get("picture") or "")
        self.tasks = Tasks(backend, journal.progress["outputs"].get("solves_by_level") or [])
        # The first releases did not count by level.
        self._of_no_level = max((journal.progress["outputs"].get("solves") or 0) - self.tasks.ledger.solves.total(), 0)
        self.solving = Solving(problem, self.request.theta, journal, self.tasks)
        ends = Ends(self.adopt_plan, self.pilot_failed, self.pilot_stopped)
        self.pilots = Pilots(problem, journal, self.tasks, self.solving, ends, self._show_rough, self.is_watched)
        self.restore(saved)

    @abstractmethod
    def restore(self, saved: Json) -> None:
        """Take up the state that `save` gave, or start afresh from an empty one."""

    @abstractmethod
    def save(self) -> Json: ...

    @abstractmethod
    def outputs(self) -> Json:
        """Fields of the result, once there is a plan and a sample."""

    @abstractmethod
    def run(self) -> None: ...

    @property
    def in_flight(self) -> int:
        return self.tasks.in_flight

    @property
    def count(self) -> int:
        return self.tally.count if self.tally else 0

    @property
    def solves(self) -> int:
        """What the budget has been charged: for the pilots, the samples that count, and the tests of failures."""
        return int(self.pilots.solves + (self.tally.solves if self.tally else 0))

    @property
    def solves_left(self) -> float:
        """Of the budget of solves, less those that a posterior sample under way will take."""
        return (self.stop.solves or np.inf) - self.solves - self._solves_promised

    @property
    def most_samples(self) -> float:
        """Of the latest plan, if nothing but a budget asks for more."""
        has_only_budget = self.stop.solves and not (self.stop.tolerance or self.stop.samples or self.stop.steps)
        return self.plan().most_samples if self.plan_count and has_only_budget else np.inf

    def about_unspent(self, samples: int) -> list[str]:
        return [left_unspent(self.solves_left)] if self.has_ended and samples >= self.most_samples else []

    @property
    def is_watched(self) -> bool:
        """Whether anyone could look at the run's course."""
        return self.journal.writer is not None or not isinstance(self.backend, InProcess)

    def plan(self, number: int | None = None) -> Plan:
        number = self.plan_count - 1 if number is None else number
        if number not in self._plans:
            saved = self.journal.earlier_document(f"plan-{number}")
            self._plans[number] = plan_from(self.request.method, (saved or {})["plan"])
        return self._plans[number]

    def start_samples(self, pack: Pack, then: Callable[[int, Samples], None]) -> None:
        """Where the plan names its solves, there are three tasks in turn: the islands, the solves, and the sums."""

        def arrived(outcome: Outcome, seconds_before: float = 0.0) -> None:
            self.cost_in_flight -= pack.cost
            self.packer.observe(pack.sampler.plan, pack.cost, outcome.seconds + seconds_before)
            then(pack.first, outcome.value)

        def failed(error: UbdaskError, *_: int) -> None:
            self.cost_in_flight -= pack.cost
            self.samples_failed(error, pack.first)

        def prepared(outcome: Outcome) -> None:
            wanted, islands = outcome.value

            def solved(answers: Solves, seconds: float) -> None:
                call = pack.sampler.finish_call(pack.first, pack.size, islands, answers)
                self.tasks.start(call, partial(arrived, seconds_before=outcome.seconds + seconds), failed)

            self.solving.ask(AwaitedSolves(wanted, solved, failed))

        self._began = self._began or (time.monotonic(), self.count)
        self.cost_in_flight += pack.cost
        if pack.sampler.plan.names_solves:
            self.tasks.start(pack.sampler.prepare_call(pack.first, pack.size), prepared, failed)
        else:
            self.tasks.start(pack.call, arrived, failed)

    def adopt_solves(self, reused: Solves, repeated: Solves) -> None:
        """Only those that were `repeated`, to check the solver, count as new."""
        self.solving.adopt(reused)
        self.tasks.ledger.add(Ledger(Counter(repeated.level.tolist()), asked=repeated.size))
        self.pilots.count_solves(repeated)
        self.pilots.rounds += 1

    def keep_solves(self) -> None:
        """From here on, tasks replay the solves so far, and send the store their new ones if those are dear."""
        earlier = {} if self.pilots.choice.learner else self.solving.for_replay()
        if self.journal.writer or earlier:
            is_scarce = (self.stop.solves or np.inf) < SCARCE_SOLVES
            self.backend.keep_solves(Keeping(dear_seconds(), is_scarce, bool(earlier)), earlier, self._keep_sent)

    def _keep_sent(self, calls: list[Solved]) -> None:
        """With no workers this is called in the middle of a task, which must not be blamed for the store's trouble."""
        with self.interrupts.put_off():
            self.solving.keep_sent(calls)
            if self.journal.commit_is_due:
                self.record()
                with contextlib.suppress(StoreError):  # `wait` tries again, and raises it
                    self.journal.commit()

    def start_plan(self, theta: Sequence[float], goal: Goal) -> None:
        """One of `adopt_plan`, `pilot_failed` and `pilot_stopped` follows."""
        self.pilots.begin(self.plan_count, theta, replace(goal, options=self.request.options))

    def pilot_failed(self, error: UbdaskError) -> None:
        """A loop that can do without this plan returns."""
        raise error

    def pilot_stopped(self) -> None:  # noqa: B027
        """The budget ran out before the pilot had a plan."""

    def adopt_plan(self, plan: Plan, seconds: float) -> None:
        if self.journal.writer:
            self.journal.add_document(f"plan-{self.plan_count}", {"plan": encode(plan)})
        self._plans[self.plan_count] = plan
        self.plan_count += 1
        if self.tally is None and plan.pilot_cost:
            self.packer.guess(plan.pilot_cost, seconds)

    def _show_rough(self, draws: Json | None) -> None:
        if draws and (self.posterior is None or self.posterior.get("is_rough")):
            self.posterior = draws
            self.journal.add_posterior(draws)

    @property
    def has_own_draws(self) -> bool:
        return is_current(self.posterior) and not (self.posterior or {}).get("is_rough")

    def start_draws(self, sampler: Sampler) -> None:
        """Its solves and cost count with the pilots'."""
        each, typical = sampler.plan.posterior_solves(self.packer.target(sampler)), self.packer.typical_solves(sampler)
        seconds = max(self.packer.seconds(self.problem.level_cost(sampler.plan.base_level)), 1e-12)
        budget = DrawBudget(self.solves_left, self.stop.solves or np.inf, (self.stop.budget or np.inf) / seconds)
        if (order := order_draws(self.problem, sampler.plan, each, typical, self.request.draws, budget)) is None:
            return

        def taken(outcome: Outcome) -> None:
            self.draws_in_flight, self._solves_promised = self.draws_in_flight - 1, 0
            self.journal.add_posterior(outcome.value)
            if outcome.value:
                self.posterior = outcome.value
                self.pilots.solves += outcome.value["solves"]
                self.pilots.cost += outcome.value["cost"]

        self.draws_in_flight, self._solves_promised = self.draws_in_flight + 1, int(order.most * each)
        self.tasks.start(sampler.draws_call(order, self.request.fit is not None), taken)

    @property
    def out_of_time(self) -> bool:
        """True once the tasks in flight will use up the budget. They still finish: none is dropped."""
        backlog = self.packer.seconds(self.cost_in_flight) / max(self.backend.slots(), 1) if self.in_flight else 0.0
        return self.stop.budget is not None and self.journal.seconds + backlog >= self.stop.budget

    def wait(self) -> None:
        """Hand each finished task to whoever started it, then commit, show and look for a cancellation."""
        with self.interrupts.allowed():
            finished = self.backend.finished(_WAIT_SECONDS)
        self._slots_seen = self.backend.slots()
        self.pilots.solves += sum(outcome.ledger.repeats for _, outcome in finished if outcome.ledger)
        self.tasks.hand_over(finished)
        self.pilots.look_for_overdue()
        commit, show = self.journal.commit_is_due, time.monotonic() > self._next_show
        if commit or show:
            self.record()
        if commit:
            self.journal.commit()
        if show and (self.show() or (self.journal.writer and self.journal.writer.cancel_requested)):
            raise Cancelled

    def samples_failed(self, error: UbdaskError, first_sample: int) -> None:
        """The task that begins with this sample has failed."""
        raise error

    def show(self) -> bool:
        """True if another client has asked to cancel."""
        self._next_show = time.monotonic() + _SHOW_SECONDS
        if self._watcher:
            self._watcher(self.journal.snapshot())
        return self.backend.publish(self.journal.description["id"], self.journal.snapshot)

    def add_to_series(self, position: int, **values: Any) -> None:
        """Displays get a number of points that grows with the logarithm of the run's length."""
        positions = self.series.get("position")
        if not positions or position >= 1.02 * positions[-1]:
            values |= {"position": position, "seconds": self.journal.seconds, "pilot_cost": self.pilots.cost}
            for name, value in values.items():
                self.series.setdefault(name, []).append(plain(value))

    @property
    def throughput(self) -> float | None:
        """Samples a second since this process began to sample."""
        if self._began is None or self.count == self._began[1]:
            return None
        return (self.count - self._began[1]) / (time.monotonic() - self._began[0])

    def seconds_left(self, samples_wanted: float | None) -> float | None:
        guesses = [] if self.stop.budget is None else [self.stop.budget - self.journal.seconds]
        if samples_wanted is not None and self.throughput:
            guesses.append((samples_wanted - self.count) / self.throughput)
        return max(0.0, min(guesses)) if guesses else None

    def _provisional(self, outputs: Json) -> Json:
        """The pilot's answer: an approximate one until the run's own is reliable, and a rough one until it has any."""
        answer = self.pilots.rough or {}
        if answer.get("approximate") and not outputs["reliable"]:
            own = outputs.get("warnings", []) if self.tally and self.has_ended else []
            failed = [f"the unbiased samples are not shown, since {warning}" for warning in own[:1]]
            return dict.fromkeys(_OF_SAMPLES) | answer | {"warnings": answer["warnings"] + failed}
        if answer and None in (outputs.get("posterior_mean") or [None]):
            return answer | {"rough": True, "warnings": answer.get("warnings") or outputs.get("warnings", [])}
        return {}

    def record(self, **changes: Any) -> None:
        """Bring the journal's progress up to date."""
        outputs: Json = {"samples": self.count, "cost": self.pilots.cost, "pilot_cost": self.pilots.cost}
        outputs |= {"solves": self._of_no_level + self.tasks.ledger.solves.total(), "reliable": False}
        outputs["solves_by_level"] = self.tasks.solves_by_level
        if self.pilots.choice.learner and not self.pilots.choice.is_on_trial:
            outputs["rounds"] = self.pilots.rounds + (self.plan_count if self.tally else 0)
        display: Json = {"series": {name: list(values) for name, values in self.series.items()}}
        if self.plan_count:
            plan = self.plan()
            display["plan"] = {
                "summary": plan.describe(),
                "base_level": plan.base_level,
                "variance_rate": plan.variance_rate,
                "cost_rate": plan.cost_rate,
            }
        if self.tally:
            outputs |= {"cost": self.pilots.cost + self.tally.cost, "failed_solves": int(self.tally.failures)}
            outputs |= {"by_mesh": self.plan().mesh_biases(), **self.outputs()}
            display |= {"by_level": plain(self.tally.by_level), "by_depth": plain(self.tally.by_depth)}
            display["samples_per_second"] = self.throughput
        elif self.has_ended and (self.pilots.was_stopped or (self.plan_count and changes.get("state") == "finished")):
            outputs["warnings"] = [NO_SAMPLES if self.plan_count else PILOT_STOPPED]
        outputs |= self._provisional(outputs)
        display |= self.pilots.display()
        display["workers"] = self._slots_seen
        state = {
            "tally": encode(self.tally),
            "plan_count": self.plan_count,
            "charged": self.solves,
            **self.pilots.save(),
        }
        latest = self.plan() if self.plan_count else None
        outputs |= posterior_fields(self.problem, self.posterior, outputs, self.request.theta, latest)
        is_learners = bool(outputs.get("rough") or outputs.get("approximate"))
        if of_stragglers := self.pilots.stragglers.warnings(self.has_ended, is_learners):
            outputs["warnings"] = [*outputs.get("warnings", []), *of_stragglers]
        for warning in about_slow_quantities(self.tasks.ledger, dear_seconds()):
            self.journal.note(warning)
        self.journal.add_examples(self.tasks.ledger)
        self.journal.update(outputs=outputs, display=display, loop=state | self.save(), **changes)
