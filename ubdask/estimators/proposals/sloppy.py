"""Fits the proposal to a sloppy posterior, by tempered adaptive multiple importance sampling.

Such a posterior is a few thin sheets that meet at corners and run to the prior's bounds (Gutenkunst et al. 2007, PLoS
Comput. Biol. 3, e189), and no expansion around a point describes it. So a mixture is fitted to weighted draws, and
each round weights the earlier rounds' draws too (Cornuet et al. 2012, Scand. J. Stat. 39, 798). The likelihood's
power starts low, where the sheets are thick, and rises as the draws allow.

Draws do not turn corners: by themselves they miss a tenth of some published models' posteriors. So each round also
redraws a few unknowns of some draws from the prior, and climbs back to the sheets. A climb that ends where the
proposal does not reach leaves a patch there. The share of such climbs tells how much mass the proposal still lacks,
and the error bar includes that.
"""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import Goal
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogLikelihood
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, climb
from ubdask.estimators.outputs import normalise
from ubdask.estimators.proposals.findings import UNCOVERED, Ending, Findings, solves_allowed
from ubdask.estimators.proposals.overdispersed import cloud_of, overdispersed
from ubdask.estimators.proposals.pool import Pool
from ubdask.estimators.proposals.refitting import FIRST_COMPONENTS, assemble, refit
from ubdask.estimators.smc.chart import BoxChart
from ubdask.estimators.smc.lattice import resample
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.shapes import Shapes
from ubdask.estimators.smc.tempering import temperatures_for
from ubdask.estimators.smc.weight_diagnostics import WeightDiagnostics
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# The likelihood's first power, and its largest rise in a round. Faster cooling loses the ends of sheets.
_FIRST_TEMPERATURE, _MOST_RISE = 0.05, 1.7
# For each unknown: a round's draws, the effective draws that a rise must leave, and those at which a component splits.
_DRAWS, _LEAST_EFFECTIVE, _SPLITS_AT = 150, 30, 12
# The stage's usual solves for each unknown, and its share of a budget. It must have cooled within a part of those.
_SOLVES, _SHARE_OF_BUDGET, _SHARE_COOLING, _LEAST_ROUNDS = 12_000, 0.45, 0.5, 20
# Of those solves, what one of a fit's pilots takes; and the power from which it goes on with the last one's proposal.
_SHARE_IN_FIT, _HANDED_ON_AT = 0.5, 0.6
# Beyond these, the proposal's density would cost more than a fast solver.
_MOST_FITTED, _MOST_PATCHES, _FITTED_DRAWS = 20, 128, 3000
# Draws for each climb, whose solves then about match theirs; the chance of redrawing an unknown; a climb's steps.
_DRAWS_PER_CLIMB, _REDRAWN, _STEPS = 60, 0.3, 7
# A climb has arrived this close to a typical draw's tempered log-likelihood.
_ARRIVED = 3.0
# A patch is thicker than its sheet and shorter than the prior, so that it still holds the sheet where that curves.
_PATCH_TEMPERATURE, _PATCH_SHORTENING = 0.15, 1.5
# Of posterior to proposal: a point of the first weight gets a patch, and a run may never meet the second.
_PATCHED_WEIGHT, _UNSEEN_WEIGHT = 300.0, 1e4
# Each round's climbs count this much less in the next. Those that start at patches about double the share missed.
_FORGETTING, _MASS_OF_MISSED = 0.7, 0.5
# Draws count for more by this power of their weight, up to a limit, since the variance comes from those.
_EMPHASIS, _MOST_LOG_EMPHASISED = 0.3, 5.0
# A proposal that lacks less of the posterior than the first is done, and one that lacks the second raises an alarm.
_CLEAN_MASS, _ALARMING_MASS = 0.002, 0.1
# Heavy weights make no more of the second moment in a proposal that is done.
_CLEAN_EXCESS = 1.0


