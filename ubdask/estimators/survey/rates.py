"""Estimates each level's term from a few islands, whose particles serve every level so that their noise cancels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.levels.discrepancy import Discrepancy, corrected
from ubdask.estimators.levels.regression import Regression
from ubdask.estimators.outputs import Layout, normalise, pool_all, summarise
from ubdask.estimators.pilot_moments import PilotMoments
from ubdask.estimators.sampling.terms import Term
from ubdask.estimators.smc.islands import ISLANDS, Meter, Particles, Recipe, Stage, temper
from ubdask.estimators.solves import FREE
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Where less of an island counts, resampling it to a few particles saves more fine solves than it adds noise.
_THINNED_BELOW, _THINNED_TO = 0.3, 16


class View(NamedTuple):
    """Islands weighted to one level, one in each row. An island with no weight at all has weights of zero."""

    outputs: Floats
    weights: Floats
    empty: Flags
    failed: bool

    @property
    def effective(self) -> float:
        """The effective sample size, summed over the islands."""
        squares = (self.weights**2).sum(axis=1)
        return float((1 / squares[squares > 0]).sum())


@dataclass(frozen=True)
class Design:
    """What every measurement is made with: islands that follow `recipe`, whose proposal was fitted on `level`.

    `target` must remember its solves, since the same particles are weighted again under each new discrepancy.
    `share` of an island's particles are effective, and `metric` weighs the errors that a tolerance is about.
    """

    target: Target
    regression: Regression
    recipe: Recipe
    level: int
    share: float
    seen: PilotMoments
    metric: Floats
    damping: float

    @property
    def term(self) -> Term:
        return Term(Layout.of(self.target.problem), self.recipe, (self.level,), self.seen.typical)

    @property
    def scales(self) -> Floats:
        return self.seen.all_scales(self.term.layout)

    @property
    def thins(self) -> bool:
        return bool(self.recipe.stages) or self.share < _THINNED_BELOW

    @property
    def level_size(self) -> int:
        """The particles that an island brings to the levels above the base, while those are measured."""
        return min(self.recipe.particles, _THINNED_TO) if self.thins else max(self.recipe.particles // 2, 2)

    @property
    def fewest_at_level(self) -> int:
        """Each particle that is kept takes several draws, which levels that hardly differ do not repay."""
        is_resampled = self.thins and not self.recipe.stages
        return (
            min(self.level_size, 2 ** int(np.log2(self.recipe.particles * self.share + 2)))
            if is_resampled
            else self.level_size
        )

    def level_recipe(self, particles: int) -> Recipe:
        if not self.thins:
            return replace(self.recipe, particles=particles)
        drawn, stages = max(self.recipe.particles, int(particles / self.share)), self.recipe.stages
        stages = stages or (Stage(self.level, 1.0, 1.0, 0),)
        return replace(self.recipe, particles=drawn, stages=stages, sweeps=0, kept=particles)

    def draw(self, size: int, corrections: Discrepancy | None, streams: Streams) -> Particles:
        levels = (self.level,) if self.level == self.target.problem.max_level else (self.level, self.level + 1)
        meter = Meter(corrected(self.target, corrections), ISLANDS)
        return temper(meter, self.level_recipe(size), levels, streams.split(np.arange(ISLANDS)))

    def view(self, particles: Particles, level: int, corrections: Discrepancy | None) -> View:
        found = corrected(self.target, corrections).evaluate(particles.z, level)
        weights, log_evidence = normalise((particles.log_weight + found.log_weight).reshape(ISLANDS, -1))
        outputs, weighty = summarise(found, weights, log_evidence), log_evidence[:, None] > -np.inf
        empty = (found.log_weight == -np.inf).reshape(weights.shape)
        return View(outputs, np.where(weighty, weights, 0.0), empty, bool(found.failed.any()))

    def outputs(self, view: View) -> tuple[Floats, Floats]:
        """Of each island, and of them all pooled."""
        islands = view.outputs[:, None]
        return self.term.output(islands), self.term.output(pool_all(self.term.layout, islands))

    def difference(self, coarse: View, fine: View) -> tuple[Floats, Floats]:
        before, after = self.outputs(coarse), self.outputs(fine)
        return after[0] - before[0], after[1] - before[1]

    def aim_square(self, values: Floats) -> Floats:
        return ((values[..., self.term.layout.aim] @ self.metric.T) ** 2).sum(axis=-1)

    def variance(self, values: Floats) -> float:
        return float(self.aim_square(values - values.mean(axis=0)).sum() / (len(values) - 1)) + 1e-300


class LevelMeasure(NamedTuple):
    """The corrected term at `level`: its mean with an error, and the variance of one island's aim.

    The rest is of the solver as it is given. `change` is the term's mean, `size` its root mean square in posterior
    standard deviations, and `step` the usual length of the predictions' change. `edge_mass` is the particles' weight
    that only one of the two levels gives them. The levels are `disjoint` if the finer leaves an island one particle.
    """

    level: int
    mean: Floats
    error: Floats
    variance: float
    change: Floats
    change_error: Floats
    size: float
    step: float
    edge_mass: float
    disjoint: bool


@dataclass(frozen=True)
class Rates:
    """The measures of each level above the design's, and the `views` of the corrected levels from the design's up."""

    design: Design
    particles: Particles
    corrections: Discrepancy
    views: tuple[View, ...]
    levels: tuple[LevelMeasure, ...]

    @property
    def top(self) -> int:
        return self.design.level + len(self.levels)

    @property
    def edge_masses(self) -> Floats:
        return np.array([measure.edge_mass for measure in self.levels])

    @property
    def has_failures(self) -> bool:
        return any(view.failed for view in self.views)

    def view(self, level: int, corrections: Discrepancy | None) -> View:
        return self.design.view(self.particles, level, corrections)

    def effect_of(self, offset: Floats) -> Floats:
        """About how far each output moves if this is added to the limit's predictions."""
        shifted = self.corrections.offset_by(offset, self.top, self.design.target.problem.max_level)
        change = self.design.difference(self.views[-1], self.view(self.top, shifted))[1]
        return self.design.seen.at_least_usual(self.design.term.layout, change)

    def overlap(self, fitted_for: Discrepancy | None) -> float:
        """The share of the effective particles that is left when these corrections replace those of the proposal."""
        views = self.view(self.design.level, fitted_for), self.views[0]
        before, now = evidences = [view.outputs[:, self.design.term.layout.log_evidence] for view in views]
        if np.isfinite(evidences).all() and now.std() > 1 + 2 * before.std():  # one island has all the weight
            return 0.0
        return views[1].effective / views[0].effective if views[0].effective else 1.0

    def free_share(self) -> float:
        """Of the base term's variance, what the affine surrogate leaves as a control variate."""
        design, base = self.design, self.views[0]
        if self.corrections.free is None or design.thins or design.recipe.conditional:
            return 1.0
        left = design.difference(self.view(FREE, self.corrections), base)[0]
        return design.variance(left) / design.variance(design.outputs(base)[0])


