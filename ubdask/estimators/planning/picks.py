"""From a trained emulator to a plan: the best θ on it, the base level, the islands' sizes, and the laws of L and P."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.fitting.sums import constrain, unconstrain
from ubdask.estimators.interface import LEAST_SAMPLES, Goal
from ubdask.estimators.laws import ALWAYS_ZERO, Law
from ubdask.estimators.outputs import Layout, hyperprior_outputs, pool_all
from ubdask.estimators.sampling.picks import EmulatedPlan, run_island
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES, WISHED_ERROR, Accuracy
from ubdask.estimators.surrogates.process.emulator import emulated
from ubdask.estimators.surrogates.process.training import Trained
from ubdask.problem.density.target import Target

_ISLANDS, _TRIAL_PARTICLES = 8, 512
_FEWEST_PARTICLES, _MOST_PARTICLES, _MOST_NUMBERS = 256, 2**14, 2**22
# Where no tolerance says otherwise, all the samples together weigh this many particles: about a second's work.
_USUAL_PARTICLES = 2**17
# Particles times the proposal's components, for an error that is only wished: some tens of seconds.
_MOST_WISHED_DENSITIES = 2**25
_NEWTON_STEPS, _LONGEST_NEWTON_STEP = 4, 0.3
# An island has enough picks for their mean's variance to be below this, so that F is nearly linear.
_LINEAR_VARIANCE = 0.1
# Of a depth above 0, and of a level above the base for each unit by which cost grows. Both have little left to add.
_DEPTH_CHANCE, _LEVEL_CHANCE, _DEPTH_RATE = 1 / 32, 0.25, 1.5
# Of the pilot's cost, what samples on a finer base may cost: to meet the wished error, and to go well below it.
_WORTH_OF_WISH, _WORTH_BEYOND_WISH = 2.0, 0.25
# How far the rate at which L falls off lies above that at which cost grows.
_LEAST_EXCESS, _MOST_EXCESS = 0.4, 1.5
# A sample takes about this many solves for each pick, with its depth and its finer levels.
_SOLVES_PER_PICK, _MOST_PICKS = 1.3, 256

STALLS = (
    "the solver does not converge, or does so unevenly: its level differences do not shrink up to level {top}, so "
    "neither the result nor its error bar holds. Refine every error with the level, interpolate outputs between the "
    "nodes, and make the mesh follow any interface"
)
IGNORES_LEVEL = (
    "the solver ignores its level: levels up to {top} give the same output. Unless it is exact there, its "
    "discretisation bias stays in this result"
)
SLOW = (
    "level differences shrink no faster than cost grows, so L follows the paper's heavier-tailed law. The result is "
    "unbiased, but a rare sample will take very long. A higher-order solver or max_level= avoids this"
)


def _islands(model: Target, free: UnbiasedPlan, streams: Streams) -> Floats:
    recipe = replace(free.recipe, particles=_trial_size(free))
    return np.array([run_island(model, recipe, 1, streams.fork(k)).outputs for k in range(_ISLANDS)])


def _trial_size(free: UnbiasedPlan) -> int:
    """Islands that anneal are dear already."""
    return free.recipe.particles if free.recipe.stages else max(_TRIAL_PARTICLES, free.recipe.particles)


def polished_theta(model: Target, free: UnbiasedPlan, streams: Streams) -> Floats:
    """Newton's steps on the emulator, within the reach of its plan."""
    problem, layout = model.problem, Layout.of(model.problem)
    point = start = unconstrain(problem.parameters, free.theta)
    for _ in range(_NEWTON_STEPS):
        theta, slope, bend = constrain(problem.parameters, point)
        target = Target(problem, theta, free.theta, model.solve, scoring=free.scoring)
        outputs = pool_all(layout, _islands(target, free, streams)) + hyperprior_outputs(target)
        hessian = outputs[layout.hessian].reshape(len(theta), -1) * np.outer(slope, slope)
        hessian += np.diag(outputs[layout.gradient] * bend)
        if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).max() < 0):
            break
        step = np.linalg.solve(hessian, -outputs[layout.gradient] * slope)
        point = np.clip(point + step, start - _LONGEST_NEWTON_STEP, start + _LONGEST_NEWTON_STEP)
        if np.abs(step).max() < 0.02:
            break
    return constrain(problem.parameters, point)[0]


def _base_level(target: Target, trained: Trained, accuracy: Accuracy, spent: float, goal: Goal) -> int:
    """The coarsest whose levels above are known well enough, or beyond which only the wish would pay too much."""
    emulator = trained.emulator
    if "base_level" in goal.options:
        return max(goal.options["base_level"], emulator.first)
    beyond = accuracy.extrapolation.error[Layout.of(target.problem).log_evidence]
    for level in range(emulator.first, emulator.top):
        below, above = (np.linalg.norm(part) for part in np.split(accuracy.errors, [level + 1 - emulator.first]))
        # It is only a guess, so it should also be small beside the errors that the result has anyway.
        anyway = max(below / np.sqrt(FEWEST_SAMPLES), beyond / 2, accuracy.wished / 20)
        is_small = above <= min(accuracy.wished / 2, anyway)
        worth = spent * (_WORTH_BEYOND_WISH if above <= accuracy.wished / 4 else _WORTH_OF_WISH)
        is_too_dear = FEWEST_SAMPLES * target.cost(level + 1) > worth
        if is_small or (is_too_dear and above <= min(accuracy.needed / 2, 5 * WISHED_ERROR)):
            return level
    return emulator.top


