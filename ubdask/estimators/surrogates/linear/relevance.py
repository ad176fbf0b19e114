"""How much each input matters to a regression, by automatic relevance determination (MacKay, 1992).

Each group of unknowns has a weight. One that stands out from its group gets more, as in sparse Bayesian learning
(Tipping and Faul, 2003), so that a few dominant unknowns are learnt from fewer solves than there are unknowns.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ubdask.arrays import Floats, Integers

# Groups, and steps of the search for each and in all: a second's work, and enough to settle.
_MOST_GROUPS, _STEPS_EACH, _MOST_STEPS = 16, 3, 12
# No group is ruled out, since a later round may find that it matters.
_LEAST_SHARE = 1e-3
# The chance that any input stands out for no reason.
_FALSE_ALARM = 0.01
_INPUTS_AT_ONCE = 4096


def _weights(kernels: Floats, y: Floats) -> Floats:
    """Of the kernels whose sum is the covariance of each column of `y`, up to a factor, by maximum likelihood."""
    sizes = np.einsum("gnn->g", kernels) + 1e-300
    shares = np.ones(len(kernels))
    for _ in range(min(_STEPS_EACH * len(kernels), _MOST_STEPS)):
        inverse = np.linalg.inv(np.tensordot(shares / sizes, kernels, 1))
        dual = inverse @ y
        seen, expected = (np.tensordot(kernels, part, 2) for part in (dual @ dual.T, inverse))
        shares = shares * seen / (expected + 1e-300)
        shares = np.maximum(shares / shares.sum(), _LEAST_SHARE / len(shares))
    return shares / sizes


def _excess(x: Floats, y: Floats, covariance: Floats) -> Floats:
    """For each input, the weight that it should have on top of the `covariance`: 0 unless it stands out."""
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    y, (count, size), excess = whitener @ y, y.shape, np.zeros(x.shape[1])
    y /= np.linalg.norm(y, axis=0) / np.sqrt(count)
    limit = stats.chi2.isf(_FALSE_ALARM / len(excess), size) / size
    for first in range(0, len(excess), _INPUTS_AT_ONCE):
        own = whitener @ x[:, first : first + _INPUTS_AT_ONCE]
        leverage = np.einsum("nd,nd->d", own, own) + 1e-300
        score = ((own.T @ y) ** 2).mean(axis=1) / leverage
        excess[first : first + len(score)] = np.where(score > limit, (score - 1) / leverage, 0.0)
    return excess


def relevance(x: Floats, y: Floats, groups: Sequence[Integers]) -> Floats:
    """The prior variance of each input's slope, with a mean of 1. The columns of `y` are whitened outputs."""
    if len(groups) > _MOST_GROUPS:
        by_size = sorted(groups, key=len, reverse=True)
        groups = [*by_size[: _MOST_GROUPS - 1], np.concatenate(by_size[_MOST_GROUPS - 1 :])]
    found, is_wide = np.ones(x.shape[1]), 2 * x.shape[1] > len(x)
    if not y.size or (len(groups) < 2 and not is_wide):
        return found
    parts = [x] if len(groups) < 2 else (x[:, members] for members in groups)
    kernels = np.array([*(own @ own.T for own in parts), np.eye(len(x))])
    weights = _weights(kernels, y)
    excess = _excess(x, y, np.tensordot(weights, kernels, 1)) if is_wide else 0 * found
    if excess.any():
        own = x[:, excess > 0] * np.sqrt(excess[excess > 0])
        weights = _weights(np.concatenate([kernels, [own @ own.T]]), y)
    for members, weight in zip(groups, weights, strict=False):
        found[members] = weight
    found += weights[-1] * excess
    return found / found.mean()
