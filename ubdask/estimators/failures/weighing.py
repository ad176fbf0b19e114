"""Weighs failed solves by extrapolation, where there is no surrogate to say what they would have given.

The line from a point that solves to one that fails is bisected, and the predictions are extrapolated from the last two
points before the edge. The importance weights of the failed points then estimate the missing share of the posterior.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ubdask.arrays import Flags, Floats
from ubdask.estimators.solves import log_likelihood
from ubdask.problem.density.target import Target

# The edge is found to a sixteenth of the way, for this many solves more than the failed one.
_HALVINGS = 4
# A mode this far below the best in log density has too little mass to matter, unless it is far wider.
_LOG_LOW = 9.0
# The search for a hidden mode takes a solve for each unknown at each edge, so both are few. Its differences are in
# prior sds: above a solver's rounding, and short enough to stay on the side that solves.
_EDGES, _MOST_UNKNOWNS, _STEP = 4, 32, 1e-4


def _observed(target: Target, z: Floats, level: int) -> tuple[Floats, Flags]:
    predicted = target.predict(z, level)
    return predicted, log_likelihood_if_solved(target, predicted) < np.inf


def log_likelihood_if_solved(target: Target, predicted: Floats) -> Floats:
    """NaN for a failed solve, which the user's likelihood never sees."""
    solved = np.asarray(np.isfinite(predicted).all(axis=1))
    return np.where(solved, log_likelihood(target, np.where(solved[:, None], predicted, target.problem.data)), np.nan)


def walk_to_edge(target: Target, solved: Floats, failed: Floats, level: int) -> tuple[Floats, Floats]:
    """From each column of `solved` towards that of `failed`: the last point that solves, and the log-likelihood that
    the failed point would have by extrapolation. That is NaN if the first point fails after all.
    """
    count = failed.shape[1]
    last, starts = _observed(target, solved, level)
    reached, beyond, slope = np.zeros(count), np.ones(count), np.zeros_like(last)
    for _ in range(_HALVINGS):
        middle = (reached + beyond) / 2
        predicted, solves = _observed(target, solved + middle * (failed - solved), level)
        with np.errstate(all="ignore"):
            slope[solves] = ((predicted - last) / (middle - reached)[:, None])[solves]
        last[solves], reached[solves], beyond[~solves] = predicted[solves], middle[solves], middle[~solves]
    with np.errstate(all="ignore"):
        extrapolated = log_likelihood_if_solved(target, last + slope * (1 - reached)[:, None])
    # Where the likelihood is not defined for such predictions, that at the edge stands in.
    guess = np.where(extrapolated < np.inf, extrapolated, log_likelihood_if_solved(target, last))
    return solved + reached * (failed - solved), np.where(starts, guess, np.nan)


def missing_shares(
    target: Target, z: Floats, log_offset: Floats, log_weight: Floats, failed: Flags, level: int
) -> tuple[Floats, Floats]:
    """For each island, the share of its weight that its failed particles would have, and the solves that this took.

    All but `z` are (islands, particles). A particle's weight is `log_offset` plus its log-likelihood `log_weight`.
    """
    islands, particles = failed.shape
    failed, weights = failed & (log_offset > -np.inf), log_offset + log_weight
    is_dead = weights.max(axis=1) == -np.inf
    shares = np.where(is_dead & failed.any(axis=1), 1.0, 0.0)
    failed &= ~is_dead[:, None]
    island, particle = np.nonzero(failed)
    if len(island):
        heaviest = island * particles + weights.argmax(axis=1)[island]
        guess = walk_to_edge(target, z[:, heaviest], z[:, island * particles + particle], level)[1]
        guess = np.where(np.isnan(guess), log_weight.ravel()[heaviest], guess)
        relative = log_offset[failed] + guess - logsumexp(weights, axis=1)[island]
        odds = np.bincount(island, np.exp(np.minimum(relative, 50)), islands)
        shares += odds / (1 + odds)
    return shares, (1 + _HALVINGS) * failed.sum(axis=1).astype(float)


def hidden_mode(target: Target, mode: Floats, failed: Floats, level: int) -> Floats | None:
    """A point that fails, and at which the model, linearised at an edge of the failing region, has a mode that matters.

    `mode` is the best point known, and the columns of `failed` are points that fail.
    """
    size = len(mode)
    if size > _MOST_UNKNOWNS or not failed.shape[1]:
        return None

    def log_posterior(predicted: Floats, z: Floats) -> float:
        value = log_likelihood_if_solved(target, predicted[None])[0] - z @ z / 2
        return float(value) if np.isfinite(value) else -np.inf

    least = log_posterior(target.predict(mode[:, None], level)[0], mode) - _LOG_LOW
    edges, guesses = walk_to_edge(target, np.tile(mode[:, None], failed.shape[1]), failed, level)
    for edge in edges.T[np.argsort(-guesses)[:_EDGES]]:
        steps = _STEP * np.where(mode < edge, -1.0, 1.0)
        around, solves = _observed(target, edge[:, None] + np.column_stack([0 * edge, np.diag(steps)]), level)
        if not solves.all():
            continue
        centre, slopes = around[0], (around[1:] - around[0]) / steps[:, None]

        def depth(z: Floats, edge: Floats = edge, centre: Floats = centre, slopes: Floats = slopes) -> float:
            return min(least - log_posterior(centre + (z - edge) @ slopes, z), 1e100)

        with np.errstate(all="ignore"):
            best = minimize(depth, edge, method="BFGS")
        # If the posterior does not dip on the way there, this is its own tail, which the samples weigh.
        is_apart = log_posterior(centre, edge) < least
        if best.fun < 0 and is_apart and not _observed(target, best.x[:, None], level)[1][0]:
            return best.x[:, None]
    return None