def _level_law(target: Target, base: int, decay: float) -> tuple[Law, bool]:
    """And whether levels converge too slowly for both a finite variance and a finite cost."""
    finest = target.problem.max_level
    if base == finest:
        return ALWAYS_ZERO, False
    growth, last = max(target.cost(base + 1) / target.cost(base), 2.0), None if finest is None else finest - base - 1
    cost_rate, variance_rate = np.log2(growth), -2 * np.log2(decay)
    excess = min((variance_rate - cost_rate) / 2, _MOST_EXCESS)
    is_slow = finest is None and excess < _LEAST_EXCESS / 2
    law = Law.heavy(cost_rate) if is_slow else Law.geometric(cost_rate + max(excess, _LEAST_EXCESS), last)
    return law.after_zero(_LEVEL_CHANCE / growth), is_slow


def _particles(
    model: Target, free: UnbiasedPlan, accuracy: Accuracy, samples: float, goal: Goal, streams: Streams
) -> int:
    """So many that the emulator's own integral takes a quarter of the variance allowed."""
    if free.recipe.stages:
        return free.recipe.particles
    layout, spread = Layout.of(model.problem), _islands(model, free, streams).std(axis=0, ddof=1)
    shares = [accuracy.aim_error(spread) / (goal.tolerance or np.inf), spread[layout.log_evidence] / WISHED_ERROR]
    needed, wished = 4 * np.nan_to_num(shares, posinf=1e100) ** 2 * _trial_size(free)
    wished = min(wished, _MOST_WISHED_DENSITIES / len(free.recipe.proposal.shares))
    wanted = max(needed, wished, 0 if goal.tolerance else _USUAL_PARTICLES)
    most = min(_MOST_PARTICLES, _MOST_NUMBERS // len(model.problem.data))
    return int(2 ** np.ceil(np.log2(np.clip(wanted / samples, max(_FEWEST_PARTICLES, free.recipe.particles), most))))


def make_plan(
    target: Target, trained: Trained, accuracy: Accuracy, free: UnbiasedPlan, spent: float, goal: Goal, streams: Streams
) -> EmulatedPlan:
    """`free` is the plan for the emulator at the target's θ, and `spent` the cost of the solves so far."""
    emulator, extrapolation = trained.emulator, accuracy.extrapolation
    base = _base_level(target, trained, accuracy, spent, goal)
    model = emulated(target, emulator).scored(free.scoring)
    error = float(np.linalg.norm(accuracy.errors[: base + 1 - emulator.first]))
    level_law, is_slow = _level_law(target, base, extrapolation.decay)

    affordable = (goal.solves or np.inf) / model.solves_per_evaluation / _SOLVES_PER_PICK
    picked = min((error / accuracy.needed) ** 2 if goal.tolerance else affordable if goal.solves else 0, affordable)
    wanted = max(picked / LEAST_SAMPLES, np.ceil(error**2 / _LINEAR_VARIANCE))
    picks = int(min(wanted, affordable / FEWEST_SAMPLES, _MOST_PICKS))
    picks = goal.options.get("island_size", max(picks, 1))
    wished = min((error / WISHED_ERROR) ** 2 / 2, LEAST_SAMPLES, affordable) / picks
    fewest = int(max(FEWEST_SAMPLES, 8 * (wished // 8)))
    samples = max(fewest, picked / picks) if goal.tolerance or goal.solves else LEAST_SAMPLES
    particles = _particles(model, free, accuracy, samples, goal, streams)

    warnings = {SLOW: is_slow, IGNORES_LEVEL.format(top=emulator.top): extrapolation.stands_still}
    if goal.unsolvable:
        warnings[goal.unsolvable.warning] = True
    stalls = extrapolation.stalls and target.problem.max_level is None
    return EmulatedPlan(
        theta=free.theta,
        base_level=base,
        pilot_cost=0.0,
        score_covariance=free.score_covariance,
        derivative_error=free.derivative_error,
        scoring=free.scoring,
        uncertain=free.uncertain,
        warnings=tuple(warning for warning, holds in warnings.items() if holds),
        alarms=(*((STALLS.format(top=emulator.top),) if stalls else ()), *(free.alarms or ())),
        emulator=emulator,
        free=replace(free, recipe=replace(free.recipe, particles=particles), damping=0.0),
        picks=picks,
        least_samples=fewest,
        level_law=level_law,
        depth_law=Law.geometric(_DEPTH_RATE).after_zero(_DEPTH_CHANCE),
        error=error,
        level_errors=accuracy.errors[base + 1 - emulator.first :][: len(level_law.probabilities) - 1],
        extrapolation_error=extrapolation.error,
        decay=extrapolation.decay,
        rough_mass=1 / len(trained.coarse.near) if accuracy.is_rough else 0.0,
        samples_foreseen=float(samples if goal.tolerance or goal.solves else fewest),
    )
