"""Chooses the solves of the next round: where, how many, and on which levels. All of them can run at once."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri
from scipy.stats import qmc

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves, inputs_at
from ubdask.estimators.interface import Goal
from ubdask.estimators.levels.convergence import MOST_LEVELS_MEASURED, MOST_UNPRICED_LEVELS
from ubdask.estimators.outputs import Layout
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES, WISHED_ERROR, Accuracy
from ubdask.estimators.surrogates.process.training import TrainedProcess, batch_size
from ubdask.estimators.surrogates.quantity_doubts import QuantityDoubts
from ubdask.problem.density.target import Target

# Several times a batch, and few enough for their covariance matrix to be quick.
_CANDIDATES = 256
# Candidates lie up to this share farther out than the posterior's draws, since samples will go there too.
_WIDENING = 0.7
# Levels are checked while one solve costs under the first share of the run. One may cost the second if it makes the
# log evidence better than it is wished, and the third if the tolerance needs it or the levels converge unevenly.
_CHECKING_SHARE, _WISHED_SHARE, _NEEDED_SHARE = 0.25, 1.0, 8.0
# In one round, so that a costly level waits for what the cheaper ones show.
_MOST_NEW_LEVELS = 3
# A sample's solves cost at least this much more than the first level's, since some are on finer ones.
_SOLVES_WEIGH = 1.25
# Of the wished error: uneven steps that matter less are taken for a solver's own tolerance.
_SUSPECT_FROM = 0.01
# Where a problem states no cost, a finer mesh may be far dearer than it seems.
_UNPRICED_GROWTH = 4.0
# A candidate is worth its posterior density to this power, or a lower one with many unknowns, where that falls faster.
_DENSITY_POWER = 0.7
# A level is useless if the step from it varies over the prior by this share of what the solver itself does. It then
# tells less than it misleads.
_USELESS = 0.5
# In prior sds, and the half-width of a uniform distribution whose sd is 1.
_FARTHEST, _UNIFORM_HALF_WIDTH = 6, 1.7


def space_filling(size: int, count: int, random: Generator) -> Floats:
    """Columns of standard normals, evenly over the prior and a little beyond it."""
    cube = qmc.Halton(size, seed=random).random(count)
    strata = (np.argsort(np.argsort(cube, axis=0), axis=0) + 0.5) / count
    return (1 + 0.3 / size) * ndtri(strata).T


def scattered_inputs(target: Target, z: Floats, spread: Floats, random: Generator) -> Floats:
    """What the solver is given. The components of θ that it reads scatter by `spread`, in unconstrained coordinates."""
    problem = target.problem
    inputs = inputs_at(target, z)
    for column, name in enumerate(problem.solver.forward.reads, start=problem.unknowns):
        parameter = problem.parameters[index := problem.names.index(name)]
        scatter = random.uniform(-_UNIFORM_HALF_WIDTH, _UNIFORM_HALF_WIDTH, len(inputs))
        free = parameter.unconstrain(target.theta[name]) + spread[index] * scatter
        inputs[:, column] = [parameter.constrain(value)[0] for value in free]
    return inputs


def near_posterior(
    trained: TrainedProcess,
    z: Floats,
    log_density: Callable[[Floats], Floats],
    to_inputs: Callable[[Floats], Floats],
    count: int,
    random: Generator,
) -> Floats:
    """Inputs around the draws `z` where the emulator is least sure, weighed against how much posterior is there."""
    drawn, others = (z[:, random.integers(z.shape[1], size=max(_CANDIDATES, 3 * count))] for _ in range(2))
    wider = drawn + (drawn - others) * _WIDENING * random.random(drawn.shape[1]) ** 2 * min(1.0, 2 / np.sqrt(len(z)))
    reach = np.maximum(_FARTHEST, np.abs(drawn) + 1)
    heights = log_density(candidates := np.clip(wider, -reach, reach))
    fall = np.maximum(np.median(log_density(drawn)) - np.nan_to_num(heights, neginf=-1e6), 0)
    inputs = to_inputs(candidates)
    worth = np.exp(-fall * min(_DENSITY_POWER, 1.5 / np.sqrt(len(z)))) + 1e-300
    x = trained.surrogate.coordinates(inputs)
    chosen = np.array(trained.coarse.fit.most_informative(x, count, worth), dtype=int)
    if trained.steps and count:  # the first ones go on the finer levels too
        chosen = chosen[trained.steps[0].fit.most_informative(x[chosen], count, worth[chosen])]
    return inputs[chosen]


def where_in_doubt(
    trained: TrainedProcess, model: Target, doubts: QuantityDoubts, count: int, random: Generator
) -> Floats:
    """Inputs that are spread over where the quantities' doubt lies. The first ones go on the finer levels too."""
    keys = np.log(doubts.pulls) + random.gumbel(size=len(doubts.pulls))
    inputs = inputs_at(model, doubts.z[:, np.argsort(-keys)[: 3 * count]])
    chosen = (trained.forecasts or trained).coarse.fit.most_informative(trained.coordinates(inputs), count)
    return inputs[np.sort(np.array(chosen, dtype=int))]


def nested(inputs: Floats, first: int, counts: list[int]) -> Solves:
    """The first `counts[k]` rows on level first + k. A point is solved on every level below its finest."""
    onward = np.maximum.accumulate(counts[::-1])[::-1]
    return Solves.join([Solves.wanted(first + k, inputs[:count]) for k, count in enumerate(onward)])


