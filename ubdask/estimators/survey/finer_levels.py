"""Solves one posterior point on each of a few levels beyond those measured, to see whether extrapolation holds there.

An output that is read at the nearest node, or an interface that the mesh does not follow, can stand still for several
levels and then jump. Two errors of opposite sign can cancel for a while. The measured levels then say nothing of
the next, and a run seldom draws those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import ClusterError, UbdaskError
from ubdask.estimators.interface import Goal, Unsolvable
from ubdask.estimators.levels.convergence import MOST_UNPRICED_LEVELS, SMALL
from ubdask.estimators.levels.richardson import FIRST_ORDER
from ubdask.estimators.survey.rates import Rates
from ubdask.problem.density.target import Target

# No other worker can share these solves. So one may cost as many on the first level as the shortest run makes, or if
# the levels look uneven, so many on the last. Of a budget it takes little.
_MOST_COST_RATIO, _MOST_UNEVEN_RATIO, _SHARE_OF_BUDGET, _SHARE_OF_SOLVES = 4096, 64, 0.05, 0.25
# Where cost grows fourfold, this many span the first of those ratios.
_MOST_LEVELS = 6
# From one level's step to the next. A mesh of fourth order gives 16.
_LEAST_FALL, _USUAL_FALL = 8, 18
_SHARED_WITHIN = 0.25  # of their sum, for two points' misses to be one


class FinerLevels(NamedTuple):
    """For each level from above the measured ones, the point's change in the predictions, and how far what
    extrapolation misses of that moves each output.
    """

    steps: Sequence[Floats] = ()
    effects: Sequence[Floats] = ()
    unsolvable: Unsolvable | None = None


def affordable_levels(rates: Rates, priced: Target, goal: Goal, run_cost: float, is_uneven: bool) -> range:
    """`run_cost` is that of the samples, counted as in `priced`."""
    target, first, finest = rates.design.target, rates.design.level, rates.design.target.problem.max_level
    # A fit keeps the level that an earlier θ needed. One that is now far too fine does not justify finer ones.
    if not is_uneven and 0 < rates.levels[0].size < SMALL**2:
        first = 0
    if_uneven = _MOST_UNEVEN_RATIO * target.cost(rates.top) / target.cost(first) if is_uneven else 0.0
    ratio = min(max(if_uneven, _MOST_COST_RATIO), _SHARE_OF_SOLVES * (goal.solves or np.inf))
    dearest, budget = ratio * target.cost(first), min(run_cost, _SHARE_OF_BUDGET * (goal.cost or np.inf))
    last = rates.top + (_MOST_LEVELS if target.problem.cost else MOST_UNPRICED_LEVELS)
    levels = range(rates.top + 1, (last if finest is None else min(last, finest)) + 1)
    dear = (at for at in levels if target.cost(at) > dearest or priced.cost(at) > budget)
    return range(levels.start, next(dear, levels.stop))


def _has_converged(rates: Rates, level: int) -> bool:
    """Whether steps up to this level are small, and fall faster than a mesh's do.

    Those of a solver that refines its tolerance do so. It does not jump, and may take very long near rounding.
    """
    if level < rates.design.level + 3:
        return False
    step = rates.design.regression.step
    sizes = np.array([np.linalg.norm(step(at, 1)) for at in (level - 2, level - 1, level, rates.top)])
    with np.errstate(all="ignore"):
        falls, in_sds = sizes[:2] / sizes[1:3], rates.levels[-1].size * sizes[2] / sizes[3]
    return bool(0 < in_sds < SMALL and falls.min() > _LEAST_FALL and falls.prod() > _USUAL_FALL**2)


def _misses(rates: Rates, level: int, points: int) -> Floats:
    """This level's change in the predictions, less what extrapolation makes of it."""
    step, shrunk = rates.design.regression.step, rates.corrections.ratio ** (level - rates.top)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(step(level, points) - shrunk * step(rates.top, points), posinf=0.0, neginf=0.0)


def solve_finer_levels(rates: Rates, levels: range, goal: Goal, expected: float) -> FinerLevels:
    """A run may well end without these levels, so a failure there is recorded and not raised.

    `expected` is the miss that the measured levels suggest for the first of them, in posterior standard deviations.
    """
    steps: list[Floats] = []
    effects: list[Floats] = []
    for level in levels:
        known_to_fail = goal.unsolvable is not None and level >= goal.unsolvable.level
        is_new = not rates.design.regression.points_solved(level)
        if _has_converged(rates, level - 1) or (is_new and (known_to_fail or goal.hurried)):
            break
        try:
            if not np.isfinite(step := rates.design.regression.step(level, 1)[0]).all():
                break
            steps.append(step)
            effects.append(rates.effect_of(_misses(rates, level, 1)[0]))
            # A small miss that a second point does not share is rounding, which averages out.
            if expected < (size := rates.design.seen.in_sds(effects[-1])) < SMALL and not known_to_fail:
                first, second = _misses(rates, level, 2)[[0, -1]]
                if np.linalg.norm(first - second) > _SHARED_WITHIN * np.linalg.norm(first + second):
                    effects[-1] *= expected / size
        except ClusterError:
            raise
        except (UbdaskError, MemoryError) as error:
            return FinerLevels(steps, effects, Unsolvable.of(level, error))
        expected *= rates.corrections.ratio or FIRST_ORDER
    return FinerLevels(steps, effects, goal.unsolvable)
