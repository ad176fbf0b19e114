"""Moves a proposal's components onto weighted points, by a step of expectation-maximisation."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import normalise
from ubdask.estimators.proposals.components import FEW_AXES
from ubdask.estimators.smc.chart import BoxChart
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.shapes import Shapes, to_normal

# The prior's share bounds the weights, for one particle in a usual lattice. The second is evened out among components.
_PRIOR_SHARE, _EVEN_SHARE = 1 / 32, 0.2
# A component with less is dropped: it is well below the lightest mode that could matter.
_NEGLIGIBLE_MASS = 1e-10
# Moments are summed in pieces of 4 MiB, so that memory does not grow with draws times components.
_NUMBERS_AT_ONCE = 2**19
# In the prior's standard deviations: a proposal's draws play no roulette within the first, nor this near the posterior.
LEAST_REACH, REACH_MARGIN = 5.0, 1.5
# Each axis's heavy tails waste a few points, so more axes have lighter ones. This is the weight for one axis.
_TAIL_WEIGHT = 0.7
# Steps of expectation-maximisation for the masses, and what makes up for fitting neighbours without their tails.
_MASS_STEPS, _WIDENING = 3, 1.08
# A proposal begins at so many of the best modes, which with the prior's component can still have a lattice each.
FIRST_COMPONENTS = 8
# Refits go on while each leaves under this share of what they are to reduce. A smaller gain may be chance.
REFIT_PROGRESS = 0.7
# Of a budget of solves, for a stage of refits. Most must be left for the samples, which alone reduce the error.
REFIT_SHARE = 0.2


def reach_of(z: Floats) -> float:
    """Of a proposal for a posterior that has these points."""
    return max(LEAST_REACH, float(np.abs(z).max()) + REACH_MARGIN)


def assemble(
    rotation: Rotation, shapes: Shapes, masses: Floats, reach: float = LEAST_REACH, chart: BoxChart | None = None
) -> Mixture:
    """Shares follow the masses but are never tiny: a thousandth of the mass matters at a tight tolerance."""
    kept = masses > _NEGLIGIBLE_MASS * masses.sum()
    masses, evened = masses[kept] / masses[kept].sum(), masses[kept] ** 0.25
    shares = (1 - _EVEN_SHARE) * masses + _EVEN_SHARE * evened / evened.sum()
    tail_weight = _TAIL_WEIGHT * shapes.means.shape[1] ** -0.25
    return Mixture(
        rotation,
        np.append(shares * (1 - _PRIOR_SHARE), _PRIOR_SHARE),
        shapes[kept],
        tail_weight,
        reach,
        chart or BoxChart(),
    )


def _shrunk(mean: Floats, square: Floats, effective: float) -> tuple[Floats, Floats]:
    """A mean and a covariance that lean on (0, I) as far as their noise calls for."""
    size = len(mean)
    trust = effective / (effective + min(size, FEW_AXES) + 4)
    covariance = square - np.outer(mean, mean)
    between = covariance - np.diag(np.diag(covariance))
    if size > FEW_AXES:  # James and Stein's rule, for each kind of entry
        variances = np.diag(covariance)
        noise = variances.sum() / effective
        kept = [
            max(0.0, 1 - expected / ((found**2).sum() + 1e-300))
            for found, expected in ((mean, noise), (variances - 1, 2 * noise), (between, noise * variances.sum()))
        ]
        root = np.sqrt((1 + kept[1] * (variances - 1)) / (variances + 1e-300))
        covariance = (np.diag(variances) + kept[2] * between) * np.outer(root, root)
        mean = kept[0] * mean
    left = (1 - trust) * mean
    return trust * mean, trust * (covariance + np.outer(left, left)) + (1 - trust) * np.eye(size)


def refit(proposal: Mixture, z: Floats, weights: Floats, dependent: float = 1.0) -> tuple[Shapes, Floats]:
    """The components, and the mass of each. It takes `dependent` of the points to make one independent one."""
    used = weights > 1e-14 * weights.max()
    shapes, y, weights = proposal.shapes, proposal.coordinates(z[:, used]), weights[used]
    rows, masses = proposal.log_components(y).T, proposal.shares
    for _ in range(_MASS_STEPS if len(shapes) > 1 else 1):
        log_shares = np.log(np.append(masses[: len(shapes)] + 1e-300, proposal.shares[-1]))
        parts = normalise(rows + log_shares)[0].T[:-1] * weights
        masses = parts.sum(axis=1) + 1e-300
    parts /= masses[:, None]
    means, squares = np.zeros_like(shapes.means), np.zeros_like(shapes.scales)
    step = max(64, _NUMBERS_AT_ONCE // shapes.scales.size)
    for first in range(0, len(weights), step):
        standard = np.clip(shapes.standardise(y[:, first : first + step])[0], -30, 30)
        # Neighbours share out the posterior by their own tails, and would widen each other without end.
        standard = _WIDENING * to_normal(standard, proposal.tail_weight) if len(shapes) > 1 else standard
        weighted = standard * parts[:, None, first : first + step]
        means, squares = means + weighted.sum(axis=2), squares + weighted @ standard.transpose(0, 2, 1)
    effective = parts.sum(axis=1) / ((parts**2).sum(axis=1) + 1e-300) / dependent + 1e-6
    fitted = [_shrunk(*moments) for moments in zip(means, squares, effective, strict=True)]
    offsets = shapes.offsets + np.einsum("kab,kb->ka", shapes.spreads, [mean for mean, _ in fitted])
    roots = np.linalg.cholesky([covariance + 1e-9 * np.eye(len(covariance)) for _, covariance in fitted])
    return replace(shapes, offsets=offsets, spreads=shapes.spreads @ roots), masses
