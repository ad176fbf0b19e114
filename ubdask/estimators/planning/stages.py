"""The pilot: finds the posterior, fits a proposal to it, checks that, and fixes the default method's plan.

It uses random numbers of its own and counted cost. So a plan follows from the seed, is independent of the samples,
and may be poor but cannot be biased. It goes in steps, each of which takes its findings and returns new ones:

    multistart   Gauss-Newton climbs find the modes and ridges, and the coarsest level that resolves them
    scanning     only where an unknown has many local peaks: its profile likelihood is searched on a grid
    shaping      components are fitted, bent and added until wider draws find no mass that the proposal lacks
    tempering    only for a sloppy posterior: the proposal is fitted while the likelihood's power rises
    integrating  only where a ridge is too twisted for that: unknowns that enter linearly are integrated out
    annealing    only where no proposal fits: temperatures and moves take islands the rest of the way
    surveying    corrections, rates, island sizes and the laws of L and P; a check of the finer levels
"""

from dataclasses import replace

import numpy as np

from ubdask.errors import InputError
from ubdask.estimators.interface import Goal, Pace, PilotState, Planned
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes, climb_again, multistart
from ubdask.estimators.planning.failure_check import check_failures
from ubdask.estimators.planning.sizing import survey_and_plan
from ubdask.estimators.proposals.adaptation import shape
from ubdask.estimators.proposals.annealing import anneal_once
from ubdask.estimators.proposals.findings import (
    ANNEALING,
    INTEGRATING,
    MULTISTART,
    SCANNING,
    SHAPING,
    SURVEYING,
    TEMPERING,
    Findings,
)
from ubdask.estimators.proposals.mode_search import scan, search_modes, settle
from ubdask.estimators.proposals.rao_blackwell import integrate_out
from ubdask.estimators.proposals.sloppy import sample_population
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.solves import CountedSolves, OutOfBudget, solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.survey.levels import Survey
from ubdask.problem.density.target import Target

OPTIONS = {
    "island_size": range(2, 2**20),
    "base_level": range(64),
    "start": ("fitted", "prior"),
    "exploration": ("full", "none"),
}
_MOST_BASE_COST_RATIO, _MOST_HITS_CARRIED = 2.0**30, 8
# In numbers. Beyond this, islands anneal from the prior, which needs no Jacobian.
_LARGEST_JACOBIAN = 2**26
_MOST_MODES_CARRIED = 16
# Of a budget of solves. The survey's own come out of the rest.
_SHARE_PLANNED_FOR = 0.88


