"""Hands the measured levels, and single solves on finer ones, to the judge of convergence."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import Goal, Unsolvable
from ubdask.estimators.levels.convergence import FASTEST_UNEVEN, HARMLESS, Convergence, Steps, Tail, fall, judge
from ubdask.estimators.levels.richardson import FIRST_ORDER, SLOWEST_FALL
from ubdask.estimators.sampling.allowances import MovingEdge
from ubdask.estimators.survey.finer_levels import FinerLevels, affordable_levels, solve_finer_levels
from ubdask.estimators.survey.rates import Rates
from ubdask.problem.density.target import Target

# Of the posterior. With so much between two levels' failing regions, the proposal must be fitted on the finer one.
LARGE_EDGE_MASS = 0.05
# A level jumps if extrapolation misses it by this many times what the last measured level's miss suggests. That is two
# levels of a first-order solver.
_SURPRISING = 4

_DRIFTING_EDGE = (
    "the region of zero likelihood differs between levels, and its edge does not settle as they get finer, so the "
    "error bar may be too small. Make the solver fail at the same points on every level, or give max_level"
)


@dataclass(frozen=True)
class Survey:
    """All that is known of the levels.

    Row k of `extrapolation_error` is how far extrapolation may miss the term of level top + k + 1, and later rows
    shrink by the convergence's `decay`. `jumps` has the levels that it misses by too much for an error bar.
    """

    rates: Rates
    convergence: Convergence
    extrapolation_error: Floats
    jumps: dict[int, Floats]
    unsolvable: Unsolvable | None

    @property
    def tail(self) -> Tail:
        return self.convergence.tail

    def moving_edge(self, base: int) -> MovingEdge:
        """Where solves fail, there may be mass between two levels' edges that a few particles have missed."""
        rates, above_first = self.rates, base - self.rates.design.level
        ratio = float(np.clip(edge_ratio(rates), FASTEST_UNEVEN, SLOWEST_FALL))
        masses = rates.edge_masses[above_first:]
        seen = (masses / ratio ** np.arange(len(masses))).max(initial=0.0)
        unseen = FIRST_ORDER ** (above_first + 2) / len(rates.particles.log_weight) if rates.has_failures else 0.0
        return MovingEdge(float(min(1.0, max(seen, unseen))), ratio)


def edge_ratio(rates: Rates) -> float:
    """Of the mass between two levels' failing regions, to that between the two before."""
    masses = rates.edge_masses
    return fall(masses) if len(masses) > 1 and masses.any() else 0.0


def edge_drifts(rates: Rates) -> bool:
    """Lighter masses are a particle or two, whose ratios are chance."""
    return edge_ratio(rates) >= SLOWEST_FALL and rates.edge_masses[-2:].max() > LARGE_EDGE_MASS


def _usual(rows: Floats) -> Floats:
    """That of median length, since their mean may be zero though none of them is."""
    usable = rows[np.isfinite(rows).all(axis=1)]
    return (
        usable[np.argsort(np.linalg.norm(usable, axis=1))[len(usable) // 2]] if len(usable) else np.zeros(rows.shape[1])
    )


def _steps(rates: Rates, finer: FinerLevels) -> Steps:
    first, regression = rates.design.level, rates.design.regression
    with np.errstate(all="ignore"):
        rows = [regression.some_steps(measure.level) for measure in rates.levels] + [step[None] for step in finer.steps]
        ratios = [regression.ratio(min(max(first + k, first + 2), rates.top)) for k in range(1, len(rows))]
        pairs = zip(rows[1:], ratios, rows, strict=False)
        missed = rows[:1] + [step - ratio * before[: len(step)] for step, ratio, before in pairs]
        changes, misses = list(map(_usual, rows)), list(map(_usual, missed))
    # From the length of a change in the predictions to posterior standard deviations.
    scale = next((measure.size / measure.step for measure in rates.levels[::-1] if measure.step), 0.0)
    further = [
        scale * np.linalg.norm(step) if scale else rates.design.seen.in_sds(effect)
        for step, effect in zip(finer.steps, finer.effects, strict=True)
    ]
    sizes = np.array([scale * measure.step for measure in rates.levels] + further)
    return Steps(first, changes, misses, sizes, rates.corrections.ratio, rates.effect_of)


def survey_levels(rates: Rates, priced: Target, goal: Goal, run_cost: float) -> Survey:
    """Check the measured levels against finer ones, as far as the goal allows, and conclude.

    `priced` has the cost that `goal.cost` is counted in. No one further solve may exceed the samples' `run_cost`.
    """
    design, in_sds, decay = rates.design, rates.design.seen.in_sds, rates.corrections.ratio or FIRST_ORDER
    finer = FinerLevels(unsolvable=goal.unsolvable)
    steps, missed = _steps(rates, finer), 0 * design.scales
    if rates.levels:
        missed = np.hypot(rates.effect_of(steps.misses[-1]), rates.levels[-1].error)
    if rates.levels and goal.explores and not goal.rough:
        levels = affordable_levels(rates, priced, goal, run_cost, is_uneven=not judge(steps, design.target).is_steady)
        finer = solve_finer_levels(rates, levels, goal, _SURPRISING / 2 * decay * in_sds(missed))
        steps = _steps(rates, finer)

    errors, jumps = [missed], {}
    for further, effect in enumerate(finer.effects, start=1):
        if in_sds(effect) > max(_SURPRISING * in_sds(missed) * decay**further, HARMLESS):
            jumps[rates.top + further], effect = effect, 0 * effect  # it has an alarm of its own
        errors.append(np.maximum(effect, missed * decay**further))
    # β is that from the last three measured levels up to any jump.
    rated = slice(max(len(rates.levels) - 3, 0), min(jumps) - design.level - 1 if jumps else None)
    convergence = judge(steps, design.target, bool(rates.has_failures or rates.edge_masses.any()), rated)
    errors.append(np.maximum(errors[-1] * decay, convergence.next_error))
    if edge_drifts(rates) and design.target.problem.max_level is None and not convergence.tail.alarming:
        convergence = convergence._replace(tail=convergence.tail._replace(warning=_DRIFTING_EDGE, alarming=True))
    return Survey(rates, convergence, np.array(errors[1:]), jumps, finer.unsolvable)
