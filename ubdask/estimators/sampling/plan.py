"""The default method: the paper's double randomisation, over antithetic islands.

A sample draws a level L and a depth P, and with 2^P islands for each of its terms it is

    base term  +  Σ_l expected_l  +  (term at level L − expected_L) / Prob(L),

where the last part is there only if L is above the base. `expected_l` is the pilot's guess at level l's term.
It is a control variate: it cancels on average whatever it is, and a good guess removes most of L's noise.
With a free level, the base term is that level's term, from large islands, plus the base's difference from it.
With a surrogate, the islands run on that, and `picks.py` has their terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Flags, Floats, Integers, Json
from ubdask.estimators.archive import Solves
from ubdask.estimators.failures.edge import Edge
from ubdask.estimators.interface import Draws, Plan, Samples
from ubdask.estimators.laws import Law
from ubdask.estimators.levels.discrepancy import Discrepancy, corrected
from ubdask.estimators.levels.mesh_errors import MeshErrors
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.estimators.sampling.allowances import Allowance, Exposure, continued, fading
from ubdask.estimators.sampling.debias import Debiased, Nodes, coupled_sum, debiased, grow, merge_neighbours
from ubdask.estimators.sampling.picks import PickedTerm, Picks
from ubdask.estimators.sampling.terms import Term
from ubdask.estimators.smc.islands import COST, EFFECTIVE_SHARE, FAILURES, MISSING, SOLVES, Meter, Recipe, temper
from ubdask.estimators.solves import FREE
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.interface import Surrogate, emulated
from ubdask.problem.density.target import Target
from ubdask.wording import plural

# In posterior sds, the error of a guess from 64 draws.
_GUESS_ERROR = 0.125
# In posterior sds from the plan's θ. Further out, a Taylor series of the guess is worse than the guess itself was.
_FARTHEST_DAMPED = 0.3
# Of the error bar. A larger bias lowers a 95% interval's coverage to under 92%.
_NOTABLE_JUMP = 0.5


@dataclass(frozen=True)
class UnbiasedPlan(Plan):
    """`level_law` is the law of L − base_level. Row k of `expected` is for level base_level + k + 1, and each later
    row is `expected_ratio` times the one before. Each of `jump_levels` moves the outputs by its row of `jump_effects`,
    which is too much for an allowance. `damping` is that of the base's terms, and `guess_error` how far off the
    `fallback` may be, in posterior sds. With a `surrogate`, an island has so many `picks` solved.
    """

    kind, is_unbiased = "unbiased", True

    recipe: Recipe
    level_recipe: Recipe
    level_law: Law
    depth_law: Law
    fallback: Floats
    expected: Floats
    expected_ratio: float
    scales: Floats
    allowances: tuple[Allowance, ...]
    free_recipe: Recipe | None = None
    corrections: Discrepancy | None = None
    surrogate: Surrogate | None = None
    picks: int = 0
    edge: Edge | None = None
    jump_levels: tuple[int, ...] = ()
    jump_effects: Floats | None = None
    mesh_errors: MeshErrors | None = None
    damping: float = 0.0
    guess_error: float = _GUESS_ERROR

    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        return self.finish(target, seed, indices, {})

    def prepare(self, target: Target, seed: int, indices: Integers) -> tuple[Solves, dict[int, Picks]]:
        wanted: list[Solves] = []
        made: dict[int, Picks] = {}
        for index, level, depth in zip(indices, *self._choose(seed, indices), strict=True):
            for position, term in enumerate(self._terms(target, int(level), made)):
                assert isinstance(term, PickedTerm)
                wanted.append(term.wanted(target, _streams(term, position, seed, index).split(np.arange(2**depth))))
        return Solves.join(wanted), made

    def finish(self, target: Target, seed: int, indices: Integers, prepared: dict[int, Picks]) -> Samples:
        (level, depth), model = self._choose(seed, indices), corrected(target, self.corrections)
        count = len(self._terms(target, self.base_level))

        def estimate(position: int, at: int, rows: slice | Flags) -> Debiased:
            term = self._terms(target, at, prepared)[position]
            return debiased(term, model, _streams(term, position, seed, indices[rows]), depth[rows], self.depth_law)

        always = [estimate(position, self.base_level, slice(None)) for position in range(count)]
        finer = {int(at): estimate(count, int(at), level == at) for at in np.unique(level) if at > self.base_level}
        return self._combine(target, level, depth, always, finer)

    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        level, depth = self._choose(seed, indices)
        levels, positions = np.unique(level, return_inverse=True)
        costs = [sum(term.cost(target) for term in self._terms(target, int(at))) for at in levels]
        return Draws(level, depth, np.array(costs)[positions] * 2.0**depth)

    def _choose(self, seed: int, indices: Integers) -> tuple[Integers, Integers]:
        uniform = Streams.from_seed(seed).fork("laws").split(indices).uniform(2)[..., 0]
        return self.base_level + self.level_law.draw(uniform[0]), self.depth_law.draw(uniform[1])

    def _terms(self, target: Target, level: int, made: dict[int, Picks] | None = None) -> list[Term]:
        """Those of a sample that draws this level. The base's comes first, and the level's own last."""
        here = self.at_theta(np.array(list(target.theta.values())))
        base = Term(self._layout, self.recipe, (self.base_level,), here.fallback, here.damping)
        always, finer = [base], replace(base, recipe=self.level_recipe, damping=0.0)
        if self.surrogate:
            made = {} if made is None else made
            picked = PickedTerm(**vars(base), surrogate=self.surrogate, picks=self.picks, edge=self.edge, made=made)
            always, finer = [picked], replace(picked, paid=self.base_level)
        elif self.free_recipe:
            free = replace(base, recipe=self.free_recipe, levels=(FREE,))
            always = [replace(base, levels=(FREE, self.base_level)), free]
        return always if level == self.base_level else [*always, replace(finer, levels=(level - 1, level))]

    def _combine(
        self, target: Target, level: Integers, depth: Integers, always: list[Debiased], finer: dict[int, Debiased]
    ) -> Samples:
        """Every sample has the terms `always`. `finer` has, for each level above, those of the samples that drew it."""
        gradient = Layout.of(target.problem).gradient
        base, expected = always[0], self._expected_terms()
        values = sum(term.values for term in always) + expected.sum(axis=0) + hyperprior_outputs(target)
        counts, level_square = base.counts.copy(), np.zeros(len(level))
        missing = base.counts[:, MISSING].copy()
        for at, term in finer.items():
            rows, above = level == at, at - self.base_level
            values[rows] += (term.values - expected[above - 1]) / self.level_law.probabilities[above]
            missing[rows] += term.counts[:, MISSING] / self.level_law.probabilities[above]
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
            depth_square=(np.sum([term.last_correction[:, gradient] for term in always], axis=0) ** 2).sum(axis=1),
            island_evidence=base.evidence,
            missing=missing / 2.0**depth,
        )

    def _expected_terms(self) -> Floats:
        """One row for each level above the base that L can take."""
        return continued(self.expected, self.expected_ratio, len(self.level_law.probabilities) - 1)

    def allowed_errors(self, samples: int, mean: Floats | None = None) -> dict[str, Floats]:
        evidence = self._layout.log_evidence
        run = Exposure(
            samples=samples,
            level_hits=samples * self.level_law.probabilities[1:],
            depth_law=self.depth_law,
            particles=self.recipe.particles,
            level_particles=self.picks or self.level_recipe.final_particles,
            picks=self.picks,
            damping=self.damping,
            guess_error=self.guess_error,
            excess=None if mean is None else mean[evidence] - self.fallback[evidence],
            layout=self._layout,
            scales=self.scales,
        )
        return {allowance.kind: allowance.error(run) for allowance in self.allowances}

    @property
    def output_scales(self) -> Floats:
        return self.scales

    @property
    def names_solves(self) -> bool:
        return self.surrogate is not None

    @property
    def may_shrink(self) -> bool:
        return (self.free_recipe or self.recipe).particles > 64 and not (self.recipe.stages or self.surrogate)

    @property
    def last_fitted_level(self) -> int:
        if self.corrections:
            return self.corrections.first + len(self.corrections.steps)
        return self.surrogate.top if self.surrogate else self.base_level

    def model(self, target: Target) -> Target:
        return emulated(target, self.surrogate) if self.surrogate else corrected(target, self.corrections)

    @property
    def damped_share(self) -> float:
        return self.recipe.particles / (self.recipe.particles + self.damping)

    @property
    def _layout(self) -> Layout:
        size, unknowns = len(self.theta), self.recipe.proposal.size
        return Layout(size, unknowns, len(self.fallback) - Layout(size, unknowns, 0).width)

    def at_theta(self, theta: Floats) -> "UnbiasedPlan":
        """A Taylor series carries the guess that damping needs a short way from the plan's θ."""
        if not (self.damping and (move := theta - self.theta).any()):
            return self
        layout, fallback = self._layout, self.fallback.copy()
        turn = fallback[layout.hessian].reshape(len(move), -1) @ move
        distance = np.sqrt(abs(move @ self.score_covariance @ move))
        if distance > _FARTHEST_DAMPED or abs(turn @ move) > 1:
            return replace(self, damping=0.0)
        fallback[layout.log_evidence] += (fallback[layout.gradient] + turn / 2) @ move
        fallback[layout.gradient] += turn
        return replace(self, fallback=fallback, guess_error=float(np.hypot(self.guess_error, distance)))

    def unseen_jump(self, samples: int, errors: Floats) -> int | None:
        chances = self.level_law.probabilities
        for level, effect in zip(self.jump_levels, () if self.jump_effects is None else self.jump_effects, strict=True):
            left = effect * fading(samples * chances[level - self.base_level :][:1].sum())
            if (left > _NOTABLE_JUMP * errors)[errors > 0].any():
                return level
        return None

    def most_halvings(self, depth: int) -> int:
        return depth

    def run_part(self, target: Target, seed: int, index: int, halvings: int, part: int) -> list[Nodes]:
        level, depth = (int(drawn[0]) for drawn in self._choose(seed, np.array([index])))
        model, depth = corrected(target, self.corrections), depth - halvings
        return [
            grow(term, model, _streams(term, position, seed, index), depth, part << depth)
            for position, term in enumerate(self._terms(target, level))
        ]

    def merge_parts(self, target: Target, seed: int, index: int, parts: Sequence[list[Nodes]]) -> list[Nodes]:
        terms = self._terms(target, int(self._choose(seed, np.array([index]))[0][0]))
        times = len(parts).bit_length() - 1
        return [
            merge_neighbours(term, Nodes.join(nodes), times)
            for term, nodes in zip(terms, zip(*parts, strict=True), strict=True)
        ]

    def join_parts(self, target: Target, seed: int, index: int, parts: Sequence[list[Nodes]]) -> Samples:
        (level, depth), count = self._choose(seed, np.array([index])), len(self._terms(target, self.base_level))
        roots = zip(self._terms(target, int(level[0])), self.merge_parts(target, seed, index, parts), strict=True)
        terms = [coupled_sum(term, root, self.depth_law) for term, root in roots]
        return self._combine(target, level, depth, terms[:count], {int(level[0]): term for term in terms[count:]})

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        is_corrected = self.corrections is not None or len(self.level_law.probabilities) == 1
        level = self.surrogate.top if self.surrogate else self.base_level + (not is_corrected)
        model, sweeps = self.model(target), self.recipe.sweeps
        recipe = replace(self.recipe, particles=max(count // (1 + sweeps), min(count, self.recipe.particles)))
        z, log_weight = temper(Meter(model, 1), recipe, (level,), Streams.from_seed(seed).fork("posterior"))
        cut = self.edge.log_weight(target, z) if self.edge else 0.0
        return z, log_weight + model.weigh(z, level).log_weight + cut, level

    def heaviest_points(self, target: Target, seed: int, index: int) -> Floats:
        model, depth = self.model(target), int(self._choose(seed, np.array([index]))[1][0])
        streams = _streams(self._terms(target, self.base_level)[0], 0, seed, index).split(np.arange(2**depth))
        z, log_weight = temper(Meter(model, len(streams)), self.recipe, (self.base_level,), streams)
        return z.T[np.argsort(-log_weight - model.weigh(z, self.base_level).log_weight)[:2]]

    def posterior_solves(self, target: Target) -> float:
        solves = self.recipe.cost(target.counting_solves(), (self.base_level,)) / self.recipe.final_particles
        return 0.0 if self.surrogate else solves - target.solves_per_evaluation + 1

    def mesh_biases(self) -> list[Json]:
        return self.mesh_errors.rows(len(self.theta)) if self.mesh_errors else []

    def describe(self) -> str:
        proposal, stages = self.recipe.proposal, self.recipe.stages
        kind = "bent" if proposal.shapes.is_bent else "fitted"
        origin = plural(len(proposal.shapes), f"{kind} component") if proposal.informed else "the prior"
        origin += f", with {len(self.recipe.conditional.linear)} linear unknowns" if self.recipe.conditional else ""
        if stages:
            moves = "Hamiltonian" if stages[-1].leapfrogs else "pCN"
            origin += f"; {plural(len(stages), 'temperature')} with {moves} moves"
        free = f", {self.free_recipe.particles} on a free level" if self.free_recipe else ""
        others = f"{self.level_recipe.final_particles} above the base{free}"
        if self.surrogate:
            others = f"on {self.surrogate.describe()}, with {self.picks} solved"
        return (
            f"base level {self.base_level}{', corrected' if self.corrections else ''}; islands of "
            f"{self.recipe.particles} ({others}) from {origin}; "
            f"Prob(L > base) = {1 - self.level_law.probabilities[0]:.2g}, "
            f"Prob(P > 0) = {1 - self.depth_law.probabilities[0]:.2g}"
        )


def _streams(term: Term, position: int, seed: int, indices: Integers | int) -> Streams:
    return term.streams(Streams.from_seed(seed), position).split(indices)
