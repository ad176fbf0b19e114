"""Laws on 0, 1, 2, … for the level L and the depth P."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.streams import RESOLUTION

# A law that falls by a quarter of a bit at each step is below `RESOLUTION` before this.
_LONGEST_TABLE = 256


@dataclass(frozen=True)
class Law:
    """A table of probabilities. An unbounded law is tabulated until no double can draw what is left."""

    probabilities: Floats

    @classmethod
    def proportional_to(cls, weight: Callable[[Floats], Floats], last: int | None = None) -> "Law":
        weights = weight(np.arange(_LONGEST_TABLE if last is None else last + 1, dtype=float))
        law = cls(weights / weights.sum())
        return cls(law.probabilities[law.survival > RESOLUTION / 2])

    @classmethod
    def geometric(cls, rate: float, last: int | None = None) -> "Law":
        """Prob(k) ∝ 2^(−rate k)."""
        return cls.proportional_to(lambda k: 2.0 ** (-rate * k), last)

    @classmethod
    def heavy(cls, rate: float, last: int | None = None) -> "Law":
        """The paper's Prob(k) ∝ 2^(−rate k) (k + 1) log₂(k + 2)²: finite variance for terms of that rate."""
        return cls.proportional_to(lambda k: 2.0 ** (-rate * k) * (k + 1) * np.log2(k + 2) ** 2, last)

    def after_zero(self, chance: float) -> "Law":
        """1 plus a draw from this law with probability `chance`, and otherwise 0."""
        return Law(np.concatenate([[1 - chance], chance * self.probabilities]))

    @cached_property
    def survival(self) -> Floats:
        """Prob(X ≥ k)."""
        return np.cumsum(self.probabilities[::-1])[::-1]

    def draw(self, uniform: Floats) -> Integers:
        return np.searchsorted(-self.survival[1:], -uniform)


ALWAYS_ZERO = Law(np.ones(1))


def depth_law(chance: float) -> Law:
    """Of P, which is above 0 with this chance. Variance falls as 4^−p and cost grows as 2^p, and the law falls at
    their geometric mean (Blanchet and Glynn).
    """
    return Law.geometric(1.5).after_zero(chance)
