"""Draws at the emulator's modes that the population lacks, so that those are trained and planned for too.

They stay out of the population, whose draws must have equal weights for θ to climb by them. If one of the modes is
clearly the higher, the population moves there instead.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.stats import chi2

from ubdask.arrays import Floats
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import climb
from ubdask.estimators.surrogates.process.other_modes import DIFFERENCE_STEP, SLACK
from ubdask.estimators.surrogates.process.population import TemperedPopulation, tempered
from ubdask.estimators.surrogates.process.training import TrainedProcess
from ubdask.problem.density.target import Target

# The climbs begin at the rough process's modes, so they have not far to go.
_CLIMBING_STEPS = 8
# In the tempered log-likelihood. A mode that the emulator knows less well is most often one of its own making.
_KNOWN_ERROR = 5.0
# Enough to choose a batch from, and few beside the population.
_DRAWS_EACH, _MOST_DRAWS = 32, 96


def lacking_modes(
    trained: TrainedProcess,
    model: Target,
    population: TemperedPopulation,
    starts: Floats,
    to_x: Callable[[Floats], Floats],
) -> Local:
    """Those near the columns of `starts` that the emulator knows, that may matter, and that have no draw."""
    log_posterior, temperature = LogPosterior(model, 0, DIFFERENCE_STEP), population.temperature
    modes = climb(log_posterior, log_posterior.model_at(starts.T), steps=_CLIMBING_STEPS)
    typical, scale, x = at_typical_theta(model, population.z), trained.surrogate.scale, to_x(modes.z.T)
    coarse, *steps = (temperature * each.errors_at(typical, scale, x) for each in (trained.coarse, *trained.steps))
    # The finer levels may not have been solved there yet, so it has the benefit of their doubt.
    height, doubt = tempered(model, temperature), np.fmin(2 * np.sum(steps, axis=0), SLACK)
    matters = height(modes.z.T) + doubt > height(population.z).max() - SLACK
    along = (population.z.T - modes.z[:, None]) @ modes.axes.transpose(0, 2, 1)
    squares = np.einsum("nkp,np->nk", along**2, 1 + temperature * modes.stiffness)
    return modes[(coarse < _KNOWN_ERROR) & matters & (squares.min(axis=1) > chi2.isf(1e-3, len(starts)))]


def _laplace_draws(modes: Local, count: int, model: Target, temperature: float, random: Generator) -> Floats:
    """One that a curved ridge has left far behind is put back at its mode."""
    rows, height = np.arange(count) % len(modes.z), tempered(model, temperature)
    normal = random.standard_normal(modes.stiffness[rows].shape) / np.sqrt(1 + temperature * modes.stiffness[rows])
    centres = modes.z[rows].T
    z = centres + np.einsum("npd,np->dn", modes.axes[rows], normal)
    return np.where(height(z) > height(centres) - SLACK - len(z), z, centres)


def with_lacking_modes(
    population: TemperedPopulation, model: Target, modes: Local, random: Generator
) -> tuple[TemperedPopulation, Floats]:
    """The population, and as columns the draws of the modes that it then lacks."""
    if not len(modes.z):
        return population, modes.z.T
    temperature, height = population.temperature, tempered(model, population.temperature)
    if (tops := height(modes.z.T)).max() > height(population.z).max() + SLACK:
        z = _laplace_draws(modes[tops > tops.max() - 1], population.z.shape[1], model, temperature, random)
        return replace(population, z=z), modes.z[:0].T
    return population, _laplace_draws(modes, min(_DRAWS_EACH * len(tops), _MOST_DRAWS), model, temperature, random)
