"""The pilot from end to end: learn a surrogate, fit a proposal on it, judge the levels, and size the plan.

A run with no learner has the solver itself for its surrogate, and needs only the stages.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError, SolverError
from ubdask.estimators.failures.edge import Failing, find_failing
from ubdask.estimators.failures.verdict import matters
from ubdask.estimators.fitting.reweighting import best_theta
from ubdask.estimators.interface import Goal, Pace, PilotState, Planned
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.levels.fixed_meshes import measure_meshes, mode_near
from ubdask.estimators.levels.mesh_errors import MeshErrors
from ubdask.estimators.levels.richardson import FIRST_ORDER
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.outputs import Layout, normalise
from ubdask.estimators.planning import stages
from ubdask.estimators.planning.failure_check import check_on_surrogate
from ubdask.estimators.planning.frontier import find_frontier
from ubdask.estimators.planning.importance import plan_on_proposal
from ubdask.estimators.planning.picks import MOST_NUMBERS, with_picks
from ubdask.estimators.sampling.allowances import Allowance, HiddenJump, MovingEdge
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import ISLANDS, Meter, Particles, temper
from ubdask.estimators.smc.lattice import resample
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates import learners
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES, USELESS_ERROR, WISHED_ERROR, Accuracy, assess
from ubdask.estimators.surrogates.interface import Surrogate, emulated
from ubdask.estimators.surrogates.learning import WITHOUT_SURROGATE, Learnt, Proposed, Review, may_give_up
from ubdask.estimators.surrogates.quantity_doubts import STRETCHES, doubt_quantities
from ubdask.problem.density.target import Target

OPTIONS = {
    "island_size": range(2, 2**20),
    "base_level": range(64),
    "start": ("fitted", "prior"),
    "exploration": ("full", "none"),
    **learners.OPTIONS,
}
# A solve that costs this many times one on level 0 would never end.
_MOST_BASE_COST_RATIO = 2.0**30
# In each island of draws on the surrogate. Together they resolve a tenth of the share of failures that matters.
_DRAWS = 256
# In unconstrained coordinates: θ may move this far from the plan's, which its proposal still serves.
_REACH_OF_PLAN = 0.3

POOR_SURROGATE = (
    "no emulator fits this solver near the posterior, as where its output jumps or is noisy, and the budget is too "
    f"small to go on without one. Allow {2 * WITHOUT_SURROGATE:,} solves or more"
)
GUESSES = (
    "the emulator only guesses at part of the posterior, which may run on far beyond the solves so far. Allow more "
    "solves, narrow the priors, or give the option emulator=off"
)


def pilot(target: Target, streams: Streams, goal: Goal, earlier: PilotState | None, pace: Pace) -> Planned:
    """Go on from the `earlier` state, until there is a plan, a batch of solves to wait for, or a pause."""
    check_base_level(target, goal)
    if goal.learner is None:
        return stages.run_stages(target, streams, goal, earlier, pace)[0]
    learnt = learners.LEARNERS[goal.learner].step(target, streams, goal, earlier)
    if isinstance(learnt, Planned):
        return learnt
    target, streams = Target(target.problem, learnt.theta), streams.fork(learnt.state.steps)
    if isinstance(learnt, Proposed):
        return Planned(plan_on_proposal(target, learnt, goal), learnt.state.finished())
    try:
        free = _plan_for_surrogate(target, learnt, goal, streams.fork("free"))
    except SolverError:
        if may_give_up(goal):
            return learnt.state.giving_up()
        raise
    return _corrected_by_solves(target, learnt, free, goal, streams)


def check_base_level(target: Target, goal: Goal) -> None:
    base, finest = goal.options.get("base_level", 0), target.problem.max_level
    if finest is not None and base > finest:
        raise InputError(f"base_level {base} is above the problem's max_level, {finest}")
    if (ratio := target.cost(base) / target.cost(0)) > _MOST_BASE_COST_RATIO:
        raise InputError(f"base_level {base} is out of reach: one solve there costs {ratio:.0e} times one at level 0")


def _plan_for_surrogate(target: Target, learnt: Learnt, goal: Goal, streams: Streams) -> UnbiasedPlan:
    """As if it were the solver, which takes no solve."""
    options = {key: value for key, value in goal.options.items() if key in ("start", "exploration")}
    leads = [points for points in (learnt.leads, goal.leads) if points is not None]
    goal = Goal(thorough=goal.thorough, is_late=goal.is_late, options=options, is_emulated=True)
    goal = replace(goal, leads=np.vstack(leads) if leads else None)
    return stages.make_plan(emulated(target, learnt.trained.surrogate), streams, goal)


def _corrected_by_solves(target: Target, learnt: Learnt, free: UnbiasedPlan, goal: Goal, streams: Streams) -> Planned:
    """Review the surrogate over the posterior that `free` has found. Unless its learner then trains on, add picks."""
    assert goal.solved is not None
    trained, surrogate, layout = learnt.trained, learnt.trained.surrogate, Layout.of(target.problem)
    model = emulated(target, surrogate).scored(free.scoring)
    recipe = replace(free.recipe, particles=_DRAWS, sweeps=0)
    particles = temper(Meter(model, ISLANDS), recipe, (0,), streams.fork("draws").split(np.arange(ISLANDS)))
    weights = normalise(particles.log_weight + model.weigh(particles.z, 0).log_weight)[0][None]
    many, z = (particles.z[:, resample(weights, streams.fork("kept"), count)] for count in (ISLANDS * _DRAWS, _DRAWS))

    solved, bridges = goal.solved.in_order(), target.problem.solver.weighs_failures
    failing = find_failing(solved.select(solved.level >= surrogate.first), trained.coordinates, model, many, bridges)
    warnings = check_on_surrogate(at_typical_theta(target, z), failing)
    accuracy, frontier = (
        assess(target, model, trained, z, goal),
        find_frontier(model, trained, free, streams.fork("far")),
    )
    picks = max(FEWEST_SAMPLES, min(accuracy.samples, np.inf if goal.solves is None else goal.solves))
    guesses = frontier.effect(layout, free.scales, picks) > 2 * WISHED_ERROR
    suspects = failing.suspects if failing and matters(failing.share) and not failing.is_confirmed else None
    few = np.flatnonzero(weights[0] > 0)[: max(MOST_NUMBERS // len(model.problem.data) // len(STRETCHES), _DRAWS)]
    doubts = doubt_quantities(
        target, model, trained, solved, particles.z[:, few], weights[0, few] / weights[0, few].sum()
    )
    if asking := learnt.train_on(Review(model, z, accuracy, frontier.z, guesses, suspects, doubts)):
        return asking

    accuracy = _with_edge(accuracy, failing)
    plan = with_picks(target, free, surrogate, accuracy, doubts, goal, streams.fork("sizes"))
    doubt = (POOR_SURROGATE,) if accuracy.error >= USELESS_ERROR else (GUESSES,) if frontier.is_alarming(layout) else ()
    is_rejected = failing and matters(failing.share) and not bridges
    plan = replace(
        plan,
        warnings=(*plan.warnings, *warnings),
        uncertain=tuple(
            dict.fromkeys([*plan.uncertain, *compress(target.problem.quantities, doubts.far_flung if doubts else ())])
        ),
        alarms=(*learnt.alarms, *doubt, *(plan.alarms or ())),
        allowances=(*plan.allowances, frontier.tails, *_for_roughness(trained.rough_mass, failing)),
        edge=failing.edge if failing and is_rejected else None,
        mesh_errors=_mesh_errors(target.scored(free.scoring), surrogate, accuracy, free.scales, particles, z[:, 0]),
        best_theta=best_theta(model, particles.z, -particles.log_weight, _REACH_OF_PLAN) if goal.fits else None,
    )
    return Planned(plan, learnt.state.finished())


def _with_edge(accuracy: Accuracy, failing: Failing | None) -> Accuracy:
    """A pick on the wrong side of a failing region's edge has a weight that is wrong by all of itself."""
    errors = accuracy.errors.copy()
    errors[0] = np.sqrt(errors[0] ** 2 + (failing.unsure if failing else 0.0))
    return accuracy._replace(errors=errors)


def _for_roughness(rough_mass: float, failing: Failing | None) -> tuple[Allowance, ...]:
    if failing is None:
        return (HiddenJump(rough_mass),)
    return HiddenJump(max(rough_mass, failing.unsure)), MovingEdge(failing.moved, FIRST_ORDER)


def _mesh_errors(
    target: Target, surrogate: Surrogate, accuracy: Accuracy, scales: Floats, particles: Particles, draw: Floats
) -> MeshErrors | None:
    if surrogate.top == surrogate.first:
        return None

    def doubt(level: int) -> Floats:
        of_steps = np.linalg.norm(accuracy.errors[level + 1 - surrogate.first :])
        return np.hypot(scales * of_steps, accuracy.convergence.error)

    levels, limit = range(surrogate.first, surrogate.top + 1), LogPosterior(emulated(target, surrogate), 0)
    meshes = {level: LogPosterior(emulated(target, surrogate, level), 0) for level in levels}
    return measure_meshes(meshes, limit, particles, mode_near(limit, draw), target.problem.max_level, doubt=doubt)
