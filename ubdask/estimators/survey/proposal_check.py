"""Checks that a proposal which was fitted on one level serves the finer ones that the survey has measured."""

from dataclasses import replace

import numpy as np

from ubdask.estimators.interface import Goal
from ubdask.estimators.levels.regression import AGREEING_SHARE
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, climb_again
from ubdask.estimators.proposals.findings import Ending, Findings
from ubdask.estimators.proposals.first_level import finest_affordable
from ubdask.estimators.proposals.mode_search import at_level
from ubdask.estimators.survey.levels import LARGE_EDGE_MASS, Survey, edge_drifts
from ubdask.estimators.survey.rates import Rates

# Two levels above the first give a rate, and others are used unasked up to this cost, against the first's.
CHEAP_LEVEL = 100
# The proposal is fitted again if the corrections leave less of it, since a run would cost nearly double. Each mode then
# takes a climb, so they are bounded.
_REFITTED_BELOW, _MOST_MODES = 0.6, 64
# In the log posterior: a change beyond the first outruns a component's tails, and matters down to the second.
_LARGEST_CHANGE, _LIGHTEST = 1.5, 8.0


def _largest_change(rates: Rates, found: Findings) -> float:
    """In the log posterior at a component's centre, from the model that the proposal was fitted to, to the next level.

    Draws seldom reach a ridge's far end, where a fitted discrepancy is at its worst and may cut the ridge short.
    """
    assert found.proposal
    if found.conditional or len(found.proposal.shapes) < 2:
        return 0.0
    fitted, centres = found.log_posterior(rates.design.target), found.proposal.centres.T
    finer = replace(found, corrections=rates.corrections, level=found.level + 1).log_posterior(rates.design.target)
    heights = np.array([fitted.look(centres)[0], finer.look(centres)[0]])
    heights = heights[:, np.isfinite(heights).all(axis=0)]
    matters = heights.max(axis=0, initial=-np.inf) > heights.max(initial=-np.inf) - _LIGHTEST
    changes = (heights[1] - heights[0])[matters]
    return float(np.abs(changes - np.median(changes)).max()) if len(changes) else 0.0


def refitted(survey: Survey, found: Findings, goal: Goal) -> Findings | None:
    """Where the proposal does not serve the finer levels, the findings from which to fit it again.

    The modes cannot tell of mass where a coarse level has none, nor of errors that vary along a ridge.
    """
    rates, target, level = survey.rates, survey.rates.design.target, found.level
    if goal.hurried:
        return None
    may_climb = not found.settled and level < finest_affordable(target) and rates.design.seen.repeats
    if may_climb and len(large := np.flatnonzero(rates.edge_masses > LARGE_EDGE_MASS)):
        finer = level + 1 + int(large[-1])
        is_hopeless = edge_drifts(rates) and target.cost(finer) > CHEAP_LEVEL * target.cost(0)
        return at_level(target, found, finer, settled=is_hopeless)
    if may_climb and not survey.tail.alarming:
        plausible = found.log_posterior(target).target.predict(rates.design.regression.z, level)
        if (
            rates.design.regression.agreement(plausible) < AGREEING_SHARE
            or _largest_change(rates, found) > _LARGEST_CHANGE
        ):
            return at_level(target, found, level + 1)
    if found.recorrected or found.stages or rates.overlap(found.corrections) >= _REFITTED_BELOW:
        return None
    if found.conditional and not found.settled:  # it is made of the solver as it is given
        return at_level(target, found, level + 1)
    found = replace(
        found, conditional=None, corrections=rates.corrections, recorrected=True, proposal=None, diagnostics=None
    )
    modes = climb_again(found.log_posterior(target), found.modes.within(2 * LOG_NEGLIGIBLE)[:_MOST_MODES])
    return replace(found, modes=modes).ended(Ending.CORRECTED) if len(modes) else at_level(target, found, level + 1)
