"""A rough answer from a pilot that is still learning: no error bars, and no solve."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import summarise
from ubdask.estimators.surrogates.interface import emulated
from ubdask.estimators.surrogates.learning import RoughAnswer
from ubdask.problem.density.target import Target


@dataclass(frozen=True)
class RoughPosterior:
    """A learner's draws. While its surrogate is poor they are tempered, and so too wide."""

    answer: RoughAnswer

    def target(self, start: Target) -> Target:
        return emulated(start, self.answer.surrogate).at_theta(self.answer.theta)

    def model(self, target: Target) -> Target:
        return target

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        return self.answer.z, np.zeros(self.answer.z.shape[1]), self.answer.surrogate.top

    def outputs(self, target: Target) -> Floats:
        """With NaN for the evidence, which such draws do not give."""
        z = self.answer.z
        return summarise(target.evaluate(z, 0), np.full((1, z.shape[1]), 1 / z.shape[1]), np.full(1, np.nan))[0]
