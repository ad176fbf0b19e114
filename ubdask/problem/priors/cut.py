"""Normals of the unknowns or of their logarithms, each cut at its bounds, and correlated block by block."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ubdask.arrays import Flags, Floats, Integers
from ubdask.problem.priors.base import Prior

# Temporary arrays of this many numbers stay in the processor's cache.
_AT_ONCE = 2**15
_TINY = np.finfo(float).tiny


class Link(NamedTuple):
    """The normal scores of these `rows` are `factor` times the `z` of as many of them as it has columns."""

    rows: Integers
    factor: Floats

    @property
    def drivers(self) -> Integers:
        return self.rows[: self.factor.shape[1]]


def cut_scores(scores: Floats, lower: Floats, upper: Floats) -> Floats:
    """The quantiles of a standard normal cut at `lower` and `upper`, at the probabilities of these normal scores."""
    # From the nearer end, where small probabilities keep their digits.
    is_low = scores < 0
    tail = np.where(is_low, ndtr(lower), ndtr(-upper)) + (ndtr(upper) - ndtr(lower)) * ndtr(-np.abs(scores))
    return np.where(is_low, 1.0, -1.0) * ndtri(np.maximum(tail, _TINY))


def on_scale(u: Floats, is_log: Flags) -> Floats:
    """With log10 in the rows that are `is_log`."""
    scaled = np.array(u, dtype=float)
    with np.errstate(divide="ignore"):
        scaled[is_log] = np.log10(scaled[is_log])
    return scaled


class CutNormal(Prior):
    """`centres` and `sds` are those of the uncut normals, of log10 where `is_log`.

    `bounds` has shape (2, size). The `links` are a Gaussian copula, and their factors' rows have length 1.
    """

    def __init__(self, centres: Floats, sds: Floats, is_log: Flags, bounds: Floats, links: Sequence[Link] = ()):
        self.size, self._is_log, self._links = len(centres), is_log, list(links)
        self._centres, self._sds, self._bounds = centres[:, None], sds[:, None], bounds[..., None]
        self._lower, self._upper = map(self._standardised, self._bounds)
        self._is_cut = bool(np.isfinite([self._lower, self._upper]).any())
        self._within = ndtr(self._upper) - ndtr(self._lower)
        self.has_density = all(len(link.drivers) == len(link.rows) for link in links)

    @property
    def is_log(self) -> Flags:
        return self._is_log

    @property
    def is_independent(self) -> bool:
        return not self._links

    def _standardised(self, u: Floats) -> Floats:
        return (on_scale(np.clip(u, *self._bounds), self._is_log) - self._centres) / self._sds

    def _scores(self, z: Floats) -> Floats:
        scores = np.array(z, dtype=float)
        for link in self._links:
            scores[link.rows] = link.factor @ z[link.drivers]
        return scores

    def _pieces(self, scores: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some rows at a time, with their cut scores and their unknowns."""
        step = max(1, _AT_ONCE // max(1, scores.shape[1]))
        for first in range(0, self.size, step):
            rows = slice(first, first + step)
            cut = cut_scores(scores[rows], self._lower[rows], self._upper[rows]) if self._is_cut else scores[rows]
            u, is_log = self._centres[rows] + self._sds[rows] * cut, self._is_log[rows]
            u[is_log] = 10.0 ** u[is_log]
            yield rows, cut, np.clip(u, *self._bounds[:, rows])  # against rounding

    def transform(self, z: Floats) -> Floats:
        found = self._scores(z)
        for rows, _, u in self._pieces(found):
            found[rows] = u
        return found

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        slopes = self._scores(z)
        for rows, cut, u in self._pieces(slopes):
            squeeze = self._within[rows] * np.exp((cut**2 - slopes[rows] ** 2) / 2)
            slopes[rows] = self._sds[rows] * squeeze * np.where(self._is_log[rows, None], np.log(10) * u, 1.0)
        pulled = gradient * slopes.T
        for link in self._links:
            through = pulled[..., link.rows] @ link.factor
            pulled[..., link.rows] = 0.0
            pulled[..., link.drivers] = through
        return pulled

    def _log_marginals(self, x: Floats) -> Floats:
        stretch = np.log(10) * self._is_log[:, None] * (self._centres + self._sds * x)
        return -0.5 * x**2 - np.log(self._sds * self._within) - stretch

    def log_density(self, u: Floats) -> Floats:
        assert self.has_density
        x = self._standardised(u)
        total = self._log_marginals(x).sum(axis=0)
        for rows, factor in self._links:
            below = (ndtr(x[rows]) - ndtr(self._lower[rows])) / self._within[rows]
            above = (ndtr(-x[rows]) - ndtr(-self._upper[rows])) / self._within[rows]
            scores = np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), _TINY))
            total += 0.5 * (scores**2 - np.linalg.solve(factor, scores) ** 2).sum(axis=0) - np.linalg.slogdet(factor)[1]
        return total

    def support(self) -> Floats:
        return self._bounds[..., 0].copy()
