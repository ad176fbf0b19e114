"""Fits the starting mixture to weighted particles: find the informed directions, then the modes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import normalise
from ubdask.estimators.smc.mixture import Mixture, Rotation
from ubdask.estimators.streams import Streams

PRIOR_SHARE = 1 / 32
_ALWAYS_INFORMED = 3
_MOST_COMPONENTS = 12
_WORTHWHILE_GAIN = 0.08  # in mean log density: splitting a lattice in two has a price
_LEAST_SHARE, _NEGLIGIBLE_MASS = 0.05, 1e-9
_SIGNIFICANT = 4.0


class _Gaussians(NamedTuple):
    shares: Floats
    means: Floats
    covariances: Floats
    fit: float


def fit_mixture(z: Floats, weights: Floats, streams: Streams) -> Mixture:
    """The last component covers the whole prior, so that a mode which the particles missed is still reached."""
    size, effective = len(z), 1 / float(weights @ weights)
    if effective < 8:
        return Mixture.prior(size)
    rotation, informed = Rotation.identity(size), size
    if size > _ALWAYS_INFORMED:
        directions = _informed_directions(z, weights, effective)
        if not directions.size:
            return Mixture.prior(size)
        rotation, informed = Rotation.onto(directions), directions.shape[1]
    gaussians = _find_modes(rotation.undo(z)[:informed], weights, effective, streams)
    variances, axes = np.linalg.eigh(gaussians.covariances)  # the most informed axis comes first
    leading = np.take_along_axis(axes, np.abs(axes).argmax(axis=1, keepdims=True), axis=1)
    # A logistic of scale 0.58 is closest to a standard normal; in few dimensions a wider one pays.
    scales = axes * np.sign(leading) * np.sqrt(np.abs(variances))[:, None, :] * (0.58 + 0.12 / informed)
    return Mixture(
        rotation,
        np.append(gaussians.shares * (1 - PRIOR_SHARE), PRIOR_SHARE),
        np.vstack([gaussians.means, np.zeros(informed)]),
        np.concatenate([scales, 0.58 * np.eye(informed)[None]]),
        reach=max(5.0, float(np.abs(z[:, weights > 0.01 / effective]).max()) + 1.5),
    )


def favour_light_modes(mixture: Mixture, z: Floats, weights: Floats) -> tuple[Mixture, Floats]:
    """Shares in proportion to mass but never tiny, and the factor that gives each particle's mode its share.

    A mode with a thousandth of the mass matters at a tight tolerance, yet resampling would lose it.
    """
    if len(mixture.shares) <= 2:
        return mixture, np.ones(z.shape[1])
    modes = mixture.memberships(z)[:-1].argmax(axis=0)
    masses = np.bincount(modes, weights, minlength=len(mixture.shares) - 1)
    kept = masses > _NEGLIGIBLE_MASS
    shares = np.where(kept, np.maximum(masses, _LEAST_SHARE), 0.0)
    shares /= shares.sum()
    factors = np.where(kept, shares / np.maximum(masses, _NEGLIGIBLE_MASS), 1.0)
    rows = np.append(kept, True)
    shares = np.append(shares * (1 - PRIOR_SHARE), PRIOR_SHARE)
    lifted = replace(mixture, shares=shares[rows], means=mixture.means[rows], scales=mixture.scales[rows])
    return lifted, factors[modes]


def _informed_directions(z: Floats, weights: Floats, effective: float) -> Floats:
    """Orthonormal columns along which the particles differ from N(0, I) by more than noise.

    Axes are preferred, and loadings within noise of zero are cut: a slightly tilted direction would mix
    every coordinate into the weight and waste the lattice.
    """
    mean = z @ weights
    centred = z - mean[:, None]
    squares = centred**2
    variance = squares @ weights + 1e-300
    kurtosis = squares**2 @ weights / variance**2
    departures = [mean, np.log(variance) / np.sqrt(2), (kurtosis - 3) / np.sqrt(24)]
    surprise = np.sqrt(effective) * np.abs(departures).max(axis=0)
    studied = np.argsort(-surprise, kind="stable")[: max(1, int(effective / 5))]
    candidates = list(np.eye(len(studied))[surprise[studied] > _SIGNIFICANT])

    spreads, vectors = np.linalg.eigh((centred[studied] * weights) @ centred[studied].T)
    ratio = np.sqrt(len(studied) / effective)
    for spread, vector in zip(spreads, vectors.T, strict=True):
        if not 0.9 * (1 - ratio) ** 2 < spread < 1.15 * (1 + ratio) ** 2:  # the Marchenko-Pastur band
            noise = np.sqrt(abs(spread) / effective) / abs(1 - spread)
            vector = vector * np.sign(vector[np.abs(vector).argmax()])
            candidates.append(np.where(np.abs(vector) > 3 * noise, vector, 0.0))
    candidates.append(np.where(np.abs(mean[studied]) > 3 / np.sqrt(effective), mean[studied], 0.0))

    basis = np.zeros((len(studied), 0))
    for candidate in candidates:
        rest = candidate - basis @ (basis.T @ candidate)
        if np.linalg.norm(rest) > 1e-4:
            rest -= basis @ (basis.T @ rest)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    directions = np.zeros((len(z), basis.shape[1]))
    directions[studied] = basis
    return directions


def _find_modes(y: Floats, weights: Floats, effective: float, streams: Streams) -> _Gaussians:
    """Add Gaussians while they pay for their parameters, giving up after two tries that do not."""
    informed = len(y)
    price = _WORTHWHILE_GAIN + (informed + 1) * (informed + 2) / 4 * np.log(effective) / effective
    best = _fit_gaussians(y, weights, np.ones((1, y.shape[1])), effective, rounds=1)
    most = min(_MOST_COMPONENTS, int(effective / (6 * informed + 6)))
    count = 2
    while count <= min(most, len(best.shares) + 2):
        groups = _seed_groups(y, weights, count, streams.fork(count))
        found = _fit_gaussians(y, weights, groups, effective, rounds=12)
        if found.fit - best.fit > price * max(1, len(found.shares) - len(best.shares)):
            best = found
        count += 1
    return best


def _seed_groups(y: Floats, weights: Floats, count: int, streams: Streams) -> Floats:
    """Group the points around centres that are drawn far apart, as k-means++ does, but more so."""
    distances = np.empty((count, y.shape[1]))
    chances = weights
    for k, uniform in enumerate(streams.uniform(1, count).ravel()):
        cumulative = np.cumsum(chances)
        centre = y[:, np.searchsorted(cumulative, uniform * cumulative[-1])]
        distances[k] = ((y - centre[:, None]) ** 2).sum(axis=0)
        chances = weights * distances[: k + 1].min(axis=0) ** 2
    return (distances.argmin(axis=0) == np.arange(count)[:, None]).astype(float)


def _fit_gaussians(y: Floats, weights: Floats, groups: Floats, effective: float, rounds: int) -> _Gaussians:
    """Expectation-maximisation. Each covariance leans on the average one, so that none collapses."""
    informed = len(y)
    fit = -np.inf
    for _ in range(rounds):
        masses = groups * weights
        masses = masses[masses.sum(axis=1) * effective > 1]
        shares = masses.sum(axis=1)
        means = masses @ y.T / shares[:, None]
        centred = y - means[:, :, None]
        scatter = (centred * masses[:, None, :]) @ centred.transpose(0, 2, 1)
        pooled = scatter.sum(axis=0)
        pooled += (1e-12 * np.trace(pooled) + 1e-26) * np.eye(informed)
        lean = 2 / effective
        covariances = (scatter + lean * pooled) / (shares + lean)[:, None, None]
        factors = np.linalg.cholesky(covariances)
        standard = np.linalg.inv(factors) @ centred
        heights = np.log(shares) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_densities = heights[:, None] - 0.5 * np.einsum("krn,krn->kn", standard, standard)
        memberships, log_mean = normalise(log_densities.T)
        groups, before, fit = memberships.T, fit, float(weights @ log_mean + np.log(len(shares)))
        if fit - before < 0.003:
            break
    return _Gaussians(shares / shares.sum(), means, covariances, fit)
