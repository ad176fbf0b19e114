"""The method of Jasra, Law and Lu as printed: their Algorithms 2 and 3, over `Ladder` in `algorithm_1.py`.

A sample draws a level L and a depth P. It pools P + 1 independent runs, of N_0, N_1 − N_0, … particles, and
estimates the increment ξ^(L,p) from level L − 1 to L with the first N_p of them, for each p. The sample is

    Σ_(p ≤ P) (ξ^(L,p) − ξ^(L,p−1)) / Prob(P ≥ p)  /  Prob(L).

P stops at P_max, so the mean is that of ξ with N_(P_max) particles: free of any mesh, but not of that bias.

P is capped under either law, since otherwise the expected cost is infinite. The `theory` laws are those of section 4:
Prob(k) ∝ 2^(−rate k) (k + 1) log₂(k + 2)². Shorter pCN moves leave a larger bias at P_max.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.interface import Draws, Goal, Plan, Samples
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout, hyperprior_outputs, pool
from ubdask.estimators.paper import groundwork
from ubdask.estimators.paper.algorithm_1 import Ladder, LevelPopulation, Runs, sample_streams, view
from ubdask.estimators.paper.groundwork import Interval, describe_start, lay_groundwork
from ubdask.estimators.smc.islands import COST, EFFECTIVE_SHARE, FAILURES, SOLVES
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.wording import plural

OPTIONS = {
    "p_max": range(21),
    "l_max": range(64),
    "particles": range(1, 2**16 + 1),
    "level_law": ("geometric", "theory"),
    "level_rate": Interval(0.5, 16),
    "depth_law": ("piecewise", "theory"),
    **groundwork.OPTIONS,
}
# The first depth of the tail in `piecewise_law`. With 8 particles at depth 0, it leaves the bias of 128.
DEFAULT_P_MAX = 4


def piecewise_law(p_max: int) -> Law:
    """Section 5's law of P."""
    return Law.proportional_to(lambda p: 2.0**-p * np.where(p < 4, 16, p * np.log2(np.maximum(p, 1)) ** 2), p_max)


@dataclass(frozen=True)
class PaperPlan(Plan):
    """N_p is `particles` × 2^p."""

    ladder: Ladder
    particles: int
    level_law: Law
    depth_law: Law
    kind = "paper"

    quantity_scales: Floats

    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        level, depth = self._choose(sample_streams(Streams.from_seed(seed), indices))
        solve = np.array([target.cost(at) for at in range(level.max() + 1)])
        below = np.maximum(level - 1, 0)
        climbing = (1 + self.ladder.moves) * (np.cumsum(solve)[below] - solve[0])
        viewing = target.solves_per_evaluation * (solve[level] + solve[below] * (level > 0))
        return Draws(level, depth, self.particles * 2.0**depth * (self.ladder.start_cost(target) + climbing + viewing))

    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        return self.sample(
            Runs.of(target, sample_streams(Streams.from_seed(seed), indices)), hyperprior_outputs(target)
        )

    def _choose(self, streams: Streams) -> tuple[Integers, Integers]:
        uniform = streams.fork("laws").uniform(2)[..., 0]
        return self.level_law.draw(uniform[0]), self.depth_law.draw(uniform[1])

    def sample(self, runs: Runs, hyperprior: Floats) -> Samples:
        """Algorithm 3, without its final mean. The hyperprior is part of φ, and so cancels above level 0."""
        level, depth = self._choose(runs.streams)
        differences = self.differences(runs, level, depth)
        term = (differences / self.depth_law.survival[: len(differences), None, None]).sum(axis=0)
        values = (term + hyperprior * (level == 0)[:, None]) / self.level_law.probabilities[level, None]

        gradient, counts = Layout.of(runs.target.problem).gradient, runs.counts[runs.rows]
        return Samples(
            level=level,
            depth=depth,
            cost=counts[:, COST],
            values=values,
            solves=counts[:, SOLVES],
            failures=counts[:, FAILURES],
            effective_share=counts[:, EFFECTIVE_SHARE],
            level_square=(term[:, gradient] ** 2).sum(axis=1) * (level > 0),
            depth_square=(differences[depth, np.arange(len(runs)), gradient] ** 2).sum(axis=1) * (depth > 0),
            island_evidence=np.zeros(len(runs)),
        )

    def differences(self, runs: Runs, level: Integers, depth: Integers) -> Floats:
        """Algorithm 2: Ξ^(l,p) for each p, sample and output. It is zero beyond a sample's own P."""
        layout = Layout.of(runs.target.problem)
        differences = np.zeros((depth.max() + 1, len(runs), layout.width))
        pooled, previous = np.empty((len(runs), 2, layout.width)), np.zeros((len(runs), layout.width))
        for p in range(len(differences)):
            going = depth >= p
            new = self._run_and_view(runs[going].fork("run", p), self.particles * 2 ** max(p - 1, 0), level[going])
            # N_p doubles, so the new run is as large as all the earlier ones together.
            pooled[going] = pool(layout, pooled[going], new) if p else new
            estimate = _increment(layout, pooled[going], level[going])
            differences[p, going], previous[going] = estimate - previous[going], estimate
        return differences

    def _run_and_view(self, runs: Runs, size: int, level: Integers) -> Floats:
        views = np.empty((len(runs), 2, Layout.of(runs.target.problem).width))
        at_once = self.ladder.runs_at_once(runs.target, size)
        for first in range(0, len(runs), at_once):
            part = slice(first, first + at_once)
            population = self.ladder.run(runs[part], size, np.maximum(level[part] - 1, 0))
            for at in np.unique(level[part]):
                here = level[part] == at
                views[part][here] = _coarse_and_fine(runs[part][here], population.select(here), int(at))
        return views

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        return self.ladder.posterior(target, seed, count, min(2, len(self.level_law.probabilities) - 1))

    def describe(self) -> str:
        return (
            f"the paper's Algorithms 1-3; N_p = {self.particles}·2^p; P_max = {len(self.depth_law.probabilities) - 1}; "
            f"Prob(L > 0) = {1 - self.level_law.probabilities[0]:.2g}; {describe_start(self.ladder)}"
        )


