"""The equations of bilinear elements for −div(a grad p) on a square mesh, with p = 0 on its edge, many at a time.

`a` has shape (systems, cells, cells). Values at the inner nodes have shape (systems, cells − 1, cells − 1).
"""

import numpy as np
from scipy.fft import dstn
from scipy.linalg.lapack import dpbtrf, dpbtrs

from ubdask.arrays import Floats

WIDEST_BAND = 64
_RESIDUAL = 1e-13
_MOST_ITERATIONS = 5000


class Banded:
    """Cholesky factors. The systems are blocks of one banded matrix, so that LAPACK loops over them and not Python."""

    def __init__(self, a: Floats):
        inner = a.shape[1] - 1
        beside, below = a[:, :-1] + a[:, 1:], a[:, 1:-1]
        # LAPACK works in blocks only on a band wider than 64, which is worth two empty diagonals.
        width = inner + 2 + 2 * (inner == 63)
        band = np.zeros((len(a), inner, inner, width))
        np.multiply(beside[..., :-1] + beside[..., 1:], 2 / 3, out=band[..., 0])
        np.multiply(beside[..., 1:-1], -1 / 6, out=band[:, :, :-1, 1])
        np.multiply(below[..., 1:-1], -1 / 3, out=band[:, :-1, 1:, inner - 1])
        np.multiply(below[..., :-1] + below[..., 1:], -1 / 6, out=band[:, :-1, :, inner])
        band[:, :-1, :-1, inner + 1] = band[:, :-1, 1:, inner - 1]
        self.factor, status = dpbtrf(band.reshape(-1, width).T, lower=1, overwrite_ab=1)
        if status:
            raise np.linalg.LinAlgError("the coefficient's contrast is too high for double precision")

    def solve(self, load: Floats) -> Floats:
        return dpbtrs(self.factor, load.ravel(), lower=1)[0].reshape(load.shape)


class Iterative:
    """Conjugate gradients, whose memory grows only as the cells do.

    With √a p as the unknown, a smooth `a` leaves the Laplacian and terms of lower order. So the Laplacian's inverse,
    by sine transforms, keeps the number of iterations the same on every mesh.
    """

    def __init__(self, a: Floats):
        self.a = a
        cosines = np.cos(np.pi * np.arange(1, a.shape[1]) / a.shape[1])
        self.eigenvalues = (8 - 2 * np.add.outer(cosines, cosines) - 4 * np.outer(cosines, cosines)) / 3

    def solve(self, load: Floats) -> Floats:
        return np.array([self._solve_one(*system) for system in zip(self.a, load, strict=True)])

    def _solve_one(self, a: Floats, load: Floats) -> Floats:
        diagonal = 2 / 3 * (a[:-1, :-1] + a[:-1, 1:] + a[1:, :-1] + a[1:, 1:])
        across, down, slant = (a[:-1, 1:-1] + a[1:, 1:-1]) / 6, (a[1:-1, :-1] + a[1:-1, 1:]) / 6, a[1:-1, 1:-1] / 3
        first, last, every = np.s_[:-1], np.s_[1:], np.s_[:]
        links = [
            (across, (every, first), (every, last)),
            (down, (first, every), (last, every)),
            (slant, (first, first), (last, last)),
            (slant, (first, last), (last, first)),
        ]
        scale = diagonal**-0.5
        solution, direction, residual = np.zeros(load.shape), np.zeros(load.shape), load.copy()
        sizes: list[float] = []
        while len(sizes) < _MOST_ITERATIONS:
            spectrum = dstn(scale * residual, 1, norm="ortho", overwrite_x=True) / self.eigenvalues
            smoothed = scale * dstn(spectrum, 1, norm="ortho", overwrite_x=True)
            sizes.append(float(np.vdot(residual, smoothed)))
            if sizes[-1] <= _RESIDUAL**2 * sizes[0]:
                return solution
            direction = smoothed + sizes[-1] / sizes[-2] * direction if len(sizes) > 1 else smoothed
            image = diagonal * direction
            for weight, one, other in links:
                image[one] -= weight * direction[other]
                image[other] -= weight * direction[one]
            step = sizes[-1] / np.vdot(direction, image)
            solution += step * direction
            residual -= step * image
        raise np.linalg.LinAlgError(f"conjugate gradients did not converge in {_MOST_ITERATIONS:,} iterations")


def stiffness(a: Floats) -> Banded | Iterative:
    # In one banded matrix a NaN would spread to the other systems.
    if not 0 < a.min() <= a.max() < np.inf:
        raise np.linalg.LinAlgError("the coefficient is not positive and finite")
    return Banded(a) if a.shape[1] <= WIDEST_BAND else Iterative(a)


def numbers_held(cells: int) -> int:
    """By one solved system."""
    return cells**2 * (cells + 4 if cells <= WIDEST_BAND else 3)


def strains(inner: Floats) -> Floats:
    """Three numbers for each cell, on a new first axis, whose dot product for p and q is ∫ grad p · grad q there."""
    nodes = np.zeros((len(inner), inner.shape[1] + 2, inner.shape[2] + 2))
    nodes[:, 1:-1, 1:-1] = inner * 0.5**0.5
    first, opposite, second, facing = nodes[:, :-1, :-1], nodes[:, 1:, 1:], nodes[:, :-1, 1:], nodes[:, 1:, :-1]
    return np.array([first - opposite, second - facing, (first + opposite - second - facing) * 3**-0.5])
