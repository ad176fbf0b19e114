"""Chooses the base level, the island sizes and the laws of L and P that do most for the goal, by trying them all."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ubdask.estimators.interface import LEAST_SAMPLES, Goal
from ubdask.estimators.laws import Law
from ubdask.estimators.smc.islands import ISLANDS
from ubdask.estimators.solves import FREE
from ubdask.estimators.survey.island_sizes import IslandSizes
from ubdask.estimators.survey.levels import Survey
from ubdask.estimators.survey.prices import Prices

# Rarer corrections would be cheaper, but a short run must see enough of them for its error bar to know.
_LEVEL_CHANCES: tuple[float, ...] = (0.25, 0.5, 1.0)
# The fewest samples then have 16 with a depth above 0, for the error bar. At the most, those make most of the cost.
_LEAST_DEPTH_CHANCE, _MOST_DEPTH_CHANCE = 1 / 16, 0.4
_EXTRA_ISLANDS = 3.4  # on average under `depth_law`, in a sample whose P is above 0
# Above the base. Later levels are too seldom drawn to change the choice.
_LEVELS_SUMMED = 8
# Variances from a few islands are rough. So a budget must allow this many times the samples that are needed, and
# choices within this factor of the best count as equal.
_MARGIN, _AS_GOOD = 1.35, 1.1
# Among equal choices: enough samples to spread over workers, but not so many as to fill a disk.
_HANDY_SAMPLES = 2048
# Of a run with no tolerance or budget, which does not tell its pilot.
_USUAL_SAMPLES = 1000


class Allocation(NamedTuple):
    """The sizes of each term's islands, with 0 for no free level; one sample's variance and cost; and how many."""

    base_level: int
    free_particles: int
    particles: int
    level_particles: int
    level_chance: float
    depth_chance: float
    variance: float
    cost: float
    samples: float = _USUAL_SAMPLES

    @property
    def run_cost(self) -> float:
        return self.samples * self.cost

    def level_law(self, survey: Survey) -> Law:
        return survey.tail.law(self.base_level, survey.rates.design.target.problem.max_level, self.level_chance)


def is_tight(goal: Goal, solves: float) -> bool:
    """Whether the budget of solves leaves little room beyond the fewest samples, each of this many."""
    return (goal.solves or np.inf) < 3 * LEAST_SAMPLES * solves


def _depth_chance(sizes: IslandSizes, free: int, particles: int) -> float:
    """Prob(P > 0), from the share of a sample's variance that the first correction in P has."""
    parts = [(particles, sizes.free_share), (free, 1.0)] if free else [(particles, 1.0)]
    variances = np.array([weight * sizes.variance(size) + 1e-300 for size, weight in parts])
    # That share falls as one over the size, between the sizes measured too.
    shares = [sizes.nearest(size).correction_share * sizes.nearest(size).recipe.particles / size for size, _ in parts]
    return float(np.clip(np.sqrt(variances @ shares / variances.sum()), _LEAST_DEPTH_CHANCE, _MOST_DEPTH_CHANCE))


def _finer_terms(survey: Survey, prices: Prices, base: int) -> tuple[float, float, float, float]:
    """Given L above the base: the weighted term's noise, its guess's squared error, and the least island's cost and
    solves.
    """
    rates, design, finest = survey.rates, survey.rates.design, survey.rates.design.target.problem.max_level
    if base == finest:
        return 0.0, 0.0, 0.0, 0.0
    recipe, beta = (
        design.level_recipe(design.level_size),
        max(survey.convergence.variance_rate or 0.0, survey.tail.rate),
    )
    noise = misjudged = cost = 0.0
    for level, chance in enumerate(
        survey.tail.law(base, finest, 1.0).probabilities[1:][:_LEVELS_SUMMED], start=base + 1
    ):
        measure = rates.levels[min(level, rates.top) - design.level - 1]
        noise += 2.0 ** (-beta * (level - measure.level)) * measure.variance / chance
        if 0 < level - rates.top <= len(survey.extrapolation_error):
            misjudged += float(design.aim_square(survey.extrapolation_error[level - rates.top - 1])) / max(
                chance, 1 / LEAST_SAMPLES
            )
        cost += chance * recipe.cost(prices.target, (level - 1, level))
    return noise, misjudged + noise / ISLANDS, cost, recipe.cost(design.target.counting_solves(), (base, base + 1))