def _laplace(chart: BoxChart, local: Local, temperature: float, shortening: float = 1.0) -> Shapes:
    """A Gaussian at each point of a likelihood's `local`, so many times shorter than the prior at the least."""
    roots = np.sqrt(temperature * local.stiffness)[:, :, None] * local.axes / chart.slopes(local.z.T).T[:, None]
    prior = np.tile(shortening * np.eye(local.z.shape[1]), (len(roots), 1, 1))
    _, gains, axes = np.linalg.svd(np.concatenate([roots, prior], axis=1), full_matrices=False)
    return Shapes.straight(chart.from_normals(local.z.T).T, axes.transpose(0, 2, 1) / gains[:, None])


def _first_pool(chart: BoxChart, modes: Local) -> Pool:
    shapes, masses = _laplace(chart, modes, _FIRST_TEMPERATURE), normalise(_FIRST_TEMPERATURE * modes.log_density)[0]
    return Pool.empty(assemble(Rotation.identity(modes.z.shape[1]), shapes, masses, chart=chart), _FIRST_TEMPERATURE)


def _patched(pool: Pool, points: Local, log_likelihood: Floats) -> tuple[Pool, int]:
    """With a patch at each point that the proposal does not reach. Also how many of them a run would never meet."""
    log_weights = pool.log_weights(pool.proposal, points.z.T, log_likelihood)
    born = _laplace(pool.fitted.chart, points, _PATCH_TEMPERATURE, _PATCH_SHORTENING)
    patches = Shapes.join([pool.patches, born[log_weights > np.log(_PATCHED_WEIGHT)]])[:_MOST_PATCHES]
    return replace(pool, patches=patches), int((log_weights > np.log(_UNSEEN_WEIGHT)).sum())


