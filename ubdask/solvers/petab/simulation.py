"""Runs one experiment on libroadrunner's CVODE: its start, its periods, and steady states."""

import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.solvers.petab.formulas import Formula, evaluate
from ubdask.solvers.petab.signals import stops_of

# CVODE's order is at most 5, so a 32nd of the tolerance takes about twice the steps. The last is near rounding.
_FIRST_TOLERANCE, _TIGHTENING, LAST_LEVEL = 1e-6, 32.0, 4
# The model's clock reads max(min(CVODE's time, HOLD) + START, NOT_BEFORE, LAST_EVENT). Whenever libroadrunner restarts
# CVODE, as it does after a delayed event, it tries the triggers at CVODE's time 0. The last two keep the clock right.
CLOCK_NAME, START, NOT_BEFORE, LAST_EVENT = "ubdask_clock", "ubdask_start", "ubdask_not_before", "ubdask_last_event"
LIVE = "ubdask_live"
# CVODE steps past a stop and interpolates back. So the model's clock is held just before each stop, until an event
# moves the hold on to the next. Stops that are closer than this share of the time are one.
HOLD, NEXT_HOLD, NEXT_STOP, NEVER = "ubdask_hold", "ubdask_next_hold", "ubdask_next_stop", 1e300
_SAME_STOP = 1e-11
# The absolute tolerance over the relative one. libroadrunner multiplies it by each state's initial size.
_ABSOLUTE_SHARE = 1e-6
_MOST_STEPS = 100_000
# A state is steady once a tenfold longer wait moves it by under this many tolerances, or by no more than drift does.
_STEADY_TOLERANCES, _DRIFT = 10.0, 1e-9
_DECADES_OF_WAITING = 14
# A state that decays to 0 is measured against these shares of its own peak, and of the largest.
_OF_OWN_PEAK, _OF_LARGEST_PEAK = 1e-3, 1e-8
# A period ends this share of the time before the next begins, which is a few roundings of the clock.
_INSTANT = 2.0**-46
# A jump at a period's very end can stall CVODE, mostly from this level on. It is then sought, up to this share beyond.
# A coarser solve has that stop only if it fails without: its steps must stay those of the solves that stores keep.
_STALLING_LEVEL, _BEYOND = 3, 1e-6
_MOST_COMPILED = 64
_per_thread = threading.local()


def input_name(period: int, place: int) -> str:
    return f"ubdask_input_{period}_{place}"


def due_name(period: int) -> str:
    return f"ubdask_due_{period}"


def start_name(period: int) -> str:
    return f"ubdask_start_{period}"


class Change(NamedTuple):
    """What a period sets, with its compartment if it is a concentration and the same period may resize that."""

    target: str
    resized: str | None


class NoSolution(Exception):
    """The integrator gave up, or there is no steady state."""


@dataclass(frozen=True)
class Variant:
    """SBML with an input for each change of each period.

    CVODE's time 0 is the model's time `first`, and after any pre-equilibration its time `start`.
    `signals` are the functions of the clock that may have pulses, each with the constants that it reads.
    """

    sbml: str
    changes: tuple[tuple[Change, ...], ...]
    states: tuple[str, ...]
    first: float
    start: float
    has_events: bool
    has_delays: bool
    signals: tuple[tuple[Formula, tuple[str, ...]], ...] = field(compare=False)

    def since_start(self, time: float) -> float:
        """CVODE's time, rounded so that the model's clock has then reached `time`."""
        since = time - self.start
        return since if since + self.start >= time else math.nextafter(since, math.inf)

    def instant(self, clock: float) -> float:
        return _INSTANT * (clock + abs(self.start))


@dataclass(frozen=True)
class Phase:
    """A period: the formulas of its inputs, the model's values that they read, and the times measured within it."""

    start: float
    inputs: tuple[Formula, ...]
    reads: Mapping[str, str]
    times: tuple[float, ...]


@dataclass(frozen=True)
class Protocol:
    """An experiment. The `reads` of `fresh` are constants that a later phase takes from that start, not its own."""

    name: str
    variant: Variant
    phases: tuple[Phase, ...]
    selections: tuple[str, ...]
    fresh: "Protocol | None" = None


class _Stop(NamedTuple):
    hold: float
    due: float


