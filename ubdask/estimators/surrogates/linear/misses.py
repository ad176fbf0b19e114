"""Where the solves show that a linearisation's posterior is wrong. Each check gives a row of misses for the means, and
one for the sds, with a column for each unknown and then quantity.

Importance sampling shows the effect of curvature. If its weights are too uneven they are tempered. The draws then move
only part of the way to the true posterior, which still shows which numbers are off. And a number that moves with the
residuals depends on a slope that has not been learnt.
"""

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.outputs import effective_share, normalise
from ubdask.estimators.surrogates.linear.checks import Weighted
from ubdask.estimators.surrogates.linear.history import Fit, Record
from ubdask.problem.density.target import Target
from ubdask.problem.quantities import quantity_values

# So many effective draws give a mean to about a seventh of an sd. Fewer serve if they are a quarter of all.
_EFFECTIVE, _LEAST_SHARE, _FEWEST_DRAWS = 50, 0.25, 32
# Draws that are compared with their residuals: enough for a correlation to 0.04, and few enough for the memory.
_MOST_COMPARED = 600
_TEMPERATURES = np.geomspace(1, 1e-6, 100)
# A gap of so many errors may be chance. Tempered weights show about this share of a miss, on skewed test problems.
_BY_CHANCE, _SHOWN_IF_TEMPERED = 2.0, 0.65


def unknowns_and_quantities(target: Target, u: Floats, predicted: Floats) -> Floats:
    """A row for each row of `u` and of the outputs."""
    return np.vstack([target.reported(u.T), quantity_values(target.problem.quantities, target.theta, u, predicted)]).T


def _tempered(log_weights: Floats) -> tuple[Floats, float]:
    """The weights, and their temperature."""
    weights = normalise(_TEMPERATURES[:, None] * log_weights)[0]
    is_even = effective_share(weights) >= min(_EFFECTIVE / len(log_weights), _LEAST_SHARE)
    at = int(np.argmax(is_even)) if is_even.any() else -1
    return weights[at], float(_TEMPERATURES[at])


def _guessed(record: Record, fit: Fit, entries: Integers) -> Floats:
    """The outputs at these draws as the linearisation gives them, without a sight of their own solves.

    Each has the residual that the data call for there. So a forecast beside a measured well stays near that datum.
    """
    linear, link = fit.linear, fit.linear.space.link
    values = link(record.outputs(entries)) - linear.regression.left_out[np.searchsorted(fit.entries, entries)]
    pull = linear.laplace.pull
    gaps = linear.space.components(values - linear.offset) - linear.explained @ pull
    return link.undo(values + linear.residuals_after(pull - gaps @ linear.precision.T))


def _beyond_chance(gaps: Floats, noise: Floats, unknowns: int) -> Floats:
    """Of many unknowns, some are far off by chance."""
    chance = np.where(np.arange(gaps.shape[-1]) < unknowns, np.sqrt(_BY_CHANCE**2 + 2 * np.log(unknowns)), _BY_CHANCE)
    return np.sqrt(np.maximum(np.nan_to_num(gaps**2 - (chance * noise) ** 2), 0.0))


def _by_residuals(record: Record, fit: Fit) -> Floats:
    """What the data would say of each number through its covariance with the residuals."""
    linear, entries = fit.linear, fit.entries[np.isin(record.history.rounds[fit.entries], fit.rounds)][-_MOST_COMPARED:]
    values = unknowns_and_quantities(linear.target, np.array(record.inputs(entries)), _guessed(record, fit, entries))
    values -= values.mean(axis=0)
    left = linear.space.components(linear.regression.left_out[np.searchsorted(fit.entries, entries)])
    left, count, size = left - left.mean(axis=0), len(entries), linear.target.problem.unknowns
    covariances, sd = left.T @ values / count, np.sqrt(np.einsum("nk,nk->k", values, values) / count)
    shifts, noise = linear.laplace.pull @ covariances, sd * np.std(left @ linear.laplace.pull) / np.sqrt(count)
    # Chance alone explains a share of the variance that is about a χ² over the count.
    freedom = max(float(np.trace(linear.laplace.gain @ left.T @ left)) / count, 1e-12)
    shares = np.einsum("ak,ak->k", linear.laplace.gain @ covariances, covariances) / (sd**2 + 1e-300) - freedom / count
    shares = np.minimum(_beyond_chance(shares, 2 * np.full(len(sd), np.sqrt(2 * freedom) / count), size), 1.0)
    shifts = np.where(shares > 0, np.hypot(shifts, noise), _beyond_chance(shifts, noise, size))
    return np.array([shifts, sd * (1 - np.sqrt(1 - shares))])


def _by_weights(record: Record, fit: Fit, fresh: Weighted, mean: Floats, sd: Floats) -> Floats:
    if np.isfinite(fresh.log_weights).sum() < _FEWEST_DRAWS:
        return np.zeros((2, len(mean)))
    linear, (weights, temperature) = fit.linear, _tempered(fresh.log_weights)
    u, outputs, size = np.array(record.inputs(fresh.entries)), fresh.outputs, linear.target.problem.unknowns
    if temperature < 1:  # the solved outputs do not yet fit the data, so only the unknowns are weighed
        outputs = _guessed(record, fit, fresh.entries)
    squares = unknowns_and_quantities(linear.target, u, outputs)
    squares -= (own_mean := weights @ squares)
    squares **= 2
    own_sd = np.sqrt(weights @ squares)
    mean_noise = np.sqrt(weights**2 @ squares)
    squares -= own_sd**2
    sd_noise = np.sqrt(np.einsum("n,nk,nk->k", weights**2, squares, squares)) / (2 * own_sd + 1e-300)
    least_noise = np.outer([1, np.sqrt(0.5)], np.maximum(sd, own_sd)) * np.linalg.norm(weights)
    gaps = np.array([own_mean - mean, own_sd - sd])
    if temperature < 1:
        gaps[1, size:] = 0.0
    excess = _beyond_chance(gaps, np.maximum([mean_noise, sd_noise], least_noise), size)
    return excess / (1 if temperature == 1 else _SHOWN_IF_TEMPERED)


def evident_misses(record: Record, fit: Fit, fresh: Weighted, mean: Floats, sd: Floats) -> Floats:
    """Beyond the checks' own noise."""
    return np.maximum(_by_weights(record, fit, fresh, mean, sd), _by_residuals(record, fit))
