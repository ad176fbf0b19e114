"""The stages that take a model, which is the solver or its surrogate, to a plan. `STAGES` has them all.

Each step takes the findings so far and returns new ones. So a pilot can pause between any two, and be stored.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.errors import InputError
from ubdask.estimators.interface import Goal, Pace, PilotState, Planned
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes, climb_again, multistart
from ubdask.estimators.planning.failure_check import check_on_solver
from ubdask.estimators.planning.maximising import maximise
from ubdask.estimators.planning.sizing import survey_and_plan
from ubdask.estimators.proposals.adaptation import shape
from ubdask.estimators.proposals.annealing import anneal_once
from ubdask.estimators.proposals.far_search import search_far
from ubdask.estimators.proposals.findings import Ending, Findings
from ubdask.estimators.proposals.mode_search import scan, search_modes, settle
from ubdask.estimators.proposals.rao_blackwell import integrate_out
from ubdask.estimators.proposals.sloppy import sample_population
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.solves import CountedSolves, OutOfBudget, solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.survey.levels import Survey
from ubdask.problem.density.target import Target

CARRYING, MULTISTART, SCANNING, SHAPING = "carrying over", "multistart", "scanning", "shaping"
TEMPERING, INTEGRATING, ANNEALING, SURVEYING = "tempering", "integrating", "annealing", "surveying"
MAXIMISING, FAR_OUT = "maximising", "searching far out"
# Another θ's search counts for no more than this, so that a full pilot still makes most of its own climbs.
_MOST_MODES_CARRIED, _MOST_HITS_CARRIED = 16, 8
# In numbers, which is half a gigabyte. Beyond this, islands anneal from the prior, which needs no Jacobian.
_LARGEST_JACOBIAN = 2**26
# Of a budget of solves. The survey's own come out of the rest.
_SHARE_PLANNED_FOR = 0.88
# The findings that are of use at another θ.
_CARRIED = (
    "modes",
    "level",
    "corrections",
    "difference_step",
    "trusts_vjp",
    "conditional",
    "is_sloppy",
    "pool",
    "has_searched_far",
    "is_far_out",
)
# Of a budget of solves, for the way to the best θ. Its plan and its samples need the rest.
_SHARE_FOR_MOVES = 1 / 3
Step = Findings | tuple[UnbiasedPlan, Survey]


class Stage(NamedTuple):
    """Its `step` is repeated until it has ended, and `then` says where each ending leads.

    After a stage that `is_detour`, the one before goes on with what is left of its rounds and solves.
    """

    step: Callable[[Target, Findings, Goal, Streams], Step]
    then: Mapping[Ending, str]
    is_detour: bool = False


def _carry_over(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    """The modes of another θ, climbed again at this one. A rough search looks for no others."""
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
    return found.ended(Ending.DONE if searched and len(modes) and len(found.modes) else Ending.UNSEARCHED)


def _integrate(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    goal = replace(goal, leads=None)  # they have all the unknowns, and the modes have been climbed from them

    def explore(smaller: Target, modes: Modes) -> Findings | None:
        small = Findings(np.zeros(0), MULTISTART, modes, settled=True, tried_integrating=True, has_searched_far=True)
        while small.stage in (MULTISTART, SCANNING, SHAPING):
            counter = CountedSolves(smaller)
            after = STAGES[small.stage].step(solving_by(smaller, counter), small, goal, streams.fork(small.steps))
            assert isinstance(after, Findings)
            small = _moved_on(small, after, counter.solves)
        return small if small.stage == SURVEYING else None

    return integrate_out(target, found, streams.fork("cloud"), explore)


def _survey(target: Target, found: Findings, goal: Goal, streams: Streams) -> Step:
    is_limited = goal.hurried or goal.solves or not goal.explores
    if found.alarms and not (found.is_second_try or is_limited or found.stages):
        return replace(found, alarms=(), is_second_try=True).ended(Ending.UNSEARCHED)
    left = goal.solves and max(_SHARE_PLANNED_FOR * goal.solves - found.solves, 1.0)
    if goal.fits:  # away from the maximum a plan will soon be replaced, so it is the smallest
        is_settled = found.metric is not None
        goal = replace(goal, metric=found.metric) if is_settled else replace(goal, tolerance=None, seconds=None)
    outcome = survey_and_plan(target, found, replace(goal, solves=left), streams)
    if isinstance(outcome, Findings):
        return outcome
    assert found.cloud is not None
    return check_on_solver(target, outcome[0], found.cloud[:, 0], goal, streams.fork("failures")), outcome[1]


STAGES = {
    # The last pilot's modes are climbed again, at a new θ.
    CARRYING: Stage(_carry_over, {Ending.DONE: SHAPING, Ending.UNSEARCHED: MULTISTART}),
    # Gauss-Newton climbs find the modes and ridges, and the coarsest level that resolves them.
    MULTISTART: Stage(search_modes, {Ending.DONE: SHAPING, Ending.MANY_PEAKS: SCANNING, Ending.NEW_LEVEL: MULTISTART}),
    # The profile likelihood of each unknown that has many local peaks is searched on a grid.
    SCANNING: Stage(scan, {Ending.DONE: SHAPING, Ending.NEW_LEVEL: MULTISTART}),
    # Components are fitted, bent and added until wider draws find no mass that the proposal lacks.
    SHAPING: Stage(
        shape,
        {
            Ending.DONE: SURVEYING,
            Ending.SLOPPY: TEMPERING,
            Ending.TWISTED: INTEGRATING,
            Ending.POOR_FIT: ANNEALING,
            Ending.MISFIT: FAR_OUT,
        },
    ),
    # After a gross misfit, probes and climbs go as far out in the prior as it could pay for.
    FAR_OUT: Stage(search_far, {Ending.DONE: SHAPING, Ending.NEW_LEVEL: MULTISTART, Ending.MOVED: CARRYING}),
    # The proposal is fitted while the likelihood's power rises.
    TEMPERING: Stage(sample_population, {Ending.DONE: SURVEYING, Ending.FAILED: SHAPING}),
    # Unknowns that enter linearly are integrated out.
    INTEGRATING: Stage(_integrate, {Ending.DONE: SURVEYING, Ending.FAILED: SHAPING}, is_detour=True),
    # Temperatures and moves take islands the rest of the way.
    ANNEALING: Stage(anneal_once, {Ending.DONE: SURVEYING}),
    # In place of the survey while a fit's pilot seeks the best θ: reweighted draws say where to go on.
    MAXIMISING: Stage(maximise, {Ending.MOVED: CARRYING}),
    # Corrections, rates, island sizes and the laws of L and P make the plan.
    SURVEYING: Stage(_survey, {Ending.UNSEARCHED: MULTISTART, Ending.NEW_LEVEL: MULTISTART, Ending.CORRECTED: SHAPING}),
}


def _moved_on(before: Findings, after: Findings, solves: float) -> Findings:
    after = replace(after, steps=before.steps + 1)
    if after.ending is None:
        return replace(after, rounds=before.rounds + 1, stage_solves=before.stage_solves + solves)
    stage = STAGES[before.stage].then[after.ending]
    if stage == SURVEYING and after.seeks_theta:
        stage = MAXIMISING
    if stage == CARRYING and not len(after.modes):  # islands anneal from the prior, at any θ
        after, stage = replace(after, diagnostics=None, alarms=()), ANNEALING
    if stage == CARRYING:
        kept = (*_CARRIED, "steps", "is_under_way", "seeks_theta", "moved_to", "moves", "metric")
        return Findings(after.theta, stage, **{name: getattr(after, name) for name in kept})
    if not (STAGES[before.stage].is_detour or STAGES[stage].is_detour):
        after = replace(after, rounds=0, stage_solves=0.0)
    return replace(after, stage=stage, ending=None)


def _first_findings(target: Target, goal: Goal, earlier: PilotState | None) -> Findings:
    theta, base = np.array(list(target.theta.values())), goal.options.get("base_level")
    fresh = Findings(theta, MULTISTART, Modes.none(target.problem.unknowns), base or 0, settled=base is not None)
    fresh = replace(fresh, seeks_theta=goal.fits)
    if target.problem.unknowns * len(target.problem.data) > _LARGEST_JACOBIAN:
        return replace(fresh, proposal=Mixture.prior(target.problem.unknowns), settled=True, stage=ANNEALING)
    if not isinstance(earlier, Findings) or not len(earlier.modes):
        return fresh
    if np.array_equal(earlier.theta, theta) and earlier.was_complete and not (goal.thorough or goal.fits):
        return replace(earlier, cost=0.0, solves=0.0, stage=SURVEYING)
    return replace(fresh, stage=CARRYING, **{name: getattr(earlier, name) for name in _CARRIED})


def run_stages(
    target: Target, streams: Streams, goal: Goal, earlier: PilotState | None = None, pace: Pace | None = None
) -> tuple[Planned, Survey | None]:
    """Go on from `earlier`: this pilot's own findings if it is under way, and else those of the one before."""
    found = (
        earlier if isinstance(earlier, Findings) and earlier.is_under_way else _first_findings(target, goal, earlier)
    )
    found, pace = replace(found, is_under_way=True), pace or Pace()
    while True:
        if found.moved_to is not None and found.moved_to.tolist() != list(target.theta.values()):
            target = Target(target.problem, found.moved_to, solve=target.solve)
        if found.failed_points is not None and not target.failed_points.points.size:
            target.failed_points.include(found.failed_points)
        counter = CountedSolves(target, (goal.solves or np.inf) - found.solves, pace.must_stop)
        aim = replace(goal, thorough=goal.thorough or found.is_second_try)
        if found.seeks_theta:
            aim = replace(goal, rough=True, thorough=False, solves=goal.solves and _SHARE_FOR_MOVES * goal.solves)
        try:
            outcome = STAGES[found.stage].step(solving_by(target, counter), found, aim, streams.fork(found.steps))
        except OutOfBudget:
            outcome = None
        cost, solves = found.cost + counter.cost, found.solves + counter.solves - counter.paid
        if outcome is None:
            return Planned(None, replace(found, cost=cost, solves=solves), stopped=True), None
        if not isinstance(outcome, Findings):
            plan = replace(outcome[0], pilot_cost=cost, pilot_solves=solves)
            plan = replace(plan, best_theta=plan.theta if found.metric is not None else None)
            found = replace(found, theta=plan.theta, moved_to=None, metric=None, is_under_way=False)
            return Planned(plan, replace(found, was_complete=not (goal.hurried or plan.alarms))), outcome[1]
        outcome = replace(outcome, failed_points=target.failed_points.points)
        found = replace(_moved_on(found, outcome, counter.solves), cost=cost, solves=solves)
        if pace.should_pause():
            return Planned(None, found), None


def make_plan(target: Target, streams: Streams, goal: Goal) -> UnbiasedPlan:
    """All the stages at once."""
    plan = run_stages(target, streams, goal)[0].plan
    if not isinstance(plan, UnbiasedPlan):
        raise InputError(f"the pilot needs more than {goal.solves:,.0f} solves")
    return plan
