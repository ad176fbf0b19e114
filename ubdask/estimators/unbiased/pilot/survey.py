"""The measuring half of the pilot: how variance and cost depend on the level and on the island size."""

from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import Layout, pool_all
from ubdask.estimators.smc.islands import EFFECTIVE_SHARE, FAILURES, SLIVER, Recipe
from ubdask.estimators.streams import Streams
from ubdask.estimators.unbiased.debias import Term
from ubdask.problem.target import Target

ISLANDS = 8
_MOST_WIDENINGS = 2
# Differences below this share of a posterior standard deviation are rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class LevelMeasure:
    """The term at `level`: its mean, the variance of one island's gradient in the goal's metric, and the
    mean square of its outputs in posterior standard deviations. `sliver` is the posterior mass that has weight
    at only one of its two levels.
    """

    level: int
    mean: Floats
    variance: float
    size: float
    sliver: float
    effective_particles: float


@dataclass(frozen=True)
class SizeMeasure:
    """One island's variance, and the share of that which the first correction in P has."""

    recipe: Recipe
    widenings: int
    variance: float
    correction_share: float


class Survey:
    """Measurements of islands that follow `recipe`, from `level` up. More are added as the planner asks."""

    def __init__(self, target: Target, recipe: Recipe, level: int, typical: Floats, scales: Floats, metric: Floats):
        self.target, self.level, self.metric, self._scales = target, level, metric, scales
        self.term = Term(Layout.of(target.problem), recipe, (level,), typical)
        self.levels: list[LevelMeasure] = []
        self.sizes: dict[int, SizeMeasure] = {}
        self._fitted = recipe.start
        self.saw_failures = False

    @property
    def top(self) -> int:
        return self.level + len(self.levels)

    def gradient_square(self, values: Floats) -> Floats:
        return ((values[..., self.term.layout.gradient] @ self.metric.T) ** 2).sum(axis=-1)

    def _variance(self, values: Floats) -> float:
        return float(self.gradient_square(values - values.mean(axis=0)).sum() / (len(values) - 1))

    def measure_next_level(self, streams: Streams) -> None:
        # The same particles at every level, so that their noise cancels in the rates.
        term = replace(self.term, levels=(self.top, self.top + 1))
        islands = term.leaves(self.target, streams.fork("levels").split(np.arange(ISLANDS)))
        self.saw_failures |= bool(islands.counts[:, FAILURES].any())
        values = islands.averages[:, 0]
        mean = term.output(pool_all(term.layout, islands.pooled))
        size = float(((values / self._scales) ** 2).sum(axis=1).mean())
        sliver = float(islands.counts[:, SLIVER].mean())
        effective = float(islands.counts[:, EFFECTIVE_SHARE].mean()) * term.recipe.particles
        self.levels.append(LevelMeasure(self.top + 1, mean, self._variance(values), size, sliver, effective))

    def _try_islands(self, particles: int, widenings: int, streams: Streams) -> SizeMeasure:
        start = self._fitted.widened((1 + 1.1 / max(self._fitted.informed, 2)) ** widenings)
        term = replace(self.term, recipe=replace(self.term.recipe, start=start, particles=particles))
        islands = term.leaves(self.target, streams.fork("size", particles).split(np.arange(ISLANDS)))
        variance = self._variance(islands.averages[:, 0])
        pairs = term.merge_neighbours(islands, 1).averages
        corrections = pairs[:, 1] - pairs[:, 0]
        share = float(self.gradient_square(corrections).mean()) / variance if variance else 0.0
        # A small island's posterior variances are too low, and can need the correction more than its gradient does.
        spreads = islands.averages[:, 0, term.layout.variance].var(axis=0, ddof=1)
        shares = (corrections[:, term.layout.variance] ** 2).mean(axis=0) / (spreads + 1e-300)
        return SizeMeasure(term.recipe, widenings, variance, max(share, float(shares.mean())))

    def measure_size(self, particles: int, streams: Streams) -> None:
        """Call with rising sizes, before any level is measured.

        A wider start wastes points in the tails but smooths the integrand, which a large lattice repays many
        times over. Eight islands tend to miss a narrow start's rare large weights, so a tie goes to the wider.
        """
        smaller = self.sizes[max(self.sizes)] if self.sizes else None
        best = self._try_islands(particles, smaller.widenings if smaller else 0, streams)
        if self._fitted.informed and not self.term.recipe.stages and best.widenings < _MOST_WIDENINGS:
            wider = self._try_islands(particles, best.widenings + 1, streams)
            best = wider if wider.variance < 1.3 * best.variance else best
        if smaller is None:
            self.term = replace(self.term, recipe=best.recipe)
        else:  # a larger island is at least as efficient; anything else is noise
            best = replace(best, variance=min(best.variance, smaller.variance * smaller.recipe.particles / particles))
        self.sizes[particles] = best

    def nearest_size(self, particles: int) -> SizeMeasure:
        return self.sizes[max(size for size in self.sizes if size <= 2 * particles)]

    def recipe(self, particles: int) -> Recipe:
        return replace(self.nearest_size(particles).recipe, particles=particles)

    def variance(self, particles: int) -> float:
        """Of one island at the base: interpolated, and beyond the sizes measured, as plain Monte Carlo's."""
        sizes = np.array(list(self.sizes))
        efficiency = np.log(np.array([measure.variance for measure in self.sizes.values()]) * sizes + 1e-300)
        return float(np.exp(np.interp(np.log(particles), np.log(sizes), efficiency)) / particles)

    @property
    def edge_moves(self) -> bool:
        """Whether the region of zero likelihood differs between levels. The rates are then mostly noise."""
        return any(measure.sliver for measure in self.levels)

    @property
    def posterior_jumps(self) -> bool:
        """Whether a level leaves one particle with all the weight and a wholly different evidence."""
        evidence = self.term.layout.log_evidence
        return any(m.effective_particles < 1.5 and abs(m.mean[evidence]) > 20 for m in self.levels)

    def sliver(self, base: int) -> float:
        """The mass that may differ between `base` and the next level: a pilot's few particles can miss some."""
        seen = [measure.sliver * 2.0 ** (measure.level - base - 1) for measure in self.levels if measure.level > base]
        least = 0.5 ** (base - self.level) / (ISLANDS * self.term.recipe.particles)
        return min(1.0, max([*seen, least * (1.0 if self.edge_moves else 0.25 * self.saw_failures)]))

    @property
    def level_blind(self) -> bool:
        return bool(self.levels) and all(measure.size < _ROUNDING**2 for measure in self.levels)

    @property
    def variance_rate(self) -> float | None:
        """β: the mean square of a level's term falls as 2^(−β level). None if there is nothing to fit."""
        if len(self.levels) < 2 or self.edge_moves or self.levels[-1].size < _ROUNDING**2:
            return None
        sizes = np.log2([max(measure.size, _ROUNDING**2) for measure in self.levels[-3:]])
        return float((sizes[0] - sizes[-1]) / (len(sizes) - 1))

    @property
    def cost_rate(self) -> float | None:
        """γ: the cost of a solve grows as 2^(γ level)."""
        if not self.levels:
            return None
        return float(np.log2(self.target.cost(self.top) / self.target.cost(self.top - 1)))
