"""The functions that tasks run, and the calls that name them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.cluster.work import Call, Workplace
from ubdask.errors import SolverError
from ubdask.estimators.archive import Archive, Solves, solve
from ubdask.estimators.draws import DrawRequest, take_draws
from ubdask.estimators.draws.summary import with_interval_errors
from ubdask.estimators.interface import Goal, Pace, PilotState, Plan, Planned, Samples
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.methods import METHODS
from ubdask.estimators.outputs import Layout
from ubdask.estimators.solves import CountedSolves, solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.learning import Learning
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Scoring, Target
from ubdask.runs.fingerprint import take_probe
from ubdask.runs.result import name_outputs
from ubdask.solvers.executable.digits import too_few_digits

Vector = tuple[float, ...]
_FAN_IN = 16


@lru_cache(maxsize=4)
def _shared_target(problem: CheckedProblem, theta: Vector, anchor: Vector | None, scoring: Scoring) -> Target:
    """Kept between tasks, since freezing SciPy's distributions is slow."""
    return Target(problem, theta, anchor, scoring=scoring)


def _at_work(target: Target, workplace: Workplace) -> Target:
    """Solving as the workplace does."""
    return solving_by(target, workplace.solve) if workplace.solve else target


def _label(first: int, count: int) -> str:
    return f"sample {first}" if count == 1 else f"samples {first} to {first + count - 1}"


@dataclass(frozen=True)
class Sampler:
    """Samples by index, from one plan at one θ."""

    plan: Plan
    theta: Vector
    seed: int

    def target(self, workplace: Workplace) -> Target:
        anchor = tuple(self.plan.theta.tolist())
        return _at_work(_shared_target(workplace.problem, self.theta, anchor, self.plan.scoring), workplace)

    def prepare_call(self, first: int, count: int) -> Call:
        return Call("islands", _label(first, count), _prepare, (self, first, count))

    def finish_call(self, first: int, count: int, prepared: Any, solved: Solves) -> Call:
        return Call("sample", _label(first, count), _finish, (self, first, count, prepared, solved))

    def run_call(self, first: int, count: int, spreads: bool = False) -> Call:
        return Call("sample", _label(first, count), _run, (self, first, count), spreads=spreads)

    def tree_call(self, index: int, halvings: int) -> Call:
        """One sample as 2^halvings tasks of islands, and the tasks that merge them."""
        label = f"sample {index}"
        calls = [Call("islands", label, _run_part, (self, index, halvings, part)) for part in range(2**halvings)]
        while len(calls) > _FAN_IN:
            groups = [tuple(calls[at : at + _FAN_IN]) for at in range(0, len(calls), _FAN_IN)]
            calls = [Call("merge", label, _merge_parts, (self, index), group) for group in groups]
        # Not named "sample": once one task of a name has inputs, Dask lets the later ones overtake its queue.
        return Call("merge", label, _join_parts, (self, index), tuple(calls))

    def leads_call(self, index: int) -> Call:
        return Call("leads", f"sample {index}", _leads, (self, index))

    def draws_call(self, order: DrawRequest, for_fit: bool) -> Call:
        return Call("posterior-draws", "the posterior draws", _posterior, (self, order, for_fit), spreads=True)


def _finite(samples: Samples, first: int) -> Samples:
    for row in np.flatnonzero(~np.isfinite(samples.values).all(axis=1))[:1]:
        raise SolverError(
            f"sample {first + row} (level {samples.level[row]}) overflowed: the model's outputs are too large"
        )
    return samples


def _run(workplace: Workplace, sampler: Sampler, first: int, count: int) -> Samples:
    target, indices = sampler.target(workplace), np.arange(first, first + count)
    if workplace.note is None:
        return _finite(sampler.plan.run(target, sampler.seed, indices), first)
    parts = []
    for index in indices:
        workplace.note(f"sample {index}")
        parts.append(sampler.plan.run(target, sampler.seed, np.array([index])))
    return _finite(Samples.join(parts), first)


def _prepare(workplace: Workplace, sampler: Sampler, first: int, count: int) -> tuple[Solves, Any]:
    return sampler.plan.prepare(sampler.target(workplace), sampler.seed, np.arange(first, first + count))


def _finish(workplace: Workplace, sampler: Sampler, first: int, count: int, prepared: Any, solved: Solves) -> Samples:
    target = solving_by(sampler.target(workplace), Archive(workplace.problem, solved))
    return _finite(sampler.plan.finish(target, sampler.seed, np.arange(first, first + count), prepared), first)


def _solve(workplace: Workplace, wanted: Solves, theta: Vector) -> Solves:
    try:
        return solve(workplace.problem, wanted, workplace.problem.named(theta))
    except MemoryError as error:  # a pilot can do without a level that it only checks
        raise SolverError(f"a solve at level {wanted.level[0]} ran out of memory: {error!r}") from error


