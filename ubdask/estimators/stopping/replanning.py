"""When a new plan is worth a pilot and the loss of the samples so far. Estimates and fits both ask `reason_to_plan`."""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators import reliability
from ubdask.estimators.interface import LEAST_SAMPLES, Plan
from ubdask.estimators.stopping.stretch import Stretch

FOR_BUDGET, FOR_TOLERANCE, FOR_ALARM = "for its budget", "for its new tolerance", "after an alarm"
FOR_EMULATOR = "for a better emulator"
# In samples: a run that has no end in sight.
ENDLESS = 2**60
# For each reason. The second plan can mend what the first one showed, and a third would seldom differ from it.
_MOST_NEW_PLANS = 2
# Larger islands repay a pilot only in a run of so many times the samples that the plan foresaw.
_OUTGROWN = 6
# The run must be so many times the samples that a new plan sets aside, which then cost a quarter of it at most.
_LOST = 4


class Outlook(NamedTuple):
    """What lies ahead of a stretch.

    It would take `wanted` samples in all for its `tolerance` and its solves, and a budget allows `more_in_budget`
    than it has. `affords_search` says that there are solves for a thorough pilot.
    """

    tolerance: float | None
    wanted: float
    more_in_budget: float | None
    affords_search: bool


def _may_plan(stretch: Stretch, reason: str) -> bool:
    return stretch.reasons.count(reason) < _MOST_NEW_PLANS


def _reason_to_resize(stretch: Stretch, plan: Plan, outlook: Outlook) -> str | None:
    def is_outgrown_by(samples: float) -> bool:
        return samples > max(_OUTGROWN * plan.samples_foreseen, _LOST * stretch.count)

    tolerance, wanted, more_in_budget, _ = outlook
    if tolerance and tolerance < (stretch.tolerance or np.inf) / 2 and is_outgrown_by(wanted):
        return FOR_TOLERANCE
    if plan.names_solves:  # its samples' solves train the next emulator, so little is lost
        may_train = _may_plan(stretch, FOR_EMULATOR) and wanted < ENDLESS / 2
        return FOR_EMULATOR if may_train and is_outgrown_by(wanted) else None
    if not (more_in_budget and _may_plan(stretch, FOR_BUDGET)):
        return None
    in_budget = stretch.count + more_in_budget
    too_few = _LOST * stretch.count < in_budget < LEAST_SAMPLES and plan.may_shrink and not stretch.reasons
    return FOR_BUDGET if in_budget <= wanted and (too_few or is_outgrown_by(in_budget)) else None


def reason_to_plan(stretch: Stretch, plan: Plan, errors: Floats, outlook: Outlook, tests_alarm: bool) -> str | None:
    """`errors` are those of the stretch's outputs. Its weights are looked at if it `tests_alarm`, or is to end."""
    assert stretch.tally
    reason = _reason_to_resize(stretch, plan, outlook)
    # A plan that only changed its sizes would forget the alarm.
    if (reason or tests_alarm) and reliability.met_heavy_weight(plan, stretch.tally, errors):
        may_mend = outlook.affords_search and _may_plan(stretch, FOR_ALARM) and not plan.alarms
        return FOR_ALARM if may_mend else None
    return reason
