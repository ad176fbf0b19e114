"""The plan of a dear solver: the emulator is one more level, below the coarsest, and fresh solves correct it.

A sample draws a level L and a depth P, as in `unbiased/plan.py`, and has 2^P islands. An island weighs thousands of
particles on the emulator, which gives sums x = (Z, Z·score, Z·u, …) for no solve. It then picks a few of them for the
true solver, and their importance-weighted differences give δ. So x + δ is unbiased for the true sums whatever the
emulator is: a control variate. Each output is a smooth function f of those sums, and a group with n picks gives

    F = f(x) + (f(x + λδ) − f(x)) / λ,    λ = n / (n + 2).

That is nearly linear in a lone pick, which has next to no bias and cannot make Z negative, and it tends to f(x + δ).
The antithetic differences over P remove the rest of the bias, and the differences over L that of the mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers, Json
from ubdask.estimators.archive import Solves, inputs_of
from ubdask.estimators.interface import Draws, Plan, Samples
from ubdask.estimators.laws import Law
from ubdask.estimators.levels.mesh_errors import MeshErrors
from ubdask.estimators.outputs import Layout, Sums, effective_share, hyperprior_outputs, normalise, summarise
from ubdask.estimators.sampling.plan import HITS_TO_KNOW, UnbiasedPlan
from ubdask.estimators.smc.islands import Meter, Recipe, resample, temper
from ubdask.estimators.smc.weight_diagnostics import TailContributions
from ubdask.estimators.solves import solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.edge import Edge
from ubdask.estimators.surrogates.process.emulator import Emulator, corrected, emulated
from ubdask.problem.density.target import Evaluation, Target
from ubdask.problem.parameters import Theta

# Picks follow the emulator's posterior, that with heavier tails, an even spread over its outskirts, and the proposal.
# The first bounds their weights, the second meets the emulator's largest errors often enough for the error bar, the
# third finds a jump that is too light for the others, and the last covers everything.
_PICK_SHARES = (0.5, 0.35, 0.12, 0.03)
# The outskirts end this far below a usual draw's log density, which leaves out about a millionth of the mass.
_OUTSKIRTS = 13.0
# Picks land there about this many times as often as draws would. However smooth the solver has looked, a jump may
# hide in mass that they have not met.
_OUTSKIRTS_FAVOUR = 50.0
# The 2 in λ, which is what bounds those weights.
_SHRINKAGE = 1 / _PICK_SHARES[0]
# Differences in θ span 1% on the picks, where a program's few digits would swamp the usual step. Their truncation
# error is all but the same on the emulator, and cancels.
_PICK_STEP_SCALE = 50.0


class Island(NamedTuple):
    """Its outputs on the emulator, and its picks `z` with the log of the weight that each has before its likelihood."""

    outputs: Floats
    z: Floats
    log_weight: Floats
    effective_share: float


def run_island(
    model: Target, recipe: Recipe, picks: int, streams: Streams, cut: Callable[[Target, Floats], Floats] | None = None
) -> Island:
    z, log_weight = temper(Meter(model, 1), recipe, (0,), streams)
    found = model.evaluate(z, 0)
    weights, log_evidence = normalise((log_weight + found.log_weight)[None])
    log_density = found.log_weight - 0.5 * (z * z).sum(axis=0)
    with np.errstate(invalid="ignore"):  # an island with no weight
        fall = np.nan_to_num(log_density.max() - log_density, nan=0.0, posinf=0.0)
    tails = normalise(np.log(weights[0] + 1e-300) + 3 * np.log1p(2 * fall / len(z)))[0]
    even = normalise(np.log(weights[0] + 1e-300) + np.minimum(fall, weights[0] @ fall + _OUTSKIRTS))[0]
    proposal = normalise(np.where(log_weight > -np.inf, 0, -np.inf))[0]
    chances = _PICK_SHARES @ np.array([weights[0], tails, even, proposal])
    picked = resample(chances[None], streams.fork("picks"), picks)
    if cut:
        weights, log_evidence = normalise((log_weight + found.log_weight + cut(model, z))[None])
    outputs, share = summarise(found, weights, log_evidence)[0], float(effective_share(weights[0]))
    return Island(outputs, z[:, picked], log_weight[picked] - np.log(len(chances) * chances[picked]), share)


@dataclass(frozen=True)
class EmulatedPlan(Plan):
    """`free` is the pilot's plan for the emulator alone, with islands of the size that samples have.

    `error` is the emulator's in the log-likelihood, and `level_errors` are those of its steps above the base.
    `extrapolation_error` is each output's for all the levels beyond those, and shrinks by `decay` a level.
    `rough_mass` is the posterior mass that may lie beyond a jump or an edge which no solve has met.
    Beyond an `edge` the emulator has no weight, but picks still go there, which keeps them unbiased if it is wrong.
    Each row of `frontier` is for a band of the posterior at which the emulator only guesses.
    """

    is_unbiased = is_emulated = True

    emulator: Emulator
    free: UnbiasedPlan
    picks: int
    level_law: Law
    depth_law: Law
    error: float
    level_errors: Floats
    extrapolation_error: Floats
    decay: float
    rough_mass: float
    samples_foreseen: float
    mesh_errors: MeshErrors | None = None
    edge: Edge | None = None
    frontier: TailContributions | None = None

    @property
    def scales(self) -> Floats:
        return self.free.scales

    @property
    def last_fitted_level(self) -> int:
        return self.emulator.top

    def model(self, target: Target) -> Target:
        return emulated(target, self.emulator)

    def _cut(self, target: Target, z: Floats) -> Floats:
        """What the edge adds to the emulator's log weights."""
        if self.edge is None:
            return np.zeros(z.shape[1])
        x = self.emulator.coordinates(inputs_of(target.problem, target.unknowns(z).T, target.theta))
        return np.where(self.edge.is_beyond(x), -np.inf, 0.0)

    def _choose(self, seed: int, indices: Integers) -> tuple[Integers, Integers]:
        uniform = Streams.from_seed(seed).fork("laws").split(indices).uniform(2)[..., 0]
        return self.base_level + self.level_law.draw(uniform[0]), self.depth_law.draw(uniform[1])

    def _levels(self, level: int) -> list[int]:
        return sorted({self.base_level, max(level - 1, self.base_level), level})

    def _on_picks(self, target: Target) -> Target:
        return target.with_steps(_PICK_STEP_SCALE).scored(replace(target.scoring, step=None, errors=()))

    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        level, depth = self._choose(seed, indices)
        each = self.picks * corrected(self._on_picks(target), self.emulator).solves_per_evaluation
        costs = {at: sum(map(target.cost, self._levels(at))) for at in set(level.tolist())}
        return Draws(level, depth, each * np.array([costs[at] for at in level.tolist()]) * 2.0**depth)

    def prepare(self, target: Target, seed: int, indices: Integers) -> tuple[Solves, list[list[Island]]]:
        model, wanted, prepared = self.model(target), [], []
        rehearsal = self.model(self._on_picks(target))
        for index, level, depth in zip(indices, *self._choose(seed, indices), strict=True):
            streams = Streams.from_seed(seed).fork("emulated", int(index)).split(np.arange(2**depth))
            islands = [
                run_island(model, self.free.recipe, self.picks, streams[k : k + 1], self._cut)
                for k in range(len(streams))
            ]
            asked = _inputs_asked(rehearsal, np.hstack([island.z for island in islands]))
            wanted += [Solves.wanted(at, asked) for at in self._levels(int(level))]
            prepared.append(islands)
        return Solves.join(wanted), prepared

    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        return self.finish(target, seed, indices, self.prepare(target, seed, indices)[1])

    def finish(self, target: Target, seed: int, indices: Integers, prepared: list[list[Island]]) -> Samples:
        (level, depth, cost), on_picks = self.draw(target, seed, indices), self._on_picks(target)
        models = self.model(on_picks), corrected(on_picks, self.emulator)
        rows = [self._sample(*models, int(at), islands) for at, islands in zip(level, prepared, strict=True)]
        values, *diagnostics = map(np.array, zip(*rows, strict=True))
        solves = self.solves(target, seed, indices)
        return Samples(level, depth, cost, values + hyperprior_outputs(target), solves, *diagnostics)

    def _sample(self, free: Target, true: Target, level: int, islands: list[Island]) -> tuple:
        """Its values, and then the last fields of `Samples`."""
        layout, outputs = Layout.of(true.problem), np.array([island.outputs for island in islands])
        z, log_weight = np.hstack([i.z for i in islands]), np.concatenate([i.log_weight for i in islands])
        typical, log_evidence = self.free.fallback.copy(), normalise(outputs[:, layout.log_evidence])[1]
        if log_evidence > -np.inf:
            typical[layout.log_evidence] = log_evidence
        sums = Sums(layout, typical)

        def picked(found: Evaluation) -> Floats:
            each = summarise(found, np.ones((z.shape[1], 1)), log_weight + found.log_weight)
            return sums.of(each).reshape(len(islands), self.picks, -1).mean(axis=1)

        found = {at: true.evaluate(z, at) for at in self._levels(level)}
        emulated_picks = free.evaluate(z, 0)
        failed = np.any([each.failed for each in found.values()], axis=0) & true.problem.solver.weighs_failures
        x = sums.of(outputs)
        guessed = picked(emulated_picks._replace(log_weight=emulated_picks.log_weight + self._cut(free, z)))
        deltas = {at: picked(evaluation) - guessed for at, evaluation in found.items()}
        averages = {at: self._averages(sums, x, delta) for at, delta in deltas.items()}
        terms = {at: self._debiased(each) for at, each in averages.items()}
        values, finer = terms[self.base_level], np.zeros(layout.width)
        if level > self.base_level:
            finer = terms[level] - terms[level - 1]
            values = values + finer / self.level_law.probabilities[level - self.base_level]
        last_correction = np.diff(averages[self.base_level], axis=0)[-1:].sum(axis=0)
        ratio = 1 + deltas[self.base_level][:, layout.log_evidence].mean()
        return (
            values,
            float(sum(evaluation.failed.sum() for evaluation in found.values())),
            np.mean([island.effective_share for island in islands]),
            (finer[layout.gradient] ** 2).sum(),
            (last_correction[layout.gradient] ** 2).sum(),
            np.log(ratio) if ratio > 0 else -np.inf,
            float((failed * np.exp(log_weight + emulated_picks.log_weight - typical[layout.log_evidence])).mean()),
        )

    def _averages(self, sums: Sums, x: Floats, delta: Floats) -> Floats:
        """F_p for p = 0 … P: the mean of F over the disjoint groups of 2^p islands."""
        averages, picks, evidence = [], self.picks, sums.layout.log_evidence
        while True:
            # A true Z is positive, so the second factor is 1 in any large group.
            overshoot = np.maximum(-delta[:, evidence] / (x[:, evidence] + 1e-300), 1.0)
            share = (picks / (picks + _SHRINKAGE) / overshoot)[:, None]
            averages.append(sums.damped(x, delta, share).mean(axis=0))
            if len(x) == 1:
                return np.array(averages)
            x, delta, picks = (x[::2] + x[1::2]) / 2, (delta[::2] + delta[1::2]) / 2, 2 * picks

    def _debiased(self, averages: Floats) -> Floats:
        return averages[0] + (np.diff(averages, axis=0) / self.depth_law.survival[1 : len(averages), None]).sum(axis=0)

    def unseen_error(self, samples: int) -> Floats:
        """The emulator's own integral has its allowances. So do the levels and depths that a run has seldom drawn."""
        chances = self.level_law.probabilities[1:]
        unseen, fitted = np.exp(-samples * chances / HITS_TO_KNOW), len(self.level_errors)
        beyond = (1 - self.decay**2) * self.decay ** (2 * np.arange(len(chances) - fitted)) @ unseen[fitted:]
        second_order = self.error**2 / (self.picks + _SHRINKAGE) / 2
        squares = self.level_errors**2 @ unseen[:fitted]
        squares += second_order**2 * np.exp(-samples * self.depth_law.survival[1] / HITS_TO_KNOW)
        squares += (self.rough_mass / (1 + samples * self.picks * self.rough_mass)) ** 2
        squares += (_OUTSKIRTS_FAVOUR * samples * self.picks) ** -2.0
        guessed = self.frontier.error(samples * self.picks).sum(axis=0) if self.frontier else 0.0
        of_emulator = np.hypot(self.free.unseen_error(samples), guessed)
        return np.sqrt(of_emulator**2 + self.scales**2 * squares + self.extrapolation_error**2 * beyond)

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        z, log_weight, _ = self.free.posterior(self.model(target), seed, count)
        return z, log_weight + self._cut(target, z), self.emulator.top

    def posterior_solves(self, target: Target) -> float:
        return 0.0

    def mesh_biases(self) -> list[Json]:
        return self.mesh_errors.rows(len(self.theta)) if self.mesh_errors else []

    def describe(self) -> str:
        picks = "one" if self.picks == 1 else f"{self.picks}"
        return (
            f"emulator of levels {self.emulator.first} to {self.emulator.top} from {len(self.emulator.coarse.points)} "
            f"points, good to {self.error:.1g} in the log-likelihood; islands of {self.free.recipe.particles} on it, "
            f"{picks} solved at base level {self.base_level}; "
            f"Prob(L > base) = {1 - self.level_law.probabilities[0]:.2g}, "
            f"Prob(P > 0) = {1 - self.depth_law.probabilities[0]:.2g}"
        )


def _inputs_asked(model: Target, z: Floats) -> Floats:
    """What an evaluation of these points hands its solver."""
    asked = []

    def noting(u: Floats, level: int, theta: Theta) -> Floats:
        asked.append(inputs_of(model.problem, u, theta))
        return model.solve(u, level, theta)

    solving_by(model, noting).evaluate(z, 0)
    return np.vstack(asked)
