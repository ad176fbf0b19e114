"""The pilot for a dear solver: a pure function from the solves so far to either the next batch or a plan.

Each round trains the emulator, follows its posterior as far as its error allows, and looks for other modes. Once it is
good enough, the usual pilot runs on it in the solver's place. Where no emulator serves, that runs on the solver itself.
"""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError
from ubdask.estimators.archive import Solves
from ubdask.estimators.interface import Goal, PilotState, Planned
from ubdask.estimators.joint.problem import at_typical_theta, original_of
from ubdask.estimators.levels.convergence import is_too_coarse
from ubdask.estimators.outputs import Layout, normalise
from ubdask.estimators.planning import failing
from ubdask.estimators.planning import stages as planning
from ubdask.estimators.planning.fixed_meshes import measure_meshes
from ubdask.estimators.planning.frontier import find_frontier
from ubdask.estimators.planning.picks import make_plan, polished_theta
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import resample
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES, WISHED_ERROR, errors_over
from ubdask.estimators.surrogates.process import design, progress
from ubdask.estimators.surrogates.process.emulator import Coordinates, emulated
from ubdask.estimators.surrogates.process.exploration import ABANDONED, Exploration
from ubdask.estimators.surrogates.process.population import at_theta
from ubdask.estimators.surrogates.process.progress import Move
from ubdask.estimators.surrogates.process.search import Found, Round, search
from ubdask.problem.density.target import Target

# While the search is young, so many points go on the next level too, to show whether the first is of any use.
_TRIAL_POINTS = 3
# A guess at the batches still to come, for the user's eye only.
_BATCHES_TO_COME = 4
_DRAWS = 256
# Of a batch, what other modes take while the search is young, and once it has settled and they seem unlikely.
_EARLY_RIVALS, _LATE_RIVALS = 0.75, 0.25
# Spare solves scatter so many times as widely as the posterior, where a jump may hide a mode of its own.
_OUTSKIRTS = 3.5
# So many of the population's draws show the usual pilot where to climb, beside the modes.
_LEADING_DRAWS = 8
# Each takes the usual pilot again. What they leave is in the error bar.
_MOST_FRONTIER_ROUNDS = 2

OTHER_MODES = (
    "the solves so far cannot rule out another mode of the posterior, since the model changes too fast across the "
    "prior. Allow more solves, or narrow the priors of the unknowns that cause this, such as periods or positions"
)
POOR_EMULATOR = (
    "no emulator fits this solver near the posterior, as where its output jumps or is noisy, and the budget is too "
    f"small to go on without one. Allow {2 * progress.WITHOUT_EMULATOR:,} solves or more"
)
GUESSES = (
    "the emulator only guesses at part of the posterior, which may run on far beyond the solves so far. Allow more "
    "solves, narrow the priors, or give the option emulator=off"
)


def run_round(target: Target, streams: Streams, goal: Goal, earlier: PilotState | None) -> Planned:
    assert goal.solved is not None
    state = Exploration.continued(target, goal, earlier, streams)
    streams = streams.fork(state.steps)
    random = np.random.default_rng(streams.bits(1, 1).item())
    now = Round(target, goal, goal.solved.in_order(), Coordinates.of(target), random)
    if state.first < design.finest_allowed(target, state.first, goal) and is_too_coarse(now.solved, state.first):
        state = state.without_first_level()

    found = search(now, state)
    if found is None:
        is_hopeless = state.steps > progress.PATIENCE and progress.may_abandon(now)
        return _abandoning(state) if is_hopeless else _asking_afresh(now, state)
    now = now._replace(coordinates=found.trained.emulator.coordinates)
    state = state.after(found.population, found.trained, found.accuracy.error, found.moved)
    state = replace(state, rival_settings=found.rivals.settings, modes=found.modes)
    top = _next_top(now, state, found)
    match progress.next_move(now, state, found, top):
        case Move.TRAIN:
            return _asking_near(now, state, found, top, trains=True)
        case Move.CHECK:
            return _asking_near(now, state, found, top, trains=False)
        case Move.SKIP_LEVEL:
            return _asking_afresh(now, state.without_first_level())
        case Move.ABANDON:
            return _abandoning(state)
        case Move.STOP:
            return Planned(None, state, stopped=True)
        case Move.PLAN:
            return _planning(now, state, found, streams)


