"""The paper's biased baseline: the multilevel SMC sampler of Beskos, Jasra, Law, Tempone and Zhou.

A sample is one whole run. Its population at level l, which shrinks as l grows, estimates the increment to
level l + 1, and the increments add up to the answer at the finest level L. That keeps level L's
discretisation error, and a bias of order 1/N from each population, however many runs are averaged.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.errors import InputError
from ubdask.estimators.interface import LEAST_SAMPLES, Draws, Goal, Plan, Samples
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.estimators.paper import groundwork
from ubdask.estimators.paper.algorithm_1 import Ladder, Runs, Weighted, sample_streams, view
from ubdask.estimators.paper.groundwork import describe_start, lay_groundwork
from ubdask.estimators.smc.islands import COST, EFFECTIVE_SHARE, FAILURES, SOLVES
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Even if cost only doubles at each level, a solve there costs a billion on level 0.
_LAST_LEVEL = 30
OPTIONS = {"level": range(_LAST_LEVEL + 1), "particles": range(2, 2**22 + 1), **groundwork.OPTIONS}

# With no tolerance nothing says how fine a mesh is needed, so it is one that the pilot measures.
_DEFAULT_LEVEL = 4
# Particles: enough to resample on any level and at the start, and no more coordinates than a task holds with ease.
_FEWEST, _FEWEST_AT_START, _MOST_NUMBERS = 8, 64, 2**18
# By level. They fall, as in the sampler itself, since finer levels cost more and vary less.
_PILOT_SIZES = (512, 256, 128, 128, 64)
# Relative to level 0, the dearest solve that the pilot makes beyond level 2, and that a tolerance may choose.
_DEAREST_MEASURED, _DEAREST_CHOSEN = 256, 2**20
# Of one level's step to the one before. Noisy steps may seem not to shrink, and their sum must still be finite.
_SLOWEST_DECAY = 0.75


def climb(ladder: Ladder, runs: Runs, sizes: Sequence[int], finest: int) -> Iterator[Weighted]:
    """Level 0 from its own particles; then, for each level l < L, its population seen at l and at l + 1."""
    population = ladder.start(runs, sizes[0])
    own = view(runs, population, 0)
    yield own
    for level in range(1, finest + 1):
        finer = view(runs, population, level)
        yield from (own, finer)
        if level < finest:
            log_likelihood = finer.evaluation.log_weight.reshape(len(runs), -1)
            population = ladder.climb(runs, population, log_likelihood, level, sizes[level])
            own = view(runs, population, level)


@dataclass(frozen=True)
class MultilevelPlan(Plan):
    """`sizes` are the populations at levels 0 to `level` − 1, or the only one if `level` is 0."""

    ladder: Ladder
    level: int
    sizes: tuple[int, ...]
    kind = "mlsmc"

    quantity_scales: Floats

    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        cost = np.dot(self.sizes, particle_costs(target, self.ladder, self.level))
        return Draws(np.full(len(indices), self.level), np.zeros_like(indices), np.full(len(indices), cost))

    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        return self.sample(
            Runs.of(target, sample_streams(Streams.from_seed(seed), indices)), hyperprior_outputs(target)
        )

    def sample(self, runs: Runs, hyperprior: Floats) -> Samples:
        at_once = self.ladder.runs_at_once(runs.target, self.sizes[0])
        parts = [self.telescope(runs[first : first + at_once]) for first in range(0, len(runs), at_once)]
        values, last = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        counts = runs.counts[runs.rows]
        return Samples(
            level=np.full(len(runs), self.level),
            depth=np.zeros(len(runs), dtype=np.int64),
            cost=counts[:, COST],
            values=values + hyperprior,
            solves=counts[:, SOLVES],
            failures=counts[:, FAILURES],
            effective_share=counts[:, EFFECTIVE_SHARE],
            level_square=(last[:, Layout.of(runs.target.problem).gradient] ** 2).sum(axis=1),
            depth_square=np.zeros(len(runs)),
            island_evidence=np.zeros(len(runs)),
        )

    def telescope(self, runs: Runs) -> tuple[Floats, Floats]:
        """η^0(φ^0) + Σ_l [η^(l−1)(G φ^l) / η^(l−1)(G) − η^(l−1)(φ^(l−1))], and the last term of that sum."""
        views = (_checked(runs, seen) for seen in climb(self.ladder, runs, self.sizes, self.level))
        total = next(views)
        increment = np.zeros_like(total)
        for coarse, fine in zip(views, views, strict=True):
            increment = fine - coarse
            total = total + increment
        return total, increment

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        return self.ladder.posterior(target, seed, count, min(2, self.level))

    def describe(self) -> str:
        sizes = ", ".join(map(str, self.sizes))
        return f"multilevel SMC up to level {self.level}; {sizes} particles; {describe_start(self.ladder)}"


def _checked(runs: Runs, seen: Weighted) -> Floats:
    if (seen.values[:, Layout.of(runs.target.problem).log_evidence] == -np.inf).any():
        raise InputError(
            f"all {seen.weights.shape[1]} particles of a multilevel run have zero likelihood at one of its levels, "
            "so it has no estimate; raise the option particles, or use the default method"
        )
    return seen.values


def particle_costs(target: Target, ladder: Ladder, finest: int) -> Floats:
    """Of one particle in each population."""
    solve = np.array([target.cost(level) for level in range(finest + 1)])
    viewing = target.solves_per_evaluation * (solve[:-1] + solve[1:] if finest else solve)
    return viewing + np.append(ladder.start_cost(target), ladder.moves * solve[1:-1])


class Increments(NamedTuple):
    """The gradient's increments as a pilot run saw them. Beyond those measured they shrink by `decay` a level.

    `steps[l]` is the size of the increment from level l to l + 1, and `spreads[l]` the standard deviation that
    one particle of population l adds to the estimate.
    """

    steps: Floats
    spreads: Floats
    decay: float

    def _extended(self, measured: Floats, count: int) -> Floats:
        return np.append(measured, measured[-1] * self.decay ** np.arange(1, count + 1))[:count]

    def bias(self, level: int) -> float:
        return float(self._extended(self.steps, level + 64)[level:].sum())

    def allocate(self, costs: Floats, variance: float) -> Floats:
        """N_l ∝ √(V_l / C_l), which gives a run this variance at the least cost."""
        spreads = self._extended(self.spreads, len(costs)) + 1e-150
        return spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / variance


def measure_rates(target: Target, ladder: Ladder, streams: Streams, metric: Floats) -> Increments:
    last = len(_PILOT_SIZES) if target.problem.max_level is None else min(len(_PILOT_SIZES), target.problem.max_level)
    while last > 2 and target.cost(last) > _DEAREST_MEASURED * target.cost(0):
        last -= 1
    means, influences = [], []
    for seen in climb(ladder, Runs.of(target, streams), _PILOT_SIZES, last):
        score, weights = metric @ seen.evaluation.score, seen.weights[0]
        means.append(score @ weights)
        influences.append(len(weights) * weights * (score - means[-1][:, None]))
    if not last:
        return Increments(np.zeros(1), influences[0].std(axis=1).max(keepdims=True), 0.0)
    pairs = range(1, 2 * last, 2)
    spreads = np.array([(influences[at + 1] - influences[at]).std(axis=1).max() for at in pairs])
    steps = np.array([np.abs(means[at + 1] - means[at]).max() for at in pairs])
    # An increment that is lost in the pilot's noise is not taken for zero.
    steps = np.hypot(steps, spreads / np.sqrt(_PILOT_SIZES[:last]))
    recent = np.hypot(steps, spreads)[-3:] + 1e-150
    decay = min(_SLOWEST_DECAY, (recent[-1] / recent[0]) ** (1 / max(len(recent) - 1, 1)))
    # Population 0 gives both the level-0 term and the first increment, which add up to its view of level 1.
    spreads[0] = influences[2].std(axis=1).max()
    return Increments(steps, spreads, float(decay))


def _finest_level(target: Target, rates: Increments, goal: Goal) -> int:
    """The coarsest whose bias is within half of the tolerance."""
    last = target.problem.max_level
    if "level" in goal.options:
        if last is not None and goal.options["level"] > last:
            raise InputError(f"level {goal.options['level']} is above the problem's max_level, {last}")
        return int(goal.options["level"])
    if goal.tolerance is None:
        return _DEFAULT_LEVEL if last is None else min(_DEFAULT_LEVEL, last)
    level = 0
    while level not in (last, _LAST_LEVEL) and rates.bias(level) > goal.tolerance / 2:
        if target.cost(level + 1) > _DEAREST_CHOSEN * target.cost(0):
            break
        level += 1
    return level


def round_sizes(sizes: Floats) -> tuple[int, ...]:
    """Whole numbers that never grow from one level to the next."""
    falling = np.maximum.accumulate(sizes[::-1])[::-1]
    return tuple(int(size) for size in np.ceil(np.clip(falling, min(_FEWEST, sizes[0]), sizes[0]) - 1e-9))


def make_plan(target: Target, streams: Streams, goal: Goal) -> MultilevelPlan:
    ground = lay_groundwork(target, streams, goal)
    metric = np.eye(len(target.theta)) if goal.metric is None else goal.metric
    rates = measure_rates(ground.target, ground.ladder, streams.fork("rates"), metric)
    level = _finest_level(target, rates, goal)
    # Runs are as large as lets the fewest that a tolerance waits for meet it, since larger runs have less bias.
    sizes = rates.allocate(particle_costs(target, ground.ladder, level), LEAST_SAMPLES * (goal.tolerance or 1) ** 2)
    wanted = sizes[0] if goal.tolerance else _FEWEST_AT_START
    most = max(_FEWEST_AT_START, _MOST_NUMBERS // target.problem.unknowns)
    first = goal.options.get("particles", np.clip(wanted, _FEWEST_AT_START, most))
    counts = round_sizes(sizes / sizes[0] * first)

    causes = [f"the bias of its {counts[0]:,} particles a run"]
    if level != target.problem.max_level:
        size = f"{rates.bias(level):.1g} {'in the gradient' if goal.metric is None else 'of θ'}"
        causes.insert(0, f"the discretisation error of level {level} (very roughly {size})")
    biased = f"method mlsmc is biased: the error bar leaves out {' and '.join(causes)}"
    return MultilevelPlan(
        **ground.fields,
        pilot_cost=ground.counter.cost,
        pilot_solves=ground.counter.solves,
        warnings=(biased, *ground.warnings),
        level=level,
        sizes=counts,
    )
