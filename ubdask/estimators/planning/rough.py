"""A rough answer from a pilot that is still exploring: no error bars, and no solve."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import summarise
from ubdask.estimators.surrogates.process.emulator import emulated
from ubdask.estimators.surrogates.process.exploration import Exploration
from ubdask.estimators.surrogates.process.population import at_theta
from ubdask.problem.density.target import Target


@dataclass(frozen=True)
class RoughPosterior:
    """The pilot's draws. While the emulator is poor they are tempered, and so too wide."""

    state: Exploration

    def target(self, start: Target) -> Target:
        assert self.state.emulator
        return at_theta(emulated(start, self.state.emulator), self.state.population.theta)

    def model(self, target: Target) -> Target:
        return target

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        assert self.state.emulator
        z = self.state.population.z
        return z, np.zeros(z.shape[1]), self.state.emulator.top

    def outputs(self, target: Target) -> Floats:
        """With NaN for the evidence, which such draws do not give."""
        z = self.state.population.z
        return summarise(target.evaluate(z, 0), np.full((1, z.shape[1]), 1 / z.shape[1]), np.full(1, np.nan))[0]