def _abandoning(state: Exploration) -> Planned:
    return Planned(None, replace(state, stage=ABANDONED, gave_up=True, levels=None, inputs=None))


def _next_top(now: Round, state: Exploration, found: Found) -> int:
    """Finer levels wait for the posterior, and none is asked for again that has failed at all its points."""
    top = found.trained.emulator.top
    if found.population.temperature < 1 or state.top > max(top, state.first + 1):
        return top
    return design.next_top(now.target, found.trained, found.accuracy, now.solved, now.goal)


def _asking(now: Round, state: Exploration, inputs: Floats, finer: list[int], then: float) -> Planned:
    """For these points, and the first `finer` on the levels above. About `then` solves will be needed after them."""
    room = design.finest_allowed(now.target, state.first, now.goal) - state.first
    wanted: Solves = design.nested(inputs, state.first, [len(inputs), *finer[:room]])
    wanted = wanted.select(slice(None if now.goal.solves is None else int(now.goal.solves)))
    return Planned(None, state.asking(wanted, then), stopped=not wanted.size)


def _asking_afresh(now: Round, state: Exploration) -> Planned:
    """Over the prior, or where a coarser level has led."""
    population, count = state.population, max(2 * now.batch, progress.spare_solves(now) // 2)
    is_prior = population.temperature == 0
    z = design.space_filling(len(population.z), count, now.random) if is_prior else population.z[:, :count]
    inputs = design.as_inputs(at_theta(now.target, population.theta), z, state.spread, now.random)
    return _asking(now, state, inputs, [_TRIAL_POINTS], _BATCHES_TO_COME * now.batch + FEWEST_SAMPLES)


def _asking_near(now: Round, state: Exploration, found: Found, top: int, trains: bool) -> Planned:
    """Where the emulator is least sure of the posterior, and where the rough process has its modes."""
    trained, accuracy, rivals = found.trained, found.accuracy, found.rivals

    def inputs_of(z: Floats) -> Floats:
        return design.as_inputs(found.model, z, state.spread, now.random)

    is_tempered = found.population.temperature < 1
    finer = [_TRIAL_POINTS] if is_tempered else design.level_counts(now.target, trained, accuracy, top)
    # Batches grow with the design, so that rounds grow only as the logarithm of the solves.
    count = max(now.batch, len(trained.coarse.x) // 4) if trains else 0
    if progress.doubts_mode(now, state, found) and found.is_settled:
        far, state = rivals.z, replace(state, rival_gaps=(*state.rival_gaps, rivals.gap))
    else:
        far = rivals.z[:, : int(now.batch * (_LATE_RIVALS if found.is_settled else _EARLY_RIVALS))]
    if is_tempered:  # the climbs' ends then train the emulator too
        count -= far.shape[1] // 2
    near = design.near_posterior(trained, found.z, found.log_density, inputs_of, max([count, *finer]), now.random)
    if found.is_settled:
        spare = max(progress.spare_solves(now) - len(near) - far.shape[1], 0)
        far = np.hstack([far, found.population.widened(_OUTSKIRTS).z[:, :spare]])
    then = FEWEST_SAMPLES + min(accuracy.samples, _BATCHES_TO_COME * now.batch)
    return _asking(now, state, np.vstack([near, inputs_of(far)]), finer, then)


def _usual_pilot(now: Round, found: Found, streams: Streams) -> UnbiasedPlan:
    """On the emulator, where it costs no solve."""
    options = {key: value for key, value in now.goal.options.items() if key in ("start", "exploration")}
    leads = np.hstack([found.population.z[:, :: found.population.z.shape[1] // _LEADING_DRAWS], found.modes]).T
    leads = leads if now.goal.leads is None else np.vstack([leads, now.goal.leads])
    goal = Goal(thorough=now.goal.thorough, hurried=now.goal.hurried, leads=leads, options=options)
    model = emulated(Target(now.target.problem, found.population.theta), found.trained.emulator)
    return planning.make_plan(model, streams, goal)


def _planning(now: Round, state: Exploration, found: Found, streams: Streams) -> Planned:
    """The usual pilot searches harder than the population did. If it finds mass that is poorly emulated, train on."""
    try:
        free = _usual_pilot(now, found, streams.fork("free"))
    except SolverError:
        if progress.may_abandon(now):
            return _abandoning(state)
        raise
    target, trained = Target(now.target.problem, free.theta), found.trained
    model = emulated(target, trained.emulator).scored(free.scoring)
    z, log_weight, _ = free.posterior(model, streams.fork("draws").bits(1, 1).item(), 8 * _DRAWS)
    weights = normalise(log_weight)[0][None]
    many, z = (z[:, resample(weights, streams.fork("draws"), count)] for count in (8 * _DRAWS, _DRAWS))
    if fails := failing.find_failing(now, model, state.first, many):
        if fails.is_in_doubt and progress.may_go_on(now, state, found):
            suspects = now.random.permutation(fails.suspects, axis=1)[:, : now.batch // 2]
            return _asking(now, state, design.as_inputs(model, suspects), [], FEWEST_SAMPLES)
        failing.stop_if_it_matters(at_typical_theta(target, z), fails)
    accuracy = found.accuracy._replace(
        errors=errors_over(at_typical_theta(model, z), trained, now.coordinates(design.as_inputs(model, z)))
    )

    frontier = find_frontier(now, model, trained, free, streams.fork("frontier"))
    is_worse = accuracy.error > 2 * found.accuracy.error and accuracy.samples > 2 * FEWEST_SAMPLES
    picks = max(FEWEST_SAMPLES, min(accuracy.samples, progress.solves_left(now)))
    layout = Layout.of(target.problem)
    is_guessing = frontier.effect(layout, free.scales, picks) > 2 * WISHED_ERROR
    is_guessing &= state.frontier_rounds < _MOST_FRONTIER_ROUNDS
    if (is_worse or is_guessing) and progress.may_go_on(now, state, found):
        count = found.population.z.shape[1]
        drawn = replace(found.population, z=z[:, now.random.integers(_DRAWS, size=count)])
        wider = found._replace(
            model=model,
            z=frontier.z,
            accuracy=accuracy,
            log_density=lambda z: model.weigh(z, 0).log_weight - 0.5 * (z * z).sum(axis=0),
        )
        # Where θ is in the prior, these draws have another meaning than the population's.
        state = state if target.problem.prior_reads else replace(state, population=drawn)
        state = replace(state, frontier_rounds=state.frontier_rounds + 1)
        return _asking_near(now, state, wider, trained.emulator.top, trains=True)

    accuracy = failing.as_error(accuracy, fails) if fails else accuracy
    spent = sum(map(target.cost, now.solved.level.tolist()))
    plan = make_plan(target, trained, accuracy, free, spent, now.goal, streams.fork("sizes"))
    doubts_mode = progress.doubts_mode(now, state, found)
    is_poor = accuracy.error >= progress.USELESS_ERROR
    alarms = {OTHER_MODES: doubts_mode, POOR_EMULATOR: is_poor, GUESSES: frontier.is_alarming(layout) and not is_poor}
    plan = replace(plan, alarms=(*(alarm for alarm, holds in alarms.items() if holds), *(plan.alarms or ())))
    plan = replace(plan, frontier=frontier.tails)
    if fails:
        plan = failing.with_failures(plan, original_of(target.problem), fails)
    if trained.steps:
        shuffled = now.random.permutation(many, axis=1)
        plan = replace(plan, mesh_errors=measure_meshes(target, plan, shuffled, accuracy.errors[1:]))
    if now.goal.fits:
        plan = replace(plan, best_theta=polished_theta(model, free, streams.fork("polish")))
    return Planned(plan, replace(state, is_under_way=False, levels=None, inputs=None))
