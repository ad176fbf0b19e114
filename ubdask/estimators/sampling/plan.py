"""The default method: the paper's double randomisation, over antithetic islands.

A sample draws a level L and a depth P, and with 2^P islands for each of its terms it is

    base term  +  Σ_l expected_l  +  (term at level L − expected_L) / Prob(L),

where the last part is there only if L is above the base. `expected_l` is the pilot's guess at level l's term.
It is a control variate: it cancels on average whatever it is, and a good guess removes most of L's noise.
With a free level, the base term is that level's term, from large islands, plus the base's difference from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ubdask.arrays import Flags, Floats, Integers, Json
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.interface import LEAST_SAMPLES, Draws, Plan, Samples
from ubdask.estimators.laws import Law
from ubdask.estimators.levels.discrepancy import Discrepancy, corrected
from ubdask.estimators.levels.mesh_errors import MeshErrors
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.estimators.sampling.debias import Debiased, Nodes, Term, coupled_sum
from ubdask.estimators.smc.islands import COST, EFFECTIVE_SHARE, FAILURES, MISSING, SOLVES, Meter, Recipe, temper
from ubdask.estimators.smc.shapes import Shapes
from ubdask.estimators.smc.weight_diagnostics import HITS_TO_FADE, TailContributions, WeightDiagnostics
from ubdask.estimators.solves import FREE
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.wording import plural

# The normal with heavy tails that is most like a logistic distribution.
_LOGISTIC_WIDTH, _LOGISTIC_TAIL_WEIGHT = 1.6, 0.35
# In posterior sds, the error of a guess from 64 draws; and a floor on the evidence's ratio to that guess.
_GUESS_ERROR, _LEAST_RATIO = 0.125, 1e-3
# In posterior sds from the plan's θ.
_FARTHEST_DAMPED = 0.3
# What the spread cannot show fades once a run has met it about this often.
HITS_TO_KNOW = 4


def _continued(rows: Floats, ratio: float, count: int) -> Floats:
    """So many rows, each further one `ratio` times the one before."""
    return np.vstack([rows, rows[-1] * ratio ** np.arange(1, count + 1)[:, None]])[:count]


@dataclass(frozen=True)
class UnbiasedPlan(Plan):
    """`level_law` is the law of L − base_level. Row k of `expected` is for level base_level + k + 1, and
    each later row is `expected_ratio` times the one before. The rows of `extrapolation_error` are how wrong those later
    rows may be, and go on by `decay`. Each of `jump_levels` moves the outputs by its row of `jump_effects`, which is
    far more. `sliver` is the posterior mass that has weight at only one of the base level and the next, which goes on
    by `sliver_ratio`, and `scales` how much each output would move if all the mass did. `floor` is an error in each
    output that no samples reduce. `damping` is that of the base's terms, and `guess_error` how far off the `fallback`
    may be, in posterior sds.
    """

    is_unbiased = True

    stored_as: ClassVar = {"extrapolation_error": "doubt", "decay": "doubt_ratio", "diagnostics": "audit"}

    recipe: Recipe
    level_recipe: Recipe
    level_law: Law
    depth_law: Law
    fallback: Floats
    expected: Floats
    expected_ratio: float
    extrapolation_error: Floats
    decay: float
    variance_rate: float | None
    cost_rate: float | None
    scales: Floats
    sliver: float
    free_recipe: Recipe | None = None
    corrections: Discrepancy | None = None
    diagnostics: WeightDiagnostics | None = None
    floor: Floats | None = None
    excursions: TailContributions | None = None
    jump_levels: tuple[int, ...] = ()
    jump_effects: Floats | None = None
    sliver_ratio: float = 0.35
    mesh_errors: MeshErrors | None = None
    samples_foreseen: float = LEAST_SAMPLES
    damping: float = 0.0
    guess_error: float = _GUESS_ERROR

    @property
    def may_shrink(self) -> bool:
        """Whether a plan of much smaller islands is likely to exist."""
        return (self.free_recipe or self.recipe).particles > 64 and not self.recipe.stages

    @property
    def last_fitted_level(self) -> int:
        return self.corrections.first + len(self.corrections.steps) if self.corrections else self.base_level

    def model(self, target: Target) -> Target:
        return corrected(target, self.corrections)

    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        level, depth = self._choose(seed, indices)
        levels, positions = np.unique(level, return_inverse=True)
        costs = [sum(t.recipe.cost(target, t.levels) for t in self._terms(target, int(at))) for at in levels]
        return Draws(level, depth, np.array(costs)[positions] * 2.0**depth)

    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        (level, depth), model = self._choose(seed, indices), self.model(target)
        count = len(self._terms(target, self.base_level))

        def estimate(which: int, at: int, rows: slice | Flags) -> Debiased:
            term = self._terms(target, at)[which]
            return term.estimate(model, self._streams(seed, which, indices[rows]), depth[rows], self.depth_law)

        always = [estimate(which, self.base_level, slice(None)) for which in range(count)]
        finer = {int(at): estimate(count, int(at), level == at) for at in np.unique(level) if at > self.base_level}
        return self._combine(target, level, depth, always, finer)

    def _choose(self, seed: int, indices: Integers) -> tuple[Integers, Integers]:
        uniform = Streams.from_seed(seed).fork("laws").split(indices).uniform(2)[..., 0]
        return self.base_level + self.level_law.draw(uniform[0]), self.depth_law.draw(uniform[1])

    def _terms(self, target: Target, level: int) -> list[Term]:
        here = self.at_theta(np.array(list(target.theta.values())))
        base = Term(Layout.of(target.problem), self.recipe, (self.base_level,), here.fallback, here.damping)
        terms = [base]
        if self.free_recipe:
            terms = [
                replace(base, levels=(FREE, self.base_level)),
                replace(base, recipe=self.free_recipe, levels=(FREE,)),
            ]
        finer = replace(base, recipe=self.level_recipe, levels=(level - 1, level), damping=0.0)
        return terms if level == self.base_level else [*terms, finer]

    @staticmethod
    def _streams(seed: int, term: int, indices: Integers) -> Streams:
        return Streams.from_seed(seed).fork("term", term).split(indices)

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
        return _continued(self.expected, self.expected_ratio, len(self.level_law.probabilities) - 1)

    def unseen_error(self, samples: int) -> Floats:
        """Where the guesses are good the common levels add almost no noise, and the samples' spread then says
        nothing of a level too rare to have been drawn. Each such level's error counts by that chance.

        So does the sliver between two levels' failing regions, by the chance that no particle fell in it, and
        so does the mass that the pilot found at heavy weights or on rare excursions.
        """
        chances = self.level_law.probabilities[1 + len(self.expected) :]
        squares = np.exp(-samples * chances / 2) @ _continued(self.extrapolation_error, self.decay, len(chances)) ** 2
        slivers = self.sliver * self.sliver_ratio ** np.arange(len(self.level_law.probabilities) - 1)
        hits = samples * self.level_law.probabilities[1:] * np.minimum(1, self.level_recipe.final_particles * slivers)
        pooling = 1 - self.depth_law.probabilities[0]
        heavy = 0.0
        if self.diagnostics:
            heavy = self.diagnostics.unseen_mass(samples, self.recipe.particles, pooling, self.damping)
        masses = (slivers @ np.exp(-hits / HITS_TO_FADE)) ** 2 + (2 * heavy) ** 2
        floor = np.hypot(
            0 if self.floor is None else self.floor, self.excursions.error(samples) if self.excursions else 0
        )
        return np.sqrt(squares + self.scales**2 * masses + floor**2)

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

    def damping_error(self, samples: int, mean: Floats) -> Floats | float:
        """Damping is a linearisation about `fallback`, so it leaves the products of that guess's errors.

        The samples show its error in the evidence. All of it counts until they have gone deep enough to undo it.
        """
        if not self.damping:
            return 0.0
        layout = self._layout
        excess = mean[layout.log_evidence] - self.fallback[layout.log_evidence]
        shares = np.full(len(mean), abs(excess) / max(1 + excess, _LEAST_RATIO) * max(abs(excess), self.guess_error))
        shares[np.r_[layout.hessian, layout.variance]] += self.guess_error**2 / 2
        deepest = max(int((samples * self.depth_law.survival >= HITS_TO_KNOW).sum()) - 1, 0)
        return self.scales * shares * self.damping / (self.damping + self.recipe.particles * 2.0**deepest)

    def unseen_jump(self, samples: int, errors: Floats) -> int | None:
        chances = self.level_law.probabilities
        for level, effect in zip(self.jump_levels, () if self.jump_effects is None else self.jump_effects, strict=True):
            jump = TailContributions(effect, hits=chances[level - self.base_level :][:1].sum())
            if (jump.error(samples) > errors)[errors > 0].any():
                return level
        return None

    def most_halvings(self, depth: int) -> int:
        return depth

    def run_part(self, target: Target, seed: int, index: int, halvings: int, part: int) -> list[Nodes]:
        indices = np.array([index])
        level, depth = (int(drawn[0]) for drawn in self._choose(seed, indices))
        return [
            term.grow(
                self.model(target), self._streams(seed, which, indices), depth - halvings, part << depth - halvings
            )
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
        roots, count = self.merge_parts(target, seed, index, parts), len(self._terms(target, self.base_level))
        terms = [coupled_sum(root, self.depth_law, Layout.of(target.problem)) for root in roots]
        return self._combine(target, level, depth, terms[:count], {int(level[0]): term for term in terms[count:]})

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        is_corrected = self.corrections is not None or len(self.level_law.probabilities) == 1
        level = self.base_level if is_corrected else self.base_level + 1
        model, sweeps = self.model(target), self.recipe.sweeps
        recipe = replace(self.recipe, particles=max(count // (1 + sweeps), min(count, self.recipe.particles)))
        z, log_weight = temper(Meter(model, 1), recipe, (level,), Streams.from_seed(seed).fork("posterior"))
        return z, log_weight + model.weigh(z, level).log_weight, level

    def heaviest_points(self, target: Target, seed: int, index: int) -> Floats:
        model, depth = self.model(target), int(self._choose(seed, np.array([index]))[1][0])
        streams = self._streams(seed, 0, np.array([index])).split(np.arange(2**depth))
        z, log_weight = temper(Meter(model, len(streams)), self.recipe, (self.base_level,), streams)
        return z.T[np.argsort(-log_weight - model.weigh(z, self.base_level).log_weight)[:2]]

    def posterior_solves(self, target: Target) -> float:
        solves = self.recipe.cost(target.counting_solves(), (self.base_level,)) / self.recipe.final_particles
        return solves - target.solves_per_evaluation + 1

    def mesh_biases(self) -> list[Json]:
        return self.mesh_errors.rows(len(self.theta)) if self.mesh_errors else []

    def describe(self) -> str:
        proposal, stages = self.recipe.proposal, self.recipe.stages
        kind = "bent" if proposal.shapes.is_bent else "fitted"
        origin = plural(len(proposal.shapes), f"{kind} component") if proposal.informed else "the prior"
        origin += f", with {len(self.recipe.conditional.linear)} linear unknowns" if self.recipe.conditional else ""
        if stages:
            moves = "Hamiltonian" if stages[-1].leaps else "pCN"
            origin += f"; {plural(len(stages), 'temperature')} with {moves} moves"
        free = f", {self.free_recipe.particles} on a free level" if self.free_recipe else ""
        return (
            f"base level {self.base_level}{', corrected' if self.corrections else ''}; islands of "
            f"{self.recipe.particles} ({self.level_recipe.final_particles} above the base{free}) from {origin}; "
            f"Prob(L > base) = {1 - self.level_law.probabilities[0]:.2g}, "
            f"Prob(P > 0) = {1 - self.depth_law.probabilities[0]:.2g}"
        )

    @classmethod
    def upgraded(cls, saved: Json) -> Json:
        """Format 1 started from logistic components. Any proposal is unbiased, so a like one takes their place.

        Formats up to 3 had one row of extrapolation errors, and shifts for consecutive levels.
        """

        def recipe(old: Json) -> Json:
            proposal = old["start"]
            means, scales = (decode(Floats, proposal[name])[:-1] for name in ("means", "scales"))
            shapes = encode(Shapes.straight(means, _LOGISTIC_WIDTH * scales))
            kept = {name: proposal[name] for name in ("rotation", "shares", "reach")}
            return {**old, "start": {**kept, "shapes": shapes, "flare": _LOGISTIC_TAIL_WEIGHT}}

        saved = {**saved, "doubt": encode(np.atleast_2d(decode(Floats, saved["doubt"])))}
        first, shifts = saved.pop("first_level", 0), decode(Floats, saved.pop("shifts", None))
        if shifts is not None and len(shifts) > 1:
            saved["mesh_errors"] = encode(MeshErrors(tuple(range(first, first + len(shifts))), shifts))
        if "shapes" in saved["recipe"]["start"]:
            return saved
        return {**saved, "recipe": recipe(saved["recipe"]), "level_recipe": recipe(saved["level_recipe"])}