class _Runner:
    def __init__(self, variant: Variant):
        import roadrunner

        # Failures are reported by their points. Its own log would fill the workers' output.
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        try:
            self.runner = roadrunner.RoadRunner(variant.sbml)
        except RuntimeError as error:
            raise InputError(f"libroadrunner cannot compile the SBML model: {error!s:.400}") from None
        self.model: Any = self.runner.model
        self.variant, self.integrator = variant, self.runner.integrator
        self.integrator.setValue("maximum_num_steps", _MOST_STEPS)
        self.initials = [f"init({input_name(0, place)})" for place in range(len(variant.changes[0]))]
        kinds = ("TIME", "RATE", "FLOATING", "BOUNDARY", "COMPARTMENT", "GLOBAL_PARAMETER", "STOICHIOMETRY")
        self._everything = reduce(or_, (getattr(roadrunner.SelectionRecord, kind) for kind in kinds))
        self.selected: tuple[str, ...] = ()
        # The stops that lie ahead, latest first.
        self.stops: list[_Stop] = []

    def initialise(self, inputs: Floats) -> None:
        """The initial state, before any event."""
        if self.variant.has_delays:
            # A reset keeps the events that are still waiting, so they are executed now, where they do no harm.
            self.model.setValue(LIVE, 0.0)
            self._execute_events(NEVER, NEVER)
        for name, value in zip(self.initials, inputs.tolist(), strict=True):
            self.model.setValue(name, value)
        # Initial assignments read current values, so it takes two resets for nothing of the last solve to be left.
        for _ in range(2):
            self.model.reset(self._everything)

    def begin(self, tolerance: float) -> None:
        self.model.setRandomSeed(1)  # it orders simultaneous events at random
        self.integrator.setValue("relative_tolerance", tolerance)
        self.integrator.setValue("absolute_tolerance", tolerance * _ABSOLUTE_SHARE)
        if self.variant.has_delays:
            self.model.setValue(LIVE, 1.0)
        self.stops = []
        self.integrator.restart(0.0)

    def _execute_events(self, clock: float, before: float) -> None:
        """Those that are due at CVODE's time `clock`, or have a trigger that is true then and false at `before`."""
        self.model.setTime(before)
        self.integrator.setIntegrationStartTime(clock)
        try:
            self.integrator.restart(clock)
        finally:
            self.integrator.setIntegrationStartTime(0.0)

    def change(self, period: int, inputs: Floats, start: float) -> float:
        """One event makes the changes and moves the clock to `start`, so the model's triggers see only the outcome."""
        clock, model = self.variant.since_start(start), self.model
        for place, value in enumerate(self._in_old_volumes(self.variant.changes[period], inputs.tolist())):
            model.setValue(input_name(period, place), value)
        held = {NOT_BEFORE: model.getValue(CLOCK_NAME), HOLD: -NEVER, LAST_EVENT: -NEVER, START: self.variant.start}
        if self.variant.signals:
            held[NEXT_STOP] = NEVER
        self.write(held | {start_name(period): start, due_name(period): clock})
        self._execute_events(clock, math.nextafter(clock, math.inf))
        model.setValue(due_name(period), -1.0)
        model.setValue(HOLD, NEVER)
        self.stops = []
        self.integrator.restart(clock)
        return clock

    def _in_old_volumes(self, changes: Sequence[Change], values: list[float]) -> list[float]:
        """An SBML event turns a concentration into an amount by the volume before it, and PEtab by the volume after."""
        homes = {each.resized: each.resized for each in changes if each.resized}
        if not homes:
            return values
        others = {each.target: value for each, value in zip(changes, values, strict=True) if not each.resized}
        old, kept = self.read(homes), self.read({name: name for name in others})
        self.write(others)
        new = self.read(homes)
        self.write(kept)
        growth = [np.divide(new[each.resized], old[each.resized]) if each.resized else 1.0 for each in changes]
        return [float(value * factor) for value, factor in zip(values, growth, strict=True)]

    def write(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.model.setValue(name, value)

    def select(self, selections: tuple[str, ...]) -> None:
        if selections != self.selected:
            self.runner.timeCourseSelections, self.selected = list(selections), selections

    def read(self, selections: Mapping[str, str]) -> dict[str, float]:
        return {name: self.model.getValue(selection) for name, selection in selections.items()}

    def state(self) -> Floats:
        return np.array([self.model.getValue(name) for name in self.variant.states])

    def find_stops(self, clock: float, end: float, level: int, to_the_end: bool) -> None:
        if not self.variant.signals:
            return
        beyond = end * (1 + _BEYOND * to_the_end)
        found = [
            stop
            for signal, names in (self.variant.signals if clock < end else ())
            for stop in stops_of(
                signal, tuple((name, self.model.getValue(name)) for name in names), clock, beyond, level
            )
            if clock + _SAME_STOP * end < stop < end * (1 + _SAME_STOP)
        ]
        self.stops = [_Stop(NEVER, NEVER)]
        for stop in sorted(found, reverse=True):
            due = self.stops.pop().due if stop > self.stops[-1].hold * (1 - _SAME_STOP) else stop
            self.stops.append(_Stop(math.nextafter(stop, 0), due))
        if instant := self.variant.instant(clock):  # for what switches just after a period's start
            self.stops.append(_Stop(clock, clock + instant))
        self._aim_at_next_stop(clock)

    def _aim_at_next_stop(self, clock: float) -> None:
        self.write({HOLD: self.stops[-1].hold, NEXT_STOP: self.stops[-1].due, NEXT_HOLD: self.stops[-2:][0].hold})
        if clock:
            self.model.setValue(NOT_BEFORE, self.model.getValue(CLOCK_NAME))
            self.integrator.restart(clock)

    def advance(self, clock: float, goal: float) -> float:
        while self.stops and (past := self.stops[-1].due * (1 + _SAME_STOP / 4)) < goal:
            # A trigger such as `time == 3` needs the exact time, and a delay counts from it.
            if self.variant.has_events and self.stops[-1].due > clock * (1 + _INSTANT / 2):
                clock = self._integrate(clock, self.stops[-1].due)
            clock = self._integrate(clock, past)
            self.stops.pop()
            self._aim_at_next_stop(clock)
        return self._integrate(clock, goal)

    def _integrate(self, clock: float, goal: float) -> float:
        if goal <= clock:
            return clock
        # It goes on from where it is to the sum of these. The clock plus a step could miss the goal by a rounding.
        self.integrator.integrate(0.0, goal)
        return goal

    def settle(self, clock: float, wait: float, tolerance: float) -> float:
        """Integrating finds the steady state that the model reaches, and keeps to its events and conservation laws."""
        peak = np.abs(self.state())
        clock = self.advance(clock, clock + wait)
        before, allowed = self.state(), max(_STEADY_TOLERANCES * tolerance, _DRIFT)
        for decade in range(1, _DECADES_OF_WAITING + 1):
            clock = self.advance(clock, clock + wait * 10.0**decade)
            now, peak = self.state(), np.maximum(peak, np.abs(before))
            size = np.abs(now) + _OF_OWN_PEAK * peak + _OF_LARGEST_PEAK * peak.max(initial=0.0)
            if (np.abs(now - before) <= allowed * size).all():
                return clock
            before = now
        raise NoSolution("the model reaches no steady state")


def compiled(variant: Variant) -> _Runner:
    runners = vars(_per_thread).setdefault("runners", {})
    if variant not in runners:
        if len(runners) >= _MOST_COMPILED:
            del runners[next(iter(runners))]
        runners[variant] = _Runner(variant)
    return runners[variant]


def first_inputs(protocol: Protocol, parameters: Mapping[str, Floats], count: int) -> Floats:
    """The inputs of the first period, with a row for each of `count` points."""
    phase = protocol.phases[0]
    inputs, values = np.empty((count, len(phase.inputs))), {**parameters, "time": protocol.variant.first}
    for place, formula in enumerate(phase.inputs):
        inputs[:, place] = evaluate(formula, values)
    return inputs


def simulate(
    protocol: Protocol,
    inputs: Floats,
    parameters: Mapping[str, float],
    level: int,
    steady_states: dict[tuple[Variant, bytes], Floats],
) -> Sequence[Floats]:
    """The selections at each time of each phase. `steady_states` are those known for this point and level."""
    if protocol.variant.signals and level < _STALLING_LEVEL:
        with suppress(RuntimeError):
            return _simulate(protocol, inputs, parameters, level, steady_states, to_the_end=False)
    try:
        return _simulate(protocol, inputs, parameters, level, steady_states, to_the_end=True)
    except RuntimeError as error:
        raise NoSolution(" ".join(str(error).split())) from None


def _simulate(
    protocol: Protocol,
    inputs: Floats,
    parameters: Mapping[str, float],
    level: int,
    steady_states: dict[tuple[Variant, bytes], Floats],
    to_the_end: bool,
) -> list[Floats]:
    afresh, tolerance = {}, _FIRST_TOLERANCE / _TIGHTENING**level
    if protocol.fresh is not None:
        other = compiled(protocol.fresh.variant)
        other.initialise(first_inputs(protocol.fresh, parameters, 1)[0])  # type: ignore[arg-type]
        afresh = other.read(protocol.fresh.phases[0].reads)
    variant, runner = protocol.variant, compiled(protocol.variant)
    runner.select(protocol.selections)
    runner.initialise(inputs)
    runner.begin(tolerance)
    finite = [variant.since_start(time) for phase in protocol.phases for time in phase.times if math.isfinite(time)]
    clock, rows, wait = 0.0, [], max(finite, default=0.0) or 1.0
    for period, phase in enumerate(protocol.phases):
        if period:
            if math.isfinite(protocol.phases[period - 1].start):
                end = variant.since_start(phase.start)
                runner.advance(clock, end - variant.instant(end))
            values = {**parameters, **runner.read(phase.reads), **afresh, "time": phase.start}
            changes = np.array([evaluate(each, values) for each in phase.inputs], dtype=float)
            clock = runner.change(period, changes, phase.start)
        elif phase.start == -math.inf:
            key = variant, inputs.tobytes()
            if key not in steady_states or variant.has_events:
                runner.settle(clock, wait, tolerance)
                steady_states[key] = runner.state()
            runner.write(dict(zip(variant.states, steady_states[key], strict=True)))
        if math.isfinite(phase.start):
            later = [variant.since_start(each.start) for each in protocol.phases[period + 1 :]]
            runner.find_stops(clock, later[0] if later else max(finite, default=0.0), level, to_the_end)
        for time in phase.times:
            if time < math.inf:
                clock = runner.advance(clock, variant.since_start(time))
            else:
                clock = runner.settle(clock, wait, tolerance)
            rows.append(runner.runner.getSelectedValues())
    return rows
