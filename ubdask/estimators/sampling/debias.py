"""Removes the bias of a finite number of particles, by antithetic differences over a tree of islands.

F_p is the average output over the disjoint groups of 2^p pooled islands. It tends to the truth as p grows,
and F_p − F_(p−1) has no first-order noise. A node of the tree holds its islands pooled and its own F_0 …
F_depth, so that two nodes merge without their islands: a large sample streams, or splits over tasks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout, Sums, pool
from ubdask.estimators.smc.islands import Recipe, run_islands
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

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

    With `damping`, it also stands for so many particles, which dilute a group's own to a share λ. The group's output
    is then fallback + (diluted − fallback) / λ. That has the same limit, but is nearly linear in a small group, where
    a heavy weight would otherwise count only in the rare deep samples, and so with a far larger variance.
    """

    layout: Layout
    recipe: Recipe
    levels: tuple[int, ...]
    fallback: Floats
    damping: float = 0.0

    def output(self, pooled: Floats, islands: int = 1) -> Floats:
        if self.damping:
            sums, share = Sums(self.layout, self.fallback), 1 / (1 + self.damping / (islands * self.recipe.particles))
            guess, own = sums.of(self.fallback[None]), sums.of(pooled.reshape(-1, self.layout.width))
            values = sums.damped(guess, own - guess, share).reshape(pooled.shape)
        else:
            values = np.where(pooled[..., self.layout.log_evidence, None] == -np.inf, self.fallback, pooled)
        return values[..., 0, :] if len(self.levels) == 1 else values[..., 1, :] - values[..., 0, :]

    def merge(self, first: Nodes, second: Nodes) -> Nodes:
        pooled = pool(self.layout, first.pooled, second.pooled)
        together = self.output(pooled, islands=2 ** first.averages.shape[1])
        averages = np.concatenate([(first.averages + second.averages) / 2, together[:, None]], axis=1)
        return Nodes(pooled, averages, first.counts + second.counts)

    def merge_neighbours(self, nodes: Nodes, times: int) -> Nodes:
        for _ in range(times):
            nodes = self.merge(nodes.select(slice(0, None, 2)), nodes.select(slice(1, None, 2)))
        return nodes

    def _islands_at_once(self) -> int:
        width = self.layout.unknowns + self.layout.parameters**2 + 4
        return max(1, _NUMBERS_AT_ONCE // (width * max(self.recipe.particles, self.recipe.final_particles)))

    def leaves(self, target: Target, streams: Streams) -> Nodes:
        """One island for each stream."""
        parts, at_once = [], self._islands_at_once()
        for first in range(0, len(streams), at_once):
            islands = run_islands(target, self.recipe, self.levels, streams[first : first + at_once])
            parts.append(Nodes(islands.values, self.output(islands.values)[:, None], islands.counts))
        return Nodes.join(parts)

    def grow(self, target: Target, samples: Streams, depth: int, first_island: int = 0) -> Nodes:
        """For each sample, the node over 2^depth of its islands. Memory grows with depth, not with islands."""
        if 2**depth <= self._islands_at_once():
            return self.merge_neighbours(self.leaves(target, samples.split(first_island + np.arange(2**depth))), depth)
        halves = (first_island, first_island + 2 ** (depth - 1))
        return self.merge(*(self.grow(target, samples, depth - 1, first) for first in halves))

    def estimate(self, target: Target, samples: Streams, depths: Integers, depth_law: Law) -> "Debiased":
        """The term of each sample. The islands of all the shallow ones run as one array."""
        groups = {int(depth): np.flatnonzero(depths == depth) for depth in np.unique(depths)}
        shallow = [depth for depth in groups if 2**depth <= self._islands_at_once()]
        keys = [samples[groups[depth]].split(np.arange(2**depth)).keys for depth in shallow]
        roots = {depth: self.grow(target, samples[groups[depth]], depth) for depth in groups if depth not in shallow}
        if shallow:
            leaves = self.leaves(target, Streams(np.concatenate(keys)))
            for depth, mine, end in zip(shallow, keys, np.cumsum([len(mine) for mine in keys]), strict=True):
                roots[depth] = self.merge_neighbours(leaves.select(slice(end - len(mine), end)), depth)
        order = np.argsort(np.concatenate(list(groups.values())))
        found = [coupled_sum(roots[depth], depth_law, self.layout) for depth in groups]
        return Debiased(*(np.concatenate(arrays)[order] for arrays in zip(*found, strict=True)))


class Debiased(NamedTuple):
    """One row per sample; `last_correction` is F_P − F_(P−1), or zero at P = 0.

    `evidence` is the log evidence of all its islands pooled, at the finer level.
    """

    values: Floats
    evidence: Floats
    last_correction: Floats
    counts: Floats


def coupled_sum(roots: Nodes, depth_law: Law, layout: Layout) -> Debiased:
    """F_0 + Σ (F_p − F_(p−1)) / Prob(P ≥ p)."""
    corrections = np.diff(roots.averages, axis=1)
    weighted = corrections / depth_law.survival[1 : roots.averages.shape[1], None]
    values, evidence = roots.averages[:, 0] + weighted.sum(axis=1), roots.pooled[:, -1, layout.log_evidence]
    return Debiased(values, evidence, corrections[:, -1:].sum(axis=1), roots.counts)
