"""The methods by name. A new one is a module with a `Plan` subclass, and a line here."""

from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

from ubdask.errors import InputError
from ubdask.estimators.interface import Goal, Plan
from ubdask.estimators.paper import mlsmc
from ubdask.estimators.paper import plan as paper
from ubdask.estimators.paper.groundwork import Interval
from ubdask.estimators.streams import Streams
from ubdask.estimators.unbiased.pilot import planning as pilot
from ubdask.estimators.unbiased.plan import UnbiasedPlan
from ubdask.problem.target import Target
from ubdask.wording import suggestion


class Method(NamedTuple):
    """`options` maps each option's name to the values it may take."""

    plan_type: type[Plan]
    make_plan: Callable[[Target, Streams, Goal], Plan]
    options: Mapping[str, Container[Any]]


METHODS = {
    "unbiased": Method(UnbiasedPlan, pilot.make_plan, pilot.OPTIONS),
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
