"""The default method: the paper's double randomisation, over antithetic islands.

A sample draws a level L and a depth P, and with 2^P islands for each of its terms it is

    base term  +  Σ_l expected_l  +  (term at level L − expected_L) / Prob(L),

where the last part is there only if L is above the base. `expected_l` is the pilot's guess at level l's term.
It is a control variate: it cancels on average whatever it is, and a good guess removes most of L's noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.interface import Draws, Plan, Samples
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.estimators.smc.islands import COST, EFFECTIVE_SHARE, FAILURES, SOLVES, Meter, Recipe, temper
from ubdask.estimators.streams import Streams
from ubdask.estimators.unbiased.debias import Debiased, Nodes, Term, coupled_sum
from ubdask.problem.target import Target

# Between a first-order solver's 1/2 and a second-order one's 1/4.
_SLIVER_RATIO = 0.35


@dataclass(frozen=True)
class UnbiasedPlan(Plan):
    """`level_law` is the law of L − base_level. Row k of `expected` is for level base_level + k + 1, and
    each later row is `expected_ratio` times the one before. `doubt` is how wrong the first of those later rows
    may be, and shrinks by `doubt_ratio`. `sliver` is the posterior mass that has weight at only one of the
    base level and the next, and `scales` how much each output would move if all the mass did.
    """

    is_unbiased = True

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
    scales: Floats
    sliver: float

    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        level, depth = self._choose(seed, indices)
        levels, positions = np.unique(level, return_inverse=True)
        costs = [sum(t.recipe.cost(target, t.levels) for t in self._terms(target, int(at))) for at in levels]
        return Draws(level, depth, np.array(costs)[positions] * 2.0**depth)

    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        level, depth = self._choose(seed, indices)

        def estimate(which: int, at: int, rows: slice | Flags) -> Debiased:
            term = self._terms(target, at)[which]
            return term.estimate(target, self._streams(seed, which, indices[rows]), depth[rows], self.depth_law)

        finer = {int(at): estimate(1, int(at), level == at) for at in np.unique(level) if at > self.base_level}
        return self._combine(target, level, depth, estimate(0, self.base_level, slice(None)), finer)

    def _choose(self, seed: int, indices: Integers) -> tuple[Integers, Integers]:
        uniform = Streams.from_seed(seed).fork("laws").split(indices).uniform(2)[..., 0]
        return self.base_level + self.level_law.draw(uniform[0]), self.depth_law.draw(uniform[1])

    def _terms(self, target: Target, level: int) -> list[Term]:
        base = Term(Layout.of(target.problem), self.recipe, (self.base_level,), self.fallback)
        if level == self.base_level:
            return [base]
        return [base, replace(base, recipe=self.level_recipe, levels=(level - 1, level))]

    @staticmethod
    def _streams(seed: int, term: int, indices: Integers) -> Streams:
        return Streams.from_seed(seed).fork("term", term).split(indices)

    def _combine(
        self, target: Target, level: Integers, depth: Integers, base: Debiased, finer: dict[int, Debiased]
    ) -> Samples:
        """`finer` has, for each level above the base, the terms of the samples that drew it."""
        gradient = Layout.of(target.problem).gradient
        expected = self._expected_terms()
        values = base.values + expected.sum(axis=0) + hyperprior_outputs(target)
        counts, level_square = base.counts.copy(), np.zeros(len(level))
        for at, term in finer.items():
            rows, above = level == at, at - self.base_level
            values[rows] += (term.values - expected[above - 1]) / self.level_law.probabilities[above]
            counts[rows] += term.counts
            level_square[rows] = (term.values[:, gradient] ** 2).sum(axis=1)
        return Samples(
            level=level,
            depth=depth,
            cost=counts[:, COST],
            values=values,
            solves=counts[:, SOLVES],
            failures=counts[:, FAILURES],
            effective_share=base.counts[:, EFFECTIVE_SHARE] / 2.0**depth,
            level_square=level_square,
            depth_square=(base.last_correction[:, gradient] ** 2).sum(axis=1),
        )

    def _expected_terms(self) -> Floats:
        """One row for each level above the base that L can take."""
        further = np.arange(1, len(self.level_law.probabilities))
        extended = np.vstack([self.expected, self.expected[-1] * self.expected_ratio ** further[:, None]])
        return extended[: len(further)]

    def unseen_error(self, samples: int) -> Floats:
        """Where the guesses are good the common levels add almost no noise, and the samples' spread then says
        nothing of a level too rare to have been drawn. Each such level's doubt counts by that chance.

        So does the sliver between two levels' failing regions, by the chance that no particle fell in it.
        """
        chances = self.level_law.probabilities[1 + len(self.expected) :]
        squares = self.doubt_ratio ** (2 * np.arange(len(chances))) * np.exp(-samples * chances / 2)
        slivers = self.sliver * _SLIVER_RATIO ** np.arange(len(self.level_law.probabilities) - 1)
        hits = samples * self.level_law.probabilities[1:] * np.minimum(1, self.level_recipe.particles * slivers)
        return np.sqrt(self.doubt**2 * squares.sum() + self.scales**2 * (slivers**2 * np.exp(-hits / 2)).sum())

    def most_halvings(self, depth: int) -> int:
        return depth

    def run_part(self, target: Target, seed: int, index: int, halvings: int, part: int) -> list[Nodes]:
        indices = np.array([index])
        level, depth = (int(drawn[0]) for drawn in self._choose(seed, indices))
        return [
            term.grow(target, self._streams(seed, which, indices), depth - halvings, part * 2 ** (depth - halvings))
            for which, term in enumerate(self._terms(target, level))
        ]

    def merge_parts(self, target: Target, seed: int, index: int, parts: Sequence[list[Nodes]]) -> list[Nodes]:
        terms = self._terms(target, int(self._choose(seed, np.array([index]))[0][0]))
        times = len(parts).bit_length() - 1
        return [
            term.merge_neighbours(Nodes.join(nodes), times)
            for term, nodes in zip(terms, zip(*parts, strict=True), strict=True)
        ]

    def join_parts(self, target: Target, seed: int, index: int, parts: Sequence[list[Nodes]]) -> Samples:
        level, depth = self._choose(seed, np.array([index]))
        base, *finer = (coupled_sum(root, self.depth_law) for root in self.merge_parts(target, seed, index, parts))
        return self._combine(target, level, depth, base, {int(level[0]): term for term in finer})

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
