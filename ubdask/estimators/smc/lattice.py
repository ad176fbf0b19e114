"""Randomly shifted rank-1 lattices: evenly spread points, each of which is exactly uniform.

Since each point is uniform, averages over them stay unbiased; since they are evenly spread, the variance
of a smooth average falls much faster than one over their number.
"""

from functools import lru_cache

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.streams import Bits, Streams, to_uniform

# Multipliers tried for each coordinate. The search takes this times the points, and every process repeats it.
_MOST_CANDIDATES = 48
# Coordinates with a multiplier of their own. The informed ones come first, and a small lattice cannot even out more.
_MOST_SEARCHED = 16


def _candidates(count: int) -> Integers:
    numbers = np.arange(1, count // 2 + 1)
    coprime = numbers[np.gcd(numbers, count) == 1]
    order = np.argsort(Streams.from_seed(count).bits(1, len(coprime)).ravel())
    return coprime[order[:_MOST_CANDIDATES]]


def _searched_rows(count: int, dimensions: int) -> list[Integers]:
    """Component-by-component search for the multipliers; early coordinates matter most."""
    steps = np.arange(count)
    rows = [steps]
    if dimensions == 1:
        return rows
    options = np.outer(_candidates(count), steps) % count
    kernel = 2 * np.pi**2 * ((steps / count) ** 2 - steps / count + 1 / 6)
    kernels = kernel[options]
    product = 1 + 0.5 * kernel
    for position in range(2, min(dimensions, _MOST_SEARCHED, len(options)) + 1):
        # Rounded, so that exact ties fall the same way on every machine.
        best = int(np.argmin(np.round(kernels @ product / count, 11)))
        rows.append(options[best])
        product = product * (1 + 0.5 / position * kernels[best])
    return rows


@lru_cache(maxsize=64)
def _points(count: int, dimensions: int) -> Bits:
    """Fractions of 2**64, so that a shift wraps around by itself."""
    rows = _searched_rows(count, dimensions)
    # Further coordinates are shuffles, as in a Latin hypercube: still evenly spread one at a time.
    shuffles = np.argsort(Streams.from_seed(count).fork("shuffle").bits(dimensions - len(rows), count)[:, 0])
    return np.vstack([*rows, shuffles]).astype(np.uint64) * np.uint64((2**64 - 1) // count)


def shifted_lattice(streams: Streams, dimensions: int, count: int) -> Floats:
    """Shape (dimensions, streams, count): one lattice for each stream."""
    return to_uniform(_points(count, dimensions)[:, None, :] + streams.bits(dimensions, 1))


def resample(weights: Floats, streams: Streams, count: int | None = None) -> Integers:
    """Systematic resampling of `count` from each row, by default as many; the result indexes the flattened rows."""
    count = count or weights.shape[1]
    cumulative = np.cumsum(weights, axis=1)
    edges = np.minimum(cumulative / cumulative[:, -1:] * count + streams.uniform()[0], count)
    offspring = np.diff(edges.astype(np.int64), axis=1, prepend=0)
    return np.repeat(np.arange(weights.size), offspring.ravel())