def _measure(design: Design, level: int, views: list[View], raw: list[View]) -> LevelMeasure:
    (coarse, fine), (values, mean), (changes, change) = views, design.difference(*views), design.difference(*raw)
    with np.errstate(all="ignore"):
        steps = np.linalg.norm(design.regression.some_steps(level), axis=1)
    return LevelMeasure(
        level=level,
        mean=mean,
        error=values.std(axis=0) / np.sqrt(ISLANDS),
        variance=design.variance(values),
        change=change,
        change_error=changes.std(axis=0, ddof=1) / np.sqrt(ISLANDS),
        size=design.seen.in_sds(changes),
        step=float(np.median(steps[np.isfinite(steps)])) if np.isfinite(steps).any() else 0.0,
        edge_mass=float((coarse.weights * fine.empty + fine.weights * coarse.empty).sum() / ISLANDS),
        disjoint=fine.effective < 1.5 * ISLANDS and abs(mean[design.term.layout.log_evidence]) > 5,
    )


def measure_rates(design: Design, particles: Particles, top: int) -> Rates:
    """Fit the discrepancy up to the level `top`, and measure each level's term under it."""
    corrections, levels = (
        design.regression.with_free_level(design.regression.corrections(top)),
        range(design.level, top + 1),
    )
    raw, views = ([design.view(particles, at, given) for at in levels] for given in (None, corrections))
    measures = [_measure(design, at, views[k : k + 2], raw[k : k + 2]) for k, at in enumerate(levels[1:])]
    return Rates(design, particles, corrections, tuple(views), tuple(measures))
