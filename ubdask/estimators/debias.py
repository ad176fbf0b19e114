"""Removes the bias of a finite number of particles, by antithetic differences over a tree of islands.

F_p is the average output over the disjoint groups of 2^p pooled islands. It tends to the truth as p grows,
and F_p − F_(p−1) has no first-order noise. A node of the tree holds its islands pooled and its own F_0 …
F_depth, so that two nodes merge without their islands: a large sample streams, or splits over tasks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout, pool
from ubdask.estimators.smc import Recipe, run_islands
from ubdask.estimators.streams import Streams
from ubdask.problem.target import Target

# Small enough for the processor's cache, and large enough to hide NumPy's overhead.
_NUMBERS_AT_ONCE = 2**17


class Nodes(NamedTuple):
    """One row per node: `pooled` (levels, outputs), `averages` (depth + 1, outputs), summed `counts`."""

    pooled: Floats
    averages: Floats
    counts: Floats

    def select(self, rows: slice) -> "Nodes":
        return Nodes(*(array[rows] for array in self))

    @classmethod
    def join(cls, parts: Sequence["Nodes"]) -> "Nodes":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Term:
    """The output at one level, or the fine output minus the coarse one from the same particles.

    `fallback` is the output of islands with no weight. Any constant is unbiased; a typical one adds least noise.
    """

    layout: Layout
    recipe: Recipe
    levels: tuple[int, ...]
    fallback: Floats

    def output(self, pooled: Floats) -> Floats:
        values = np.where(pooled[..., self.layout.log_evidence, None] == -np.inf, self.fallback, pooled)
        return values[..., 0, :] if len(self.levels) == 1 else values[..., 1, :] - values[..., 0, :]

    def merge(self, first: Nodes, second: Nodes) -> Nodes:
        pooled = pool(self.layout, first.pooled, second.pooled)
        averages = np.concatenate([(first.averages + second.averages) / 2, self.output(pooled)[:, None]], axis=1)
        return Nodes(pooled, averages, first.counts + second.counts)

    def merge_neighbours(self, nodes: Nodes, times: int) -> Nodes:
        for _ in range(times):
            nodes = self.merge(nodes.select(slice(0, None, 2)), nodes.select(slice(1, None, 2)))
        return nodes

    def grow(self, target: Target, samples: Streams, depth: int, first_island: int = 0) -> Nodes:
        """For each sample, the node over 2^depth of its islands. Memory grows with depth, not with islands."""
        width = self.layout.unknowns + self.layout.parameters**2 + 4
        at_once = max(1, _NUMBERS_AT_ONCE // (width * self.recipe.particles))
        if 2**depth > at_once:
            halves = (first_island, first_island + 2 ** (depth - 1))
            return self.merge(*(self.grow(target, samples, depth - 1, first) for first in halves))
        rows, parts = at_once // 2**depth, []
        for row in range(0, len(samples), rows):
            streams = samples[row : row + rows].split(first_island + np.arange(2**depth))
            islands = run_islands(target, self.recipe, self.levels, streams)
            leaves = Nodes(islands.values, self.output(islands.values)[:, None], islands.counts)
            parts.append(self.merge_neighbours(leaves, depth))
        return Nodes.join(parts)


def coupled_sum(averages: Floats, depth_law: Law) -> Floats:
    """F_0 + Σ (F_p − F_(p−1)) / Prob(P ≥ p), for each row."""
    corrections = np.diff(averages, axis=1) / depth_law.survival[1 : averages.shape[1], None]
    return averages[:, 0] + corrections.sum(axis=1)
