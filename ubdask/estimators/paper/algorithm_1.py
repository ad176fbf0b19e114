"""The paper's Algorithm 1: particles start from the level-0 posterior and climb one level at a time.

The start is drawn by rejection from the prior. A draw whose likelihood turns out to exceed the ceiling keeps
the excess as a weight, so a ceiling that is too low costs the exactness of the start but not its consistency.
Many independent runs are computed side by side: arrays are (runs, particles), after any leading axis.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.outputs import effective_share, normalise, summarise
from ubdask.estimators.smc.islands import (
    COST,
    EFFECTIVE_SHARE,
    FAILURES,
    SOLVES,
    Meter,
    Recipe,
    Stage,
    reweight,
    temper,
)
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Evaluation, Target

# A further column of counts: the part of COST that went into the start.
START_COST = 1 + max(COST, SOLVES, FAILURES, EFFECTIVE_SHARE)
# Arrays of 4 MiB hide NumPy's overhead, and bound a task's memory.
NUMBERS_AT_ONCE = 2**19
# Room for a peak that the pilot's search came close to, and did not reach.
_LOG_HEADROOM = 0.05


@dataclass(frozen=True)
class Runs:
    """Some of a batch's runs. Run i draws from `streams[i]`, and its solves are charged to `counts[rows[i]]`."""

    target: Target
    streams: Streams
    rows: Integers
    counts: Floats

    @classmethod
    def of(cls, target: Target, streams: Streams) -> Self:
        return cls(target, streams, np.arange(len(streams)), np.zeros((len(streams), START_COST + 1)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Flags | Integers) -> Self:
        return replace(self, streams=self.streams[which], rows=self.rows[which])

    def fork(self, *labels: str | int) -> Self:
        return replace(self, streams=self.streams.fork(*labels))

    def weigh(self, z: Floats, level: int) -> Floats:
        log_likelihood, failed = self.target.weigh(z.reshape(len(z), -1), level)
        self.target.stop_at_failure(z.reshape(len(z), -1), failed, level)
        self._charge(level, z.shape[2], failed)
        return log_likelihood.reshape(z.shape[1:])

    def evaluate(self, z: Floats, level: int) -> Evaluation:
        evaluation = self.target.evaluate(z.reshape(len(z), -1), level)
        self.target.stop_at_failure(z.reshape(len(z), -1), evaluation.failed, level)
        self._charge(level, z.shape[2] * self.target.solves_per_evaluation, evaluation.failed)
        return evaluation

    def log_likelihood_of(self, predicted: Floats) -> Floats:
        """Of one prediction, for each run, without a solve."""
        problem = self.target.problem
        statistic = problem.noise.statistic(predicted[None], problem.data)
        return np.repeat(self.target._log_likelihood(statistic, self.target.theta), len(self))

    def _charge(self, level: int, solves: int, failed: Flags) -> None:
        self.counts[self.rows, COST] += solves * self.target.cost(level)
        self.counts[self.rows, SOLVES] += solves
        if failed.any():
            self.counts[self.rows, FAILURES] += failed.reshape(len(self), -1).sum(axis=1)


def sample_streams(seeds: Streams, indices: Integers) -> Streams:
    return seeds.fork("samples").split(indices)


class LevelPopulation(NamedTuple):
    """Particles for one level's posterior. At level 0 a run's mean weight estimates the evidence."""

    z: Floats
    log_weight: Floats
    log_likelihood: Floats

    def select(self, which: Flags) -> "LevelPopulation":
        return LevelPopulation(self.z[:, which], self.log_weight[which], self.log_likelihood[which])

    def weighted_to(self, log_likelihood: Floats) -> Floats:
        """Log weights for another level's posterior: the paper's G, times the particles' own weights."""
        alive = self.log_likelihood > -np.inf
        return np.where(alive, self.log_weight + reweight(log_likelihood, self.log_likelihood), -np.inf)


def multinomial(weights: Floats, count: int, streams: Streams) -> Integers:
    """`count` independent ancestors from each row, as indices of the flattened particles.

    Rows are kept apart in whole numbers, so that rounding does not depend on a row's place in the batch.
    """
    cumulative = np.cumsum(weights, axis=1)
    offsets = np.arange(len(weights))[:, None] << 40
    edges = (cumulative / cumulative[:, -1:] * 2**40).astype(np.int64) + offsets
    points = (streams.uniform(1, count)[0] * 2**40).astype(np.int64) + offsets
    return np.searchsorted(edges.ravel(), points, side="right")


@dataclass(frozen=True)
class Ladder:
    """How a run starts and moves.

    `peak` is the level-0 prediction of highest likelihood, and `acceptance` about the share of prior draws that
    rejection keeps. With no peak, runs are tempered from the prior through `stages`. The kernel M is `moves`
    pCN moves of size `step`.
    """

    peak: Floats | None
    acceptance: float
    stages: tuple[Stage, ...]
    step: float
    moves: int

    def run(self, runs: Runs, size: int, last_levels: Integers) -> LevelPopulation:
        """Algorithm 1, with `size` particles, each run up to its own last level."""
        population = self.start(runs, size)
        for level in range(1, int(last_levels.max()) + 1):
            going = last_levels >= level
            climbers, below = runs[going], population.select(going)
            above = self.climb(climbers, below, climbers.weigh(below.z, level), level, size)
            population.z[:, going], population.log_weight[going], population.log_likelihood[going] = above
        return population

    def climb(
        self, runs: Runs, below: LevelPopulation, log_likelihood: Floats, level: int, size: int
    ) -> LevelPopulation:
        """Step 2: resample by G and move by M. `log_likelihood` is that of the particles below, at `level`."""
        weights = normalise(below.weighted_to(log_likelihood))[0]
        ancestors = multinomial(weights, size, runs.streams.fork("resample", level))
        z, log_likelihood = below.z.reshape(len(below.z), -1)[:, ancestors], log_likelihood.ravel()[ancestors]
        moves = runs.streams.fork("move").split(level * self.moves + np.arange(self.moves))
        for move in range(self.moves):
            uniform = moves[move :: self.moves].uniform(1 + len(z), size)
            proposal = np.sqrt(1 - self.step**2) * z + self.step * ndtri(uniform[1:])
            proposed = runs.weigh(proposal, level)
            accept = np.log(uniform[0]) + log_likelihood < proposed
            z, log_likelihood = np.where(accept, proposal, z), np.where(accept, proposed, log_likelihood)
        return LevelPopulation(z, np.zeros_like(log_likelihood), log_likelihood)

    def start(self, runs: Runs, size: int) -> LevelPopulation:
        """Step 1."""
        before = runs.counts[runs.rows, COST]
        population = (self._temper if self.peak is None else self._reject)(runs.fork("start"), size)
        runs.counts[runs.rows, START_COST] += runs.counts[runs.rows, COST] - before
        return population

    def _reject(self, runs: Runs, size: int) -> LevelPopulation:
        """Each run keeps the first `size` accepted of its own numbered prior draws, which it solves in blocks."""
        assert self.peak is not None
        unknowns, ceiling = runs.target.problem.unknowns, runs.log_likelihood_of(self.peak) + _LOG_HEADROOM
        z, log_likelihood = np.empty((unknowns, len(runs), size)), np.empty((len(runs), size))
        found, tried, heights = np.zeros(len(runs), dtype=np.int64), np.zeros(len(runs)), np.zeros(len(runs))
        first = 0
        while len(waiting := np.flatnonzero(found < size)):
            # A quarter of the draws foreseen, or more once that proves far too few: little of a block is wasted.
            block = int(np.clip(max(size / self.acceptance, first / 2) / 4, 2, NUMBERS_AT_ONCE // (4 * unknowns)))
            trying = runs[waiting]
            uniform = (
                trying.streams.split(first + np.arange(block)).uniform(1 + unknowns).reshape(1 + unknowns, -1, block)
            )
            proposal = ndtri(uniform[1:])
            proposed = trying.weigh(proposal, 0)
            height = np.exp(proposed - ceiling[waiting, None])
            accept = uniform[0] < height
            place = found[waiting, None] + np.cumsum(accept, axis=1) - accept
            needed = place < size
            row, column = np.nonzero(accept & needed)
            z[:, waiting[row], place[row, column]] = proposal[:, row, column]
            log_likelihood[waiting[row], place[row, column]] = proposed[row, column]
            found[waiting] += accept.sum(axis=1)
            tried[waiting] += needed.sum(axis=1)
            heights[waiting] += (height * needed).sum(axis=1)
            first += block
        excess = np.maximum(log_likelihood - ceiling[:, None], 0.0)
        log_evidence = ceiling + np.log(heights / tried)
        return LevelPopulation(z, excess + (log_evidence - normalise(excess)[1])[:, None], log_likelihood)

    def _recipe(self, target: Target, size: int) -> Recipe:
        return Recipe(Mixture.prior(target.problem.unknowns), self.stages, size)

    def _temper(self, runs: Runs, size: int) -> LevelPopulation:
        meter = Meter(runs.target, len(runs))
        z, log_weight = temper(meter, self._recipe(runs.target, size), (0,), runs.streams)
        for column in (COST, SOLVES, FAILURES):
            runs.counts[runs.rows, column] += meter.counts[:, column]
        z = np.ascontiguousarray(z).reshape(len(z), -1, size)
        log_likelihood = runs.weigh(z, 0)
        return LevelPopulation(z, log_weight.reshape(-1, size) + log_likelihood, log_likelihood)

    def start_cost(self, target: Target) -> float:
        """Foreseen, for one particle."""
        solves = 1 / self.acceptance if self.peak is not None else 2 + sum(stage.moves for stage in self.stages)
        return solves * target.cost(0)

    def runs_at_once(self, target: Target, size: int) -> int:
        """As many as keep the arrays small."""
        width = target.problem.unknowns + len(target.theta) ** 2 + 4
        return max(1, int(NUMBERS_AT_ONCE / (width * size * max(1.0, 0.25 / self.acceptance))))

    def posterior(self, target: Target, seed: int, count: int, level: int) -> tuple[Floats, Floats, int]:
        """For posterior samples. These particles cost several solves each, so there are fewer than `count`."""
        runs = Runs.of(target, Streams.from_seed(seed).fork("posterior"))
        population = self.run(runs, max(128, count // 4), np.array([level]))
        return population.z[:, 0], population.weighted_to(population.log_likelihood)[0], level


class Weighted(NamedTuple):
    """A population weighted to one level. In place of a log evidence, `values` has the log of the mean weight."""

    values: Floats
    weights: Floats
    evaluation: Evaluation


def view(runs: Runs, population: LevelPopulation, level: int) -> Weighted:
    evaluation = runs.evaluate(population.z, level)
    weights, log_mean = normalise(population.weighted_to(evaluation.log_weight.reshape(len(runs), -1)))
    runs.counts[runs.rows, EFFECTIVE_SHARE] = np.where(log_mean == -np.inf, 0.0, effective_share(weights))
    return Weighted(summarise(evaluation, weights, log_mean), weights, evaluation)