def _coarse_and_fine(runs: Runs, population: LevelPopulation, level: int) -> Floats:
    """The outputs under η^(l−1), with a weight of 1 so that runs pool by size, and under G η^(l−1), with η(G).

    At level 0 both are under η^0, and the second weight is the evidence.
    """
    weight = Layout.of(runs.target.problem).log_evidence
    coarse = view(runs, population, max(level - 1, 0)).values
    fine = view(runs, population, level).values if level else coarse.copy()
    alive = coarse[:, weight] > -np.inf
    if level:
        fine[alive, weight] -= coarse[alive, weight]
    coarse[alive, weight] = 0.0
    return np.stack([coarse, fine], axis=1)


def _increment(layout: Layout, pooled: Floats, level: Integers) -> Floats:
    """ξ^(l,p). Where no particle has any weight the paper leaves it undefined, and any constant will do."""
    alive = pooled[..., layout.log_evidence].min(axis=1) > -np.inf
    coarse, fine = np.where(alive[:, None, None], pooled, 0.0).transpose(1, 0, 2)
    increment = np.where(level[:, None] == 0, coarse, fine - coarse)
    increment[:, layout.log_evidence] = (fine - coarse)[:, layout.log_evidence]
    return increment


def _level_law(target: Target, options: Mapping[str, Any]) -> tuple[Law, list[str]]:
    theory, finest = options.get("level_law") == "theory", target.problem.max_level
    rate = options.get("level_rate", 1.0 if theory else 2.5)
    last = min((level for level in (finest, options.get("l_max")) if level is not None), default=None)
    warnings = []
    if last != finest:
        warnings.append(f"l_max = {last} keeps that level's discretisation bias, which the error bar leaves out")
    if last is None and target.cost(8) >= 2**rate * target.cost(7):
        warnings.append(
            "a level's cost grows at least as fast as its chance falls, so the expected cost of a sample is "
            "infinite, and one may exhaust the time or the memory; raise level_rate, or set l_max"
        )
    return (Law.heavy if theory else Law.geometric)(rate, last), warnings


def make_plan(target: Target, streams: Streams, goal: Goal) -> PaperPlan:
    p_max, theory = goal.options.get("p_max", DEFAULT_P_MAX), goal.options.get("depth_law") == "theory"
    particles = goal.options.get("particles", 1 if theory else 8)
    level_law, about_levels = _level_law(target, goal.options)
    truncated = (
        f"P_max = {p_max} leaves the bias of {plural(particles * 2**p_max, 'particle')}, "
        "which the error bar leaves out; it shrinks as P_max grows, and the default method has none"
    )
    ground = lay_groundwork(target, streams, goal)
    return PaperPlan(
        **ground.fields,
        pilot_cost=ground.counter.cost,
        pilot_solves=ground.counter.solves,
        warnings=(truncated, *about_levels, *ground.warnings),
        particles=particles,
        level_law=level_law,
        depth_law=Law.heavy(1.0, p_max) if theory else piecewise_law(p_max),
    )
