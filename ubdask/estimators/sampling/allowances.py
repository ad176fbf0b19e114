"""Allowances: errors that the spread of a short run cannot show, and that its error bar therefore adds.

Most are for a rare event, and fade as the run becomes likely to have met it, since its own spread then tells of it.
They are heuristics, which calibration justifies and no theorem does. A result's `error_budget` lists them by `kind`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.codec import Kinded
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout
from ubdask.estimators.sampling.picks import PICK_DAMPING

# An event's allowance falls to 1/e once a run has met it this often, which gives its variance to about a half.
HITS_TO_FADE = 4
# Picks land in the posterior's outskirts about this many times as often as its own draws would.
OUTSKIRTS_FAVOUR = 50.0
# Keeps damping's error finite where the samples have found next to none of the evidence that was guessed.
_LEAST_RATIO = 1e-3


def fading(hits: Floats | float) -> Floats:
    return np.exp(-np.asarray(hits) / HITS_TO_FADE)


def continued(rows: Floats, ratio: float, count: int) -> Floats:
    """So many rows, each further one `ratio` times the one before."""
    return np.vstack([rows, rows[-1] * ratio ** np.arange(1, count + 1)[:, None]])[:count]


class Exposure(NamedTuple):
    """What so many `samples` of a plan have drawn. `level_hits` is how often each level above the base is expected.

    `scales` are how far each output would move if all the posterior's mass did. The samples' log evidence is `excess`
    above the guess that they are damped towards, or None if they have not been taken.
    """

    samples: float
    level_hits: Floats
    depth_law: Law
    particles: int
    level_particles: int
    picks: int
    damping: float
    guess_error: float
    excess: float | None
    layout: Layout
    scales: Floats


@dataclass(frozen=True)
class Allowance(Kinded, ABC):
    @abstractmethod
    def error(self, run: Exposure) -> Floats:
        """In each output."""


@dataclass(frozen=True)
class RareLevels(Allowance):
    """Where the guesses at the levels are good, the common ones add no noise, and say nothing of one never drawn.

    Row k of `errors` is how wrong the guess at level base + `skipped` + k + 1 may be. Later rows shrink by `decay`.
    """

    kind = "rare_levels"

    errors: Floats
    decay: float
    skipped: int = 0

    def error(self, run: Exposure) -> Floats:
        hits = run.level_hits[self.skipped :]
        return np.sqrt(fading(hits) ** 2 @ continued(self.errors, self.decay, len(hits)) ** 2)


@dataclass(frozen=True)
class MovingEdge(Allowance):
    """The `mass` that solves on only one of the base level and the next. It shrinks by `ratio` a level."""

    kind = "moving_edge"

    mass: float
    ratio: float

    def error(self, run: Exposure) -> Floats:
        masses = self.mass * self.ratio ** np.arange(len(run.level_hits))
        return run.scales * (masses @ fading(run.level_hits * np.minimum(1, run.level_particles * masses)))


@dataclass(frozen=True)
class HeavyWeights(Allowance):
    """`masses[i]` of the posterior has `weights[i]` times as much density as the proposal."""

    kind = "heavy_weights"

    weights: Floats
    masses: Floats

    def unseen_mass(self, samples: float, particles: int, depth_chance: float, damping: float) -> float:
        """A weight counts in full only when it is drawn into a pool of islands with about that many particles."""
        is_linear = self.weights <= particles + damping
        pooled = np.where(is_linear, 1.0, np.minimum(2 * depth_chance * np.sqrt(particles / self.weights), 1))
        return float(self.masses @ fading(samples * particles * pooled / self.weights) ** 2)

    def error(self, run: Exposure) -> Floats:
        """Twice over, since such mass lies out in a tail."""
        depth_chance = 1 - run.depth_law.probabilities[0]
        return 2 * run.scales * self.unseen_mass(run.samples, run.particles, depth_chance, run.damping)


@dataclass(frozen=True)
class FarTails(Allowance):
    """Rare excursions move each output by about its `shifts`, and one sample makes them `hits` times."""

    kind = "far_tails"

    shifts: Floats
    hits: Floats

    def left_after(self, samples: float) -> Floats:
        return self.shifts * fading(samples * self.hits)

    def error(self, run: Exposure) -> Floats:
        return self.left_after(run.samples)


@dataclass(frozen=True)
class FiniteDifferences(Allowance):
    """The measured `errors` of derivatives in θ, which no samples reduce."""

    kind = "finite_differences"

    errors: Floats

    def error(self, run: Exposure) -> Floats:
        return self.errors


@dataclass(frozen=True)
class Damping(Allowance):
    """Damping is a linearisation about a guess, so it leaves the products of that guess's errors.

    The samples show its error in the evidence. All of it counts until they have gone deep enough to undo it.
    """

    kind = "damping"

    def error(self, run: Exposure) -> Floats:
        if run.excess is None:
            return 0 * run.scales
        miss, layout = abs(run.excess), run.layout
        shares = np.full(layout.width, miss / max(1 + run.excess, _LEAST_RATIO) * max(miss, run.guess_error))
        shares[np.r_[layout.hessian, layout.variance]] += run.guess_error**2 / 2
        deepest = max(int((run.samples * run.depth_law.survival >= HITS_TO_FADE).sum()) - 1, 0)
        return run.scales * shares * run.damping / (run.damping + run.particles * 2.0**deepest)


@dataclass(frozen=True)
class SurrogateError(Allowance):
    """Few picks leave a bias of second order in the surrogate's `miss` of the log-likelihood, until P undoes it."""

    kind = "surrogate_error"

    miss: float

    def error(self, run: Exposure) -> Floats:
        bias = self.miss**2 / (run.picks + PICK_DAMPING) / 2
        return run.scales * bias * np.sqrt(fading(run.samples * run.depth_law.survival[1]))


@dataclass(frozen=True)
class SurrogateGuesses(Allowance):
    """Each row is for a band of the posterior where the surrogate only guesses: its `shifts`, and one pick's `hits`."""

    kind = "surrogate_guesses"

    shifts: Floats
    hits: Floats

    def left_after(self, picks: float) -> Floats:
        return (self.shifts * fading(picks * self.hits)).sum(axis=0)

    def error(self, run: Exposure) -> Floats:
        return self.left_after(run.samples * run.picks)


@dataclass(frozen=True)
class QuantityGuesses(SurrogateGuesses):
    """The same for the quantities, on every level. An event that no solve has met is bounded only by the picks, and
    would move its quantity by `unmet`.
    """

    kind = "quantity_guesses"

    unmet: Floats

    def error(self, run: Exposure) -> Floats:
        return np.hypot(super().error(run), self.unmet / (OUTSKIRTS_FAVOUR * run.samples * run.picks))


@dataclass(frozen=True)
class HiddenJump(Allowance):
    """However smooth the solver has looked, it may jump in mass that no pick has met. It has looked rough in `mass`."""

    kind = "hidden_jump"

    mass: float

    def error(self, run: Exposure) -> Floats:
        """The rough mass counts twice over, since it lies out in a tail."""
        picks = run.samples * run.picks
        return run.scales * np.hypot(2 * self.mass / (1 + picks * self.mass), 1 / (OUTSKIRTS_FAVOUR * picks))
