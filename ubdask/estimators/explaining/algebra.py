"""Linear algebra on rows of draws."""

import numpy as np

from ubdask.arrays import Floats

_POWER_STEPS = 2


def principal_axes(rows: Floats, most: int) -> Floats:
    """At most so many orthonormal columns that span most of the rows, by subspace iteration (Halko et al., 2011)."""
    if rows.shape[1] <= most:
        return np.eye(rows.shape[1])
    if len(rows) <= most:
        return np.linalg.qr(rows.T)[0].astype(float)
    left = np.random.default_rng(0).standard_normal((len(rows), most))
    for _ in range(_POWER_STEPS):
        left = np.linalg.qr(rows @ (rows.T @ left))[0]
    return np.linalg.qr(rows.T @ left)[0].astype(float)


def power(matrix: Floats, exponent: float) -> Floats:
    """Of a symmetric matrix, with its negative eigenvalues and those that are only rounding taken as 0."""
    values, axes = np.linalg.eigh(matrix)
    kept = values > 1e-15 * values.max(initial=0.0)
    return axes[:, kept] * values[kept] ** exponent @ axes[:, kept].T


def slopes_of(covariance: Floats, size: int) -> Floats:
    """Of the later columns' regression on the first `size`, which may be collinear."""
    own = covariance[:size, :size]
    return np.linalg.solve(own + np.diag(1e-14 * np.diag(own) + 1e-300), covariance[:size, size:]).astype(float)
