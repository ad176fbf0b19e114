"""A forecast's numbers and their errors. Every array has a column for each output.

The errors add in quadrature: the run's own, that of its draws, that of correcting each surrogate by a sample of solves,
the remainder of the levels, and an allowance for failed solves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.draws.marginals import TAILS
from ubdask.estimators.forecasting.distribution import Distribution
from ubdask.estimators.forecasting.population import Population
from ubdask.estimators.levels.richardson import FIRST_ORDER

# In sds: how far from its stand-in the output of a failed solve is taken to be.
_FAILED_SDS = 2.0
_FEWEST_NEIGHBOURS = 4
# No error bar holds for a mean if one draw has this share of the variance.
_DOMINANT = 0.5


class Misses(NamedTuple):
    """What a stage's surrogate missed by, `at` the values of all its solves. The `unsolved` rows still rest on it."""

    at: Floats
    by: Floats
    unsolved: Flags


def _changes(stages: list[Floats]) -> list[Floats]:
    return [after - before[: len(after)] for before, after in pairwise(stages)]


def _variances(changes: list[Floats]) -> Floats:
    """Of each stage's change, with what later stages share of it. As for Student's t, since some have few picks."""
    found = []
    for number, change in enumerate(changes):
        shared = sum((later * change[: len(later)]).mean(axis=0) for later in changes[number + 1 :])
        found.append((change**2).sum(axis=0) / (len(change) - 2) + 2 * np.maximum(shared, 0))
    return np.array(found)


