"""Where fresh solves show that a linearisation's posterior is wrong, by importance sampling.

If their weights are too uneven they are tempered. The draws then move only part of the way to the true posterior, which
still shows which numbers are off.
"""

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import effective_share, normalise
from ubdask.estimators.surrogates.linear.checks import Weighted
from ubdask.estimators.surrogates.linear.history import Fit, Record
from ubdask.problem.calls.solver import users_code
from ubdask.problem.density.target import Target

# So many effective draws give a mean to about a seventh of an sd. Fewer serve if they are a quarter of all.
_EFFECTIVE, _LEAST_SHARE, _FEWEST_DRAWS = 50, 0.25, 32
_TEMPERATURES = np.geomspace(1, 1e-6, 100)
# A gap of so many errors may be chance. Tempered weights show about this share of a miss, on skewed test problems.
_BY_CHANCE, _SHOWN_IF_TEMPERED = 2.0, 0.65


def unknowns_and_quantities(target: Target, u: Floats, predicted: Floats) -> Floats:
    """A row for each row of `u` and of the outputs."""
    rows = [target.reported(u.T)]
    for name, (function, count) in target.problem.quantities.items():
        with users_code(f"quantity {name}"), np.errstate(all="ignore"):
            rows.append(np.asarray(function(target.theta, *(u.copy(), predicted)[:count]), dtype=float)[None])
    return np.vstack(rows).T


def _tempered(log_weights: Floats) -> tuple[Floats, float]:
    """The weights, and their temperature."""
    weights = normalise(_TEMPERATURES[:, None] * log_weights)[0]
    is_even = effective_share(weights) >= min(_EFFECTIVE / len(log_weights), _LEAST_SHARE)
    at = int(np.argmax(is_even)) if is_even.any() else -1
    return weights[at], float(_TEMPERATURES[at])


def evident_misses(record: Record, fit: Fit, fresh: Weighted, mean: Floats, sd: Floats) -> Floats:
    """A row for the means and one for the sds: how far the weighted draws put each elsewhere, beyond their noise."""
    if np.isfinite(fresh.log_weights).sum() < _FEWEST_DRAWS:
        return np.zeros((2, len(mean)))
    linear, (weights, temperature) = fit.linear, _tempered(fresh.log_weights)
    u, outputs, size = np.array(record.inputs(fresh.entries)), fresh.outputs, linear.target.problem.unknowns
    if temperature < 1:  # the solved outputs do not yet fit the data, so only the unknowns are weighed
        link, left_out = linear.space.link, linear.regression.left_out[np.searchsorted(fit.entries, fresh.entries)]
        guessed = link(record.outputs(fresh.entries)) - left_out
        outputs = link.undo(guessed + linear.residuals_after(linear.laplace.pull))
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
    # Of many unknowns, some are far off by chance.
    chance = np.where(np.arange(len(mean)) < size, np.sqrt(_BY_CHANCE**2 + 2 * np.log(size)), _BY_CHANCE)
    excess = gaps**2 - (chance * np.maximum([mean_noise, sd_noise], least_noise)) ** 2
    return np.sqrt(np.maximum(np.nan_to_num(excess), 0.0)) / (1 if temperature == 1 else _SHOWN_IF_TEMPERED)