def _carry_over(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    """The modes of another θ, climbed again at this one. A rough plan looks for no others."""
    modes = climb_again(found.log_posterior(target), found.modes.within(3 * LOG_NEGLIGIBLE)[:_MOST_MODES_CARRIED])
    if goal.leads is not None:
        modes = multistart(found.log_posterior(target), modes, goal.leads, from_afar=True)
    modes = replace(modes, hits=np.minimum(modes.hits, _MOST_HITS_CARRIED))
    found = (
        settle(target, replace(found, modes=modes, climbs=max(1, int(modes.hits.sum()))), streams)
        if len(modes)
        else found
    )
    searched = goal.rough or (goal.solves and found.climbs >= _MOST_HITS_CARRIED / 2 and len(found.modes) == 1)
    return found.entering(SHAPING if searched and len(modes) and len(found.modes) else MULTISTART)


def _counted_on(before: Findings, after: Findings, solves: float) -> Findings:
    if (after.stage, after.level) == (before.stage, before.level):
        after = replace(after, rounds=before.rounds + 1, stage_solves=before.stage_solves + solves)
    return replace(after, steps=before.steps + 1)


def _integrate(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    goal = replace(goal, leads=None)  # they have all the unknowns, and the modes have been climbed from them

    def explore(smaller: Target, small: Findings) -> Findings:
        while small.stage in (MULTISTART, SCANNING, SHAPING):
            counter = CountedSolves(smaller)
            after = _STEPS[small.stage](solving_by(smaller, counter), small, goal, streams.fork(small.steps))
            small = _counted_on(small, after, counter.solves)
        return small

    return integrate_out(target, found, streams.fork("cloud"), explore)


_CARRYING = "carrying over"
_STEPS = {
    _CARRYING: _carry_over,
    MULTISTART: search_modes,
    SCANNING: scan,
    SHAPING: shape,
    TEMPERING: sample_population,
    INTEGRATING: _integrate,
    ANNEALING: anneal_once,
}


def _first_findings(target: Target, goal: Goal, earlier: PilotState | None) -> Findings:
    theta, base = np.array(list(target.theta.values())), goal.options.get("base_level")
    finest = target.problem.max_level
    if base is not None and finest is not None and base > finest:
        raise InputError(f"base_level {base} is above the problem's max_level, {finest}")
    if base is not None and (ratio := target.cost(base) / target.cost(0)) > _MOST_BASE_COST_RATIO:
        raise InputError(f"base_level {base} is out of reach: one solve there costs {ratio:.0e} times one at level 0")
    fresh = Findings(theta, MULTISTART, Modes.none(target.problem.unknowns), base or 0, settled=base is not None)
    if target.problem.unknowns * len(target.problem.data) > _LARGEST_JACOBIAN:
        return replace(fresh, proposal=Mixture.prior(target.problem.unknowns), settled=True).entering(ANNEALING)
    if not isinstance(earlier, Findings) or not len(earlier.modes):
        return fresh
    if np.array_equal(earlier.theta, theta) and earlier.was_complete and not goal.thorough:
        return replace(earlier, cost=0.0, solves=0.0).entering(SURVEYING)
    carried = ("modes", "level", "corrections", "difference_step", "trusts_vjp", "conditional", "is_sloppy", "pool")
    return replace(fresh, stage=_CARRYING, **{name: getattr(earlier, name) for name in carried})


def _step(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings | tuple[UnbiasedPlan, Survey]:
    if found.stage != SURVEYING:
        return _STEPS[found.stage](target, found, replace(goal, thorough=goal.thorough or found.is_second_try), streams)
    stinted = goal.rough or goal.hurried or goal.solves or goal.options.get("exploration") == "none"
    if found.alarms and not (found.is_second_try or stinted or found.stages):
        return replace(found, alarms=(), is_second_try=True).entering(MULTISTART)
    left = goal.solves and max(_SHARE_PLANNED_FOR * goal.solves - found.solves, 1.0)
    outcome = survey_and_plan(target, found, replace(goal, solves=left), streams)
    if isinstance(outcome, Findings):
        return outcome
    assert found.cloud is not None
    return check_failures(target, outcome[0], found.cloud[:, 0], goal, streams.fork("failures")), outcome[1]


def run_pilot(
    target: Target, streams: Streams, goal: Goal, earlier: PilotState | None = None, pace: Pace | None = None
) -> tuple[Planned, Survey | None]:
    """Go on from `earlier`: this pilot's own findings if it is under way, and else those of the one before."""
    found = (
        earlier if isinstance(earlier, Findings) and earlier.is_under_way else _first_findings(target, goal, earlier)
    )
    found, pace = replace(found, is_under_way=True), pace or Pace()
    if found.failed_points is not None:
        target.failed_points.include(found.failed_points)
    while True:
        counter = CountedSolves(target, (goal.solves or np.inf) - found.solves, pace.must_stop)
        try:
            outcome = _step(solving_by(target, counter), found, goal, streams.fork(found.steps))
        except OutOfBudget:
            outcome = None
        cost, solves = found.cost + counter.cost, found.solves + counter.solves
        if outcome is None:
            return Planned(None, replace(found, cost=cost, solves=solves), stopped=True), None
        if not isinstance(outcome, Findings):
            plan = replace(outcome[0], pilot_cost=cost, pilot_solves=solves)
            complete = not (goal.rough or goal.hurried or plan.alarms)
            return Planned(plan, replace(found, is_under_way=False, was_complete=complete)), outcome[1]
        found = replace(_counted_on(found, outcome, counter.solves), cost=cost, solves=solves)
        found = replace(found, failed_points=target.failed_points.points)
        if pace.should_pause():
            return Planned(None, found), None


def make_plan(target: Target, streams: Streams, goal: Goal) -> UnbiasedPlan:
    """The whole pilot at once."""
    plan = run_pilot(target, streams, goal)[0].plan
    if not isinstance(plan, UnbiasedPlan):
        raise InputError(f"the pilot needs more than {goal.solves:,.0f} solves")
    return plan