def _explored(likelihood: LogLikelihood, pool: Pool, count: int, streams: Streams) -> Pool:
    """Up to half of the climbs start from the latest patches, since one corner tends to lead to the next."""
    size, rows = len(pool.z), resample(pool.weights()[0][None], streams.fork("parents"), count)
    centres = pool.fitted.chart.to_normals(pool.patches.means[-(count // 2) :].T)
    parents = np.hstack([centres, pool.z[:, rows[np.argsort(streams.bits(1, count).ravel())]]])[:, :count]
    is_redrawn = streams.fork("which").uniform(size, count)[:, 0] < _REDRAWN
    z = np.where(is_redrawn, streams.fork("values").normal(size, count).reshape(size, count), parents)
    typical = np.median(pool.log_likelihood[rows])
    enough = typical - _ARRIVED / pool.temperature
    ends = climb(likelihood, likelihood.model_at(z.T), enough=enough, steps=_STEPS)
    if not len((ends := ends[ends.log_density >= enough]).z):
        return pool
    pool, missed = _patched(pool, ends, np.maximum(ends.log_density, typical))
    if pool.temperature < 1:
        return pool
    return replace(pool, arrived=_FORGETTING * pool.arrived + len(ends.z), missed=_FORGETTING * pool.missed + missed)


def _cooled(pool: Pool, share_spent: float) -> Pool:
    """To the highest temperature that leaves enough effective draws, or that the solves left call for."""
    tried = np.minimum(np.geomspace(pool.temperature, _MOST_RISE * pool.temperature, num=7), 1.0)
    log_weights = np.array([pool.truncated_log_weights(each) for each in tried])
    allowed = temperatures_for(tried, log_weights, _LEAST_EFFECTIVE * len(pool.z) / pool.z.shape[1])[1]
    due = _FIRST_TEMPERATURE ** max(1 - share_spent / _SHARE_COOLING, 0.0)
    return replace(pool, temperature=float(max(pool.temperature, due, allowed)))


def _split(shapes: Shapes, masses: Floats, effective: float, streams: Streams) -> tuple[Shapes, Floats]:
    """Each component that has draws enough for two gets a twin, about half a standard deviation away."""
    size, order = shapes.means.shape[1], np.argsort(-masses)
    split = order[masses[order] * effective > _SPLITS_AT * size][: _MOST_FITTED - len(order)]
    twins, nudges = shapes[split], streams.normal(len(masses), size).reshape(-1, size, 1)[split] / np.sqrt(2 * size)
    twins = replace(twins, offsets=twins.offsets + (twins.spreads @ nudges)[:, :, 0])
    masses = np.where(np.isin(np.arange(len(masses)), split), masses / 2, masses)
    return Shapes.join([shapes, twins]), np.append(masses, masses[split])


def _refitted(pool: Pool, streams: Streams) -> Pool:
    """By three steps of expectation-maximisation, with splits after the first."""
    fitted, log_weights = pool.fitted, pool.log_weights(pool.fitted, pool.z, pool.log_likelihood)
    weights = pool.weights()[0] * np.exp(_EMPHASIS * np.clip(log_weights, 0, _MOST_LOG_EMPHASISED))
    rows, counts = np.unique(resample(weights[None], streams.fork("thin"), _FITTED_DRAWS), return_counts=True)
    z, weights = pool.z[:, rows], counts / _FITTED_DRAWS

    def mixture(shapes: Shapes, masses: Floats) -> Mixture:
        return assemble(fitted.rotation, shapes, masses, chart=fitted.chart)

    split = mixture(*_split(*refit(fitted, z, weights), 1 / float(weights @ weights), streams.fork("split")))
    return replace(pool, fitted=mixture(*refit(mixture(*refit(split, z, weights)), z, weights)))


def sample_population(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    """One round: patch the proposal, draw from it, judge it, cool, and refit it."""
    likelihood, size = LogLikelihood(**vars(found.log_posterior(target))), target.problem.unknowns
    # A fit's pilots go on from each other, so each does a part of the work.
    usual = _SOLVES * size * (_SHARE_IN_FIT if goal.fits or goal.metric is not None else 1)
    allowed = solves_allowed(replace(goal, rough=False), usual, _SHARE_OF_BUDGET)
    count = int(max(size, min(_DRAWS * size, allowed / _LEAST_ROUNDS)))
    modes = likelihood.model_at(found.modes.within(LOG_NEGLIGIBLE).z[:FIRST_COMPONENTS])
    pool = found.pool or _first_pool(BoxChart.of(target), modes)
    if pool.z.size:
        count *= 2 if pool.temperature == 1 else 1  # these rounds judge the proposal too
        pool = _patched(pool, modes, modes.log_density)[0]
        pool = _explored(likelihood, pool, count // _DRAWS_PER_CLIMB + 2, streams.fork("climbs"))

    wider = overdispersed(pool.proposal, evenness=0.1, tails=1.2)
    z, _, log_inside, log_prior_ratio = wider.draw(streams.fork("draws"), count)
    log_likelihood = likelihood.target.weigh(z, likelihood.level).log_weight
    masses, log_evidence = normalise(log_inside + log_prior_ratio + log_likelihood)
    if log_evidence == -np.inf:
        return replace(found, is_sloppy=False, proposal=None, pool=None).ended(Ending.FAILED)
    log_ratio = log_inside + pool.proposal.log_prior_ratio(z) + log_likelihood
    lacking = _MASS_OF_MISSED * pool.missed / max(pool.arrived, 1.0)
    diagnostics = WeightDiagnostics.of(float(log_evidence), log_ratio, masses, 1 / float(masses @ masses)).lacking(
        lacking
    )

    is_clean = pool.temperature == 1 and lacking < _CLEAN_MASS and diagnostics.excess < _CLEAN_EXCESS
    spent = found.stage_solves + 3 * count  # after this round's draws and climbs, and the next one's draws
    pool = pool.plus(wider, float(np.log(count) - log_inside.max()), z, log_likelihood)
    pool = _refitted(_cooled(pool, spent / max(allowed, 1.0)), streams.fork("refit"))
    if spent < allowed and not is_clean:
        return replace(found, pool=pool)
    # All the rounds together give a far better guess at the outputs than the last one does.
    masses, pooled_evidence = pool.weights(1.0)
    diagnostics, cloud = replace(diagnostics, log_evidence=pooled_evidence), cloud_of(pool.z, masses, size, streams)
    found = replace(
        found, proposal=pool.proposal, diagnostics=diagnostics, cloud=cloud, pool=pool.handed_on(_HANDED_ON_AT)
    )
    is_poor = lacking > _ALARMING_MASS or not pool.arrived or diagnostics.effective < _LEAST_EFFECTIVE
    return (found.alarmed(UNCOVERED) if is_poor else found).ended()
