"""Solves around the best ones so far, where the emulator has taken them for noise.

If most of the prior predicts nothing, the few solves that show a signal look like outliers, and the emulator's
posterior stays the prior. A local search needs no emulator, and soon gives it enough of them to learn from (as in
Regis and Shoemaker's stochastic response surfaces, *INFORMS Journal on Computing* 19, 2007).
"""

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import inputs_at
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.smc.moves import differential_evolution
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.process.other_modes import SLACK
from ubdask.estimators.surrogates.process.search import Found, Round

# The best solve may lie on the flank of a poor mode, so the next ones are followed too.
_LEADS = 3
# They enter no estimate, so a few draws and sweeps are enough to bring them near.
_DRAWS, _SWEEPS = 64, 16


def has_lost_leads(found: Found) -> bool:
    """Whether even the best of the emulator's draws fits far worse than the best solve does."""
    if found.population.temperature == 1:
        return False
    z, trained = found.population.z, found.trained
    predicted = np.vstack([trained.coarse.predicted[:1], trained.surrogate.predict(inputs_at(found.model, z))])
    best, *drawn = np.nan_to_num(log_likelihood(at_typical_theta(found.model, z), predicted), nan=-np.inf)
    return bool(best > max(drawn) + SLACK)


def around_leads(now: Round, found: Found) -> Floats:
    """A batch of columns of z. Each lies about half as far from its lead as the nearest solves do."""
    solved, population = found.trained.coarse.x, found.population
    size, places = len(population.z), now.x(population.z, population.theta)[:, : len(population.z)]
    columns = []
    for rank, lead in enumerate(solved[:_LEADS, :size]):
        spacing = np.sort(np.linalg.norm(solved[:, :size] - lead, axis=1))[: size + 2][-1] / 2 / np.sqrt(size) + 1e-12

        def log_density(z: Floats, lead: Floats = lead, spacing: float = spacing) -> Floats:
            return -0.5 * (((now.x(z, population.theta)[:, :size] - lead) / spacing) ** 2).sum(axis=1)

        starts = population.z[:, np.argsort(np.linalg.norm(places - lead, axis=1))[:_DRAWS]]
        drawn = differential_evolution(starts, log_density, _SWEEPS, now.random)
        columns.append(drawn[:, : len(range(rank, now.batch, _LEADS))])
    return np.hstack(columns)
