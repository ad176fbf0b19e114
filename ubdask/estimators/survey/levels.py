"""Judges from all the levels solved whether the solver converges, how fast, and how wrong extrapolation may be.

The rates are those of multilevel Monte Carlo: the mean square of a level's change falls as 2^(−β level), and the cost
of a solve grows as 2^(γ level). A law of L that falls at a rate between them has finite variance and cost.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import Goal, Unsolvable
from ubdask.estimators.laws import Law
from ubdask.estimators.levels.richardson import FIRST_ORDER, jump_shares
from ubdask.estimators.streams import Streams
from ubdask.estimators.survey.edges import measure_slivers
from ubdask.estimators.survey.finer_levels import (
    SMALL,
    FinerLevels,
    affordable_levels,
    solve_finer_levels,
)
from ubdask.estimators.survey.rates import ISLANDS, Rates
from ubdask.problem.density.target import Target

# In posterior standard deviations: what double precision leaves, and what an error bar may take in without an alarm.
_ROUNDING, _HARMLESS = 1e-11, 0.03
# β is measured to about this, so a smaller one is no convergence, and one this close to γ may be below it.
_RATE_ERROR = 0.3
# Below first order in the mean square, less a margin, the heavy-tailed law no longer keeps the variance finite.
_LEAST_FINITE_RATE = 0.9
# Of the law's rate over γ. Nearer γ a run sees more of the fine levels, which its error bar needs.
_LEAST_EXCESS, _MOST_EXCESS = 0.4, 1.5
# Of a sliver to the one before: between first order and second, and the most that counts as converging.
_LEAST_SLIVER_RATIO, _MOST_SLIVER_RATIO = 0.35, 0.75
_NEGLIGIBLE_SLIVER = 1e-6
# The last levels, over which a solver is judged to have stalled.
_STALL = 4
# Steps whose sum is under this share of their lengths wander, and lead to no other limit.
_WANDERING = 0.8
# Bisection takes about a hundred solves a level, and is done if a budget has this many for each.
_SOLVES_TO_BISECT = 500

_NO_LIMIT = (
    ", so neither the result nor its error bar holds. Refine every error with the level, interpolate outputs between "
    "the nodes, and make the mesh follow any interface"
)
_DRIFTING_EDGE = (
    "the region of zero likelihood differs between levels, and its edge does not settle as they get finer, so the "
    "error bar may be too small. Make the solver fail at the same points on every level, or give max_level"
)


class Tail(NamedTuple):
    """Prob(L) falls at `rate`, or by the paper's `heavy` law. If it is `alarming`, the error bar does not hold."""

    rate: float
    warning: str = ""
    alarming: bool = False
    heavy: bool = False

    def law(self, last: int | None) -> Law:
        return Law.heavy(self.rate, last) if self.heavy else Law.geometric(self.rate, last)


@dataclass(frozen=True)
class Survey:
    """All that is known of the levels.

    Row k of `extrapolation_error` is how far extrapolation may miss the term of level top + k + 1, and later rows
    shrink by `decay`. `jumps` has the levels that it misses by too much for an error bar. `slivers` are the masses
    between the measured levels' regions of zero likelihood, which shrink by `sliver_ratio`.
    """

    rates: Rates
    variance_rate: float | None
    cost_rate: float | None
    tail: Tail
    extrapolation_error: Floats
    decay: float
    jumps: dict[int, Floats]
    slivers: Floats
    sliver_ratio: float
    is_uneven: bool
    reached_rounding: bool
    unsolvable: Unsolvable | None

    @property
    def edge_moves(self) -> bool:
        return bool((self.slivers > _NEGLIGIBLE_SLIVER).any())

    @property
    def edge_drifts(self) -> bool:
        return self.sliver_ratio >= _MOST_SLIVER_RATIO

    def sliver(self, base: int) -> float:
        """Between `base` and the next level. Where solves fail, there may be one that a few particles miss."""
        above = np.arange(len(self.slivers)) - (base - self.rates.design.level)
        seen = (self.slivers / self.sliver_ratio**above)[above >= 0].max(initial=0.0)
        unseen = FIRST_ORDER ** (base - self.rates.design.level + 2) / len(self.rates.particles.log_weight)
        return float(min(1.0, max(seen, unseen if any(view.failed for view in self.rates.views) else 0.0)))