def _price(target: Target, level: int) -> float:
    return target.cost(level) if target.problem.cost else _UNPRICED_GROWTH**level


def finest_allowed(target: Target, first: int, goal: Goal) -> int:
    limits = [
        first + (MOST_LEVELS_MEASURED if goal.explores else 2),
        target.problem.max_level,
        goal.unsolvable and goal.unsolvable.level - 1,
    ]
    return min(limit for limit in limits if limit is not None)


def _deepest(target: Target, first: int, solved: Solves, goal: Goal, share: float, most: int) -> int:
    """The finest level up to `most` on which one solve costs no more than this share of the run."""
    to_come = max(
        FEWEST_SAMPLES * _price(target, min(first + 1, finest_allowed(target, first, goal))),
        _SOLVES_WEIGH * (goal.solves or 0) * _price(target, first),
    )
    whole = to_come + sum(_price(target, level) for level in solved.level.tolist() if level <= first + 2)
    return max(at for at in range(first, most + 1) if at <= first + 2 or _price(target, at) <= share * whole)


def top_for_quantities(target: Target, trained: TrainedProcess, excess: float, solved: Solves, goal: Goal) -> int:
    """The doubt from the levels beyond is `excess` times what is wished, and may only halve with each."""
    first, top = trained.surrogate.first, trained.surrogate.top
    further = min(int(np.ceil(np.log2(max(excess, 1)))), _MOST_NEW_LEVELS)
    most = min(top + further, finest_allowed(target, first, goal))
    return max(top, _deepest(target, first, solved, goal, _NEEDED_SHARE, most))


def next_top(target: Target, trained: TrainedProcess, accuracy: Accuracy, solved: Solves, goal: Goal) -> int:
    """The finest level that is worth a solve. It takes two steps to extrapolate, and any more test that."""
    emulator, beyond = trained.surrogate, accuracy.convergence
    first, top, last = emulator.first, emulator.top, finest_allowed(target, emulator.first, goal)
    deepest = partial(_deepest, target, first, solved, goal)
    if top < first + 2:
        # A run that will spend all its solves ends with an error far below the wish, which a finer level may belie.
        share = _WISHED_SHARE if goal.solves and not goal.tolerance else _CHECKING_SHARE
        return deepest(share, last if target.problem.cost else min(last, first + MOST_UNPRICED_LEVELS))
    evidence = beyond.error[Layout.of(target.problem).log_evidence]
    for_tolerance = 2 * accuracy.aim_error(beyond.error) / (goal.tolerance or np.inf)
    if (excess := max(for_tolerance, evidence / WISHED_ERROR)) <= 1 and not beyond.stands_still:
        # Uneven steps that are small may yet grow, and only a solve can tell.
        is_suspect = not beyond.is_steady and evidence > _SUSPECT_FROM * WISHED_ERROR
        return max(top, deepest(_WISHED_SHARE, min(last, top + _MOST_NEW_LEVELS))) if is_suspect else top
    further = max(int(np.ceil(np.log(max(excess, 1)) / -np.log(beyond.decay))), 1)
    share = _NEEDED_SHARE if for_tolerance > 1 or not beyond.is_steady else _WISHED_SHARE
    # Samples would have to draw the next level several times to tell as much.
    least = min(top + 1, last) if for_tolerance > 1 and not beyond.tail.alarming else top
    return max(least, deepest(share, min(last, top + min(further, _MOST_NEW_LEVELS))))


def level_counts(target: Target, trained: TrainedProcess, accuracy: Accuracy, top: int) -> list[int]:
    """New points for each level above the first, up to `top`: fewer if it is dear, and none if it would not pay."""
    emulator = trained.surrogate
    size, counts = len(emulator.coordinates.centre), []
    for k, level in enumerate(range(emulator.first + 1, top + 1)):
        # Beyond this, the samples might as well solve the finest level themselves.
        worthwhile = FEWEST_SAMPLES / 3 * _price(target, top) / _price(target, level)
        if level > emulator.top:
            counts.append(size + 2 if k < 2 else 2 if level < top else 1)
        elif accuracy.errors[k + 1] > accuracy.wished / 2 and len(trained.steps[k].x) < worthwhile:
            counts.append(max(size + 2, batch_size(size) >> k + 1))
        else:
            counts.append(0)
    return counts


def is_too_coarse(solved: Solves, level: int) -> bool:
    """Whether the next level solves where this one mostly fails, or tells a wholly different story."""
    coarse = dict(zip(solved.keys(), solved.outputs, strict=True))
    finer = solved.select((solved.level == level + 1) & solved.succeeded)
    pairs = [
        (coarse[level, key], row)
        for (_, key), row in zip(finer.keys(), finer.outputs, strict=True)
        if (level, key) in coarse
    ]
    if len(pairs) < 3:
        return False
    below, above = np.clip(pairs, -1e100, 1e100).transpose(1, 0, 2)
    if (usable := np.isfinite(below).all(axis=1)).mean() < 0.5:
        return True
    steps, values = (np.diff(rows[usable], axis=0) for rows in (above - below, above))
    return bool(np.median(np.linalg.norm(steps, axis=1) / (np.linalg.norm(values, axis=1) + 1e-300)) > _USELESS)
