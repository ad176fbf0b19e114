"""The estimate loop: samples fold in the order of their indices, whatever order they finish in.

Coarse samples finish first, so the mean of whatever has finished would lean towards the base level. An early
finisher therefore waits, in a bounded buffer, until every sample before it has been folded.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.cluster.work import Outcome
from ubdask.errors import SolverError, UbdaskError
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.failures.strays import room_for_flanks
from ubdask.estimators.interface import Goal, Samples, in_quadrature
from ubdask.estimators.reliability import diagnostics, error_budget
from ubdask.estimators.stopping.estimates import Estimate, next_checkpoint
from ubdask.estimators.stopping.replanning import ENDLESS, FOR_ALARM, FOR_BUDGET
from ubdask.estimators.stopping.stretch import Stretch
from ubdask.estimators.tally import Tally
from ubdask.runs.loops.jobs import Sampler
from ubdask.runs.loops.loop import Loop
from ubdask.runs.result import name_outputs

# The buffer holds at most this many full tasks' worth of samples for each task in the window.
_BUFFER_DEPTH = 4


class EstimateLoop(Loop):
    def restore(self, saved: Json) -> None:
        first = Stretch(tolerance=self.journal.description["first_stop"]["tolerance"], tally=self.tally)
        self._stretch: Stretch = decode(Stretch, saved.get("round")) or first
        # It stands for the run until the stretch under way has enough samples of its own.
        self._earlier: Stretch | None = decode(Stretch, saved.get("earlier_round"))
        self._submitted, self._affordable = self.count, ENDLESS
        self._early: dict[int, Samples] = {}
        self._failures: dict[int, SolverError] = {}
        self._traced: int = saved.get("traced", 0)

    def save(self) -> Json:
        return {"traced": self._traced, "round": encode(self._stretch), "earlier_round": encode(self._earlier)}

    def run(self) -> None:
        while self._has_plan() and (reason := self._sample()):
            reasons, earlier = (*self._stretch.reasons, reason), self._shown
            self._stretch, self._earlier = (
                Stretch(self.count, self.plan_count, tolerance=self.stop.tolerance, reasons=reasons),
                earlier,
            )
            self._submitted, self._early = self.count, {}
        if self._failures:
            raise self._failures[min(self._failures)]
        while self.draws_in_flight or (self.in_flight and not self.tally):
            self.wait()
        if self.count > self._traced and self.journal.writer:
            self._add_trace_row()

    def _has_plan(self) -> bool:
        """Make this stretch's, unless the budget ends first."""
        if self.plan_count <= self._stretch.plan:
            last = self._stretch.reasons[-1:]
            tolerance = None if FOR_BUDGET in last else self.stop.tolerance  # it is out of reach
            goal = Goal(tolerance, solves=self.stop.solves and max(self.solves_left, 1))
            if self._earlier and FOR_ALARM in last:
                goal = replace(goal, thorough=True, leads=self._leads(self._earlier))
            self.start_plan(self.request.theta, goal)
            while self.plan_count <= self._stretch.plan and not self.pilots.was_stopped:
                self.wait()
        return self.plan_count > self._stretch.plan

    def _leads(self, alarmed: Stretch) -> Floats | None:
        found: list[Outcome] = []
        sampler = Sampler(self.plan(alarmed.plan), tuple(self.request.theta), self.request.seed)
        self.tasks.start(sampler.leads_call(alarmed.heaviest), found.append)
        while not found:
            self.wait()
        return found[0].value

    def _sample(self) -> str | None:
        """Until the run is over, or there is a reason for a new plan, which is returned."""
        sampler = Sampler(self.plan(), tuple(self.request.theta), self.request.seed)
        if not self.has_own_draws or FOR_ALARM in self._stretch.reasons[-1:]:
            self.start_draws(sampler)
        self._see_what_is_affordable(sampler)
        while not (reason := self._reason_to_plan()) and not self._is_done():
            if self._failures and self.count >= min(self._failures):
                break
            if not self._failures:
                self._submit(sampler)
            if not self.in_flight:
                break
            self.wait()
            if self.tasks.ledger.repeats or self._pays_for_flanks(sampler):
                self._see_what_is_affordable(sampler)
        return reason

    def _see_what_is_affordable(self, sampler: Sampler) -> None:
        """With room for failures to be tested as often as they have been. No sample that has started is dropped."""
        if self.stop.solves:
            ledger = self.tasks.ledger
            usable = self.solves_left * (1 - ledger.repeats / max(ledger.solves.total(), 1))
            if self._pays_for_flanks(sampler):
                usable -= room_for_flanks(usable, self.solving.archive.failures, len(self.solving.archive))
            affordable = self.count + self.packer.affordable(sampler, self.count, usable)
            self._affordable = max(int(min(affordable, self._stretch.first + self.most_samples)), self._submitted)

    def _pays_for_flanks(self, sampler: Sampler) -> bool:
        """Whether samples may take more of a budget than was foreseen, to test their failed solves."""
        has_failures = self.problem.solver.weighs_failures and self.solving.archive.failures
        return bool(self.stop.solves and sampler.plan.names_solves and has_failures)

    def samples_failed(self, error: UbdaskError, first_sample: int) -> None:
        """The tasks before a solver's failure are finished first, so that their work is kept."""
        if not isinstance(error, SolverError):
            raise error
        self._failures[first_sample] = error

    def _estimate(self, stretch: Stretch) -> Estimate:
        return Estimate(stretch, self.plan(stretch.plan), self.stop.tolerance, self.layout.aim)

    @property
    def _shown(self) -> Stretch:
        earlier = self._earlier
        return (
            earlier
            if earlier and self._stretch.count < min(self.plan().least_samples, earlier.count)
            else self._stretch
        )

    @property
    def _may_plan_again(self) -> bool:
        """A run of so many samples has one plan, and is exactly unbiased."""
        return self.stop.samples is None and self.plan().is_unbiased and not self._failures and not self.out_of_time

    def _is_alarmed(self) -> bool:
        return self._may_plan_again and self._estimate(self._stretch).is_alarmed(bool(self.stop.solves))

    def _samples_in_time(self) -> float | None:
        """How many more like the last the budget allows."""
        tally = self._stretch.tally
        if self.stop.budget is None or tally is None or not self.packer.has_timed_samples:
            return None
        seconds = max(self.stop.budget - self.journal.seconds, 1e-9) * max(self.backend.slots(), 1)
        return seconds / self.packer.seconds(tally.cost / tally.count)

    def _reason_to_plan(self) -> str | None:
        if not self._may_plan_again:
            return None
        estimate = self._estimate(self._stretch)
        return estimate.reason_to_plan(self._wanted(), self._samples_in_time(), bool(self.stop.solves))

    def _is_done(self) -> bool:
        is_spent = self.count >= min(self.stop.samples or ENDLESS, self._affordable)
        return is_spent or self._estimate(self._stretch).meets_tolerance

    def _wanted(self) -> int:
        """The samples that the run is expected to need in all."""
        planned = self._stretch if self._stretch.plan < self.plan_count else self._shown
        return min(self.stop.samples or ENDLESS, self._affordable, self._estimate(planned).samples_needed)

    def _submit(self, sampler: Sampler) -> None:
        window, slots = self.backend.window(), self.backend.slots()
        limit = min(self._wanted(), self.count + _BUFFER_DEPTH * window * self.packer.most_samples)
        if self._pays_for_flanks(sampler):  # so the last ones wait to see what is left
            limit = min(limit, self.count + max((self._affordable - self.count) // 2, slots, 1))
        while self.in_flight < window and self._submitted < limit and not (self._submitted > 1 and self.out_of_time):
            pack = self.packer.pack(sampler, self._submitted, limit - self._submitted, slots, self.journal.seconds)
            self._submitted += pack.size
            self.start_samples(pack, partial(self._arrive, self._stretch.plan))

    def _arrive(self, plan: int, first: int, samples: Samples) -> None:
        if plan != self._stretch.plan:  # beyond the end of its stretch, like those beyond the end of a run
            return
        self._early[first] = samples
        while self.count in self._early and not self._is_done() and not self._is_alarmed():
            waiting = self._early.pop(self.count)
            checkpoint = self._stretch.first + next_checkpoint(self._stretch.count)
            room = checkpoint - self.count
            if waiting.size > room:
                self._early[checkpoint] = waiting.select(slice(room, None))
            self._fold(waiting.select(slice(room)))
            if self.count == checkpoint and self.is_watched:
                self._add_trace_row()

    def _fold(self, samples: Samples) -> None:
        tally = Tally.of(samples, self.layout.parameters)
        self._stretch = self._stretch.joined(self.count, samples, tally)
        self.tally = tally.after(self.tally) if self._stretch.first else self._stretch.tally
        value = {"value": samples.values[:, self.layout.gradient]} if self.layout.parameters else {}
        self.journal.add_rows("samples", L=samples.level, P=samples.depth, **value, cost=samples.cost)

    def _add_trace_row(self) -> None:
        shown, gradient = self._shown, self.layout.gradient
        assert self.tally and shown.tally
        row: Json = {"cost": self.pilots.cost + self.tally.cost}
        if self.layout.parameters:
            row |= {"gradient": shown.tally.mean[gradient], "gradient_se": self._estimate(shown).errors[gradient]}
        self._traced = self.count
        self.add_to_series(self.count, **row)
        columns = {"samples": self.count, "seconds": self.journal.seconds, **row}
        self.journal.add_rows("trace", **{name: np.array([value]) for name, value in columns.items()})

    def outputs(self) -> Json:
        shown = self._shown
        assert self.tally and shown.tally
        parts, reliable, warnings = self._estimate(shown).verdict(self.problem, self.tally, self.has_ended)
        errors, wanted = in_quadrature(parts), self._wanted()
        return {
            **name_outputs(self.layout, list(self.problem.quantities), shown.tally.mean, errors),
            **diagnostics(shown.tally, self.layout, shown.tally.mean, errors),
            "error_budget": error_budget(self.layout, list(self.problem.quantities), parts),
            "first_sample": shown.first,
            "seconds_left": self.seconds_left(wanted if wanted < ENDLESS else None),
            "reliable": reliable,
            "warnings": warnings + self.about_unspent(self._stretch.count),
        }
