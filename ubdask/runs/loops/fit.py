"""The fit loop: several steps are in flight at once, and each is applied, once, when its samples are in.

A step is a run of consecutive samples at one θ. Its point, plan and weight are fixed and saved when it is
opened, so it means the same however late it finishes, and after a restart it is run again as it was.
"""

from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.fitting import ascent
from ubdask.estimators.fitting.ascent import Ascent, Outlook, Pool, constrain
from ubdask.estimators.interface import LEAST_SAMPLES, Plan, Samples
from ubdask.estimators.tally import Tally
from ubdask.runs.loops import cautions
from ubdask.runs.loops.fit_verdict import Verdict, judge
from ubdask.runs.loops.jobs import Sampler
from ubdask.runs.loops.loop import Loop
from ubdask.runs.request import DEFAULT_BATCH

# In posterior standard deviations: a plan is replaced beyond the first, and not used beyond the second.
_REPLAN_DISTANCE, _USABLE_DISTANCE = 0.2, 0.5


@dataclass(frozen=True)
class Step:
    """`applied_before` is how many steps had been applied when this one was opened."""

    number: int
    first: int
    size: int
    free: list[float]
    plan: int
    epoch: int
    applied_before: int


class FitLoop(Loop):
    def restore(self, saved: Json) -> None:
        assert self.request.fit
        self.settings = self.request.fit
        pairs = zip(self.problem.parameters, self.request.theta, strict=True)
        self._start = np.array([parameter.unconstrain(value) for parameter, value in pairs])
        self.state: Ascent = decode(Ascent, saved.get("ascent")) or Ascent(self._start, 0 * self._start)
        # The samples of the current epoch, which the error bar rests on.
        self._recent: Tally | None = decode(Tally, saved.get("recent"))
        self._open = {step["number"]: Step(**step) for step in saved.get("open", [])}
        self._opened, self._applied, self._next_sample, self._epoch_start, self._last_plan = saved.get(
            "counts", (0, 0, 0, 0, 0)
        )
        self._plan_is_rough: bool = saved.get("plan_is_rough", True)
        self._planning: bool | None = None  # whether the plan under way is rough; None if none is
        self._unsent = {step.number: step.first for step in self._open.values()}
        self._parts: dict[int, dict[int, Samples]] = {number: {} for number in self._open}
        self._outlook = self._look()

    def save(self) -> Json:
        return {
            "ascent": encode(self.state),
            "recent": encode(self._recent),
            "open": [asdict(step) for step in self._open.values()],
            "counts": [self._opened, self._applied, self._next_sample, self._epoch_start, self._last_plan],
            "plan_is_rough": self._plan_is_rough,
        }

    def run(self) -> None:
        while True:
            self._submit()
            if not self.in_flight:
                break
            self.wait()
        if self.is_watched and self.state.pool and self._distance_from_plan() <= _USABLE_DISTANCE:
            self.start_picture(self._sampler(self.state.free, self.plan_count - 1))
        while self.in_flight:
            self.wait()

    def _theta(self, free: Floats | list[float]) -> Floats:
        return constrain(self.problem.parameters, np.asarray(free))[0]

    def _sampler(self, free: Floats | list[float], plan: int) -> Sampler:
        return Sampler(self.plan(plan), tuple(self._theta(free).tolist()), self.request.seed)

    def _unseen(self) -> Floats:
        assert self.state.pool
        return self.plan(self._last_plan).unseen_error(int(self.state.pool.samples)) + np.zeros(self.layout.width)

    def _look(self) -> Outlook | None:
        if self.state.pool is None:
            return None
        slope = constrain(self.problem.parameters, self.state.pool.means.point)[1]
        return ascent.look(self.state.pool, self.state.radius, self._unseen()[self.layout.gradient] * slope)

    def _verdict(self) -> Verdict | None:
        if self._outlook is None:
            return None
        return judge(self.problem, self.state, self._outlook, self._start, self.settings.step_size is not None)

    def _window(self) -> int:
        """A step that waits in a queue goes stale, and holds up the pilot whose plan will outweigh it."""
        window, slots = self.backend.window(), self.backend.slots()
        if not self.settings.staleness or not self.plan_count:
            return window
        if self._planning is not None:
            return min(window, 2 + slots // 4)
        return min(window, 2 + slots + slots // 8) if self._plan_is_rough else window

    def _submit(self) -> None:
        slots = self.backend.slots()
        while self.in_flight < self._window() and (self._unsent or self._open_step()):
            number, first = next(iter(self._unsent.items()))
            step = self._open[number]
            left = step.first + step.size - first
            # A synchronous fit cuts its steps without the clock, so that it repeats to the last bit.
            even = 0 if self.settings.staleness else -(-step.size // max(slots, 1))
            sampler = self._sampler(step.free, step.plan)
            pack = self.packer.pack(sampler, first, left, slots, self.journal.seconds, even)
            self._unsent[number] += pack.size
            if pack.size == left:
                del self._unsent[number]
            self.start_samples(pack, partial(self._arrive, step))

    def _samples_wanted(self, verdict: Verdict | None) -> float | None:
        """How many the current epoch needs to meet the tolerance, once that can be told."""
        pool = self.state.pool
        if self.stop.tolerance is None or verdict is None or pool is None or not verdict.converged:
            return None
        return max(LEAST_SAMPLES, pool.samples * (verdict.relative_error / self.stop.tolerance) ** 2)

    def _should_stop(self, verdict: Verdict | None) -> bool:
        counts = ((self._opened, self.stop.steps), (self._next_sample, self.stop.samples))
        if any(limit is not None and done >= limit for done, limit in counts) or (self._opened and self.out_of_time):
            return True
        if verdict is None or self.state.pool is None:
            return False
        wanted = self._samples_wanted(verdict)
        if verdict.hopeless or wanted is None or self._plan_is_rough or self._last_plan != self.plan_count - 1:
            return verdict.hopeless
        # Steps in flight count too. If they turn out not to suffice, more are opened when they are in.
        coming = sum(step.size for step in self._open.values() if step.epoch == self.state.epoch)
        return not self.state.fresh and self.state.pool.samples + coming >= wanted

    def _open_step(self) -> bool:
        """False if the run must wait: for a plan, for a late step, or because it has enough."""
        verdict = self._verdict()
        if self._should_stop(verdict) or (not self.settings.staleness and self._open):
            return False
        self._replan_if_needed(verdict)
        if not self.plan_count or self._distance_from_plan() > _USABLE_DISTANCE:
            return False
        if self._planning is not None and not self.settings.staleness:
            return False
        # The oldest open step could be overtaken by every other open one, and by this one.
        oldest = min((step.applied_before for step in self._open.values()), default=self._applied)
        if self._applied - oldest + len(self._open) > self.settings.staleness:
            return False

        epoch, plan = self.state.epoch, self.plan_count - 1
        self.state = ascent.before_step(self.state, self._outlook, new_plan=plan != self._last_plan)
        if self.state.epoch != epoch:
            self._epoch_start, self._recent = self._next_sample, None
        size = self.settings.batch or max(DEFAULT_BATCH, (self._next_sample - self._epoch_start) // 8)
        size = min(size, self.settings.batch or 8 * self.packer.most_samples)
        if self.stop.samples is not None:
            size = min(size, self.stop.samples - self._next_sample)
        step = Step(
            self._opened,
            self._next_sample,
            size,
            self.state.free.tolist(),
            plan,
            self.state.epoch,
            self._applied,
        )
        self._open[step.number], self._unsent[step.number], self._parts[step.number] = step, step.first, {}
        self._opened, self._next_sample, self._last_plan = self._opened + 1, self._next_sample + size, plan
        return True

    def _distance_from_plan(self) -> float:
        """How far the posterior has moved, by the Fisher metric; a large step in ξ counts in any case."""
        plan = self.plan()
        if plan.portable:
            return 0.0
        pairs = zip(self.problem.parameters, plan.theta, strict=True)
        made_at = np.array([parameter.unconstrain(value) for parameter, value in pairs])
        change = (self.state.free - made_at) * constrain(self.problem.parameters, made_at)[1]
        fisher = np.sqrt(abs(change @ plan.score_covariance @ change))
        return float(max(fisher, 0.4 * np.abs(self.state.free - made_at).max()))

    def _replan_if_needed(self, verdict: Verdict | None) -> None:
        """Rough plans serve while θ travels; near the maximum one is made for the tolerance."""
        if self._planning is not None or (self.plan_count and self.plan().portable):
            return
        near = verdict is not None and verdict.metric is not None
        if self.plan_count and self._distance_from_plan() <= _REPLAN_DISTANCE and not (near and self._plan_is_rough):
            return
        self._planning = not near
        metric = verdict.metric if verdict else None
        theta = self._theta(self.state.free).tolist()
        self.start_plan(theta, self.stop.tolerance if near else None, metric=metric, rough=not near)

    def adopt_plan(self, plan: Plan, seconds: float) -> None:
        super().adopt_plan(plan, seconds)
        self._plan_is_rough, self._planning = bool(self._planning) and not plan.portable, None
        if self.is_watched and not self._plan_is_rough and "picture" not in self.journal.progress:
            self.start_picture(Sampler(plan, tuple(plan.theta.tolist()), self.request.seed))

    def _arrive(self, step: Step, first: int, samples: Samples) -> None:
        parts = self._parts[step.number]
        parts[first] = samples
        if sum(part.size for part in parts.values()) == step.size:
            del self._parts[step.number], self._open[step.number]
            self._apply(step, Samples.join([parts[index] for index in sorted(parts)]))

    def _apply(self, step: Step, samples: Samples) -> None:
        tally, free = Tally.of(samples, self.layout.parameters), np.array(step.free)
        slopes = constrain(self.problem.parameters, free)
        sums = Pool.of_step(free, slopes, self.layout, samples.values, self.state.pool)
        self.state = ascent.absorb(self.state, sums, step.epoch)
        self._outlook = self._look()
        assert self._outlook
        if self.settings.step_size is None:
            self.state = replace(self.state, free=self._outlook.free)
        else:
            size = self.settings.step_size / (1 if self.settings.constant_step else step.number + 1)
            self.state = replace(self.state, free=ascent.plain_step(self.state.free, sums, size))
        self.tally = tally.after(self.tally)
        if step.epoch == self.state.epoch:
            self._recent = tally.after(self._recent)
        self._applied += 1
        if self.is_watched:
            self._record_step(step, samples, tally, slopes[0])

    def _record_step(self, step: Step, samples: Samples, tally: Tally, taken_at: Floats) -> None:
        verdict = self._verdict()
        assert verdict and self.tally
        shown = {
            "theta": verdict.theta,
            "theta_mc_se": verdict.mc_error,
            "gradient": tally.mean[self.layout.gradient],
            "gradient_se": tally.standard_error[self.layout.gradient],
            "staleness": self._applied - 1 - step.applied_before,
        }
        self.add_to_series(self._applied, cost=self.pilot_cost + self.tally.cost, samples=self.count, **shown)
        row = {"number": step.number, "samples": step.size, "plan": step.plan, "epoch": step.epoch, **shown}
        row |= {"taken_at": taken_at, "cost": tally.cost, "seconds": self.journal.seconds}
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
        verdict, plan = self._verdict(), self.plan(self._last_plan)
        assert verdict and self.tally and self.state.pool
        named, gradient_se = verdict.outputs(self.state.pool, plan, self._unseen())
        warnings = cautions.about_problem(self.problem, plan) + cautions.about_solves(self.problem, self.tally)
        if verdict.converged and self._recent:
            warnings += cautions.about_samples(self._recent, plan, gradient_se)
        if self.has_ended:
            warnings += verdict.warnings
            if verdict.converged and self.stop.tolerance and verdict.relative_error > self.stop.tolerance:
                warnings.append(cautions.short_of_tolerance(self.stop.tolerance))
        wanted = self._samples_wanted(verdict)
        totals = [] if wanted is None else [self._epoch_start + wanted]
        totals += [self.stop.samples] if self.stop.samples else []
        totals += [self.count * self.stop.steps / self._applied] if self.stop.steps else []
        seconds_left = self.seconds_left(min(totals, default=None))
        return {**named, "steps": self._applied, "seconds_left": seconds_left, "warnings": warnings}
