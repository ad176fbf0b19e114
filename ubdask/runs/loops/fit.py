"""The fit loop: several steps are in flight at once, and each is applied, once, when its samples are in."""

from dataclasses import replace
from functools import partial

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError, SolverError, UbdaskError
from ubdask.estimators.fitting import ascent
from ubdask.estimators.fitting.course import Course
from ubdask.estimators.fitting.optimiser import Optimiser
from ubdask.estimators.fitting.outputs import at_best_theta
from ubdask.estimators.fitting.planner import USABLE_DISTANCE, FitBudget, PilotRequest, Planner
from ubdask.estimators.fitting.steps import Step, Steps
from ubdask.estimators.interface import Plan, Samples
from ubdask.estimators.methods import METHODS
from ubdask.estimators.reliability import diagnostics
from ubdask.estimators.stopping.replanning import FOR_ALARM
from ubdask.estimators.tally import Tally
from ubdask.runs.loops.jobs import Sampler
from ubdask.runs.loops.loop import Loop
from ubdask.runs.request import Stop
from ubdask.runs.result import name_outputs

# The last draws take this many particles at least, and this share of a budget of solves at most.
_LEAST_DRAWS, _DRAWS_SHARE = 64, 1 / 40
# A first step at a new θ with fewer samples would give no Newton step.
_FEWEST_AT_NEW_SITE = 4


