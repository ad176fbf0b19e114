"""Whether a run explores on an emulator."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ubdask.errors import InputError
from ubdask.estimators.interface import Goal
from ubdask.estimators.joint.problem import original_of
from ubdask.problem.checked import CheckedProblem

OPTIONS = {"emulator": ("auto", "on", "off")}
THRESHOLD_VARIABLE = "UBDASK_DEAR_SECONDS"
# From here on a solve costs more than a task does, and than the emulator's work on it.
_DEAR_SECONDS = 0.01
# With more solves than this, the solver itself gives a smaller error in less time.
_SCARCE_SOLVES = 20_000
# Beyond these, a process of some hundred points learns nothing, or its plan is too large to send with every task.
_MOST_INPUTS, _MOST_OUTPUTS = 32, 20_000


def dear_seconds(setting: str | None) -> float:
    try:
        return _DEAR_SECONDS if not setting else float(setting)
    except ValueError:
        raise InputError(f"{THRESHOLD_VARIABLE} must be a number of seconds, or inf, not {setting!r}") from None


def before_timing(
    problem: CheckedProblem, options: Mapping[str, Any], solves: int | None, reuses: bool, threshold: float
) -> bool | None:
    """None if that rests on whether a solve takes `threshold` seconds."""
    problem = original_of(problem)
    option, inputs = options.get("emulator", "auto"), problem.unknowns + len(problem.solver.forward.reads)
    if inputs > _MOST_INPUTS or len(problem.data) > _MOST_OUTPUTS:
        if option == "on" or reuses:
            raise InputError(
                f"an emulator takes at most {_MOST_INPUTS} unknowns and {_MOST_OUTPUTS:,} observations, and this "
                f"problem has {inputs} and {len(problem.data):,}: run it without reuse or emulator=on"
            )
        return False
    if option != "auto":
        return option == "on"
    if reuses or (solves or math.inf) < _SCARCE_SOLVES:
        return True
    return None if threshold < math.inf else False


def for_emulator(goal: Goal, tolerance: float | None) -> Goal:
    """A fit needs no rough plans: its pilot finds the best θ on the emulator."""
    return replace(goal, rough=False, fits=True, tolerance=tolerance) if goal.rough else goal
