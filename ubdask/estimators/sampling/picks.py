"""The terms of a slow solver: a surrogate is one more level, below the coarsest, and fresh solves correct it.

An island weighs thousands of particles on the surrogate, which gives sums x = (Z, Z·score, Z·u, …) for no solve. It
then picks a few of them for the true solver, and their importance-weighted differences give δ. So x + δ is unbiased for
the true sums whatever the surrogate is: a control variate. Each output is a smooth function f of those sums, and a
group with n picks is damped towards x:

    F = f(x) + (f(x + λδ) − f(x)) / λ,    λ = n / (n + 2).

That is nearly linear in a lone pick, which has next to no bias and cannot make Z negative, and it tends to f(x + δ).

Half of the picks follow the surrogate's posterior, so δ takes at most twice its Z away, and λ = 1/3 keeps a lone pick's
Z positive. In a larger group δ may still take more than the whole of Z, and λ is then divided by that multiple.
"""

from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves, inputs_of
from ubdask.estimators.failures.edge import Edge
from ubdask.estimators.failures.strays import flanks
from ubdask.estimators.outputs import Sums, effective_share, normalise, summarise
from ubdask.estimators.sampling.terms import Term
from ubdask.estimators.smc.islands import COST, EFFECTIVE_SHARE, FAILURES, MISSING, SOLVES, Islands, Meter, temper
from ubdask.estimators.smc.lattice import resample
from ubdask.estimators.solves import solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.interface import Surrogate, corrected, emulated, without_derivatives
from ubdask.problem.density.target import Evaluation, Target
from ubdask.problem.parameters import Theta

# Picks follow the surrogate's posterior, that with heavier tails, an even spread over its outskirts, and the proposal.
# The first bounds their weights, the second meets the surrogate's largest errors often enough for the error bar, the
# third finds a jump that is too light for the others, and the last covers everything.
_PICK_SHARES = (0.5, 0.35, 0.12, 0.03)
# The outskirts end this far below a usual draw's log density, which leaves out about a millionth of the mass.
_OUTSKIRTS = 13.0
# The 2 in λ, which is what bounds those weights.
PICK_DAMPING = 1 / _PICK_SHARES[0]
# Differences in θ span 1% on the picks, where a program's few digits would swamp the usual step. Their truncation
# error is all but the same on the surrogate, and cancels.
_PICK_STEP_SCALE = 50.0
# They give the directions and the distances of a failed pick's flanks.
_DRAWS_KEPT = 32


class Picks(NamedTuple):
    """An island's `outputs` on the surrogate, and the points `z` with the log weight of each before its likelihood.

    The columns of `draws` are a few of the surrogate's posterior.
    """

    outputs: Floats
    z: Floats
    log_weight: Floats
    effective_share: float
    draws: Floats


def _on_picks(target: Target) -> Target:
    return without_derivatives(
        target.with_steps(_PICK_STEP_SCALE).scored(replace(target.scoring, step=None, errors=()))
    )


def _chances(z: Floats, log_weight: Floats, log_likelihood: Floats) -> Floats:
    """Of each particle's being picked."""
    weights, log_density = normalise(log_weight + log_likelihood)[0], log_likelihood - 0.5 * (z * z).sum(axis=0)
    with np.errstate(invalid="ignore"):  # an island with no weight
        fall = np.nan_to_num(log_density.max() - log_density, nan=0.0, posinf=0.0)
    tails = normalise(np.log(weights + 1e-300) + 3 * np.log1p(2 * fall / len(z)))[0]
    even = normalise(np.log(weights + 1e-300) + np.minimum(fall, weights @ fall + _OUTSKIRTS))[0]
    proposal = normalise(np.where(log_weight > -np.inf, 0, -np.inf))[0]
    return _PICK_SHARES @ np.array([weights, tails, even, proposal])


