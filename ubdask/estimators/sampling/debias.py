"""Removes the bias of a finite number of particles, by antithetic differences over a tree of islands.

F_p is the average output over the disjoint groups of 2^p pooled islands. It tends to the truth as p grows,
and F_p − F_(p−1) has no first-order noise. A node of the tree holds its islands pooled and its own F_0 …
F_depth, so that two nodes merge without their islands: a large sample streams, or splits over tasks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import pool
from ubdask.estimators.sampling.terms import Term
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target


class Nodes(NamedTuple):
    """One row per node: `pooled` (the term's rows, outputs), `averages` (depth + 1, outputs), summed `counts`."""

    pooled: Floats
    averages: Floats
    counts: Floats

    def select(self, rows: slice) -> "Nodes":
        return Nodes(*(array[rows] for array in self))

    @classmethod
    def join(cls, parts: Sequence["Nodes"]) -> "Nodes":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Debiased(NamedTuple):
    """One row per sample; `last_correction` is F_P − F_(P−1), or zero at P = 0.

    `evidence` is the term's `log_evidence` of all its islands pooled.
    """

    values: Floats
    evidence: Floats
    last_correction: Floats
    counts: Floats


def leaves(term: Term, target: Target, streams: Streams) -> Nodes:
    """One island for each stream."""
    parts = []
    for first in range(0, len(streams), term.islands_at_once):
        islands = term.run(target, streams[first : first + term.islands_at_once])
        parts.append(Nodes(islands.values, term.output(islands.values)[:, None], islands.counts))
    return Nodes.join(parts)


def merge(term: Term, first: Nodes, second: Nodes) -> Nodes:
    pooled = pool(term.layout, first.pooled, second.pooled)
    together = term.output(pooled, islands=2 ** first.averages.shape[1])
    averages = np.concatenate([(first.averages + second.averages) / 2, together[:, None]], axis=1)
    return Nodes(pooled, averages, first.counts + second.counts)


def merge_neighbours(term: Term, nodes: Nodes, times: int) -> Nodes:
    for _ in range(times):
        nodes = merge(term, nodes.select(slice(0, None, 2)), nodes.select(slice(1, None, 2)))
    return nodes


def grow(term: Term, target: Target, samples: Streams, depth: int, first_island: int = 0) -> Nodes:
    """For each sample, the node over 2^depth of its islands. Memory grows with depth, not with islands."""
    if 2**depth <= term.islands_at_once:
        return merge_neighbours(term, leaves(term, target, samples.split(first_island + np.arange(2**depth))), depth)
    halves = (first_island, first_island + 2 ** (depth - 1))
    return merge(term, *(grow(term, target, samples, depth - 1, first) for first in halves))


def coupled_sum(term: Term, roots: Nodes, depth_law: Law) -> Debiased:
    """F_0 + Σ (F_p − F_(p−1)) / Prob(P ≥ p)."""
    corrections = np.diff(roots.averages, axis=1)
    weighted = corrections / depth_law.survival[1 : roots.averages.shape[1], None]
    values = roots.averages[:, 0] + weighted.sum(axis=1)
    return Debiased(values, term.log_evidence(roots.pooled), corrections[:, -1:].sum(axis=1), roots.counts)


def debiased(term: Term, target: Target, samples: Streams, depths: Integers, depth_law: Law) -> Debiased:
    """The term of each sample. The islands of all the shallow ones run as one array."""
    groups = {int(depth): np.flatnonzero(depths == depth) for depth in np.unique(depths)}
    shallow = [depth for depth in groups if 2**depth <= term.islands_at_once]
    keys = [samples[groups[depth]].split(np.arange(2**depth)).keys for depth in shallow]
    roots = {depth: grow(term, target, samples[groups[depth]], depth) for depth in groups if depth not in shallow}
    if shallow:
        together = leaves(term, target, Streams(np.concatenate(keys)))
        for depth, mine, end in zip(shallow, keys, np.cumsum([len(mine) for mine in keys]), strict=True):
            roots[depth] = merge_neighbours(term, together.select(slice(end - len(mine), end)), depth)
    order = np.argsort(np.concatenate(list(groups.values())))
    found = [coupled_sum(term, roots[depth], depth_law) for depth in groups]
    return Debiased(*(np.concatenate(arrays)[order] for arrays in zip(*found, strict=True)))
