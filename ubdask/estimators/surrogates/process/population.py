"""Draws of the emulator's tempered posterior, which say where to solve next. They enter no estimate.

This is adaptive SMC, which goes on from round to round as the emulator changes. For a fit, θ climbs the evidence that
the draws imply, so that the search does not depend on where θ began.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ubdask.arrays import Floats
from ubdask.estimators.fitting.reweighting import best_theta
from ubdask.estimators.fitting.sums import unconstrain
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.outputs import normalise
from ubdask.estimators.smc.moves import differential_evolution, reach_of_draws
from ubdask.estimators.smc.tempering import temperatures_for
from ubdask.problem.density.target import Target

LogDensity = Callable[[Floats], Floats]
# These draws enter no estimate, so they bear larger rises than islands do. A round has time for so many rises.
_KEPT_SHARE, _MOST_TEMPERATURES = 0.35, 14
# Each about 1.3 times the last, down to what a precision of 1e30 too much would need.
_TEMPERATURES = np.geomspace(1e-30, 1, 257)
# A change of θ's unconstrained coordinates that no longer matters to the design.
SETTLED_THETA = 0.03
# Draws, and sweeps at each temperature: so many, and more for each unknown, within the time of a round.
_FEWEST_DRAWS, _DRAWS_EACH, _MOST_DRAWS, _FEWEST_SWEEPS, _MOST_SWEEPS = 128, 48, 512, 4, 14
# With the number of unknowns: about one draw of a normal in a thousand is this far below the median log density.
_RAREST = 4


@dataclass(frozen=True)
class TemperedPopulation:
    """The columns of `z` follow prior × weight^`temperature` at `theta`, and `log_weight` is that weight untempered."""

    z: Floats
    log_weight: Floats
    temperature: float
    theta: Floats

    @classmethod
    def of_prior(cls, size: int, theta: Floats, random: Generator) -> "TemperedPopulation":
        count = min(_FEWEST_DRAWS + _DRAWS_EACH * size, _MOST_DRAWS)
        return cls(random.standard_normal((size, count)), np.zeros(count), 0.0, theta)

    @property
    def drawn_by(self) -> Floats:
        """The log weights that the draws follow, truncated (Ionides, *JCGS* 17, 2008).

        A draw of an earlier emulator may fit this one very badly. It would pass for rare, and take all the weight.
        """
        tempered = self.temperature * np.nan_to_num(self.log_weight, neginf=0.0)
        alive = tempered[self.log_weight > -np.inf]
        return np.maximum(tempered, np.median(alive) - len(self.z) - _RAREST) if len(alive) else tempered

    def widened(self, factor: float) -> "TemperedPopulation":
        """As a normal posterior would be if the noise were so many times larger."""
        centre, (variances, axes) = self.z.mean(axis=1, keepdims=True), np.linalg.eigh(np.atleast_2d(np.cov(self.z)))
        stretch = factor / np.sqrt(1 + np.clip(variances, 0, 1) * (factor**2 - 1))
        reach = reach_of_draws(self.z)
        z = np.clip(centre + (axes * stretch) @ axes.T @ (self.z - centre), -reach, reach)
        return replace(self, z=z, temperature=self.temperature / factor**2)


def tempered(model: Target, temperature: float) -> LogDensity:
    return lambda z: temperature * model.weigh(z, 0).log_weight - 0.5 * (z * z).sum(axis=0)


def _next_temperature(log_weight: Floats, drawn_by: Floats, highest: float) -> float:
    """It never falls below half of that which suits the draws best."""
    suited, allowed = temperatures_for(_TEMPERATURES, _TEMPERATURES[:, None] * log_weight - drawn_by, _KEPT_SHARE)
    return min(allowed, max(highest, suited / 2))


def advance(
    model: Target,
    population: TemperedPopulation,
    highest: Callable[[Target], float],
    penalty: LogDensity,
    reach: Callable[[TemperedPopulation], Floats],
    random: Generator,
) -> TemperedPopulation:
    """Heat up to the `highest` temperature that the emulator supports. θ may move by its `reach` at each step."""
    parameters, size = model.problem.parameters, len(population.z)
    target = model.at_theta(population.theta)
    population = replace(population, log_weight=target.weigh(population.z, 0).log_weight)
    for step in range(_MOST_TEMPERATURES):
        theta, before = population.theta, population
        if (allowed := reach(population)).any():
            target = model.at_theta(theta := best_theta(target, population.z, population.drawn_by, allowed))
        log_weight, aim = target.weigh(population.z, 0).log_weight, highest(at_typical_theta(target, population.z))
        drawn_by = population.drawn_by
        temperature = _next_temperature(log_weight, drawn_by, aim)
        weights = normalise(temperature * log_weight - drawn_by + penalty(population.z))[0]

        def log_density(z: Floats, height: LogDensity = tempered(target, temperature)) -> Floats:  # noqa: B008
            return height(z) + penalty(z)

        chosen = random.choice(len(weights), len(weights), p=weights)
        z = differential_evolution(
            population.z[:, chosen], log_density, min(_FEWEST_SWEEPS + size, _MOST_SWEEPS), random
        )
        population = TemperedPopulation(z, target.weigh(z, 0).log_weight, temperature, theta)
        moved = np.abs(unconstrain(parameters, theta) - unconstrain(parameters, before.theta)).max(initial=0.0)
        if step and temperature >= aim and moved < SETTLED_THETA * (1 if temperature == 1 else 10):
            break
    return population
