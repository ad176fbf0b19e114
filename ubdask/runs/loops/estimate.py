"""The estimate loop: samples fold in the order of their indices, whatever order they finish in.

Coarse samples finish first, so the mean of whatever has finished would lean towards the base level. An early
finisher therefore waits, in a bounded buffer, until every sample before it has been folded.
"""

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.errors import SolverError, UbdaskError
from ubdask.estimators.interface import LEAST_SAMPLES, Samples
from ubdask.estimators.tally import Tally
from ubdask.runs.loops import cautions
from ubdask.runs.loops.jobs import Sampler
from ubdask.runs.loops.loop import Loop
from ubdask.runs.result import name_outputs

# The buffer holds at most this many full tasks' worth of samples for each task in the window.
_BUFFER_DEPTH = 4


def next_checkpoint(count: int) -> int:
    """Sixteen to each doubling. A tolerance is tested only here, so that task sizes cannot change the stop."""
    stride = max(8, (1 << count.bit_length()) // 32)
    return (count // stride + 1) * stride


class EstimateLoop(Loop):
    def restore(self, saved: Json) -> None:
        self._submitted = self.count
        self._early: dict[int, Samples] = {}
        self._failures: dict[int, SolverError] = {}
        self._traced: int = saved.get("traced", 0)

    def save(self) -> Json:
        return {"traced": self._traced}

    def run(self) -> None:
        if not self.plan_count:
            self.start_plan(self.request.theta, self.stop.tolerance)
        while not self.plan_count:
            self.wait()
        sampler = Sampler(self.plan(), tuple(self.request.theta), self.request.seed)
        if self.is_watched and "picture" not in self.journal.progress:
            self.start_picture(sampler)
        while not self._is_done() and not (self._failures and self.count >= min(self._failures)):
            if not self._failures:
                self._submit(sampler)
            if not self.in_flight:
                break
            self.wait()
        if self._failures:
            raise self._failures[min(self._failures)]
        while self.pictures_in_flight:
            self.wait()
        if self.count > self._traced and self.journal.writer:
            self._add_trace_row()

    def samples_failed(self, error: UbdaskError, first_sample: int) -> None:
        """The tasks before a solver's failure are finished first, so that their work is kept."""
        if not isinstance(error, SolverError):
            raise error
        self._failures[first_sample] = error

    def _errors(self) -> Floats:
        assert self.tally
        return np.hypot(self.tally.standard_error, self.plan().unseen_error(self.count))

    def _largest_error(self) -> float:
        return float(self._errors()[self.layout.gradient].max())

    def _is_done(self) -> bool:
        if self.stop.samples is not None and self.count >= self.stop.samples:
            return True
        if self.stop.tolerance is None or self.count < LEAST_SAMPLES:
            return False
        return next_checkpoint(self.count - 1) == self.count and self._largest_error() <= self.stop.tolerance

    def _wanted(self) -> int | None:
        """The samples that the run is expected to need in all, or None if only time limits it."""
        limits = [] if self.stop.samples is None else [self.stop.samples]
        if self.stop.tolerance is not None:
            needed = self.count * (self._largest_error() / self.stop.tolerance) ** 2 if self.count >= 32 else 0
            limits.append(next_checkpoint(int(min(max(needed, LEAST_SAMPLES - 1, self.count), 2**60))))
        return min(limits, default=None)

    def _submit(self, sampler: Sampler) -> None:
        window, slots = self.backend.window(), self.backend.slots()
        limit = min(self._wanted() or 2**60, self.count + _BUFFER_DEPTH * window * self.packer.most_samples)
        while self.in_flight < window and self._submitted < limit and not (self._submitted > 1 and self.out_of_time):
            pack = self.packer.pack(sampler, self._submitted, limit - self._submitted, slots, self.journal.seconds)
            self._submitted += pack.size
            self.start_samples(pack, self._arrive)

    def _arrive(self, first: int, samples: Samples) -> None:
        self._early[first] = samples
        while self.count in self._early and not self._is_done():
            waiting = self._early.pop(self.count)
            checkpoint = next_checkpoint(self.count)
            room = checkpoint - self.count
            if waiting.size > room:
                self._early[checkpoint] = waiting.select(slice(room, None))
            self._fold(waiting.select(slice(room)))
            if self.count == checkpoint and self.is_watched:
                self._add_trace_row()

    def _fold(self, samples: Samples) -> None:
        self.tally = Tally.of(samples, self.layout.parameters).after(self.tally)
        value = samples.values[:, self.layout.gradient]
        self.journal.add_rows("samples", L=samples.level, P=samples.depth, value=value, cost=samples.cost)

    def _add_trace_row(self) -> None:
        assert self.tally
        row = {
            "cost": self.pilot_cost + self.tally.cost,
            "gradient": self.tally.mean[self.layout.gradient],
            "gradient_se": self._errors()[self.layout.gradient],
        }
        self._traced = self.count
        self.add_to_series(self.count, **row)
        columns = {"samples": self.count, "seconds": self.journal.seconds, **row}
        self.journal.add_rows("trace", **{name: np.array([value]) for name, value in columns.items()})

    def outputs(self) -> Json:
        assert self.tally
        errors, plan = self._errors(), self.plan()
        reliable, warnings = cautions.assess(plan, self.tally, errors)
        warnings += cautions.about_problem(self.problem, plan) + cautions.about_solves(self.problem, self.tally)
        warnings += cautions.about_samples(self.tally, plan, errors[self.layout.gradient])
        if self.has_ended and self.stop.tolerance and not self._largest_error() <= self.stop.tolerance:
            warnings.append(cautions.short_of_tolerance(self.stop.tolerance))
        return {
            **name_outputs(self.layout, list(self.problem.quantities), self.tally.mean, errors),
            "seconds_left": self.seconds_left(self._wanted()),
            "reliable": reliable,
            "warnings": warnings,
        }
