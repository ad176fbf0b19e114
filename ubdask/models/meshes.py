"""What the one-dimensional solvers share."""

import numpy as np
from scipy.linalg.lapack import dptsv

from ubdask.arrays import Floats, Integers


def locate(x: Floats, cells: int) -> tuple[Integers, Floats]:
    """The cell of a uniform mesh on [0, 1] that holds each point, and how far along it the point is."""
    cell = np.minimum((x * cells).astype(np.int64), cells - 1)
    return cell, x * cells - cell


def solve_tridiagonal(diagonal: Floats, beside: Floats, right: Floats) -> Floats:
    """Solve a symmetric positive definite tridiagonal system."""
    *_, solution, status = dptsv(diagonal, beside, right)
    if status:
        raise np.linalg.LinAlgError("the tridiagonal matrix is not positive definite")
    return solution