def _choices(
    survey: Survey, sizes: IslandSizes, prices: Prices, bases: range, goal: Goal
) -> Iterator[tuple[Allocation, float]]:
    """Each with the solves of one sample."""
    design, one, chances = survey.rates.design, sizes.recipe(1), _LEVEL_CHANCES
    least, counting = design.level_size, design.target.counting_solves()
    variances = {size: sizes.variance(size) for size in {*sizes.free, *sizes.base, *sizes.finer} - {0}}
    depths = {pair: _depth_chance(sizes, *pair) for pair in product(sizes.free, sizes.base)}
    if is_tight(goal, one.cost(counting, (design.level,)) * sizes.base[0]):  # an error bar needs its samples
        depths, chances = dict.fromkeys(depths, _LEAST_DEPTH_CHANCE), (chances[0] / 2, *chances)
    free_price = prices(FREE) if any(sizes.free) else 0.0
    for base in bases:
        base_cost, base_solves = one.cost(prices.target, (base,)), one.cost(counting, (base,))
        noise, misjudged, finer_cost, finer_solves = _finer_terms(survey, prices, base)
        for free, size, level_size, chance in product(sizes.free, sizes.base, sizes.finer, chances):
            if level_size > size or 0 < free < 2 * size:
                continue
            gain = least / level_size if design.thins else variances[level_size] / variances[least]
            variance = variances[free] + sizes.free_share * variances[size] if free else variances[size]
            variance += (noise * gain + misjudged) / chance
            finer, pooling = chance * level_size / least, 1 + _EXTRA_ISLANDS * depths[free, size]
            cost = pooling * (size * base_cost + free * free_price + finer * finer_cost)
            solves = pooling * (size * base_solves + finer * finer_solves)
            yield Allocation(base, free, size, level_size, chance, depths[free, size], variance, cost), solves


def allocate(survey: Survey, sizes: IslandSizes, prices: Prices, bases: range, goal: Goal) -> Allocation:
    """The cheapest choice that reaches the tolerance; failing that, the one with the least error for the budget; and
    failing that, the one with the most samples. With neither limit, the least cost for a given error.
    """
    choices, solves = zip(*_choices(survey, sizes, prices, bases, goal), strict=True)
    variance, cost = np.array([(choice.variance, choice.cost) for choice in choices]).T
    affordable = np.minimum((goal.cost or np.inf) / cost, (goal.solves or np.inf) / np.array(solves))
    wanted = np.maximum(variance / goal.tolerance**2, LEAST_SAMPLES) if goal.tolerance else np.inf
    samples = np.minimum(wanted, affordable)
    if np.isinf(samples).all():
        return choices[int(np.argmin(variance * cost))]
    if (reaches := affordable >= _MARGIN * wanted).any():
        loss = np.where(reaches, samples * cost, np.inf)
    elif (enough := affordable >= _MARGIN * LEAST_SAMPLES).any():
        loss = np.where(enough, variance / affordable, np.inf)
    else:
        best = int(np.lexsort((variance, -affordable))[0])
        return choices[best]._replace(samples=float(samples[best]))
    # The loss decides among choices whose count of samples is about as handy.
    unhandy = np.where(loss <= _AS_GOOD * loss.min(), np.abs(np.log2(samples / _HANDY_SAMPLES)) // 2, np.inf)
    best = int(np.lexsort((loss, unhandy))[0])
    return choices[best]._replace(samples=float(samples[best]))
