"""Solves around the best ones so far, where the emulator has taken them for noise.

If most of the prior predicts nothing, the few solves that show a signal look like outliers, and the emulator's
posterior stays the prior. A local search needs no emulator, and soon gives it enough of them to learn from (as in
Regis and Shoemaker's stochastic response surfaces, *INFORMS Journal on Computing* 19, 2007). Until some solve shows a
signal, the gaps between the solves are filled instead.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ubdask.arrays import Floats
from ubdask.estimators.archive import inputs_at
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.modes.gross_misfit import gross_misfit
from ubdask.estimators.smc.moves import differential_evolution
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.process.other_modes import SLACK
from ubdask.estimators.surrogates.process.search import Found, Round

# The best solve may lie on the flank of a poor mode, so the next ones are followed too.
_LEADS = 3
# They enter no estimate, so a few draws and sweeps are enough to bring them near.
_DRAWS, _SWEEPS = 64, 16
# The search for a first lead ends at so many solves. It chooses from few draws, or it would keep to the prior's tails.
_MOST_BLIND_SOLVES, _CANDIDATES_EACH = 200, 16
# Of the prior's variance. Draws with less in some direction have been led somewhere already.
_BROAD = 0.25


def has_lost_leads(found: Found) -> bool:
    """Whether even the best of the emulator's draws fits far worse than the best solve does."""
    if found.population.temperature == 1:
        return False
    z, trained = found.population.z, found.trained
    predicted = np.vstack([trained.coarse.predicted[:1], trained.surrogate.predict(inputs_at(found.model, z))])
    best, *drawn = np.nan_to_num(log_likelihood(at_typical_theta(found.model, z), predicted), nan=-np.inf)
    return bool(best > max(drawn) + SLACK)


def has_no_lead(now: Round, found: Found) -> bool:
    """Whether the data are missed grossly, and yet no solve fits them notably better than the usual one."""
    z, predicted = found.population.z, found.trained.coarse.predicted
    is_broad = np.linalg.eigvalsh(np.atleast_2d(np.cov(z)))[0] > _BROAD
    if now.solved.size >= _MOST_BLIND_SOLVES or not (now.goal.explores and is_broad):
        return False
    best, usual = log_likelihood(at_typical_theta(found.model, z), predicted[[0, len(predicted) // 2]])
    return bool(best < usual + SLACK) and gross_misfit(found.model, np.median(z, axis=1), predicted[0]) is not None


def in_gaps(now: Round, found: Found) -> Floats:
    """Two batches of columns of z. Each is the draw of the prior that is farthest from all the points before it."""
    z = now.random.standard_normal((len(found.population.z), _CANDIDATES_EACH * now.batch))
    x, chosen = now.x(z, found.population.theta), []
    gaps = cdist(x, now.coordinates(now.solved.inputs)).min(axis=1)
    for _ in range(2 * now.batch):
        chosen.append(farthest := int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(x - x[farthest], axis=1))
    return z[:, chosen]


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
