"""From the plan for a surrogate alone to one that true solves correct: the base level, the picks, and the laws.

With an error e in the surrogate's log-likelihood, an error bar waits for (e / `WISHED_ERROR`)² / 2 fresh solves, up to
`LEAST_SAMPLES`, and for at least `FEWEST_SAMPLES` samples.
"""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import LEAST_SAMPLES, Goal
from ubdask.estimators.laws import Law, depth_law
from ubdask.estimators.levels.convergence import Tail
from ubdask.estimators.outputs import Layout
from ubdask.estimators.planning.sizing import with_convergence
from ubdask.estimators.sampling.allowances import (
    OUTSKIRTS_FAVOUR,
    MovingEdge,
    QuantityGuesses,
    RareLevels,
    SurrogateError,
)
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import ISLANDS, run_islands
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES, WISHED_ERROR, Accuracy
from ubdask.estimators.surrogates.interface import Surrogate, emulated
from ubdask.estimators.surrogates.quantity_doubts import BANDS, WISHED_DOUBT, QuantityDoubts
from ubdask.estimators.survey.island_sizes import LARGEST_ISLAND
from ubdask.problem.density.target import Target

# An island on the surrogate: enough that its outskirts have particles to pick, and what a task holds with ease.
_FEWEST_PARTICLES, MOST_NUMBERS = 256, 2**22
# Where no tolerance says otherwise, all the samples together weigh this many particles: about a second's work.
# A large budget has the second number for each solve, which takes a tenth of the time of the quickest slow one.
_USUAL_PARTICLES, _PARTICLES_PER_SOLVE = 2**17, 128
# Particles times the proposal's components, for an error that is only wished: some tens of seconds.
_MOST_WISHED_DENSITIES = 2**25
# Particles for a rare event. They give a chance of 1 in 10,000 to a tenth, in a few seconds.
_MOST_FOR_EVENTS = 2**20
# An island has enough picks for their mean's variance to be below this, so that F is nearly linear.
_LINEAR_VARIANCE = 0.1
# Of a depth above 0, and of a level above the base for each unit by which cost grows. Both have little left to add.
_DEPTH_CHANCE, _LEVEL_CHANCE = 1 / 32, 0.25
# Of the pilot's cost, what samples on a finer base may cost: to meet the wished error, and to go well below it.
_WORTH_OF_WISH, _WORTH_BEYOND_WISH = 2.0, 0.25
# Of the wished error. A guess at the levels above that is this good is not worth bettering, nor believed at the second.
_NEGLIGIBLE_SHARE, _MOST_TIMES_WISHED = 1 / 20, 5
# A sample takes about this many solves for each pick, with its depth and its finer levels.
_SOLVES_PER_PICK, _MOST_PICKS = 1.3, 256


def _base_level(target: Target, surrogate: Surrogate, accuracy: Accuracy, goal: Goal) -> int:
    """The coarsest whose levels above are known well enough, or beyond which only the wish would pay too much."""
    if "base_level" in goal.options:
        return max(goal.options["base_level"], surrogate.first)
    assert goal.solved is not None
    spent = sum(map(target.cost, goal.solved.level.tolist()))
    of_extrapolation = accuracy.convergence.error[Layout.of(target.problem).log_evidence]
    for level in range(surrogate.first, surrogate.top):
        below, above = (np.linalg.norm(part) for part in np.split(accuracy.errors, [level + 1 - surrogate.first]))
        # The error above is only a guess, so it should not be the largest part of the error bar.
        of_samples = below / np.sqrt(FEWEST_SAMPLES)
        other_errors = max(of_samples, of_extrapolation / 2, _NEGLIGIBLE_SHARE * accuracy.wished)
        is_small = above <= min(accuracy.wished / 2, other_errors)
        worth = spent * (_WORTH_BEYOND_WISH if above <= accuracy.wished / 4 else _WORTH_OF_WISH)
        is_too_costly = FEWEST_SAMPLES * target.cost(level + 1) > worth
        if is_small or (is_too_costly and above <= min(accuracy.needed / 2, _MOST_TIMES_WISHED * WISHED_ERROR)):
            return level
    return surrogate.top


def _particles_in_all(
    model: Target, free: UnbiasedPlan, accuracy: Accuracy, affordable: float, goal: Goal, streams: Streams
) -> tuple[float, float]:
    """So many that the surrogate's own integral takes a quarter of the variance allowed; and its error with those."""
    if free.recipe.stages:  # islands that anneal are costly already
        return 0.0, 0.0
    trial = replace(free.recipe, particles=max(2 * _FEWEST_PARTICLES, free.recipe.particles))
    spread = run_islands(model, trial, (0,), streams.split(np.arange(ISLANDS))).values[:, 0].std(axis=0, ddof=1)
    of_evidence = spread[Layout.of(model.problem).log_evidence]
    shares = [accuracy.aim_error(spread) / (goal.tolerance or np.inf), of_evidence / WISHED_ERROR]
    needed, wished = 4 * np.nan_to_num(shares, posinf=1e100) ** 2 * trial.particles
    usual = 0 if goal.tolerance else max(_USUAL_PARTICLES, _PARTICLES_PER_SOLVE * affordable if goal.solves else 0)
    total = max(needed, min(max(wished, usual), _MOST_WISHED_DENSITIES / len(free.recipe.proposal.shares)), 1.0)
    return total, of_evidence * np.sqrt(trial.particles / total)


