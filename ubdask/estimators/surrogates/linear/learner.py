"""The learner of a linearisation: what each round asks for, and when fresh solves can remove its bias."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves, inputs_at
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.interface import Goal, PilotState, Planned
from ubdask.estimators.joint.problem import JointProblem
from ubdask.estimators.planning.importance import solves_needed
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES
from ubdask.estimators.surrogates.learning import WITHOUT_SURROGATE, Learner, Learnt, Proposed
from ubdask.estimators.surrogates.linear import checks
from ubdask.estimators.surrogates.linear.answer import answer
from ubdask.estimators.surrogates.linear.history import Fit, Record, Role, fit_to
from ubdask.estimators.surrogates.linear.linearisation import Normals
from ubdask.estimators.surrogates.linear.realisations import Realisations
from ubdask.estimators.surrogates.linear.state import Linearising
from ubdask.estimators.surrogates.linear.surrogate import TrainedLinear
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target

# Rounds for a small budget, for one of at least so many solves, and for a further one.
_FEW_ROUNDS, _ROUNDS, _FOR_MORE_ROUNDS, _FURTHER_ROUNDS = 6, 8, 800, 4
# Draws in a round: enough for a covariance, and no more than the regression can use. While fresh solves might yet
# remove the bias, which is for the first rounds, there are about as many as unknowns, within the last two.
_FEWEST_DRAWS, _MOST_DRAWS, _HOPEFUL_ROUNDS, _HOPEFUL_DRAWS = 32, 1000, 5, (64, 300)
# Of a budget, for mirrors and for realisations, and how many of each there are at least and at most.
_SHARE_FOR_EACH, _MIRRORS, _REALISATIONS = 1 / 20, (16, 48), (0, 50)
# Realisations begin so many rounds before the last, and take a step in each.
_CHORD_STEPS = 4
# In two rounds, so many draws are solved again on each of two finer levels, where a solve costs no more than that.
_FINER_ROUNDS, _FINER_DRAWS, _FINER_LEVELS, _MOST_COST_RATIO = (2, 3), 4, 2, 256
# With no surrogate, the pilot's Jacobians take about so many solves for each unknown, and it serves so many unknowns.
_SOLVES_PER_UNKNOWN, _MOST_WITHOUT = 50, 4096
# In the log-likelihood, and in slopes: a regression that is this good and this small is planned on like any emulator.
_EMULATES_BELOW, _MOST_SLOPES, _MOST_EMULATED = 0.3, 2**20, 512
# A proposal with this useful share is not worth bettering.
_GOOD_SHARE = 0.5
# Advice allows for so many times the solves that seem needed, so that it leads to a reliable result.
_SPARE = 2


class LinearLearner(Learner):
    def refusal(self, problem: CheckedProblem) -> str | None:
        if isinstance(problem, JointProblem):
            return "a linearisation cannot integrate θ out"
        return "a linearisation cannot serve a solver that reads θ" if problem.solver.forward.reads else None

    def is_worth_it(self, problem: CheckedProblem, solves: float | None) -> bool:
        """Any budget may run out, and it then has an answer."""
        return solves is not None or problem.unknowns > _MOST_WITHOUT

    def step(
        self, target: Target, streams: Streams, goal: Goal, earlier: PilotState | None
    ) -> Planned | Learnt | Proposed:
        assert goal.solved is not None
        state = _continued(target, goal, earlier)
        target, random = Target(target.problem, state.best), np.random.default_rng(streams.fork(state.steps).bits(1, 1))
        state = replace(state, history=state.history.using(goal.solved, state.first, max(state.rounds - 1, 0)))
        record = Record(state.history, goal.solved)
        fit = fit_to(target, record, Coordinates.of(target), state.first) if state.rounds else None
        if fit:
            fit = fit._replace(linear=fit.linear.at_best_theta()) if state.fits and len(state.best) else fit
            state = _judged(state, record, fit)
            if planned := _ready(state, record, fit, goal, random):
                return planned
        has_rounds = state.rounds_left and (goal.solves is None or goal.solves >= 1)
        if _can_do_without(target.problem, goal) and (state.rounds >= checks.FEWEST_ROUNDS or not has_rounds):
            if not (has_rounds and goal.solves is None and state.rounds < _HOPEFUL_ROUNDS):
                return state.giving_up()
        if not has_rounds:
            state = replace(state, levels=None, inputs=None, rounds_left=-1, unspent=goal.solves or 0.0)
            return Planned(None, state, stopped=True)
        return _asking(fit.linear.target if fit else target, state, record, fit, goal, random)


def _continued(target: Target, goal: Goal, earlier: PilotState | None) -> Linearising:
    """With new rounds, if it has none under way."""
    theta, first = np.array(list(target.theta.values())), goal.options.get("base_level", 0)
    if not isinstance(earlier, Linearising):
        rounds = _ROUNDS if goal.solves is None or goal.solves >= _FOR_MORE_ROUNDS else _FEW_ROUNDS
        rounds = max(min(rounds, int((goal.solves or np.inf) // _FEWEST_DRAWS if goal.solves else rounds)), 1)
        return Linearising(theta, "linearising", theta, first=first, rounds_left=rounds, fits=goal.fits)
    if not earlier.is_under_way:
        earlier = replace(earlier, theta=theta, best=theta, fits=goal.fits, rounds_left=-1)
    if earlier.rounds_left >= 0:
        return earlier
    rounds = _FURTHER_ROUNDS if goal.solves is None else min(_FURTHER_ROUNDS, int(goal.solves // _FEWEST_DRAWS) + 1)
    return replace(earlier, rounds_left=rounds, unspent=0.0)


def _judged(state: Linearising, record: Record, fit: Fit) -> Linearising:
    problem, doubts = fit.linear.target.problem, checks.doubts(record, fit)
    if doubts or problem.max_level != state.first:
        needed = _without_surrogate(problem) if problem.unknowns <= _MOST_WITHOUT else np.inf
    else:
        needed = _SPARE * solves_needed(checks.useful_share(fit, checks.fresh_log_weights(record, fit)))
    return replace(
        state,
        best=np.array(list(fit.linear.target.theta.values())),
        doubts=tuple(doubts),
        solves_left=0.0 if needed == np.inf else needed,
        realisations=state.realisations and state.realisations.judged(fit.linear, record),
    )


def _without_surrogate(problem: CheckedProblem) -> float:
    return max(WITHOUT_SURROGATE, 0 if problem.vjp else _SOLVES_PER_UNKNOWN * problem.unknowns)


def _can_do_without(problem: CheckedProblem, goal: Goal) -> bool:
    return problem.unknowns <= _MOST_WITHOUT and (goal.solves is None or goal.solves >= _without_surrogate(problem))


def _ready(
    state: Linearising, record: Record, fit: Fit, goal: Goal, random: np.random.Generator
) -> Learnt | Proposed | None:
    """A surrogate or a proposal, if the solves that are left can correct it."""
    linear, problem, left = fit.linear, fit.linear.target.problem, np.inf if goal.solves is None else goal.solves
    if state.doubts or problem.max_level != state.first:
        return None
    log_weights = checks.fresh_log_weights(record, fit)
    error, share = float(np.std(np.maximum(log_weights, -1e100))), checks.useful_share(fit, log_weights)
    is_small = problem.unknowns <= _MOST_EMULATED and problem.unknowns * len(problem.data) <= _MOST_SLOPES
    if checks.effective(log_weights) and error < _EMULATES_BELOW and is_small and left >= 2 * FEWEST_SAMPLES:
        return Learnt(state, TrainedLinear.of(linear, error), state.best)
    if left < solves_needed(share) or (share < _GOOD_SHARE and state.rounds < _HOPEFUL_ROUNDS):
        return None
    if goal.solves and _can_do_without(problem, goal):  # the pilot's own proposals are better
        return None
    found = answer(record, fit, random)
    return Proposed(state, state.best, linear.proposal(), found.outputs, found.sds, log_weights)


def _asking(
    target: Target, state: Linearising, record: Record, fit: Fit | None, goal: Goal, random: np.random.Generator
) -> Planned:
    """Draws, and what else this round has: mirrors, finer levels, and the realisations' next steps."""
    problem, number, history = target.problem, state.rounds, state.history
    left = np.inf if goal.solves is None else goal.solves
    whole, batches = left + len(history.digests), list[Solves]()

    def ask(inputs: Floats, role: Role, level: int = state.first, **about: Floats) -> np.ndarray:
        nonlocal history
        batches.append(Solves.wanted(level, inputs))
        history = history.adding(batches[-1], role, number, **about)  # type: ignore[arg-type]
        return np.arange(len(history.digests) - len(inputs), len(history.digests))

    mirrors, wished = (int(np.clip(_SHARE_FOR_EACH * whole, *ends)) for ends in (_MIRRORS, _REALISATIONS))
    levels = [
        level
        for level in range(state.first + 1, state.first + 1 + _FINER_LEVELS)
        if level <= (np.inf if problem.max_level is None else problem.max_level)
        and level < (goal.unsolvable or (np.inf,))[0]
        and target.cost(level) <= _MOST_COST_RATIO * target.cost(state.first)
    ]
    steps = min(_CHORD_STEPS, state.rounds_left - 1 + bool(state.realisations), state.rounds_left + number - 4)
    reserved = wished * max(steps, 0) + mirrors * (number == 0)
    reserved += _FINER_DRAWS * len(levels) * sum(each >= number for each in _FINER_ROUNDS)
    most = np.clip(problem.unknowns, *_HOPEFUL_DRAWS) if number < _HOPEFUL_ROUNDS else _MOST_DRAWS
    count = int(np.ceil(min(max((left - reserved) / state.rounds_left, min(left, _FEWEST_DRAWS)), most)))

    if fit is None:
        z = random.standard_normal((count, problem.unknowns))
        drawn = ask(inputs_at(target, z.T), Role.DRAW)
        if number == 0:
            ask(inputs_at(target, checks.MIRROR * z[:mirrors].T), Role.MIRROR, twins=drawn[:mirrors])
    else:
        linear, realisations = fit.linear, state.realisations
        if realisations and state.rounds_left <= _CHORD_STEPS:
            realisations, z = realisations.stepped(linear, record, len(history.digests))
            ask(inputs_at(target, z.T), Role.REALISATION)
        z, values = linear.draws(Normals.drawn(count, linear, random))
        drawn = ask(inputs := inputs_at(target, z.T), Role.DRAW, log_ratios=linear.log_ratio(z))
        if realisations is None and wished and number >= checks.FEWEST_ROUNDS and state.rounds_left <= _CHORD_STEPS + 1:
            realisations = Realisations.starting(linear, z[:wished], values[:wished], drawn[:wished])
        below = drawn[:_FINER_DRAWS]
        for level in levels if number in _FINER_ROUNDS else ():
            below = ask(inputs[:_FINER_DRAWS], Role.FINER, level, twins=below)
        state = replace(state, realisations=realisations)
    state = replace(state, history=history, rounds=number + 1, rounds_left=state.rounds_left - 1)
    asked = state.asking(Solves.join(batches), goal)
    return asked._replace(state=replace(asked.state, solves_left=state.solves_left))  # type: ignore[type-var,call-arg]
