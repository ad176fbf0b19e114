"""Correlation matrices of the noise, as what they do to rows of values in the data's order."""

from typing import Protocol

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpttrf, dtbtrs

from ubdask.arrays import Floats, Integers


class Correlation(Protocol):
    def colour(self, rows: Floats) -> Floats:
        """Independent standard normals, made into ones with this correlation."""

    def times(self, rows: Floats) -> Floats:
        """Each row times the matrix."""

    def solve(self, rows: Floats) -> Floats:
        """Each row times its inverse."""


class Dense:
    """That of the covariance whose lower Cholesky factor is given."""

    def __init__(self, factor: Floats):
        self._factor = factor / np.linalg.norm(factor, axis=1, keepdims=True)

    def colour(self, rows: Floats) -> Floats:
        return rows @ self._factor.T

    def times(self, rows: Floats) -> Floats:
        return self.colour(rows @ self._factor)

    def solve(self, rows: Floats) -> Floats:
        return cho_solve((self._factor, True), rows.T, check_finite=False).T


class Chain:
    """That of a Markov chain of variance 1 plus white noise of variance `nugget`, in O(n).

    Taking from each value `links` times the one before leaves a tridiagonal covariance. Its LDLᵀ factors give the
    Kalman filter's innovations, with no loop in Python. `fresh` is 1 − links². The three are in the chain's `order`,
    and may have a row for each row of values.
    """

    def __init__(self, order: Integers, links: Floats, fresh: Floats, nugget: Floats | None):
        self._order, self._links = order, links
        self._stretch: Floats | float = 1.0
        self._gains: Floats | None = None
        if nugget is not None:
            links, fresh, nugget = np.broadcast_arrays(links, fresh, nugget)
            carried = links * np.roll(nugget, 1, axis=-1)
            fresh, self._gains = _factorise(fresh + nugget + links * carried, carried)
            self._stretch = np.sqrt(1 + nugget)
        self._roots = np.sqrt(fresh)

    @property
    def half_log_determinant(self) -> Floats:
        return np.log(self._roots / self._stretch).sum(axis=-1)

    def _in_data_order(self, rows: Floats) -> Floats:
        restored = np.empty_like(rows)
        restored[:, self._order] = rows
        return restored

    def _innovations(self, rows: Floats) -> Floats:
        differenced = _difference(rows.take(self._order, axis=1) * self._stretch, self._links)
        return _accumulate(differenced, self._gains) / self._roots

    def _coloured(self, innovations: Floats) -> Floats:
        differenced = _difference(innovations * self._roots, self._gains)
        return self._in_data_order(_accumulate(differenced, self._links) / self._stretch)

    def squares(self, rows: Floats) -> Floats:
        """Each row's squared Mahalanobis length."""
        innovations = self._innovations(rows)
        return np.einsum("nm,nm->n", innovations, innovations)

    def whiten(self, rows: Floats) -> Floats:
        """What is new in each value, given those before it. This undoes `colour`."""
        return self._in_data_order(self._innovations(rows))

    def colour(self, rows: Floats) -> Floats:
        return self._coloured(rows.take(self._order, axis=1))

    def times(self, rows: Floats) -> Floats:
        summed = _accumulate(rows.take(self._order, axis=1) / self._stretch, self._links, backwards=True)
        return self._coloured(_difference(summed, self._gains, backwards=True) * self._roots)

    def solve(self, rows: Floats) -> Floats:
        summed = _accumulate(self._innovations(rows) / self._roots, self._gains, backwards=True)
        return self._in_data_order(_difference(summed, self._links, backwards=True) * self._stretch)


def _difference(rows: Floats, links: Floats | None, backwards: bool = False) -> Floats:
    """Each value less its link times the one before, or `backwards` the transpose of that. A row's first link is 0."""
    if links is None:
        return rows
    return rows - (np.roll(links * rows, -1, axis=1) if backwards else links * np.roll(rows, 1, axis=1))


def _accumulate(rows: Floats, links: Floats | None, backwards: bool = False) -> Floats:
    """Undoes `_difference`. Rows with links of their own are solved end to end, as one chain."""
    if links is None:
        return rows
    bands = np.ones((2, links.size), order="F")
    bands[1] = -np.roll(links.ravel(), -1)
    # End to end, one row's NaN would spread to all the others.
    is_finite = np.isfinite(rows).all(axis=1, keepdims=True)
    sides = (rows if is_finite.all() else np.where(is_finite, rows, 0.0)).reshape(-1, links.size).T
    solved = dtbtrs(bands, sides, uplo="L", trans="T" if backwards else "N", diag="U")[0].T.reshape(rows.shape)
    return solved if is_finite.all() else np.where(is_finite, solved, np.nan)


def _factorise(diagonal: Floats, carried: Floats) -> tuple[Floats, Floats]:
    """D, and L as links, of the tridiagonal matrices with −`carried` beside the diagonal. NaN where θ overflows."""
    is_usable = ((diagonal > 0) & (diagonal < np.inf)).all(axis=-1, keepdims=True)
    # One more entry, since LAPACK's wrapper refuses a matrix of one.
    pivots, gains, failed = dpttrf(
        np.append(1.0, np.where(is_usable, diagonal, 1.0)), np.where(is_usable, carried, 0.0).ravel()
    )
    return np.where(is_usable & (not failed), pivots[1:].reshape(diagonal.shape), np.nan), gains.reshape(diagonal.shape)
