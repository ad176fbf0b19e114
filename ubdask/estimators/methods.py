"""The methods by name. A new one is a module with a `Plan` subclass, and a line here."""

from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

from ubdask.arrays import Json
from ubdask.errors import InputError
from ubdask.estimators.codec import decode
from ubdask.estimators.interface import Goal, Pace, PilotState, Plan, Planned
from ubdask.estimators.paper import mlsmc
from ubdask.estimators.paper import plan as paper
from ubdask.estimators.paper.groundwork import Interval
from ubdask.estimators.planning import pipeline, stages
from ubdask.estimators.sampling import older_plans
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.wording import suggestion


class Method(NamedTuple):
    """`options` maps each option's name to the values it may take.

    A method whose pilot can pause, and can learn a surrogate, has `pilot_in_steps`.
    """

    make_plan: Callable[[Target, Streams, Goal], Plan]
    options: Mapping[str, Container[Any]]
    pilot_in_steps: Callable[[Target, Streams, Goal, PilotState | None, Pace], Planned] | None = None

    def pilot(self, target: Target, streams: Streams, goal: Goal, earlier: PilotState | None, pace: Pace) -> Planned:
        if self.pilot_in_steps is None:
            return Planned(self.make_plan(target, streams, goal))
        return self.pilot_in_steps(target, streams, goal, earlier, pace)


METHODS = {
    "unbiased": Method(stages.make_plan, pipeline.OPTIONS, pipeline.pilot),
    "paper": Method(paper.make_plan, paper.OPTIONS),
    "mlsmc": Method(mlsmc.make_plan, mlsmc.OPTIONS),
}


def plan_from(method: str, saved: Json) -> Plan:
    """Up to format 4, a plan did not name its kind."""
    if "kind" not in saved:
        saved = {"kind": method, **(older_plans.upgraded(saved) if method == "unbiased" else saved)}
    return decode(Plan, saved)


def state_from(saved: Json | None) -> PilotState | None:
    """None also for the state of a pilot before format 4, which then starts again."""
    try:
        return decode(PilotState, saved and {"kind": "exploration" if "population" in saved else "findings", **saved})
    except (KeyError, TypeError):
        return None


def check_method(name: str, options: Mapping[str, Any]) -> None:
    if name not in METHODS:
        raise InputError(f"unknown method {name!r}{suggestion(name, METHODS)}: give one of {', '.join(METHODS)}")
    known = METHODS[name].options
    for key, value in options.items():
        if key not in known:
            raise InputError(
                f"method {name} has no option {key!r}{suggestion(key, known)}; its options: {', '.join(known)}"
            )
        allowed = known[key]
        if isinstance(allowed, range) and (type(value) is not int or value not in allowed):
            raise InputError(f"{key} must be a whole number from {allowed[0]} to {allowed[-1]}, not {value!r}")
        if isinstance(allowed, Interval) and value not in allowed:
            raise InputError(f"{key} must be a number from {allowed.lowest:g} to {allowed.highest:g}, not {value!r}")
        if value not in allowed:
            raise InputError(f"{key} must be one of {allowed}, not {value!r}")