@dataclass(frozen=True, kw_only=True)
class PickedTerm(Term):
    """An island's rows of outputs are for all its particles on the surrogate, for its picks on the surrogate, and for
    its picks on each of the `levels`.

    A sample's terms have the same islands, which are kept in `made`, and the base's term has `paid` for its level.
    Beyond an `edge` the surrogate has no weight, but picks still go there, which keeps them unbiased if it is wrong.
    """

    surrogate: Surrogate
    picks: int
    edge: Edge | None = None
    paid: int | None = None
    made: dict[int, Picks] = field(default_factory=dict)

    @property
    def islands_at_once(self) -> int:
        """A prior's rounding may depend on the batch, and `run` must ask for the very solves that `wanted` named."""
        return 1

    def streams(self, seed: Streams, position: int) -> Streams:
        return seed.fork("emulated")

    def cost(self, target: Target) -> float:
        each = self.picks * _on_picks(target).solves_per_evaluation
        return each * sum(target.cost(level) for level in self.levels if level != self.paid)

    def _cut(self, target: Target, z: Floats) -> Floats | float:
        return self.edge.log_weight(target, z) if self.edge else 0.0

    def _pick(self, target: Target, stream: Streams) -> Picks:
        if (key := stream.keys.item()) not in self.made:
            model = emulated(target, self.surrogate)
            z, log_weight = temper(Meter(model, 1), self.recipe, (0,), stream)
            found = model.evaluate(z, 0)
            chances = _chances(z, log_weight, found.log_weight)
            picked = resample(chances[None], stream.fork("picks"), self.picks)
            weights, log_evidence = normalise((log_weight + found.log_weight + self._cut(model, z))[None])
            outputs, share = summarise(found, weights, log_evidence)[0], float(effective_share(weights[0]))
            log_weight = log_weight[picked] - np.log(len(chances) * chances[picked])
            draws = z[:, resample(weights + 1e-300, stream.fork("draws"), _DRAWS_KEPT)]
            self.made[key] = Picks(outputs, z[:, picked], log_weight, share, draws)
        return self.made[key]

    def wanted(self, target: Target, streams: Streams) -> Solves:
        """What `run` will ask of the solver for these islands, found by a rehearsal on the surrogate."""
        model, asked = emulated(_on_picks(target), self.surrogate), []

        def noting(u: Floats, level: int, theta: Theta) -> Floats:
            asked.append(inputs_of(model.problem, u, theta))
            return model.solve(u, level, theta)

        for island in range(len(streams)):
            solving_by(model, noting).evaluate(self._pick(target, streams[island : island + 1]).z, 0)
        return Solves.join([Solves.wanted(level, np.vstack(asked)) for level in self.levels if level != self.paid])

    def _past_strays(
        self, model: Target, solver: Target, island: Picks, guessed: Evaluation, solved: list[Evaluation]
    ) -> tuple[Picks, int]:
        """A flank takes each stray's place in the evaluations, and its weight. Also returns how many were tried."""
        log_weight, tried = island.log_weight.copy(), 0
        for at in np.flatnonzero(np.any([each.failed for each in solved], axis=0)):
            for pair in flanks(island.z[:, at], island.draws):
                beside = [model.evaluate(pair, 0), *(solver.evaluate(pair, level) for level in self.levels)]
                fails, tried = np.any([each.failed for each in beside], axis=0), tried + 2
                if not fails.any() and beside[0].log_weight[0] > -np.inf:
                    log_weight[at] += guessed.log_weight[at] - beside[0].log_weight[0]
                    for own, other in zip(chain(guessed, *solved), chain(*beside), strict=True):
                        own[..., at] = other[..., 0]
                if fails[0] == fails[1]:
                    break
        return island._replace(log_weight=log_weight), tried

    def run(self, target: Target, streams: Streams) -> Islands:
        island, on_picks = self._pick(target, streams), _on_picks(target)
        model, solver = emulated(on_picks, self.surrogate), corrected(on_picks, self.surrogate)
        guessed, solved = model.evaluate(island.z, 0), [solver.evaluate(island.z, level) for level in self.levels]
        counts, log_evidence = np.zeros(5), island.outputs[self.layout.log_evidence]
        counts[[COST, SOLVES]] = self.cost(target), self.cost(target.counting_solves())
        counts[FAILURES] = sum(
            each.failed.sum() for at, each in zip(self.levels, solved, strict=True) if at != self.paid
        )
        if target.problem.solver.weighs_failures and any(each.failed.any() for each in solved):
            island, tried = self._past_strays(model, solver, island, guessed, solved)
            each = tried * on_picks.solves_per_evaluation
            counts[[COST, SOLVES]] += each * sum(map(target.cost, self.levels)), each * len(self.levels)

        def row(found: Evaluation, cut: Floats | float = 0.0) -> Floats:
            return summarise(found, *normalise((island.log_weight + found.log_weight + cut)[None]))[0]

        counts[EFFECTIVE_SHARE] = island.effective_share
        if target.problem.solver.weighs_failures and log_evidence > -np.inf:
            shares = np.exp(island.log_weight + guessed.log_weight - log_evidence) / self.picks
            counts[MISSING] = np.diff([0.0, *(shares @ each.failed for each in solved)])[-1]
        rows = [island.outputs, row(guessed, self._cut(target, island.z)), *map(row, solved)]
        return Islands(np.array([rows]), counts[None])

    def _sums(self, pooled: Floats) -> tuple[Sums, Floats, list[Floats]]:
        """x and each level's δ, in units of each group's own Z on the surrogate."""
        typical, evidence = np.tile(self.fallback, (len(pooled), 1)), self.layout.log_evidence
        typical[:, evidence] = np.where(pooled[:, 0, evidence] > -np.inf, pooled[:, 0, evidence], typical[:, evidence])
        sums = Sums(self.layout, typical)
        x, guessed, *solved = (sums.of(rows) for rows in pooled.transpose(1, 0, 2))
        return sums, x, [each - guessed for each in solved]

    def at_levels(self, pooled: Floats, islands: int) -> Floats:
        (sums, x, deltas), picks, values = self._sums(pooled), islands * self.picks, []
        evidence = [self.layout.log_evidence]
        for delta in deltas:
            # A true Z is positive, so this is 1 in any large group.
            overshoot = np.maximum(-delta[:, evidence] / (x[:, evidence] + 1e-300), 1.0)
            values.append(sums.damped(x, delta, picks / (picks + PICK_DAMPING) / overshoot))
        return np.stack(values, axis=1)

    def log_evidence(self, pooled: Floats) -> Floats:
        """Of x + δ, so that a heavy weight shows in either. It is over the plan's guess, and so usually near 0."""
        evidence = self.layout.log_evidence
        with np.errstate(divide="ignore"):
            of_picks = np.log(np.maximum(1 + self._sums(pooled)[2][-1][:, evidence], 0))
        return pooled[:, 0, evidence] - self.fallback[evidence] + of_picks
