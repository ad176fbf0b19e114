"""The learners by name, and whether a run has one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ubdask.errors import InputError
from ubdask.estimators.surrogates.learning import Learner
from ubdask.estimators.surrogates.linear.learner import LinearLearner
from ubdask.estimators.surrogates.process.learner import ProcessLearner
from ubdask.problem.checked import CheckedProblem

# A run has the first that does not refuse its problem.
LEARNERS: dict[str, Learner] = {
    "process": ProcessLearner(),
    "linear": LinearLearner(),
}
OPTIONS = {"emulator": ("auto", "on", "off"), "slots": range(1, 1_000_001)}
THRESHOLD_VARIABLE = "UBDASK_DEAR_SECONDS"
# From here on a solve costs more than a task does, and than a learner's work on it.
_SLOW_SECONDS = 0.01
# Rounds of the usual width keep about so many workers busy. Up to here a seed's answer does not depend on their number.
_USUAL_SLOTS = 64


class Choice(NamedTuple):
    """A learner that `is_on_trial` is dropped if its first round shows that solves are quick."""

    learner: str | None = None
    is_on_trial: bool = False

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Choice":
        """Formats up to 4 knew one learner, and had null for one on trial."""
        if "learner" in saved:
            return cls(*saved["learner"])
        emulates = saved.get("emulates", False)
        return cls() if emulates is False else cls("process", emulates is None)


def slow_seconds(setting: str | None) -> float:
    try:
        return _SLOW_SECONDS if not setting else float(setting)
    except ValueError:
        raise InputError(f"{THRESHOLD_VARIABLE} must be a number of seconds, or inf, not {setting!r}") from None


def slots_to_fill(options: Mapping[str, Any], cluster_slots: int) -> int:
    return int(options.get("slots", cluster_slots if cluster_slots > _USUAL_SLOTS else 1))


def choose(
    problem: CheckedProblem, options: Mapping[str, Any], solves: int | None, reuses: bool, threshold: float
) -> Choice:
    """A solve is slow if it takes `threshold` seconds."""
    option = options.get("emulator", "auto")
    refusals = {name: learner.refusal(problem) for name, learner in LEARNERS.items()}
    name = next((name for name, refusal in refusals.items() if refusal is None), None)
    if name is None and option == "on":
        raise InputError(f"{', and '.join(map(str, refusals.values()))}: run it without emulator=on")
    if name is None or option == "off":
        return Choice()
    if option == "on" or reuses or LEARNERS[name].is_worth_it(problem, solves):
        return Choice(name)
    return Choice(name, is_on_trial=True) if threshold < math.inf else Choice()
