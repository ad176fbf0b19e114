"""Each unknown's prior variance, far more exactly than draws would give it wherever the prior's form allows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Flags, Floats, Integers
from ubdask.problem.priors.base import Blocks, CorrelatedNormal, Independent, Prior
from ubdask.problem.priors.cut import CutNormal

# Nodes for the trapezoidal rule. Few are exact for a smooth prior, and many also serve a discrete one.
_REACH, _FEWEST_NODES, _MOST_NODES = 5.0, 16, 256
# A variance that owes this share to normals beyond so many sds is infinite, or might as well be.
_FAR, _MOST_FROM_FAR = 3.5, 0.25
_FEWEST_PAIRS, _MOST_PAIRS, _MOST_NUMBERS, _MOST_WHITENED = 32, 1024, 2**21, 512
# Logarithms are taken if they leave less than this of the share of the variance that is due to asymmetry.
_LEFT_BY_LOGS = 0.1


class _Block(NamedTuple):
    """`root` times its transpose is the covariance. It is None for independent unknowns."""

    is_log: Flags
    variance: Floats
    error: Floats
    root: Floats | None


class PriorSpread:
    """An unknown `is_log` if its prior is nearly symmetric only in log10. The `error` of `variance` is relative."""

    def __init__(self, prior: Prior):
        with np.errstate(all="ignore"):
            self._blocks = list(_blocks(prior))
        self.is_log = np.concatenate([block.is_log for block in self._blocks])
        self.variance = np.concatenate([block.variance for block in self._blocks])
        self.error = np.concatenate([block.error for block in self._blocks])

    def correlation(self, chosen: Integers) -> Floats:
        matrix, first = np.eye(len(chosen)), 0
        for block in self._blocks:
            own = np.flatnonzero((chosen >= first) & (chosen < first + len(block.variance)))
            if block.root is not None:
                rows = block.root[chosen[own] - first] / np.sqrt(self.variance[chosen[own], None])
                matrix[np.ix_(own, own)] = rows @ rows.T
            first += len(block.variance)
        return matrix


def _blocks(prior: Prior) -> Iterator[_Block]:
    none = np.zeros(prior.size)
    if isinstance(prior, Blocks):
        for block, _ in prior.blocks:
            yield from _blocks(block)
    elif isinstance(prior, CorrelatedNormal):
        yield _Block(none > 0, np.einsum("ij,ij->i", prior.factor, prior.factor), none, prior.factor)
    elif isinstance(prior, Independent) or (isinstance(prior, CutNormal) and prior.is_independent):
        count = int(np.clip(_MOST_NUMBERS // (8 * prior.size), _FEWEST_NODES, _MOST_NODES))
        nodes = _REACH * (np.arange(count) + 0.5) / count
        is_log, root = _deviations(prior, np.tile(nodes, (prior.size, 1)), np.exp(-(nodes**2) / 2))
        variance, far = (root**2).sum(axis=1), (root[:, np.tile(nodes > _FAR, 2)] ** 2).sum(axis=1)
        yield _Block(is_log, np.where(far < _MOST_FROM_FAR * variance, variance, np.nan), none, None)
    else:
        z = _even_normals(prior.size)
        is_log, root = _deviations(prior, z, np.ones(z.shape[1]))
        pairs = root[:, : z.shape[1]] ** 2 + root[:, z.shape[1] :] ** 2
        variance = pairs.sum(axis=1)
        yield _Block(is_log, variance, pairs.std(axis=1) * np.sqrt(z.shape[1]) / variance, root)


def _even_normals(size: int) -> Floats:
    """A Latin hypercube, whitened if that is cheap, so that a linear map of it has the exact covariance."""
    count = int(np.clip(_MOST_NUMBERS // size, _FEWEST_PAIRS, _MOST_PAIRS))
    sizes = ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    random = np.random.default_rng(0)
    z = random.permuted(np.tile(sizes / np.sqrt((sizes**2).mean()), (size, 1)), axis=1)
    z *= random.choice([-1.0, 1.0], z.shape)
    if size > _MOST_WHITENED:
        return z
    variances, axes = np.linalg.eigh(z @ z.T / count)
    return axes / np.sqrt(variances) @ axes.T @ z


def _deviations(prior: Prior, z: Floats, weights: Floats) -> tuple[Flags, Floats]:
    """From the mean, at the columns of `z` and then of `-z`, each times the root of its weight."""
    weights, count = np.tile(weights / weights.sum() / 2, 2), z.shape[1]
    values, scales, asymmetry = prior.transform(np.hstack([z, -z])), [], []
    for scaled in (values, np.log10(values)):
        scales.append(root := (scaled - (scaled @ weights)[:, None]) * np.sqrt(weights))
        asymmetry.append(((root[:, :count] + root[:, count:]) ** 2).sum(axis=1) / (2 * (root**2).sum(axis=1)))
    is_log = prior.is_log if isinstance(prior, CutNormal) else asymmetry[1] < _LEFT_BY_LOGS * asymmetry[0] - 1e-9
    is_log = is_log & (prior.support()[0] >= 0)
    return is_log, np.where(is_log[:, None], scales[1], scales[0])