@dataclass(frozen=True)
class Estimate:
    """`stages[0]` has the surrogates' value for every row, and each later stage a better one for the first rows.

    `failed` is the share of the posterior at which solves fail. An output that takes few values may jump by `jumps`
    from one level to the next, at draws that no pick has met.
    """

    population: Population
    stages: list[Floats]
    misses: list[Misses]
    remainder: Floats
    failed: float
    jumps: Floats

    def columns(self, which: slice) -> "Estimate":
        misses = [Misses(at[:, which], by[:, which], unsolved) for at, by, unsolved in self.misses]
        stages = [stage[:, which] for stage in self.stages]
        return replace(self, stages=stages, misses=misses, remainder=self.remainder[which], jumps=self.jumps[which])

    def _best_for(self, count: int) -> Floats:
        return next(stage for stage in self.stages[::-1] if len(stage) >= count)[:count]

    def less(self, other: "Estimate") -> "Estimate":
        """Draw by draw, so that what the two share cancels."""
        counts = sorted({len(stage) for stage in self.stages[1:] + other.stages[1:]}, reverse=True)
        stages = [self.stages[0] - other.stages[0], *(self._best_for(n) - other._best_for(n) for n in counts)]
        rows = np.arange(self.population.size)
        misses = [Misses(new, new - old[: len(new)], rows >= len(new)) for old, new in pairwise(stages)]
        doubts = self.remainder + other.remainder, self.failed + other.failed, np.maximum(self.jumps, other.jumps)
        return Estimate(self.population, stages, misses, *doubts)

    @cached_property
    def distribution(self) -> Distribution:
        return Distribution(self.stages)

    @cached_property
    def _changes(self) -> list[Floats]:
        return _changes(self.stages)

    @cached_property
    def imputed(self) -> Floats:
        """Each row's best value, and for each surrogate that it rests on, what that missed at some solved row."""
        values = self.stages[0].copy()
        for change, misses in zip(self._changes, self.misses, strict=True):
            values[: len(change)] += change
            rows = np.flatnonzero(misses.unsolved)
            values[rows] += change[rows % len(change)]
        return values

    @cached_property
    def spread(self) -> Floats:
        """About the sd, and quick. It is 0 for an output that is the same in every draw, but for rounding."""
        spread = self.imputed.std(axis=0)
        return np.where(spread > 1e-12 * np.abs(self.imputed[0]), spread, 0.0)

    def draws(self) -> Floats:
        """The imputed values, moved by their ranks onto each output's corrected distribution."""
        size, order = self.population.size, np.argsort(self.imputed, axis=0, kind="stable")
        draws = np.empty_like(self.imputed)
        np.put_along_axis(draws, order, self.distribution.quantiles((np.arange(size)[:, None] + 0.5) / size), axis=0)
        return draws

    @property
    def unseen(self) -> Floats:
        """A third of the chance that an event may have if no pick has met it (the rule of three).

        Where an output is constant or jumps, coarse levels say nothing of the finest, so only its picks count.
        """
        most, fewest = (len(np.unique(self.population.draw_of[:count])) for count in self._counts[[0, -1]])
        return 1 / np.minimum(np.where((self.spread == 0) | (self.jumps > 0), fewest, most), self.population.effective)

    def is_dominated(self) -> Flags:
        squares = (self.imputed - self.imputed.mean(axis=0)) ** 2
        copies = np.bincount(self.population.draw_of)[self.population.draw_of]
        return (self.spread > 0) & ((squares * copies[:, None]).max(axis=0) > _DOMINANT * squares.sum(axis=0))

    def _sampling(self, counts: Integers | int) -> Floats:
        return np.asarray(1 / counts - 1 / self.population.size)

    def variances(self) -> Floats:
        """Of one pick, for each stage. Picks seldom reach the tails, so each stage has one more in it, which misses by
        as much as any solve has, and on the first stage by at least a whole sd.

        A few picks on a fine level may all avoid a kink. So, as in Giles (2015), the worst miss is taken to fall from
        level to level no faster than at first order.
        """
        worst = np.maximum([(misses.by**2).max(axis=0) for misses in self.misses], self.jumps**2)
        for stage in range(1, len(worst)):
            worst[stage] = np.maximum(worst[stage], FIRST_ORDER**2 * worst[stage - 1])
        worst[0] = np.maximum(worst[0], self.spread**2)
        return _variances(self._changes) + worst / self._counts[:, None]

    @property
    def _counts(self) -> Integers:
        return np.array([len(stage) for stage in self.stages[1:]])

    def sampling_error(self) -> Floats:
        return np.sqrt(self._sampling(self._counts) @ self.variances())

    def inherited_error(self, values: Floats | None = None) -> Floats:
        """Of the mean of these values. The run's unbiased means leave its draws only what is not linear."""
        values, run = self.imputed if values is None else values, self.population
        centred = values - values.mean(axis=0)
        variance = (centred**2).mean(axis=0)
        rest = np.maximum(variance - ((run.controls.T @ centred / run.size) ** 2).sum(axis=0), 0.0)
        return np.sqrt(variance * run.run_error**2 + rest * (1 / run.effective + run.gap**2))

    def _with_allowances(self, sampling: Floats, inherited: Floats) -> Floats:
        return np.sqrt(sampling**2 + inherited**2 + self.remainder**2 + (_FAILED_SDS * self.failed * self.spread) ** 2)

    def mean(self) -> tuple[Floats, Floats]:
        """If the unbiased one lies beyond all the values, as a negative chance does, it is the distribution's."""
        mean = self.stages[0].mean(axis=0) + sum(change.mean(axis=0) for change in self._changes)
        lowest, highest = self.distribution.quantiles(np.array([[0.0], [1.0]]))
        mean = np.where((lowest < mean) & (mean < highest), mean, self.distribution.moments()[0])
        error = self._with_allowances(self.sampling_error(), self.inherited_error())
        may_be_event = (self.spread == 0) & np.isin(mean, (0.0, 1.0))
        return mean, np.where(may_be_event, np.hypot(error, self.unseen), error)

    def sd(self) -> tuple[Floats, Floats]:
        mean, sd = self.distribution.moments()
        twice = np.where(self.spread > 0, 2 * np.maximum(sd, self.spread / 2), np.inf)
        squares = [(stage - mean) ** 2 / twice for stage in self.stages]
        sampling = np.sqrt(self._sampling(self._counts) @ np.maximum(_variances(_changes(squares)), self.variances()))
        error = self._with_allowances(sampling, self.inherited_error((self.imputed - mean) ** 2 / twice))
        return sd * (self.spread > 0), error * (self.spread > 0)

    def interval(self) -> tuple[Floats, Floats]:
        """The 95% interval and the errors of its ends, each with a row for either end."""
        ends, errors = self.distribution.quantiles(TAILS[:, None]), []
        for share, end in zip(TAILS, ends, strict=True):
            error = self._chance_error(np.full(len(end), share), [end])
            low, high = self.distribution.quantiles(np.array([share - error, share + error]))
            errors.append(np.hypot((high - low) / 2, self.remainder))
        return ends, np.array(errors)

    def chance(self, above: Floats, below: Floats) -> tuple[Floats, Floats]:
        """Of lying strictly between the two. An event that no solve has met, or that all have, gets a bound."""
        chance = np.maximum(self.distribution.below(below) - self.distribution.below(above, or_at=True), 0.0)
        limits = [limit for limit in (above, below) if np.isfinite(limit).any()]
        near = sum((np.abs(self.imputed - limit) < self.remainder).mean(axis=0) / 2 for limit in limits)
        error = np.hypot(self._chance_error(chance, limits), near + self.unseen * (self.jumps > 0))
        met = (above < self.misses[0].at) & (self.misses[0].at < below)
        return chance, np.where(met.any(axis=0) & ~met.all(axis=0), error, np.hypot(error, self.unseen))

    def _chance_error(self, chance: Floats, limits: list[Floats]) -> Floats:
        run = self.population
        chance = (chance * run.effective + 1) / (run.effective + 2)
        # A normal posterior that moves by one sd changes a chance by its density there.
        density = np.exp(-(ndtri(chance) ** 2) / 2) / np.sqrt(2 * np.pi)
        variance = chance * (1 - chance) / run.effective + density**2 * (run.run_error**2 + run.gap**2)
        for (before, after), misses in zip(pairwise(self.stages), self.misses, strict=True):
            wrong = sum(self._misplaced(limit, before[: len(after)], after, misses) for limit in limits)
            # Picks mend a share that they can be expected to meet. A smaller one is itself the error.
            variance = variance + wrong * np.minimum(wrong, self._sampling(len(after)))
        return np.sqrt(variance + self.failed**2)

    def _misplaced(self, limit: Floats, before: Floats, after: Floats, misses: Misses) -> Floats:
        """The share of rows that a surrogate puts on the wrong side, going by its misses at the nearest solves."""
        nearest = np.argsort(np.abs(misses.at - limit), axis=0)[: max(_FEWEST_NEIGHBOURS, len(misses.at) // 4)]
        sizes = np.abs(np.take_along_axis(misses.by, nearest, axis=0))
        rows = np.flatnonzero(misses.unsolved)
        reached = (np.abs(self.imputed[rows] - limit) < sizes[rows % len(sizes)]).sum(axis=0) / self.population.size
        seen = ((before > limit) != (after > limit)).mean(axis=0)
        # One pick among a few that happens to cross says little, and no more can cross than the largest miss reaches.
        within = (np.abs(self.imputed - limit) <= np.abs(misses.by).max(axis=0)).mean(axis=0)
        return np.maximum(reached / 2, np.minimum(seen, within))
