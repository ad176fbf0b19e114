"""Islands: many small, independent SMC runs, computed side by side.

With w = posterior / proposal, an island passes through targets proposal × w^t at a fixed list of levels and
temperatures t: reweight, resample, move. At the end it is weighted to the posterior of each level asked
for. Nothing adapts to an island's own particles, so its sums are unbiased.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.failures.weighing import missing_shares
from ubdask.estimators.outputs import effective_share, normalise, summarise
from ubdask.estimators.smc.conditional import Conditional
from ubdask.estimators.smc.lattice import resample
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.moves import Guide, move
from ubdask.estimators.solves import FREE, posterior_gradient
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# What a pilot measures with: the fewest that give a variance to within a factor of two.
ISLANDS = 8


@dataclass(frozen=True)
class Stage:
    """Moves are Hamiltonian if they have `leapfrogs`, which counts their leapfrog steps, and otherwise pCN."""

    stored_as: ClassVar = {"leapfrogs": "leaps"}

    level: int
    temperature: float
    step: float
    moves: int
    leapfrogs: int = 0

    @property
    def solves_per_move(self) -> int:
        return 1 + 2 * (self.leapfrogs + 1) if self.leapfrogs else 1


@dataclass(frozen=True)
class Recipe:
    """All that is fixed before an island runs.

    The last stage's moves are repeated `sweeps` more times, and the particles after each sweep all count.
    Of those, only `kept` go on to be solved at the final levels, which may be dear.
    """

    stored_as: ClassVar = {"proposal": "start"}

    proposal: Mixture
    stages: tuple[Stage, ...]
    particles: int
    sweeps: int = 0
    kept: int | None = None
    conditional: Conditional | None = None

    @property
    def final_particles(self) -> int:
        return self.kept or self.particles * (1 + self.sweeps)

    def stages_up_to(self, level: int) -> list[Stage]:
        return [stage for stage in self.stages if stage.level <= level]

    def cost(self, target: Target, levels: Sequence[int]) -> float:
        """Of one island, if no solve fails."""
        final = target.solves_per_evaluation * sum(target.cost(level) for level in levels if level != FREE)
        cost, previous, stages = 0.0, None, self.stages_up_to(levels[0])
        if self.conditional:
            cost += (len(self.conditional.linear) + 1) * target.cost(self.conditional.level)
        for index, stage in enumerate(stages, start=1):
            moves = stage.moves * (1 + self.sweeps) if index == len(stages) else stage.moves
            on_arrival = 0 if stage.level == previous else 1
            cost += (moves * stage.solves_per_move + on_arrival) * target.cost(stage.level)
            previous = stage.level
        return self.particles * cost + self.final_particles * final


class Particles(NamedTuple):
    """Island i holds columns i·n to (i + 1)·n − 1 of `z`."""

    z: Floats
    log_weight: Floats


class Islands(NamedTuple):
    """`values` is (islands, levels, outputs); `counts` is (islands, 5), indexed by the names below."""

    values: Floats
    counts: Floats


# MISSING is the share that failed solves would have had: at the last level, less that at the one before.
COST, SOLVES, FAILURES, EFFECTIVE_SHARE, MISSING = range(5)


def reweight(new: Floats, old: Floats) -> Floats:
    """new − old, where `old` is −∞ only in an island that already has no weight."""
    return new - np.where(old == -np.inf, 0.0, old)


class Meter:
    """Weighs particles and charges each island for its solves."""

    def __init__(self, target: Target, islands: int):
        self.target, self.counts = target, np.zeros((islands, 5))
        self.last_weighed: tuple[Floats, Floats, Flags, int] | None = None

    def charge(self, level: int, solves: Floats | int, failed: Flags | None = None) -> None:
        if level != FREE:
            self.counts[:, COST] += solves * self.target.cost(level)
            self.counts[:, SOLVES] += solves
            self.counts[:, FAILURES] += 0 if failed is None else self._by_island(failed)

    def _by_island(self, flags: Flags) -> Floats:
        return flags.reshape(len(self.counts), -1).sum(axis=1)

    def missing(self, z: Floats, log_offset: Floats, log_weight: Floats, failed: Flags, level: int) -> Floats | float:
        """The share of each island's weight that its failed solves would have, if the problem asks for that."""
        if not (self.target.problem.solver.weighs_failures and failed.any()):
            return 0.0
        shape = len(self.counts), -1
        by_island = log_offset.reshape(shape), log_weight.reshape(shape), failed.reshape(shape)
        shares, solves = missing_shares(self.target, z, *by_island, level)
        self.charge(level, solves)
        return shares

    def missing_from_moves(self, recipe: Recipe) -> Floats | float:
        """Moves never enter a failing region, so the last one's proposals tell of it, as far as a step reaches."""
        if self.last_weighed is None or not self.last_weighed[2].any():
            return 0.0
        z, log_weight, failed, level = self.last_weighed
        return self.missing(z, recipe.proposal.log_prior_ratio(z), log_weight, failed, level) / recipe.stages[-1].step

    def covering_weight(self, z: Floats, level: int, final_levels: Sequence[int]) -> Floats:
        """The weight at `level`, or where that is zero, the largest at the levels where the island will end.

        Without this a region where only a coarse solver fails would be empty when a finer one needs it.
        """
        log_weight, failed = self.target.weigh(z, level)
        self.charge(level, z.shape[1] // len(self.counts), failed)
        self.last_weighed = z, log_weight.copy(), failed.copy(), level
        empty = log_weight == -np.inf
        for other in [other for other in final_levels if other != level] if empty.any() else []:
            again = self.target.weigh(z[:, empty], other)
            log_weight[empty] = np.maximum(log_weight[empty], again.log_weight)
            failed[empty] = again.failed
            self.charge(other, self._by_island(empty), failed & empty)
        return log_weight


def move_in_stage(
    meter: Meter, stage: Stage, proposal: Mixture, levels: Sequence[int]
) -> tuple[Callable[[Floats], Floats], Callable[[Floats, Floats, Streams], tuple[Floats, Floats, float]]]:
    """The stage's log(target / proposal), and one of its moves."""
    steps = stage.leapfrogs
    guide = Guide(posterior_gradient(meter.target, stage.level), stage.temperature, steps) if steps else None

    def log_ratio_at(z: Floats) -> Floats:
        return stage.temperature * (meter.covering_weight(z, stage.level, levels) + proposal.log_prior_ratio(z))

    def move_once(z: Floats, log_ratio: Floats, streams: Streams) -> tuple[Floats, Floats, float]:
        meter.charge(stage.level, (stage.solves_per_move - 1) * z.shape[1] // len(streams))
        return move(z, log_ratio, log_ratio_at, proposal, stage.step, streams, guide)

    return log_ratio_at, move_once


def temper(meter: Meter, recipe: Recipe, levels: Sequence[int], streams: Streams) -> Particles:
    """Particles that are properly weighted for the prior once `log_weight` is applied."""
    z, proposal, log_weight, log_prior_ratio = recipe.proposal.draw(streams.fork("start"), recipe.particles)
    stages, islands = recipe.stages_up_to(levels[0]), len(streams)
    if recipe.conditional:
        z, log_change = recipe.conditional.complete(meter.target, z)
        meter.charge(recipe.conditional.level, recipe.particles * (len(recipe.conditional.linear) + 1))
        log_weight = log_weight + log_change
    if not stages:
        return Particles(z, log_weight + log_prior_ratio)
    log_ratio: Floats = np.zeros(z.shape[1])  # log(current target / proposal) at each particle
    previous = None
    for index, stage in enumerate(stages):
        log_ratio_at, move_once = move_in_stage(meter, stage, proposal, levels)
        if previous is not None and previous.level == stage.level:
            new = log_ratio * (stage.temperature / previous.temperature)
        else:
            new = log_ratio_at(z)
        weights, log_mean = normalise((log_weight + reweight(new, log_ratio)).reshape(islands, -1))
        log_weight = np.repeat(log_mean, recipe.particles)
        chosen = resample(weights, streams.fork("resample", index))
        z, log_ratio, previous, states = z[:, chosen], new[chosen], stage, []
        for sweep in range(1 + recipe.sweeps if index == len(stages) - 1 else 1):
            for number in range(stage.moves):
                z, log_ratio, _ = move_once(z, log_ratio, streams.fork("move", index, sweep, number))
            states.append(np.vstack([z, log_ratio]).reshape(-1, islands, recipe.particles))
    together = np.stack(states, axis=-1).reshape(len(z) + 1, -1)
    if recipe.kept:
        equal = np.ones((islands, together.shape[1] // islands))
        together = together[:, resample(equal, streams.fork("keep"), recipe.kept)]
    z, log_ratio = together[:-1], together[-1]
    return Particles(z, np.repeat(log_mean, recipe.final_particles) + reweight(proposal.log_prior_ratio(z), log_ratio))


def run_islands(target: Target, recipe: Recipe, levels: Sequence[int], streams: Streams) -> Islands:
    """One island for each stream, weighted at the end to each of `levels`, which rise."""
    meter = Meter(target, len(streams))
    particles = temper(meter, recipe, levels, streams)
    values = []
    for level in levels:
        evaluation = target.evaluate(particles.z, level)
        meter.charge(level, recipe.final_particles * target.solves_per_evaluation, evaluation.failed)
        missing = meter.missing(particles.z, particles.log_weight, evaluation.log_weight, evaluation.failed, level)
        meter.counts[:, MISSING] = missing - meter.counts[:, MISSING]
        weights, log_evidence = normalise((particles.log_weight + evaluation.log_weight).reshape(len(streams), -1))
        values.append(summarise(evaluation, weights, log_evidence))
    if levels[0] == FREE or len(levels) == 1:
        meter.counts[:, MISSING] += meter.missing_from_moves(recipe)
    meter.counts[:, EFFECTIVE_SHARE] = np.where(log_evidence == -np.inf, 0.0, effective_share(weights))
    return Islands(np.stack(values, axis=1), meter.counts)
