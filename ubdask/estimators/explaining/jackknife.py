"""The jackknife over blocks of draws (Künsch, 1989): standard errors, and an estimate less its overfitting.

A block's draws are neighbours, so an antithetic pair stays together, and so do the particles of one ancestor.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats

# They give an error to a sixth of itself.
_BLOCKS = 20


class Estimate(NamedTuple):
    value: Floats
    error: Floats

    def allowing(self, *allowances: Floats | float) -> "Estimate":
        return Estimate(self.value, np.sqrt(self.error**2 + sum(each**2 for each in allowances)))


def jackknife(estimates: Iterable[Floats], corrects: bool = True) -> Estimate:
    """The first is from all the draws, and each other leaves out a block. It `corrects` a bias of order 1/n."""
    others = iter(estimates)
    whole, count = next(others), 0
    total, squares = np.zeros_like(whole), np.zeros_like(whole)
    for other in others:
        total, squares, count = total + (other - whole), squares + (other - whole) ** 2, count + 1
    error = np.sqrt(np.maximum(squares - total**2 / count, 0.0) * (count - 1) / count)
    return Estimate(whole - corrects * total * (count - 1) / count, error)


class Replicates:
    """The first row of `weights` is the draws' own, and each other leaves out one of the `blocks`."""

    def __init__(self, weights: Floats):
        count = min(_BLOCKS, len(weights) // 2)
        edges = [*(2 * (np.arange(count) * (len(weights) // 2) // count)).tolist(), len(weights)]
        self.blocks = [slice(*ends) for ends in pairwise(edges)]
        self.weights = np.tile(weights, (1 + count, 1))
        for row, block in zip(self.weights[1:], self.blocks, strict=True):
            row[block] = 0.0
        self.weights /= self.weights.sum(axis=1, keepdims=True)

    def variances(self, values: Floats) -> Floats:
        """A row for each replicate, and a column for each of the values', which are about centred."""
        return self.weights @ values**2 - (self.weights @ values) ** 2

    def covariances(self, one: Floats, values: Floats) -> Floats:
        """The same with `one` column, or with a row of them: one for each replicate."""
        return (self.weights * (one - (self.weights * one).sum(axis=1, keepdims=True))) @ values

    def moments(self, values: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each replicate's mean and covariance matrix of a few columns."""
        weights = self.weights[0]
        scaled = values * np.sqrt(weights)[:, None]
        whole = scaled.T @ scaled
        for block, mean in zip([slice(0), *self.blocks], self.weights @ values, strict=True):
            second = (whole - scaled[block].T @ scaled[block]) / (1 - weights[block].sum())
            yield mean, second - np.outer(mean, mean)
