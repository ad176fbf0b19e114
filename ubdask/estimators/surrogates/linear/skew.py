"""What Laplace's approximation leaves of a likelihood that is not Gaussian, and draws that allow for it.

The draws' components take preconditioned Crank-Nicolson steps (Cotter et al., 2013), which need no solve. The unknowns
and the other outputs then follow them by their regression on the components.
"""

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.linear.data_space import root_of
from ubdask.estimators.surrogates.linear.linearisation import Linearisation

# In the log-likelihood: a skew that moves no mean by a hundredth of an sd, and a draw that has all the weight or none.
_NEGLIGIBLE, _FAR_OFF = 0.02, 5.0
# Draws that measure the skew. All take so many steps, within so many outputs in all: some seconds' work.
_MEASURED, _FEWEST_STEPS, _MOST_STEPS, _MOST_NUMBERS = 256, 8, 60, 2**27
_ACCEPTANCE = 0.35
# Of the largest variance: the rest is rounding.
_ROUNDING = 1e-10


def _mode(linear: Linearisation) -> Floats:
    covariance = linear.explained + linear.unexplained
    return linear.offset + linear.bias + linear.space.changes(covariance @ linear.laplace.pull)


def _left_over(linear: Linearisation, gaps: Floats) -> Floats:
    """Of the log-likelihood, for rows of components less their mode."""
    space, found = linear.space, linear.laplace
    heights = log_likelihood(linear.target, space.link.undo(_mode(linear) + space.changes(gaps)))
    left = heights - gaps @ found.pull + np.einsum("na,na->n", gaps @ found.curvature, gaps) / 2
    return np.nan_to_num(left, nan=-1e100, neginf=-1e100)


def skew_of(linear: Linearisation, values: Floats) -> float:
    """The sd of what is left over, at these draws of the linked outputs."""
    left = _left_over(linear, linear.space.components(values[:_MEASURED] - _mode(linear)))
    return float(np.std(np.clip(left - np.median(left), -_FAR_OFF, _FAR_OFF)))


def skewed(
    linear: Linearisation, z: Floats, values: Floats, skew: float, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws of `z` and of the linked outputs under the true likelihood, from those under Laplace's."""
    if skew < _NEGLIGIBLE:
        return z, values
    variances, axes = np.linalg.eigh(covariance := linear.explained + linear.unexplained)
    root = (axes * np.sqrt(np.abs(variances)))[:, variances > _ROUNDING * variances[-1]]
    spread = root @ root_of(np.linalg.pinv(np.eye(root.shape[1]) + root.T @ linear.laplace.curvature @ root))
    start = linear.space.components(values - _mode(linear))
    gaps, left, angle = start.copy(), _left_over(linear, start), 1.0
    for _ in range(int(np.clip(_MOST_NUMBERS // values.size, _FEWEST_STEPS, _MOST_STEPS))):
        tried = np.cos(angle) * gaps + np.sin(angle) * random.standard_normal((len(gaps), root.shape[1])) @ spread.T
        there = _left_over(linear, tried)
        taken = np.log(random.random(len(gaps))) < there - left
        gaps[taken], left[taken] = tried[taken], there[taken]
        angle = min(angle * np.exp(2 * (taken.mean() - _ACCEPTANCE)), 1.0)
    pulls = (gaps - start) @ np.linalg.pinv(covariance, _ROUNDING, hermitian=True)
    moved = z + pulls @ linear.slopes
    return moved, values + linear.predict(moved) - linear.predict(z) + linear.residuals_after(pulls) - linear.bias
