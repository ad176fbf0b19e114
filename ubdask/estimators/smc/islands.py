"""Islands: many small, independent SMC runs, computed side by side.

With w = posterior / start, an island passes through targets start × w^t at a fixed list of levels and
temperatures t: reweight, resample, move. At the end it is weighted to the posterior of each level asked
for. Nothing adapts to an island's own particles, so its sums are unbiased.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.outputs import effective_share, normalise, summarise
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.streams import Streams
from ubdask.problem.target import Target


@dataclass(frozen=True)
class Stage:
    level: int
    temperature: float
    step: float
    moves: int


@dataclass(frozen=True)
class Recipe:
    """All that is fixed before an island runs."""

    start: Mixture
    stages: tuple[Stage, ...]
    particles: int

    def stages_up_to(self, level: int) -> list[Stage]:
        return [stage for stage in self.stages if stage.level <= level]

    def cost(self, target: Target, levels: Sequence[int]) -> float:
        """Of one island, if no solve fails."""
        cost = target.solves_per_evaluation * sum(target.cost(level) for level in levels)
        previous = None
        for stage in self.stages_up_to(levels[0]):
            cost += (stage.moves + (stage.level != previous)) * target.cost(stage.level)
            previous = stage.level
        return self.particles * cost


class Particles(NamedTuple):
    """Island i holds columns i·n to (i + 1)·n − 1 of `z`."""

    z: Floats
    log_weight: Floats


class Islands(NamedTuple):
    """`values` is (islands, levels, outputs); `counts` is (islands, 5), indexed by the names below."""

    values: Floats
    counts: Floats


# SLIVER is the share of the weight on particles that have none at the other level.
COST, SOLVES, FAILURES, EFFECTIVE_SHARE, SLIVER = range(5)


def resample(weights: Floats, streams: Streams) -> Integers:
    """Systematic resampling within each row; the result indexes the flattened particles."""
    particles = weights.shape[1]
    cumulative = np.cumsum(weights, axis=1)
    edges = np.minimum(cumulative / cumulative[:, -1:] * particles + streams.uniform()[0], particles)
    offspring = np.diff(edges.astype(np.int64), axis=1, prepend=0)
    return np.repeat(np.arange(weights.size), offspring.ravel())


def metropolis(
    z: Floats,
    log_ratio: Floats,
    log_ratio_at: Callable[[Floats], Floats],
    kernel: Mixture,
    step: float,
    streams: Streams,
) -> tuple[Floats, Floats, float]:
    """One move towards the density `kernel × exp(log_ratio)`; also returns the share accepted."""
    proposal = kernel.propose(z, step, streams)
    proposed = log_ratio_at(proposal)
    uniform = streams.fork("accept").uniform(1, z.shape[1] // len(streams)).ravel()
    accept = np.log(uniform) + log_ratio < proposed
    return np.where(accept, proposal, z), np.where(accept, proposed, log_ratio), float(accept.mean())


def reweight(new: Floats, old: Floats) -> Floats:
    """new − old, where `old` is −∞ only in an island that already has no weight."""
    return new - np.where(old == -np.inf, 0.0, old)


class Meter:
    """Weighs particles and charges each island for its solves."""

    def __init__(self, target: Target, islands: int, particles: int):
        self.target, self.particles = target, particles
        self.counts = np.zeros((islands, 5))

    def charge(self, level: int, solves: Floats | int, failed: Floats | np.ndarray) -> None:
        self.counts[:, COST] += solves * self.target.cost(level)
        self.counts[:, SOLVES] += solves
        self.counts[:, FAILURES] += self._by_island(failed)

    def _by_island(self, flags: np.ndarray) -> Floats:
        return flags.reshape(-1, self.particles).sum(axis=1)

    def covering_weight(self, z: Floats, level: int, final_levels: Sequence[int]) -> Floats:
        """The weight at `level`, or where that is zero, the largest at the levels where the island will end.

        Without this a region where only a coarse solver fails would be empty when a finer one needs it.
        """
        log_weight, failed = self.target.weigh(z, level)
        self.charge(level, self.particles, failed)
        empty = log_weight == -np.inf
        for other in [other for other in final_levels if other != level] if empty.any() else []:
            again = self.target.weigh(z[:, empty], other)
            log_weight[empty] = np.maximum(log_weight[empty], again.log_weight)
            failed[empty] = again.failed
            self.charge(other, self._by_island(empty), failed & empty)
        return log_weight


def temper(meter: Meter, recipe: Recipe, levels: Sequence[int], streams: Streams) -> Particles:
    """Particles that are properly weighted for the prior once `log_weight` is applied."""
    z, start, log_weight, log_prior_ratio = recipe.start.draw(streams.fork("start"), recipe.particles)
    stages = recipe.stages_up_to(levels[0])
    if not stages:
        return Particles(z, log_weight + log_prior_ratio)
    log_ratio: Floats = np.zeros(z.shape[1])  # log(current target / start) at each particle
    previous = None
    for index, stage in enumerate(stages):

        def log_ratio_at(z: Floats, stage: Stage = stage) -> Floats:
            return stage.temperature * (meter.covering_weight(z, stage.level, levels) + start.log_prior_ratio(z))

        if previous is not None and previous.level == stage.level:
            new = log_ratio * (stage.temperature / previous.temperature)
        else:
            new = log_ratio_at(z)
        weights, log_mean = normalise((log_weight + reweight(new, log_ratio)).reshape(len(streams), -1))
        log_weight = np.repeat(log_mean, recipe.particles)
        chosen = resample(weights, streams.fork("resample", index))
        z, log_ratio, previous = z[:, chosen], new[chosen], stage
        for move in range(stage.moves):
            moves = streams.fork("move", index, move)
            z, log_ratio, _ = metropolis(z, log_ratio, log_ratio_at, start, stage.step, moves)
    return Particles(z, log_weight + reweight(start.log_prior_ratio(z), log_ratio))


def run_islands(target: Target, recipe: Recipe, levels: Sequence[int], streams: Streams) -> Islands:
    """One island for each stream, weighted at the end to each of `levels`, which rise."""
    meter = Meter(target, len(streams), recipe.particles)
    particles = temper(meter, recipe, levels, streams)
    values, weighings = [], []
    for level in levels:
        evaluation = target.evaluate(particles.z, level)
        meter.charge(level, recipe.particles * target.solves_per_evaluation, evaluation.failed)
        weights, log_evidence = normalise((particles.log_weight + evaluation.log_weight).reshape(len(streams), -1))
        values.append(summarise(evaluation, weights, log_evidence))
        weighings.append((weights, (evaluation.log_weight == -np.inf).reshape(weights.shape)))
    for (mine, empty), (_, empty_there) in permutations(weighings, 2):
        meter.counts[:, SLIVER] += (mine * (empty_there & ~empty)).sum(axis=1)
    meter.counts[:, EFFECTIVE_SHARE] = np.where(log_evidence == -np.inf, 0.0, effective_share(weights))
    return Islands(np.stack(values, axis=1), meter.counts)
