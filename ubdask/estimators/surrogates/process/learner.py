"""The learner of a Gaussian process. `ProcessLearner.step` reads from top to bottom, and calls the other modules."""

from dataclasses import replace
from functools import partial

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import inputs_at
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.interface import Goal, PilotState, Planned
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES
from ubdask.estimators.surrogates.learning import Learner, Learnt, Review, may_give_up
from ubdask.estimators.surrogates.process import design, far_rounds, leads, progress, smoothing, symmetry
from ubdask.estimators.surrogates.process.exploration import Exploration, has_stalled
from ubdask.estimators.surrogates.process.forecasts import counted_outputs, without_forecasts
from ubdask.estimators.surrogates.process.population import tempered
from ubdask.estimators.surrogates.process.progress import Move
from ubdask.estimators.surrogates.process.search import Found, Round, forecasting, search
from ubdask.estimators.surrogates.process.smoothing import Smoothed
from ubdask.estimators.surrogates.quantity_doubts import WISHED_DOUBT
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target

# Beyond these, a process of some hundred points learns nothing, or its plan is too large to send with every task.
_MOST_INPUTS, _MOST_OUTPUTS = 32, 20_000
# While the search is young, so many points go on the next level too, to show whether the first is of any use.
_TRIAL_POINTS = 3
# Of a batch, what other modes take while the search is young, and once it has settled and they seem unlikely.
_EARLY_SHARE, _LATE_SHARE = 0.75, 0.25
# Spare solves scatter so many times as widely as the posterior, where a jump may hide a mode of its own.
_OUTSKIRTS = 3.5
# So many of the population's draws show the pilot's stages where to climb, beside the modes.
_STARTING_DRAWS = 8
# Each takes the pilot's stages again. What they leave is in the error bar.
_MOST_FRONTIER_ROUNDS, _MOST_QUANTITY_ROUNDS = 2, 6
# Solves in the outskirts, for a forecast. They meet a jump that has a chance of 1 in 200 in 99 runs of 100.
_FORECAST_PROBES = 36
# A failing region shows by then. Failures in no pattern would always leave suspects, and the samples test those.
_MOST_SUSPECT_ROUNDS = 3

OTHER_MODES = (
    "the solves so far cannot rule out another mode of the posterior, since the model changes too fast across the "
    "prior. Allow more solves, or narrow the priors of the unknowns that cause this, such as periods or positions"
)