class FitLoop(Loop):
    def restore(self, saved: Json) -> None:
        assert self.request.fit
        self.settings, self.steps = self.request.fit, Steps(saved)
        self.optimiser = Optimiser(self.problem, self.request.theta, self.stop.tolerance, saved.get("ascent"))
        self.course = Course(self.optimiser, self.plan, self._plain_size if self.settings.step_size else None, saved)
        may_move = bool(METHODS[self.request.method].pilot_in_steps) and not self.course.is_plain
        self.planner = Planner(
            self.course,
            self.stop.tolerance,
            self.plan_count,
            saved,
            may_move,
        )

    def save(self) -> Json:
        return self.course.save() | self.steps.save() | self.planner.save()

    def run(self) -> None:
        self._submit()
        while self.in_flight:
            self.wait()
            self._submit()
        if not self.planner.is_thorough:  # or else the last plan may have missed something
            self.course.keep_the_better_stretch()
        verdict, is_affordable = self.course.verdict, self.solves_left >= self._solves_of_draws
        if verdict and is_affordable and self.optimiser.distance(self.course.plan, verdict.free) <= USABLE_DISTANCE:
            self.start_draws(self._sampler(verdict.free, self.course.stretch.plan))
        while self.in_flight:
            self.wait()

    def _plain_size(self, step: int) -> float:
        assert self.settings.step_size
        return self.settings.step_size / (1 if self.settings.constant_step else step + 1)

    def _sampler(self, free: Floats | list[float], plan: int) -> Sampler:
        return Sampler(self.plan(plan), tuple(self.optimiser.theta(free).tolist()), self.request.seed)

    @property
    def _solves_of_draws(self) -> float:
        """What the last draws may take of a budget of solves."""
        if not (self.stop.solves and self.plan_count) or self.plan().names_solves:
            return 0.0
        sampler = Sampler(self.plan(), tuple(self.plan().theta.tolist()), 0)
        each = sampler.plan.posterior_solves(self.packer.target(sampler))
        return max(_LEAST_DRAWS * each, _DRAWS_SHARE * self.stop.solves)

    def _allowance(self) -> FitBudget:
        stop, draws = self.stop, self._solves_of_draws
        promised = sum(step.solves for step in self.steps.open.values())
        if 10 * draws <= (stop.solves or 0):
            promised += draws
        seconds_left = max((stop.budget or np.inf) - self.journal.seconds, 1e-9)
        in_time = stop.budget and seconds_left * max(self.backend.slots(), 1) / self.packer.seconds(1.0)
        has_count, left = bool(stop.samples or stop.steps), self.solves_left
        return FitBudget(has_count, stop.solves, left, left - promised, in_time)

    def _window(self) -> int:
        """A step that waits in a queue goes stale, and holds up the pilot whose plan will replace it."""
        window, slots = self.backend.window(), self.backend.slots()
        is_held = self.settings.staleness and self.plan_count and self.planner.is_planning
        return min(window, 2 + slots // 4) if is_held else window

    def _submit(self) -> None:
        slots = self.backend.slots()
        while self.in_flight < self._window() and (self.steps.unsent or self._open_step()):
            number, first = next(iter(self.steps.unsent.items()))
            step = self.steps.open[number]
            # A synchronous fit cuts its steps without the clock, so that it repeats to the last bit.
            even = 0 if self.settings.staleness else -(-step.size // max(slots, 1))
            sampler, left = self._sampler(step.free, step.plan), step.first + step.size - first
            pack = self.packer.pack(sampler, first, left, slots, self.journal.seconds, even)
            self.steps.sent(step, pack.size)
            self.start_samples(pack, partial(self._arrive, step))

    def _must_stop(self) -> bool:
        counts = ((self.steps.opened, self.stop.steps), (self.steps.next_sample, self.stop.samples))
        if any(limit is not None and done >= limit for done, limit in counts) or self.planner.gave_up:
            return True
        if self.planner.is_settled and self.course.pooled + self._coming >= self.most_samples:
            return True
        if self.stop == Stop(tolerance=self.stop.tolerance) and self.planner.is_adrift:
            return True
        has_answer, verdict = self.steps.opened or self.pilots.choice.learner, self.course.verdict
        return bool((has_answer and self.out_of_time) or (verdict and verdict.hopeless))

    def _start_pilot(self, order: PilotRequest | None) -> None:
        if order is None:
            return
        theta = self.optimiser.theta(self.optimiser.state.site).tolist()
        if order.reason != FOR_ALARM:
            self.start_plan(theta, order.goal)
            return
        call = Sampler(self.plan(), tuple(theta), self.request.seed).leads_call(self.course.stretch.heaviest)
        self.tasks.start(call, lambda found: self.start_plan(theta, replace(order.goal, leads=found.value)))

    @property
    def _coming(self) -> int:
        return self.steps.coming(self.optimiser.state.epoch)

    def _open_step(self) -> bool:
        """False if the run must wait: for a plan, for a late step, or because it has enough."""
        planner, optimiser = self.planner, self.optimiser
        # Solves are not spent on steps that the one before may make useless.
        is_thrifty = self.stop.solves and not (planner.is_settled or planner.samples_owed)
        one_by_one = is_thrifty or not self.settings.staleness
        if self._must_stop() or (one_by_one and (self.steps.open or planner.is_planning)):
            return False
        self._start_pilot(planner.order_for_samples(self._allowance()))
        if planner.has_enough(self._coming) or 0 < planner.samples_owed <= self._coming:
            return False
        if self.course.is_plain and optimiser.newton_step:
            optimiser.state = ascent.plain_move(optimiser.state, optimiser.newton_step)
        elif not (planner.is_planning or planner.samples_owed):
            optimiser.move()
        self._start_pilot(planner.order_for_site(self._allowance()))
        if not planner.serves_site or (one_by_one and planner.is_planning):
            return False
        if self.in_flight >= self._window() or self.steps.most_overtaking > self.settings.staleness:
            return False
        try:
            return self._begin_step()
        except InputError as error:  # the prior or the hyperprior is not defined there
            self._take_back(error)
            return self._open_step()

    def _begin_step(self) -> bool:
        state, first, plan, left = self.optimiser.state, self.steps.next_sample, self.plan_count - 1, self._allowance()
        usual = self.planner.step_size(self._coming, left, is_synchronous=not self.settings.staleness)
        size = self.settings.batch or min(usual, 8 * self.packer.most_samples)
        size = wanted = min(size, (self.stop.samples or 2**62) - first)
        sampler, solves = self._sampler(state.site, plan), 0.0
        target = self.packer.target(sampler)
        target.hyperprior()
        if self.stop.solves:
            spent = np.cumsum(sampler.plan.solves(target, sampler.seed, first + np.arange(size)))
            size = int(np.searchsorted(spent, left.solves_to_spend, side="right"))
            solves = float(spent[size - 1])
        if size < (1 if self.course.is_plain or not state.fresh else min(_FEWEST_AT_NEW_SITE, wanted)):
            return False
        self.steps.begin(size, state.site.tolist(), plan, state.epoch, solves)
        return True

    def adopt_plan(self, plan: Plan, seconds: float) -> None:
        super().adopt_plan(plan, seconds)
        self.planner.adopt(plan)
        early = self.is_watched and not self.planner.is_provisional and (plan.names_solves or not self.stop.solves)
        if early and not self.has_own_draws:
            self.start_draws(Sampler(plan, tuple(plan.theta.tolist()), self.request.seed))

    def pilot_stopped(self) -> None:
        self.planner.stopped()

    def pilot_failed(self, error: UbdaskError) -> None:
        # A learner's solves are too dear to fail twice.
        if not self.planner.failed(isinstance(error, SolverError | InputError) and not self.pilots.choice.learner):
            self._take_back(error)

    def samples_failed(self, error: UbdaskError, first_sample: int) -> None:
        if step := self.steps.holding(first_sample):
            if step.epoch != self.optimiser.state.epoch:
                raise error
            self._take_back(error)

    def _take_back(self, error: UbdaskError) -> None:
        """The move to a θ where the model fails. No sample from there has counted, and none will."""
        epoch = self.optimiser.state.epoch
        if not (isinstance(error, SolverError | InputError) and self.course.takes_back(error)):
            raise error
        self.pilots.solves += sum(step.solves for step in self.steps.abandon(epoch))  # at most

    def _arrive(self, step: Step, first: int, part: Samples) -> None:
        if step.number in self.steps.open and (samples := self.steps.arrive(step, first, part)):
            tally = Tally.of(samples, self.layout.parameters)
            self.tally = tally.after(self.tally)
            self.course.apply(step, samples, tally, step.plan < self.plan_count - 1 or self.planner.is_provisional)
            if self.is_watched:
                self._record_step(step, samples, tally)

    def _record_step(self, step: Step, samples: Samples, tally: Tally) -> None:
        assert self.course.verdict and self.tally
        shown = {
            "theta": self.optimiser.theta(self.optimiser.state.free),
            "theta_mc_se": self.course.verdict.mc_error,
            "gradient": tally.mean[self.layout.gradient],
            "gradient_se": tally.standard_error[self.layout.gradient],
            "staleness": self.steps.applied - 1 - step.applied_before,
        }
        self.add_to_series(self.steps.applied, cost=self.pilots.cost + self.tally.cost, samples=self.count, **shown)
        row = {"number": step.number, "samples": step.size, "plan": step.plan, "epoch": step.epoch, **shown}
        row |= {"taken_at": self.optimiser.theta(step.free), "cost": tally.cost, "seconds": self.journal.seconds}
        self.journal.add_rows("steps", **{name: np.array([value]) for name, value in row.items()})
        self.journal.add_rows(
            "samples",
            index=step.first + np.arange(step.size),
            L=samples.level,
            P=samples.depth,
            value=samples.values[:, self.layout.gradient],
            cost=samples.cost,
        )

    def outputs(self) -> Json:
        course, stretch, wanted = self.course, self.course.stretch, self.planner.samples_wanted
        assert course.verdict and self.tally
        reliable, alarms = course.assessment()
        verdict = course.verdict.alarmed() if alarms else course.verdict
        mean, errors, of_theta = at_best_theta(self.optimiser, verdict, course.plan, stretch.tally)
        by_steps = self.stop.steps and self.count * self.stop.steps / self.steps.applied
        totals = [total for total in (wanted and stretch.first + wanted, self.stop.samples, by_steps) if total]
        return {
            **name_outputs(self.layout, list(self.problem.quantities), mean, errors),
            **of_theta,
            **diagnostics(stretch.tally, self.layout, mean, errors),
            "reliable": verdict.converged and not stretch.is_provisional and reliable,
            "steps": self.steps.applied,
            "first_sample": stretch.first,
            "seconds_left": self.seconds_left(min(totals, default=None)),
            "warnings": self.planner.warnings(self.tally, alarms, self.has_ended) + self.about_unspent(course.pooled),
        }
