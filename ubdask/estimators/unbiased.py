"""The default method: the paper's double randomisation, over antithetic islands.

A sample draws a level L and a depth P, and with 2^P islands for each of its terms it is

    base term  +  Σ_l expected_l  +  (term at level L − expected_L) / Prob(L),

where the last part is there only if L is above the base. `expected_l` is the pilot's guess at level l's term.
It is a control variate: it cancels on average whatever it is, and a good guess removes most of L's noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.debias import Nodes, Term, coupled_sum
from ubdask.estimators.interface import Draws, Plan, Samples
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.estimators.smc import COST, EFFECTIVE_SHARE, FAILURES, SOLVES, Meter, Recipe, temper
from ubdask.estimators.streams import Streams
from ubdask.problem.target import Target


@dataclass(frozen=True)
class UnbiasedPlan(Plan):
    """`level_law` is the law of L − base_level. Row k of `expected` is for level base_level + k + 1, and
    each later row is `expected_ratio` times the one before. `doubt` is how wrong the first of those later rows
    may be, and shrinks by `doubt_ratio`.
    """

    recipe: Recipe
    level_recipe: Recipe
    level_law: Law
    depth_law: Law
    fallback: Floats
    expected: Floats
    expected_ratio: float
    doubt: Floats
    doubt_ratio: float
    variance_rate: float | None
    cost_rate: float | None
    quantity_scales: Floats

    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        level, depth = self._choose(seed, indices)
        levels, positions = np.unique(level, return_inverse=True)
        costs = [sum(t.recipe.cost(target, t.levels) for t in self._terms(target, int(at))) for at in levels]
        return Draws(level, depth, np.array(costs)[positions] * 2.0**depth)

    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        level, depth = self._choose(seed, indices)
        # Samples with the same (L, P) have the same shape, and run as one array.
        order = np.lexsort((depth, level))
        changes = np.flatnonzero(np.diff(level[order]) | np.diff(depth[order])) + 1
        groups = []
        for rows in np.split(order, changes):
            at, deep = int(level[rows[0]]), int(depth[rows[0]])
            groups.append(self._combine(target, at, deep, self._grow(target, seed, indices[rows], at, deep)))
        samples = Samples.join(groups).select(np.argsort(order))
        return samples._replace(values=samples.values + hyperprior_outputs(target))

    def _choose(self, seed: int, indices: Integers) -> tuple[Integers, Integers]:
        uniform = Streams.from_seed(seed).fork("laws").split(indices).uniform(2)[..., 0]
        return self.base_level + self.level_law.draw(uniform[0]), self.depth_law.draw(uniform[1])

    def _terms(self, target: Target, level: int) -> list[Term]:
        base = Term(Layout.of(target.problem), self.recipe, (self.base_level,), self.fallback)
        if level == self.base_level:
            return [base]
        return [base, replace(base, recipe=self.level_recipe, levels=(level - 1, level))]

    def _grow(
        self, target: Target, seed: int, indices: Integers, level: int, depth: int, first_island: int = 0
    ) -> list[Nodes]:
        return [
            term.grow(target, Streams.from_seed(seed).fork("term", which).split(indices), depth, first_island)
            for which, term in enumerate(self._terms(target, level))
        ]

    def _combine(self, target: Target, level: int, depth: int, nodes: Sequence[Nodes]) -> Samples:
        gradient = Layout.of(target.problem).gradient
        above = level - self.base_level
        expected = self._expected_terms()
        terms = [coupled_sum(node.averages, self.depth_law) for node in nodes]
        values = terms[0] + expected.sum(axis=0)
        if above:
            values += (terms[1] - expected[above - 1]) / self.level_law.probabilities[above]
        counts = np.sum([node.counts for node in nodes], axis=0)
        last_correction = np.diff(nodes[0].averages[:, -2:, gradient], axis=1)
        return Samples(
            level=np.full(len(values), level),
            depth=np.full(len(values), depth),
            cost=counts[:, COST],
            values=values,
            solves=counts[:, SOLVES],
            failures=counts[:, FAILURES],
            effective_share=nodes[0].counts[:, EFFECTIVE_SHARE] / 2**depth,
            level_square=(terms[-1][:, gradient] ** 2).sum(axis=1) * bool(above),
            depth_square=(last_correction**2).sum(axis=(1, 2)),
        )

    def _expected_terms(self) -> Floats:
        """One row for each level above the base that L can take."""
        further = np.arange(1, len(self.level_law.probabilities))
        extended = np.vstack([self.expected, self.expected[-1] * self.expected_ratio ** further[:, None]])
        return extended[: len(further)]

    def unseen_error(self, samples: int) -> Floats:
        """Where the guesses are good the common levels add almost no noise, and the samples' spread then says
        nothing of a level too rare to have been drawn. Each such level's doubt counts by that chance.
        """
        chances = self.level_law.probabilities[1 + len(self.expected) :]
        squares = self.doubt_ratio ** (2 * np.arange(len(chances))) * np.exp(-samples * chances / 2)
        return self.doubt * np.sqrt(squares.sum())

    def most_halvings(self, depth: int) -> int:
        return depth

    def run_part(self, target: Target, seed: int, index: int, halvings: int, part: int) -> list[Nodes]:
        indices = np.array([index])
        level, depth = (int(drawn[0]) for drawn in self._choose(seed, indices))
        return self._grow(target, seed, indices, level, depth - halvings, part * 2 ** (depth - halvings))

    def merge_parts(self, target: Target, seed: int, index: int, parts: Sequence[list[Nodes]]) -> list[Nodes]:
        terms = self._terms(target, int(self._choose(seed, np.array([index]))[0][0]))
        times = len(parts).bit_length() - 1
        return [
            term.merge_neighbours(Nodes.join(nodes), times)
            for term, nodes in zip(terms, zip(*parts, strict=True), strict=True)
        ]

    def join_parts(self, target: Target, seed: int, index: int, parts: Sequence[list[Nodes]]) -> Samples:
        level, depth = (int(drawn[0]) for drawn in self._choose(seed, np.array([index])))
        sample = self._combine(target, level, depth, self.merge_parts(target, seed, index, parts))
        return sample._replace(values=sample.values + hyperprior_outputs(target))

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        level = self.base_level + (len(self.level_law.probabilities) > 1)
        streams = Streams.from_seed(seed).fork("posterior")
        z, log_weight = temper(Meter(target, 1, count), replace(self.recipe, particles=count), (level,), streams)
        return z, log_weight + target.weigh(z, level).log_weight, level

    def describe(self) -> str:
        start = self.recipe.start
        modes = len(start.shares) - 1
        origin = f"{modes} fitted component{'s' * (modes > 1)}" if start.informed else "the prior"
        stages = len(self.recipe.stages)
        return (
            f"base level {self.base_level}; islands of {self.recipe.particles} ({self.level_recipe.particles} above "
            f"the base) from {origin}; {stages} resampling stage{'s' * (stages != 1)}; "
            f"Prob(L > base) = {1 - self.level_law.probabilities[0]:.2g}, "
            f"Prob(P > 0) = {1 - self.depth_law.probabilities[0]:.2g}"
        )