class ProcessLearner(Learner):
    def refusal(self, problem: CheckedProblem) -> str | None:
        problem = original_of(problem)
        inputs = problem.unknowns + len(problem.solver.forward.reads)
        if inputs <= _MOST_INPUTS and len(problem.data) <= _MOST_OUTPUTS:
            return None
        return (
            f"an emulator takes at most {_MOST_INPUTS} unknowns and {_MOST_OUTPUTS:,} observations, and this "
            f"problem has {inputs} and {len(problem.data):,}"
        )

    def step(self, target: Target, streams: Streams, goal: Goal, earlier: PilotState | None) -> Planned | Learnt:
        assert goal.solved is not None
        if isinstance(earlier, Smoothed):
            return earlier.giving_up() if may_give_up(goal) else Planned(None, earlier, stopped=True)
        state = Exploration.continued(target, goal, earlier, streams)
        random = np.random.default_rng(streams.fork(state.steps).bits(1, 1).item())
        solved = without_forecasts(goal.solved.in_order(), counted_outputs(target.problem))
        now = Round(target, goal, solved, Coordinates.of(target), random)
        if state.far and not state.far.is_done:
            if isinstance(after := far_rounds.go_on(now, state), Planned):
                return after
            state = after
        if state.has_just_solved_widely and (smoothed := smoothing.answer(now, state)):
            return Planned(None, smoothed, stopped=True)
        has_finer = state.first < design.finest_allowed(target, state.first, goal)
        if has_finer and design.is_too_coarse(now.solved, state.first):
            state = state.without_first_level()

        found = search(now, state)
        if found is None:
            is_hopeless = state.steps > progress.PATIENCE and may_give_up(goal)
            return state.giving_up() if is_hopeless else _asking_afresh(now, state)
        now = now._replace(coordinates=found.trained.coordinates)
        state = state.after(found.population, found.trained, found.accuracy.error, found.moved)
        state = replace(state, global_settings=found.competing.settings, modes=found.modes)
        top = _next_top(now, state, found)
        move = progress.next_move(now, state, found, top)
        if progress.may_go_on(now, state, found) and leads.has_no_lead(now, found):
            z = np.hstack([leads.in_gaps(now, found), leads.around_leads(now, found)])
            inputs = design.scattered_inputs(found.model, z, state.spread, now.random)
            return _asking(now, state, inputs, [], progress.solves_to_come(now, state, found))
        is_due = move is Move.PLAN or (move in (Move.TRAIN, Move.CHECK) and far_rounds.is_due(state, found))
        is_owed = far_rounds.is_owed(now, state, found)
        if not is_owed and (asking := smoothing.asking(now, state, found)):
            return asking
        if not is_owed and state.far and not state.far.is_done:  # the misfit has gone
            state = replace(state, far=None)
        if is_owed and (is_due or progress.is_usable(found)):
            if isinstance(after := far_rounds.go_on(now, far_rounds.begun(now, state, found, is_due)), Planned):
                return after
            state = after
        match move:
            case Move.TRAIN | Move.CHECK:
                return far_rounds.joined(now, _asking_near(now, state, found, top, trains=move is Move.TRAIN))
            case Move.SKIP_LEVEL:
                return _asking_afresh(now, state.without_first_level())
            case Move.ABANDON:
                return state.giving_up()
            case Move.STOP:
                return Planned(None, state, stopped=True)
            case Move.PLAN:
                found = found._replace(trained=forecasting(now, found.trained, found.population))  # it has moved since
                draws = found.population.z
                starts = np.hstack([draws[:, :: draws.shape[1] // _STARTING_DRAWS], found.modes]).T
                alarms = (OTHER_MODES,) if progress.doubts_mode(state, found) else ()
                train_on = partial(_training_on, now, state, found)
                return Learnt(state, found.trained, found.population.theta, starts, alarms, train_on)


def _next_top(now: Round, state: Exploration, found: Found) -> int:
    """Finer levels wait for the posterior, and none is asked for again that has failed at all its points."""
    top = found.trained.surrogate.top
    if found.population.temperature < 1 or state.top > max(top, state.first + 1):
        return top
    return design.next_top(now.target, found.trained, found.accuracy, now.solved, now.goal)


def _asking(now: Round, state: Exploration, inputs: Floats, finer: list[int], then: float) -> Planned:
    """For these points, and the first `finer` on the levels above. About `then` solves will be needed after them."""
    room = design.finest_allowed(now.target, state.first, now.goal) - state.first
    return state.asking(design.nested(inputs, state.first, [len(inputs), *finer[:room]]), now.goal, then)


def _filled(now: Round, state: Exploration, count: int, others: int) -> tuple[Exploration, int]:
    """More points than `count`, if those and the round's `others` would leave workers idle."""
    more = max(progress.width(now) - count - others, 0)
    return replace(state, filling=state.filling + more), count + more


def _asking_afresh(now: Round, state: Exploration) -> Planned:
    """Over the prior, or where a coarser level has led."""
    population, count = state.population, max(2 * now.batch, progress.spare_solves(now) // 2)
    state, count = _filled(now, state, count, _TRIAL_POINTS)
    is_prior = population.temperature == 0
    z = design.space_filling(len(population.z), count, now.random) if is_prior else population.z[:, :count]
    inputs = design.scattered_inputs(now.target.at_theta(population.theta), z, state.spread, now.random)
    return _asking(now, state, inputs, [_TRIAL_POINTS], progress.BATCHES_TO_COME * now.batch + FEWEST_SAMPLES)


def _asking_near(now: Round, state: Exploration, found: Found, top: int, trains: bool) -> Planned:
    """Where the emulator is least sure of the posterior, and where the rough process has its modes."""
    trained, accuracy, competing = found.trained, found.accuracy, found.competing

    def inputs_of(z: Floats) -> Floats:
        return design.scattered_inputs(found.model, z, state.spread, now.random)

    is_tempered = found.population.temperature < 1
    finer = [_TRIAL_POINTS] if is_tempered else design.level_counts(now.target, trained, accuracy, top)
    # Batches grow with the design, so that rounds grow only as the logarithm of the solves.
    count = max(now.batch, (len(trained.coarse.x) - state.filling) // 4) if trains else 0
    if progress.seeks_mode(now, state, found) and found.is_settled:
        far, state = competing.z, replace(state, competing_gaps=(*state.competing_gaps, competing.gap))
    else:
        far = competing.z[:, : int(now.batch * (_LATE_SHARE if found.is_settled else _EARLY_SHARE))]
    if is_tempered:  # the climbs' ends then train the emulator too
        count -= far.shape[1] // 2
    if trains:
        state, count = _filled(now, state, count, far.shape[1] + sum(finer))
    if now.goal.explores and leads.has_lost_leads(found):
        far, count = np.hstack([far, leads.around_leads(now, found)]), count // 2
    near = design.near_posterior(trained, found.z, found.log_density, inputs_of, max([count, *finer]), now.random)
    if found.is_settled:
        spare = max(progress.spare_solves(now) - len(near) - far.shape[1], 0)
        far = np.hstack([far, found.population.widened(_OUTSKIRTS).z[:, :spare]])
    mirrored = symmetry.tests_of_exchanges(*now.with_forecasts(), trained) if now.goal.explores else near[:0]
    inputs = np.vstack([near, inputs_of(far), mirrored])
    return _asking(now, state, inputs, finer, progress.solves_to_come(now, state, found))


def _training_on(now: Round, state: Exploration, found: Found, review: Review) -> Planned | None:
    """Where the pilot has found mass that is poorly emulated, or where the solver may fail."""
    model, accuracy, z = review.model, review.accuracy, review.draws
    if not progress.may_go_on(now, state, found):
        return None
    if review.suspects is not None and state.suspect_rounds < _MOST_SUSPECT_ROUNDS:
        state = replace(state, suspect_rounds=state.suspect_rounds + 1)
        suspects = now.random.permutation(review.suspects, axis=1)[:, : now.batch // 2]
        return _asking(now, state, inputs_at(model, suspects), [], FEWEST_SAMPLES)
    is_worse = accuracy.error > 2 * found.accuracy.error and accuracy.samples > 2 * FEWEST_SAMPLES
    if not (is_worse or (review.guesses and state.frontier_rounds < _MOST_FRONTIER_ROUNDS)):
        return _asking_for_quantities(now, state, found, review)
    if not now.target.problem.prior_reads:  # or else these draws have another meaning than the population's
        z = z[:, now.random.integers(z.shape[1], size=found.population.z.shape[1])]
        state = replace(state, population=replace(found.population, z=z))
    wider = found._replace(model=model, z=review.doubtful, accuracy=accuracy, log_density=tempered(model, 1.0))
    state = replace(state, frontier_rounds=state.frontier_rounds + 1)
    return _asking_near(now, state, wider, found.trained.surrogate.top, trains=True)


def _asking_for_quantities(now: Round, state: Exploration, found: Found, review: Review) -> Planned | None:
    """Where a quantity is in doubt, and on the levels that it needs. No error shows a jump in a forecast that every
    solve has missed, so the first such round also probes the outskirts.
    """
    doubts, trained, earlier = review.quantities, found.trained, state.quantity_doubts
    if doubts is None or not doubts.reads_outputs or not now.goal.explores or len(earlier) >= _MOST_QUANTITY_ROUNDS:
        return None
    top, probes = trained.surrogate.top, _FORECAST_PROBES if trained.forecasts and not earlier else 0
    if state.top <= max(top, state.first + 1):  # or else a finer level has failed
        top = design.top_for_quantities(
            now.target, trained, doubts.of_finer_levels / WISHED_DOUBT, now.solved, now.goal
        )
    state = replace(state, quantity_doubts=(*earlier, doubts.left))
    trains = doubts.left > WISHED_DOUBT and not has_stalled(state.quantity_doubts[1:], progress.PATIENCE - 1)
    if not (trains or probes or top > trained.surrogate.top):
        return None
    finer = design.level_counts(now.target, trained, doubts.joined(review.accuracy), top)
    count = max([now.batch * trains, len(trained.coarse.x) // 4 * trains, *finer])
    near = design.where_in_doubt(trained, review.model, doubts, count, now.random)
    outskirts = inputs_at(review.model, doubts.outskirts(probes, now.random))
    return _asking(now, state, np.vstack([near, outskirts]), finer, FEWEST_SAMPLES)
