"""The learner of a linearisation: what each round asks for, and when fresh solves can remove its bias."""

from dataclasses import replace
from typing import Any

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.archive import Solves, inputs_at
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.interface import Goal, PilotState, Planned
from ubdask.estimators.joint.problem import JointProblem
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES
from ubdask.estimators.surrogates.learning import Learner, Learnt, Proposed
from ubdask.estimators.surrogates.linear import budget, checks
from ubdask.estimators.surrogates.linear.answer import answer
from ubdask.estimators.surrogates.linear.history import Fit, Record, Role, fit_to
from ubdask.estimators.surrogates.linear.linearisation import Normals
from ubdask.estimators.surrogates.linear.realisations import Realisations
from ubdask.estimators.surrogates.linear.state import Linearising
from ubdask.estimators.surrogates.linear.surrogate import TrainedLinear
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target

# Realisations begin so many rounds before the last, and take a step in each.
_CHORD_STEPS = 4
# In two rounds, so many draws are solved again on each of two finer levels, where a solve costs no more than that.
_FINER_ROUNDS, _FINER_DRAWS, _FINER_LEVELS, _MOST_COST_RATIO = (2, 3), 4, 2, 256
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
        return solves is not None or problem.unknowns > budget.MOST_WITHOUT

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
        is_hopeful = state.rounds < (budget.HOPEFUL_ROUNDS if goal.solves is None else checks.FEWEST_ROUNDS)
        if budget.can_do_without(target.problem, goal.solves) and not (has_rounds and is_hopeful):
            return state.giving_up()
        if not has_rounds:
            state = replace(state, levels=None, inputs=None, rounds_left=-1, unspent=goal.solves or 0.0)
            return Planned(None, state, stopped=True)
        return _asking(fit.linear.target if fit else target, state, record, fit, goal, random)


def _continued(target: Target, goal: Goal, earlier: PilotState | None) -> Linearising:
    """With new rounds, if it has none under way."""
    theta, first = np.array(list(target.theta.values())), goal.options.get("base_level", 0)
    if not isinstance(earlier, Linearising):
        rounds = budget.rounds_for(goal.solves)
        return Linearising(theta, "linearising", theta, first=first, rounds_left=rounds, fits=goal.fits)
    if not earlier.is_under_way:
        earlier = replace(earlier, theta=theta, best=theta, fits=goal.fits, rounds_left=-1)
    if earlier.rounds_left >= 0:
        return earlier
    return replace(earlier, rounds_left=budget.rounds_for(goal.solves, is_further=True), unspent=0.0)


def _judged(state: Linearising, record: Record, fit: Fit) -> Linearising:
    problem, doubts = fit.linear.target.problem, checks.doubts(record, fit)
    if doubts or problem.max_level != state.first:
        needed = budget.solves_without_surrogate(problem)
    else:
        needed = _SPARE * budget.solves_to_correct(
            checks.useful_share(fit, checks.fresh_draws(record, fit).log_weights)
        )
    return replace(
        state,
        best=np.array(list(fit.linear.target.theta.values())),
        doubts=tuple(doubts),
        solves_left=0.0 if needed == np.inf else needed,
        realisations=state.realisations and state.realisations.judged(fit.linear, record),
    )


def _ready(
    state: Linearising, record: Record, fit: Fit, goal: Goal, random: np.random.Generator
) -> Learnt | Proposed | None:
    """A surrogate or a proposal, if the solves that are left can correct it."""
    linear, problem, left = fit.linear, fit.linear.target.problem, np.inf if goal.solves is None else goal.solves
    if state.doubts or problem.max_level != state.first:
        return None
    log_weights = checks.fresh_draws(record, fit).log_weights
    error, share = float(np.std(np.maximum(log_weights, -1e100))), checks.useful_share(fit, log_weights)
    is_small = problem.unknowns <= _MOST_EMULATED and problem.unknowns * len(problem.data) <= _MOST_SLOPES
    if checks.effective(log_weights) and error < _EMULATES_BELOW and is_small and left >= 2 * FEWEST_SAMPLES:
        return Learnt(state, TrainedLinear.of(linear, error), state.best)
    if left < budget.solves_to_correct(share) or (share < _GOOD_SHARE and state.rounds < budget.HOPEFUL_ROUNDS):
        return None
    if goal.solves and budget.can_do_without(problem, goal.solves):  # the pilot's own proposals are better
        return None
    found = answer(record, fit, random)
    return Proposed(state, state.best, linear.proposal(), found.outputs, found.sds)


def _asking(
    target: Target, state: Linearising, record: Record, fit: Fit | None, goal: Goal, random: np.random.Generator
) -> Planned:
    """Draws, and what else this round has: mirrors, finer levels, and the realisations' next steps."""
    problem, number, history = target.problem, state.rounds, state.history
    batches: list[Solves] = []

    def ask(inputs: Floats, role: Role, level: int = state.first, of_round: int = number, **about: Any) -> Integers:
        nonlocal history
        batches.append(Solves.wanted(level, inputs))
        history = history.adding(batches[-1], role, of_round, **about)
        return np.arange(len(history.digests) - len(inputs), len(history.digests))

    mirrors, wished = budget.Extras.of(np.inf if goal.solves is None else goal.solves + len(history.digests))
    levels = [
        level
        for level in range(state.first + 1, state.first + 1 + _FINER_LEVELS)
        if level <= (np.inf if problem.max_level is None else problem.max_level)
        and level < (goal.unsolvable or (np.inf,))[0]
        and target.cost(level) <= _MOST_COST_RATIO * target.cost(state.first)
    ]
    steps = min(_CHORD_STEPS, state.rounds_left - 1 + bool(state.realisations), state.rounds_left + number - 4)
    pairs = len(record.with_twins(Role.MIRROR)[0])
    mirrors = mirrors - pairs if pairs < checks.FEWEST_MIRRORS else 0
    reserved = wished * max(steps, 0) + mirrors * (2 if fit else 1)
    reserved += _FINER_DRAWS * len(levels) * sum(each >= number for each in _FINER_ROUNDS)
    count = budget.draws_in_round(problem.unknowns, goal, number, state.rounds_left, reserved)

    if len(z := random.standard_normal((mirrors if fit else count, problem.unknowns))):
        # Mirrors that failed, or that a budget cut off, are made up for with further draws of the first round.
        drawn = ask(inputs_at(target, z.T), Role.DRAW, of_round=0 if fit else number)
        if mirrors:
            ask(inputs_at(target, checks.MIRROR * z[:mirrors].T), Role.MIRROR, twins=drawn[:mirrors])
    if fit:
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
    wanted = Solves.join(batches)
    return state.asking(wanted, goal, then=state.solves_left - min(wanted.size, goal.solves or np.inf))