def solve_call(wanted: Solves, theta: Vector) -> Call:
    """All on one level."""
    level = wanted.level[0]
    return Call(f"solve-level{level}", f"a solve at level {level}", _solve, (wanted, theta), returns_solves=True)


def _provisional(workplace: Workplace, state: Learning, solved: Solves, seed: int) -> tuple[Json, Json | None]:
    problem = workplace.problem
    found = state.provisional(Target(problem, state.theta), solved, seed)
    errors = np.nan * found.outputs if found.errors is None else found.errors
    fields = name_outputs(Layout.of(problem), list(problem.quantities), found.outputs, errors)
    if found.errors is None:
        fields = {name: fields[name] for name in ("posterior_mean", "posterior_sd", "quantities")} | {"rough": True}
    else:
        fields["approximate"] = True
    try:
        draws = take_draws(found.target, found, seed, found.z.shape[1])  # type: ignore[arg-type]
    except SolverError:  # a quantity is not defined for some of the surrogate's outputs
        draws = None
    if draws:
        draws |= found.for_draws | {"is_rough": True, "weighted": draws["weighted"]._replace(source="surrogate")}
    if draws and found.errors is not None:
        draws["summary"] = with_interval_errors(draws["summary"], found.fields)
    return fields | found.fields, draws


def provisional_call(state: Learning, solved: Solves, seed: int) -> Call:
    return Call("rough-answer", "the answer so far", _provisional, (state, solved, seed))


def _run_part(workplace: Workplace, sampler: Sampler, index: int, halvings: int, part: int) -> Any:
    return sampler.plan.run_part(sampler.target(workplace), sampler.seed, index, halvings, part)


def _merge_parts(workplace: Workplace, sampler: Sampler, index: int, *parts: Any) -> Any:
    return sampler.plan.merge_parts(sampler.target(workplace), sampler.seed, index, parts)


def _join_parts(workplace: Workplace, sampler: Sampler, index: int, *parts: Any) -> Samples:
    return _finite(sampler.plan.join_parts(sampler.target(workplace), sampler.seed, index, parts), index)


def _leads(workplace: Workplace, sampler: Sampler, index: int) -> Floats | None:
    return sampler.plan.heaviest_points(sampler.target(workplace), sampler.seed, index)


def _posterior(workplace: Workplace, sampler: Sampler, order: DrawRequest, for_fit: bool) -> Json | None:
    posterior = take_draws(sampler.target(workplace), sampler.plan, sampler.seed, order, for_fit)
    if posterior:
        posterior["hints"] += _about_digits(workplace.problem, posterior)
    return posterior


def _about_digits(problem: CheckedProblem, posterior: Json) -> list[str]:
    """On the worker, since only a process that has run a program knows how it prints."""
    original, draws = original_of(problem), np.array(posterior["draws"])
    theta = posterior["theta"] if original is problem else np.median(draws[:, original.unknowns :], axis=0)
    return too_few_digits(original, original.named(theta), draws[:, : original.unknowns], posterior["level"])


class PilotTask(NamedTuple):
    """Part of pilot `number`. It pauses after the step that passes `pause_after`, does only what it must from
    `hurry_after` on, and gives up at `stop_after`.
    """

    method: str
    theta: Vector
    seed: int
    number: int
    goal: Goal
    earlier: PilotState | None
    pause_after: float = math.inf
    stop_after: float = math.inf
    hurry_after: float = math.inf

    def call(self) -> Call:
        return Call("pilot", "the pilot", _plan, (self,), spreads=self.goal.learner is None)


def work_seconds(workplace: Workplace) -> float:
    """A clock that also counts the time that other workers spent on this task's solves."""
    return time.perf_counter() + getattr(workplace.solve, "extra_seconds", 0.0)


def _plan(workplace: Workplace, task: PilotTask) -> Planned:
    began = time.monotonic()

    def has_passed(seconds: float) -> Callable[[], bool]:
        return lambda: time.monotonic() - began >= seconds

    pace = Pace(has_passed(task.pause_after), has_passed(task.stop_after))
    goal = replace(task.goal, clock=partial(work_seconds, workplace), is_late=has_passed(task.hurry_after))
    target, streams = _at_work(Target(workplace.problem, task.theta), workplace), Streams.from_seed(task.seed)
    return METHODS[task.method].pilot(target, streams.fork("pilot", task.number), goal, task.earlier, pace)


def _probe(workplace: Workplace, theta: Vector, finest: int | None) -> Json:
    target = _at_work(Target(workplace.problem, theta), workplace)
    counter = CountedSolves(target)
    return take_probe(solving_by(target, counter), finest) | {"solves": counter.solves}


def probe_call(theta: Sequence[float], finest: int | None) -> Call:
    return Call("fingerprint", "the model's fingerprint", _probe, (tuple(theta), finest))
