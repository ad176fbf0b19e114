"""The normals with the same probabilities as Student-t errors, from a table: SciPy's own take most of a run."""

from functools import lru_cache

import numpy as np

from ubdask.arrays import Floats
from ubdask.problem.noise.base import LOG_ROOT_TWO_PI
from ubdask.problem.noise.independent import StudentNoise

# Cubic pieces in ln(1 + |error|), up to an error of about 19. They are right to 1e-11, and larger errors are rare.
_PIECES_A_UNIT, _PIECES = 256, 768


@lru_cache(maxsize=16)
def _coefficients(degrees: float) -> Floats:
    """Hermite's, from the highest power down, with a column for each piece."""
    noise, zero = StudentNoise(degrees, 1.0), np.zeros(1)
    errors = np.expm1(np.arange(_PIECES + 1) / _PIECES_A_UNIT)
    normals = noise.standardise(zero, errors, {})
    slopes = np.exp(noise.log_densities(zero, errors, {}) + normals**2 / 2 + LOG_ROOT_TWO_PI) * (1 + errors)
    left, right, rise = slopes[:-1] / _PIECES_A_UNIT, slopes[1:] / _PIECES_A_UNIT, np.diff(normals)
    return np.array([left + right - 2 * rise, 3 * rise - 2 * left - right, left, normals[:-1]])


def student_normals(errors: Floats, degrees: float) -> Floats:
    places = np.log(1 + np.abs(errors)) * _PIECES_A_UNIT
    is_beyond = ~(places < _PIECES)
    places[is_beyond] = 0.0
    pieces = places.astype(np.intp)
    places -= pieces
    highest, *others = _coefficients(degrees)
    normals = highest.take(pieces)
    for coefficients in others:
        normals *= places
        normals += coefficients.take(pieces)
    if is_beyond.any():
        normals[is_beyond] = StudentNoise(degrees, 1.0).standardise(np.zeros(1), errors[is_beyond], {})
    return np.copysign(normals, errors, out=normals)
