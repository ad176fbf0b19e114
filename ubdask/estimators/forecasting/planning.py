"""Whether a forecast is good enough, what to solve next if not, and which outputs it cannot vouch for."""

from dataclasses import replace
from itertools import chain

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.forecasting.assembly import Assembled
from ubdask.estimators.forecasting.estimate import Estimate
from ubdask.estimators.forecasting.ladder import Ladder, largest_within
from ubdask.estimators.levels.convergence import HARMLESS, MOST_LEVELS_MEASURED
from ubdask.problem.checked import CheckedProblem

# Errors are in each output's own sds. With no stopping rule, the scenario's solves may add the first to the run's
# error. No output is vouched for if they add the second, or if its levels leave the third.
_USUAL_ERROR, _TOO_ROUGH, _TOO_FAR = 0.02, 0.25, 0.1
# An error of this share of another adds 3% to it.
_NEGLIGIBLE = 0.25
# Of the error that is aimed at, the share that the levels may leave.
_OF_LEVELS = 0.5
# The finest level may cost this many times what level 0 does. Where no cost is stated a fine mesh may be far dearer
# than it seems, and the last is for levels that show no sign of converging.
_DEAREST, _DEAREST_UNPRICED, _DEAREST_STALLED = 4096, 256, 32
# It takes this many levels to see an order of convergence.
_JUDGED = 3


def _scale(estimate: Estimate) -> Floats:
    """The sd, or for an output that has none, its size."""
    size = np.abs(estimate.imputed[0])
    return np.where(estimate.spread > 0, estimate.spread, np.where(size > 0, size, 1.0))


def doubts(found: Assembled) -> dict[str, Flags]:
    """For each reason, the outputs whose error bars may not hold."""
    estimate, scale = found.estimate, _scale(found.estimate)
    left = estimate.remainder / scale
    is_untested = len(found.ladder.counts) == 1
    return {
        "tail": estimate.is_dominated(),
        "stalls": found.stalls & ((left > HARMLESS) | is_untested),
        "jumps": found.hides_steps,
        "levels": ~found.stalls & (left > _TOO_FAR),
        "solves": estimate.sampling_error() / scale > _TOO_ROUGH,
    }


def _may_climb(problem: CheckedProblem, top: int, stalls: bool) -> bool:
    if top == problem.max_level or top >= MOST_LEVELS_MEASURED:
        return False
    dearest = _DEAREST_STALLED if stalls else _DEAREST if problem.cost else _DEAREST_UNPRICED
    return problem.max_level is not None or problem.level_cost(top + 1) <= dearest * problem.level_cost(0)


def next_ladder(
    found: Assembled, features: Floats, problem: CheckedProblem, tolerance: float | None, spends: bool, solves: float
) -> Ladder | None:
    """None if the forecast is done, or `solves` more buy nothing. One that `spends` goes on while any draw is unsolved.

    The output with the largest error draws the solves to itself, unless a single draw rules it: no solve mends that.
    """
    ladder, estimate, scale = found.ladder, found.estimate, _scale(found.estimate)
    population, counts = estimate.population, ~estimate.is_dominated()
    counts = counts if counts.any() else ~counts
    inherited, left = (estimate.inherited_error() / scale)[counts], (estimate.remainder / scale)[counts]
    sampling, stalls = (estimate.sampling_error() / scale)[counts], found.stalls[counts]
    aim = np.sqrt(np.maximum(tolerance**2 - inherited**2, 0.0)) if tolerance else _USUAL_ERROR
    aim = np.maximum(aim, _NEGLIGIBLE * inherited)

    is_short = (left > _OF_LEVELS * aim) | (stalls & (len(ladder.counts) < _JUDGED))
    climbs = is_short.any() and _may_climb(problem, ladder.top, bool(stalls[is_short].all()))
    is_precise = (sampling**2 <= np.maximum(aim**2 - left**2, (_NEGLIGIBLE * left) ** 2)).all()
    if is_precise and ladder.extremes and not climbs and not (spends and ladder.counts[0] < population.size):
        return None

    variances = (estimate.variances() / scale**2)[:, counts].max(axis=1)
    # Where finer levels need as many picks as the coarsest, that one only adds solves.
    while (
        len(ladder.counts) > (1 if ladder.top == problem.max_level else _JUDGED) and variances[1:].max() > variances[0]
    ):
        ladder, variances = ladder.without_base(), np.append(variances[:2].max(), variances[2:])
    steps = [ladder.climbed() if climbs else ladder]
    steps.append(steps[0].with_extremes(found.unbounded[:, counts], features, population.draw_of))
    if not (climbs and (is_precise or left.max() > sampling.max())):
        more = steps[1].growing(variances, problem.level_cost, population.size)
        steps = list(chain(steps, [] if is_precise and not spends else more))
    grown = largest_within(iter(steps), ladder, population.draw_of, solves)
    # The list of extremes is longer than what is solved of it, and to lengthen it is no progress.
    solved = [replace(each, extremes=tuple(each.extremes_of(0))) for each in (grown, ladder)]
    return None if solved[0] == solved[1] else grown