def _useful_picks(error: float, of_integral: float) -> float:
    """Beyond these, the picks' error and a hidden jump's are each under half of the integral's."""
    return max((2 * error / of_integral) ** 2, 2 / OUTSKIRTS_FAVOUR / of_integral) if of_integral > 0 else np.inf


def _for_quantities(doubts: QuantityDoubts, width: int, level_law: Law, base: int) -> QuantityGuesses:
    """`base` counts from the surrogate's first level. Every pick solves that level, and few a finer one."""
    above = np.pad(level_law.probabilities[1:], (0, len(doubts.banded) + 1))
    chances = np.concatenate([np.ones(base + 1), above])[: len(doubts.banded) + 1]
    sampled, guessed = np.split(doubts.banded, [base + 1])
    # A finer level's guess is wrong everywhere at once, and a few picks there do not settle that.
    rows = [np.linalg.norm(sampled, axis=0), *guessed, doubts.beyond[None]]
    hits = [BANDS, *(chance * BANDS for chance in chances[base + 1 : -1]), chances[-1:] * BANDS[0]]
    unmet = np.where(doubts.unmet, np.maximum(1.0, doubts.resolutions), 0.0)

    def of_outputs(values: Floats) -> Floats:
        return np.pad(np.atleast_2d(values), ((0, 0), (width - values.shape[-1], 0)))

    return QuantityGuesses(
        of_outputs(np.vstack(rows)), np.concatenate(hits, dtype=float)[:, None], of_outputs(unmet)[0]
    )


def with_picks(
    target: Target,
    free: UnbiasedPlan,
    surrogate: Surrogate,
    accuracy: Accuracy,
    doubts: QuantityDoubts | None,
    goal: Goal,
    streams: Streams,
) -> UnbiasedPlan:
    """`free` is the plan for the surrogate alone, at the target's θ."""
    base = _base_level(target, surrogate, doubts.joined(accuracy) if doubts else accuracy, goal)
    convergence = accuracy.convergence
    if doubts and doubts.beyond.any() and convergence.stands_still:  # it does so only in the observed outputs
        convergence = convergence._replace(tail=Tail((convergence.cost_rate or 1.0) + 1))
    model, finest = emulated(target, surrogate).scored(free.scoring), target.problem.max_level
    sampled, guessed = np.split(accuracy.errors, [base + 1 - surrogate.first])
    error = float(np.linalg.norm(sampled))

    affordable = (goal.solves or np.inf) / model.solves_per_evaluation / _SOLVES_PER_PICK
    particles, of_integral = _particles_in_all(model, free, accuracy, affordable, goal, streams)
    particles = particles and max(particles, min(doubts.particles if doubts else 0, _MOST_FOR_EVENTS))
    is_in_doubt = doubts and max(doubts.left, doubts.of_finer_levels) > WISHED_DOUBT
    useful = _useful_picks(error, of_integral) if goal.solves and not (goal.tolerance or is_in_doubt) else np.inf
    useful = useful if useful < affordable / 2 else np.inf  # a smaller saving is within the guess's own error
    picked = min((error / accuracy.needed) ** 2 if goal.tolerance else useful if goal.solves else 0, affordable)
    wanted = max(picked / LEAST_SAMPLES, np.ceil(error**2 / _LINEAR_VARIANCE))
    picks = goal.options.get("island_size", max(int(min(wanted, affordable / FEWEST_SAMPLES, _MOST_PICKS)), 1))
    # One deep sample may take much of the budget.
    wished = min((error / WISHED_ERROR) ** 2 / 2, LEAST_SAMPLES, affordable / 2) / picks
    fewest = int(max(FEWEST_SAMPLES, 8 * (wished // 8)))
    samples = max(fewest, picked / picks) if goal.tolerance or goal.solves else LEAST_SAMPLES
    least, most = max(_FEWEST_PARTICLES, free.recipe.particles), MOST_NUMBERS // len(model.problem.data)
    size = 2 ** int(np.ceil(np.log2(np.clip(particles / samples, least, min(most, LARGEST_ISLAND)))))

    growth = 2.0 if base == finest else max(target.cost(base + 1) / target.cost(base), 2.0)
    rare_levels = RareLevels(np.vstack([np.outer(guessed, free.scales), convergence.next_error]), convergence.decay)
    of_free = [allowance for allowance in free.allowances if not isinstance(allowance, RareLevels | MovingEdge)]
    level_law = convergence.tail.law(base, finest, _LEVEL_CHANCE / growth)
    of_quantities = [_for_quantities(doubts, len(free.scales), level_law, base - surrogate.first)] if doubts else []
    plan = replace(
        free,
        surrogate=surrogate,
        picks=picks,
        base_level=base,
        recipe=replace(free.recipe, particles=size) if particles else free.recipe,
        level_law=level_law,
        depth_law=depth_law(_DEPTH_CHANCE),
        allowances=(*of_free, rare_levels, SurrogateError(error), *of_quantities),
        least_samples=fewest,
        most_samples=np.ceil(samples) if useful < np.inf else np.inf,
        samples_foreseen=float(samples if goal.tolerance or goal.solves else fewest),
        free_recipe=None,
        corrections=None,
        damping=0.0,
        pilot_cost=0.0,
        pilot_solves=0.0,
    )
    return with_convergence(plan, convergence, goal.unsolvable)
