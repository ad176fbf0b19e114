"""Looks for mass that is too light for islands to meet, yet so far out that it moves a mean.

Where the likelihood levels off as an unknown grows, a millionth of the posterior can make much of the mean of its
exponential. So each unknown in turn is held far out in its prior, while the others climb to make the best of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import Goal
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import JACOBIANS_IN_A_CLIMB, LOG_NEGLIGIBLE, Modes, climb
from ubdask.estimators.outputs import Layout
from ubdask.estimators.pilot_moments import PilotMoments
from ubdask.estimators.proposals.findings import Findings, solves_allowed
from ubdask.estimators.sampling.allowances import FarTails
from ubdask.estimators.smc.islands import Recipe
from ubdask.problem.density.target import Target

# In the prior's standard deviations: far out, and yet where the prior has mass enough to matter.
_FAR = 2.0
# In the posterior's: islands reach nearer places by themselves, and a smaller shift changes no digit that is quoted.
_WELL_SAMPLED, _NOTABLE_SHIFT = 4.0, 0.01
# About one of the pilot's own draws. They meet what is heavier, and the plan is then made for it.
_MOST_UNSEEN_MASS = 1 / 256


@dataclass(frozen=True)
class _Pinned(LogPosterior):
    """The solver sees `value` in place of one coordinate, which then only follows its prior."""

    axis: int = 0
    value: float = 0.0

    def pin(self, z: Floats, value: float) -> Floats:
        return np.where(np.arange(z.shape[1]) == self.axis, value, z)

    def look(self, z: Floats) -> tuple[Floats, Floats]:
        log_density, predicted = LogPosterior(self.target, self.level).look(self.pin(z, self.value))
        return log_density - 0.5 * z[:, self.axis] ** 2, predicted

    def best_from(self, modes: Modes) -> Modes:
        start = self.model_at(self.pin(modes.z[[np.argmax(self.value * modes.z[:, self.axis])]], 0.0))
        ends = modes[:0]
        if start.log_density[0] > -np.inf:
            ends = ends.with_ends(climb(self, start, modes.log_density.max()))
        return replace(ends, z=self.pin(ends.z, self.value))


def find_excursions(target: Target, found: Findings, goal: Goal) -> Modes:
    """The lesser modes and the ends of such climbs, the nearest first. These at most double a pilot.

    The proposal's tails serve the unknowns' own means, unless islands anneal.
    """
    assert found.cloud is not None
    if not (goal.explores and len(found.modes)) or not (target.problem.quantities or found.stages):
        return found.modes[:0]
    log_posterior, modes, size = found.log_posterior(target), found.modes.within(LOG_NEGLIGIBLE), len(found.cloud)
    axes, values = np.tile(np.arange(size), 2), np.repeat([_FAR, -_FAR], size)
    gaps = np.sign(values) * (values - found.cloud.mean(axis=1)[axes]) / (found.cloud.std(axis=1)[axes] + 1e-300)
    affordable = solves_allowed(goal, found.solves, 0.03) / (JACOBIANS_IN_A_CLIMB * (size + 1))
    ends = modes[1:]
    for pin in [pin for pin in np.argsort(gaps) if gaps[pin] > _WELL_SAMPLED][: int(affordable)]:
        pinned = _Pinned(
            log_posterior.target, log_posterior.level, log_posterior.step, axis=axes[pin], value=values[pin]
        )
        ends = ends.plus(pinned.best_from(modes))
    return ends


def weigh_excursions(
    target: Target, found: Findings, ends: Modes, recipe: Recipe, seen: PilotMoments, samples: float
) -> FarTails | None:
    """For each mean and variance, the excursion that would move it most if this many samples missed it."""
    if not len(ends):
        return None
    layout, model = Layout.of(target.problem), found.log_posterior(target).target
    # Laplace's guess misses the main mode's mass by a known factor, and an excursion's by an unknown part of that.
    log_whole = (seen.typical[layout.log_evidence] + found.modes.log_mass[0]) / 2
    if not len(ends := ends[ends.log_mass > log_whole + LOG_NEGLIGIBLE]):
        return None
    z, shifts = ends.z.T, np.zeros((layout.width, len(ends)))
    shifts[layout.mean] = model.unknowns(z) - seen.typical[layout.mean, None]
    shifts[layout.variance] = shifts[layout.mean] ** 2
    shifts[layout.quantities] = model.evaluate(z, found.level).quantities - seen.typical[layout.quantities, None]
    shifts = np.abs(shifts) * np.exp(np.minimum(ends.log_mass - log_whole, np.log(_MOST_UNSEEN_MASS)))
    log_chances = ends.log_mass - ends.log_density - 0.5 * (z**2).sum(axis=0) - recipe.proposal.log_prior_ratio(z)
    if recipe.conditional:
        log_chances -= recipe.conditional.log_prior_ratio(target, z)
    # Annealing resamples away what the proposal sends there.
    hits = np.exp(np.minimum(log_chances, 0)) * (0 if recipe.stages else recipe.particles)
    worst = FarTails(shifts, hits).left_after(samples).argmax(axis=1)
    return FarTails(shifts[np.arange(layout.width), worst], hits[worst])


def uncertain_means(target: Target, excursions: FarTails | None, seen: PilotMoments, samples: float) -> tuple[str, ...]:
    if excursions is None:
        return ()
    layout = Layout.of(target.problem)
    means, names = np.r_[layout.quantities, layout.mean], [*target.problem.quantities, *target.problem.unknown_names]
    notable = excursions.left_after(samples)[means] > _NOTABLE_SHIFT * seen.scales[means]
    return tuple(name for name, is_notable in zip(names, notable, strict=True) if is_notable)
