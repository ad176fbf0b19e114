"""Moves that leave a tempered target, proposal × exp(log_ratio), invariant.

A move works in the normals of the point's own component of the proposal. It draws a velocity, and turns position
and velocity about each other, which keeps the proposal exactly. One turn is a pCN move, and at a step of 1 a fresh
draw. Several turns, with a push by the gradient between them, are a Hamiltonian move. The acceptance test uses
the true weights, so a wrong gradient can only slow it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ubdask.arrays import Floats
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.streams import Streams

# In standard deviations: a longer push is cut to this, or a wild gradient would overflow the solver.
_HARDEST_PUSH = 3.0
# In prior sds. No prior has mass beyond the first, and its quantiles may overflow there. Draws that the data have
# pulled far out may go the second beyond their middle.
_FARTHEST, _BEYOND_MIDDLE = 7.0, 3.0
# Decades about the gap between two draws, for the narrow and the wide parts of a posterior alike. They reach a little
# beyond the 2.38 / √2 that is best for a normal.
_STEP_DECADES = (-1.3, 0.35)


class Guide(NamedTuple):
    """`gradient(z)` is that of the log posterior. The target feels the share `temperature` of it."""

    gradient: Callable[[Floats], Floats]
    temperature: float
    leapfrogs: int


def move(
    z: Floats,
    log_ratio: Floats,
    log_ratio_at: Callable[[Floats], Floats],
    proposal: Mixture,
    step: float,
    streams: Streams,
    guide: Guide | None = None,
) -> tuple[Floats, Floats, float]:
    """The points and their log ratios after one move, and the share of them that moved."""
    particles = z.shape[1] // len(streams)
    component, position = proposal.to_normals(z, streams.fork("component"))
    velocity = streams.fork("noise").normal(len(z), particles).reshape(z.shape)
    uniform = streams.fork("accept").uniform(3, particles).reshape(3, -1)
    # Steps that vary serve both the narrow and the wide parts of a posterior.
    sine = step * (0.4 + 0.6 * uniform[2]) if guide else np.full(z.shape[1], step)
    cosine, ahead = np.sqrt(1 - sine**2), z
    energy = 0.5 * (position**2 + velocity**2).sum(axis=0)

    def push(share: float) -> Floats | float:
        if guide is None:
            return 0.0
        force = proposal.pull_back(component, position, guide.gradient(np.clip(ahead, -proposal.reach, proposal.reach)))
        return share * np.clip(
            np.nan_to_num(guide.temperature * np.arcsin(sine) * force), -_HARDEST_PUSH, _HARDEST_PUSH
        )

    for leapfrog in range(guide.leapfrogs if guide else 1):
        velocity = velocity + push(1.0 if leapfrog else 0.5)
        position, velocity = cosine * position + sine * velocity, cosine * velocity - sine * position
        ahead = proposal.from_normals(component, position)
    energy -= 0.5 * (position**2 + (velocity + push(0.5)) ** 2).sum(axis=0)

    # The roulette's chance is the same in both directions, so the move stays reversible.
    allowed = np.log(uniform[1]) < np.minimum(proposal.log_chance(z), proposal.log_chance(ahead))
    ahead = np.where(allowed, ahead, z)
    log_ratio_ahead = log_ratio_at(ahead)
    accept = allowed & (np.log(uniform[0]) + log_ratio < log_ratio_ahead + energy)
    return np.where(accept, ahead, z), np.where(accept, log_ratio_ahead, log_ratio), float(accept.mean())


def reach_of_draws(z: Floats, usual: float = _FARTHEST) -> float:
    """How far out in the prior points may go that are made from the columns of `z`."""
    return max(usual, float(np.abs(np.median(z, axis=1)).max()) + _BEYOND_MIDDLE)


def differential_evolution(
    z: Floats, log_density: Callable[[Floats], Floats], sweeps: int, random: Generator
) -> Floats:
    """Moves along the gaps between other draws (ter Braak, *Statistics and Computing* 16, 2006).

    They need no proposal and no tuning, but adapt to the draws, so they serve pilots and never islands.
    """
    (size, count), here, reach = z.shape, log_density(z), reach_of_draws(z)
    for _ in range(sweeps):
        lengths = 10 ** random.uniform(*_STEP_DECADES, count) / np.sqrt(size)
        steps = z[:, random.permutation(count)] - z[:, random.permutation(count)]
        proposed = z + lengths * (steps + 1e-3 * np.abs(steps).mean() * random.standard_normal(z.shape))
        proposed = np.where(np.abs(proposed).max(axis=0) < reach, proposed, z)
        there = log_density(proposed)
        taken = here + np.log(random.random(count)) < there
        z, here = np.where(taken, proposed, z), np.where(taken, there, here)
    return z