def _fall(sizes: Floats) -> float:
    """Of each to the one before, from the largest of the first few and of the last few, as some may stand still."""
    few = min(3, len(sizes) // 2)
    return float(((sizes[-few:].max() + 1e-300) / (sizes[:few].max() + 1e-300)) ** (1 / (len(sizes) - few)))


def _above_rounding(sizes: Floats) -> int:
    """How many come before those that are all small, and have stopped shrinking."""
    for index, size in enumerate(sizes):
        if sizes[index:].max() < _ROUNDING:
            return index
        if index > 1 and sizes[index:].max() < SMALL and size > FIRST_ORDER**0.8 * sizes[index - 1]:
            return max(index - 1, 2)
    return len(sizes)


def _stalled_at(rates: Rates, sizes: Floats) -> float | None:
    """The size of the last differences, if they neither shrink nor add up, as an integrator's tolerance leaves them."""
    last = rates.design.level + len(sizes)
    if len(sizes) < _STALL or _fall(sizes[-_STALL:]) < FIRST_ORDER**0.5:
        return None
    steps = np.array([rates.design.regression.step(last - back, 1)[0] for back in range(_STALL)])
    wanders = np.linalg.norm(steps.sum(axis=0)) < _WANDERING * np.linalg.norm(steps, axis=1).sum()
    return float(sizes[-_STALL:].max()) if wanders else None


def _choose_tail(rates: Rates, sizes: Floats, beta: float | None, gamma: float, is_cautious: bool) -> Tail:
    first, finite = rates.design.level, rates.design.target.problem.max_level is not None
    last, changing = first + len(sizes), int(np.flatnonzero(sizes >= _ROUNDING).max(initial=-1)) + 1
    if changing < len(sizes) and (not changing or sizes[changing - 1] >= SMALL):
        return Tail(
            gamma + 2,
            f"the solver ignores its level: levels {first + changing} to {last} give the same output. "
            "Unless it is exact there, its discretisation bias stays in this result",
        )
    if SMALL < (stall := _stalled_at(rates, sizes) or 0.0) < _HARMLESS:
        return Tail(
            gamma + 1,
            f"the solver stops converging: levels {last - _STALL} to {last} still differ by "
            f"about {stall:.1g} posterior sd, which the error bar includes. For less, refine its own tolerance too",
        )
    if beta is None:
        return Tail(gamma + (_LEAST_EXCESS if is_cautious else 1))
    if beta < (_RATE_ERROR if rates.corrections.ratio else _LEAST_FINITE_RATE):
        warning = (
            f"the solver does not converge, or does so unevenly: up to level {last} its level differences "
            f"do not shrink steadily (β = {beta:.1f}), and are as large as {sizes[-3:].max():.1g} posterior sd"
        )
        return Tail(gamma / 2, warning) if finite else Tail(gamma + 1, warning + _NO_LIMIT, alarming=True)
    if beta <= gamma + _RATE_ERROR and not finite:
        alarming = beta < _LEAST_FINITE_RATE
        variance = "; with β below 1 the variance may be infinite too, and the error bar too small" if alarming else ""
        warning = (
            f"level differences shrink no faster than cost grows (β = {beta:.1f} ≤ γ = {gamma:.1f}, within the "
            "pilot's accuracy), so L follows the paper's heavier-tailed law. The result is unbiased, but the "
            f"expected cost of a sample is infinite and a rare one will take very long{variance}. A higher-order "
            "solver or max_level= avoids this"
        )
        # Uneven steps measure β badly, and most often come from a first-order error.
        return Tail(min(max(beta, 1.0 if rates.corrections.ratio else 2.0), gamma), warning, alarming, heavy=True)
    excess = _LEAST_EXCESS if is_cautious else float(np.clip((beta - gamma) / 3, _LEAST_EXCESS, _MOST_EXCESS))
    return Tail(min(gamma + excess, (beta + gamma) / 2))


def _top_misses(rates: Rates) -> tuple[Floats, Floats]:
    """What extrapolating from the levels below misses of the top level's term: as measured, and at the most."""
    design, top, ratio = rates.design, rates.top, rates.corrections.ratio
    short = design.regression.corrections(top - 1, ratio)
    values, mean = design.difference(rates.view(top - 1, short), rates.view(top, short))
    guess = ratio * rates.levels[-2].mean if len(rates.levels) > 1 else 0.0
    misses = np.hypot(mean - guess, values.std(axis=0) / np.sqrt(ISLANDS))
    # The outputs' misses can be small by chance, which that of all the predictions together cannot.
    usual = 2 * design.regression.share_missed(top, ratio) * rates.levels[-1].size
    return misses, np.maximum(misses, usual * design.scales)


def _sizes(rates: Rates, finer: FinerLevels) -> Floats:
    """Each level's change in the predictions, scaled to posterior standard deviations."""
    scale = next((measure.size / measure.step for measure in rates.levels[::-1] if measure.step), 0.0)
    further = [
        scale * np.linalg.norm(step) if scale else rates.design.in_sds(effect)
        for step, effect in zip(finer.steps, finer.effects, strict=True)
    ]
    return np.array([scale * measure.step for measure in rates.levels] + further)


def _hidden_error(sizes: Floats, ratio: float) -> float:
    """What a solver that has been uneven may still hold beyond its last level solved, if it is of first order."""
    return float((np.abs(sizes[1:] - ratio * sizes[:-1]) * jump_shares(sizes)).max(initial=0.0))


def judge(rates: Rates, priced: Target, goal: Goal, run_cost: float, streams: Streams) -> Survey:
    """Check the measured levels against finer ones and against the edge of any failing region, and conclude.

    Parameters
    ----------
    rates : Rates
        The measured levels.
    priced : Target
        Has the cost that `goal.cost` is counted in.
    goal : Goal
        Limits the further solves. A rough or a hurried one allows none on finer levels.
    run_cost : float
        What the samples are expected to cost, which no one further solve may exceed.
    streams : Streams
        For the rays to the edge.
    """
    design, top, ratio = rates.design, rates.top, rates.corrections.ratio
    decay, finer = ratio or FIRST_ORDER, FinerLevels(unsolvable=goal.unsolvable)
    measured, most = _top_misses(rates) if rates.levels else (0 * design.scales, 0 * design.scales)
    sizes = _sizes(rates, finer)
    if rates.levels and not (goal.rough or goal.hurried):
        is_uneven = not ratio or _hidden_error(sizes[: _above_rounding(sizes)], ratio) > SMALL
        levels = affordable_levels(rates, priced, goal, run_cost, is_uneven)
        finer = solve_finer_levels(rates, levels, goal.unsolvable, decay * design.in_sds(most))
        sizes = _sizes(rates, finer)
    sound = sizes[: _above_rounding(sizes)]

    extrapolation_error, jumps = [], {}
    for further, effect in enumerate(finer.effects, start=1):
        if design.in_sds(effect) > max(2 * design.in_sds(most) * decay**further, _HARMLESS):
            jumps[top + further], effect = effect, most * decay**further
        extrapolation_error.append(np.maximum(effect, measured * decay**further))
    hidden = _hidden_error(sound, ratio) * FIRST_ORDER ** (len(sizes) - len(sound))
    beyond = np.maximum(
        most * decay ** (len(extrapolation_error) + 1), extrapolation_error[-1] * decay if extrapolation_error else 0.0
    )
    extrapolation_error.append(np.maximum(beyond, hidden * design.scales))

    may_bisect = (goal.solves or np.inf) > _SOLVES_TO_BISECT * len(rates.views)
    slivers, widths = measure_slivers(rates, streams, may_bisect=may_bisect)
    edge_moves = bool((slivers > _NEGLIGIBLE_SLIVER).any())
    sliver_ratio = _fall(widths) if edge_moves and len(slivers) > 1 else 0.0
    steady = sound[: min(jumps) - design.level - 1] if jumps else sound  # a jump has an alarm of its own
    judged = steady[max(min(len(rates.levels), len(steady)) - 3, 0) :]
    beta = -2 * float(np.log2(_fall(judged))) if len(judged) > 1 else None
    gamma = float(np.log2(design.target.cost(top) / design.target.cost(top - 1))) if rates.levels else None
    tail = _choose_tail(rates, sizes, beta, max(gamma or 1.0, 0.5), edge_moves or any(v.failed for v in rates.views))
    if sliver_ratio >= _MOST_SLIVER_RATIO and design.target.problem.max_level is None and not tail.alarming:
        tail = tail._replace(warning=_DRIFTING_EDGE, alarming=True)
    return Survey(
        rates=rates,
        variance_rate=beta,
        cost_rate=gamma,
        tail=tail,
        extrapolation_error=np.array(extrapolation_error),
        decay=max(decay, FIRST_ORDER) if hidden > design.in_sds(beyond) else decay,
        jumps=jumps,
        slivers=slivers,
        sliver_ratio=float(np.clip(sliver_ratio, _LEAST_SLIVER_RATIO, _MOST_SLIVER_RATIO)),
        is_uneven=hidden > 0,
        reached_rounding=len(sound) < len(rates.levels),
        unsolvable=finer.unsolvable,
    )
