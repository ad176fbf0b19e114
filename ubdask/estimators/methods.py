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
from ubdask.estimators.planning import stages as planning
from ubdask.estimators.proposals.findings import Findings
from ubdask.estimators.sampling.picks import EmulatedPlan
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates import learners as choice
from ubdask.estimators.surrogates.process.exploration import Exploration
from ubdask.estimators.surrogates.process.learner import run_round
from ubdask.problem.density.target import Target
from ubdask.wording import suggestion


class Method(NamedTuple):
    """`options` maps each option's name to the values it may take.

    A method whose pilot can pause and go on has `pilot_in_steps`, with the type of its state.
    """

    plan_type: type[Plan]
    make_plan: Callable[[Target, Streams, Goal], Plan]
    options: Mapping[str, Container[Any]]
    pilot_in_steps: Callable[[Target, Streams, Goal, PilotState | None, Pace], tuple[Planned, Any]] | None = None
    state_type: type[PilotState] = PilotState
    may_emulate: bool = False

    def plan_from(self, saved: Json) -> Plan:
        kind = EmulatedPlan if "emulator" in saved else self.plan_type
        return decode(kind, kind.upgraded(saved))

    def state_from(self, saved: Json | None) -> PilotState | None:
        """None also for the state of an earlier release's pilot, which then starts again."""
        try:
            return decode(Exploration if saved and "population" in saved else self.state_type, saved)
        except (KeyError, TypeError):
            return None

    def pilot(self, target: Target, streams: Streams, goal: Goal, earlier: PilotState | None, pace: Pace) -> Planned:
        if goal.solved is not None:
            return run_round(target, streams, goal, earlier)
        if self.pilot_in_steps is None:
            return Planned(self.make_plan(target, streams, goal))
        return self.pilot_in_steps(target, streams, goal, earlier, pace)[0]


METHODS = {
    "unbiased": Method(
        UnbiasedPlan,
        planning.make_plan,
        planning.OPTIONS | choice.OPTIONS,
        planning.run_pilot,
        Findings,
        may_emulate=True,
    ),
    "paper": Method(paper.PaperPlan, paper.make_plan, paper.OPTIONS),
    "mlsmc": Method(mlsmc.MultilevelPlan, mlsmc.make_plan, mlsmc.OPTIONS),
}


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
