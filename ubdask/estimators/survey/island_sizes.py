"""Measures how an island's variance falls with its size, which on a lattice is faster than one over that size."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import LEAST_SAMPLES, Goal
from ubdask.estimators.levels.discrepancy import corrected
from ubdask.estimators.sampling.debias import Nodes, leaves, merge_neighbours
from ubdask.estimators.sampling.terms import Term
from ubdask.estimators.smc.islands import ISLANDS, Recipe
from ubdask.estimators.solves import FREE
from ubdask.estimators.streams import Streams
from ubdask.estimators.survey.prices import Prices
from ubdask.estimators.survey.rates import Rates

# In particles, and in their coordinates: what a task holds with ease.
LARGEST_ISLAND, LARGEST_ISLAND_NUMBERS = 2**14, 2**20
# A free level that leaves more of the variance does not repay its islands. Unless measured, those are so much larger.
_WORTHWHILE_FREE_SHARE, _FREE_TIMES, _MOST_FREE_TIMES = 0.25, 8, 64
# A wider proposal pays only on a lattice that is large for its axes. One widening about doubles its volume.
_MOST_WIDENINGS, _MOST_AXES_WIDENED, _LEAST_WIDENED, _WIDENING = 2, 8, 32, 0.8
# A few islands tend to miss a narrow proposal's rare large weights, so a wider one may seem this much worse.
_BENEFIT_OF_DOUBT = 1.3


class SizeMeasure(NamedTuple):
    """One island's variance, the share of that which the first correction in P has, and the log evidences."""

    recipe: Recipe
    widenings: int
    variance: float
    correction_share: float
    log_evidences: Floats


@dataclass(frozen=True)
class IslandSizes:
    """The `measures` by rising size, and the sizes to choose from for the free level, the base and the finer levels.

    A free size of 0 means no free level. Any other leaves `free_share` of the base's variance.
    """

    measures: tuple[SizeMeasure, ...]
    free_share: float
    free: list[int]
    base: list[int]
    finer: list[int]

    def nearest(self, particles: int) -> SizeMeasure:
        return next((m for m in self.measures[::-1] if m.recipe.particles <= 2 * particles), self.measures[0])

    def recipe(self, particles: int) -> Recipe:
        return replace(self.nearest(particles).recipe, particles=particles)

    def variance(self, particles: int) -> float:
        """Of one island at the base: interpolated, and beyond the sizes measured, as plain Monte Carlo's."""
        sizes, variances = np.log([(measure.recipe.particles, measure.variance) for measure in self.measures]).T
        # A larger island is at least as efficient, and anything else is noise.
        return float(np.exp(np.interp(np.log(particles), sizes, np.minimum.accumulate(variances + sizes))) / particles)


def _term(rates: Rates, recipe: Recipe, levels: tuple[int, ...]) -> Term:
    return replace(rates.design.term, recipe=recipe, levels=levels, damping=rates.design.damping)


def _islands(rates: Rates, recipe: Recipe, levels: tuple[int, ...], streams: Streams) -> Nodes:
    model = corrected(rates.design.target, rates.corrections)
    return leaves(_term(rates, recipe, levels), model, streams.split(np.arange(ISLANDS)))


def _try_islands(rates: Rates, level: int, particles: int, widenings: int, streams: Streams) -> SizeMeasure:
    design, layout, proposal = rates.design, rates.design.term.layout, rates.design.recipe.proposal
    proposal = proposal.widened((1 + _WIDENING / max(proposal.informed, 2)) ** widenings)
    recipe = replace(design.recipe, proposal=proposal, particles=particles)
    islands = _islands(rates, recipe, (level,), streams.fork("size", particles))
    values, pairs = islands.averages[:, 0], merge_neighbours(_term(rates, recipe, (level,)), islands, 1).averages
    variance, corrections = design.variance(values), pairs[:, 1] - pairs[:, 0]
    # A small island's posterior variances are too low, and can need the correction more than its gradient does.
    shares = (corrections**2).mean(axis=0) / (values.var(axis=0, ddof=1) + 1e-300)
    share = max(design.aim_square(corrections).mean() / variance, shares[layout.variance].mean())
    return SizeMeasure(recipe, widenings, variance, float(share), values[:, layout.log_evidence])


def _measure_size(rates: Rates, level: int, particles: int, widenings: int, streams: Streams) -> SizeMeasure:
    """A wider proposal wastes points in the tails but smooths the integrand, which a large lattice repays."""
    best, recipe = _try_islands(rates, level, particles, widenings, streams), rates.design.recipe
    smooth = 0 < recipe.proposal.informed <= _MOST_AXES_WIDENED and recipe.proposal.has_lattice_each(particles)
    if recipe.stages or not smooth or particles < _LEAST_WIDENED or widenings == _MOST_WIDENINGS:
        return best
    wider = _try_islands(rates, level, particles, widenings + 1, streams)
    return wider if wider.variance < _BENEFIT_OF_DOUBT * best.variance else best


def measure_sizes(rates: Rates, free_share: float, prices: Prices, goal: Goal, streams: Streams) -> IslandSizes:
    """Measure ever larger islands while the fewest samples of them would miss the tolerance, and fit the budget."""
    design, least = rates.design, rates.design.recipe.particles
    has_free = free_share < _WORTHWHILE_FREE_SHARE and "island_size" not in goal.options
    level = FREE if has_free else design.level
    largest = max(least, min(LARGEST_ISLAND, LARGEST_ISLAND_NUMBERS // design.target.problem.unknowns))
    first, free = _measure_size(rates, level, least, 0, streams), min(_FREE_TIMES * least, largest) if has_free else 0
    sizes = IslandSizes((first,), free_share, [free], [least], [design.level_size])
    if "island_size" in goal.options or not goal.has_limit:
        return sizes
    one, size = sizes.recipe(1), least
    price = prices(FREE) if has_free else one.cost(prices.target, (level,))
    solves = one.cost(design.target.counting_solves(), (design.level,)) / (_MOST_FREE_TIMES if has_free else 1)
    affordable = min((goal.cost or np.inf) / price, (goal.solves or np.inf) / solves) / LEAST_SAMPLES
    while 4 * size <= min(largest, affordable):
        if goal.tolerance and sizes.variance(2 * size) <= LEAST_SAMPLES * goal.tolerance**2 / 2:
            break
        size *= 4
        measure = _measure_size(rates, level, size, sizes.measures[-1].widenings, streams)
        sizes = replace(sizes, measures=(*sizes.measures, measure))
    base = [least << k for k in range((min(2 * size, largest) // least).bit_length())]
    finer = [design.fewest_at_level << k for k in range((2 * base[-1] // design.fewest_at_level).bit_length())]
    return replace(sizes, free=[0, *base] if has_free else [0], base=base, finer=finer)


def free_share_at(rates: Rates, sizes: IslandSizes, particles: int, streams: Streams) -> float:
    """A lattice may gain far less on what the free level leaves than on that level, so large islands measure anew."""
    if rates.corrections.free is None:
        return np.inf
    if particles <= 2 * rates.design.recipe.particles:
        return rates.free_share()
    left = _islands(rates, sizes.recipe(particles), (FREE, rates.design.level), streams.fork("free share"))
    return rates.design.variance(left.averages[:, 0]) / sizes.variance(particles)
