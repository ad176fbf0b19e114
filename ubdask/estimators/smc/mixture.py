"""The distribution that islands start from, and the pCN proposal that leaves it invariant.

The data usually inform a few directions of the standard normal `z`. Along those the start is a mixture of
affine images of independent logistic variables; along the rest it is the prior. Logistic tails are heavier
than the prior's, which bounds the weights and makes the integrand fade smoothly at the edges of the unit
cube, as lattice rules like. With no informed direction the start is the prior itself.

Such tails would also hand a solver inputs tens of prior standard deviations out, where many overflow. So a
point beyond `reach` plays Russian roulette: it is kept with a chance that falls as the prior does, and its
weight is divided by that chance, which changes no expectation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtri, ndtri_exp

from ubdask.arrays import Floats, Integers
from ubdask.estimators.outputs import normalise
from ubdask.estimators.smc.lattice import shifted_lattice
from ubdask.estimators.streams import Streams


@dataclass(frozen=True)
class Rotation:
    """The orthogonal map I − left·rightᵀ, which takes the first axes to the informed directions."""

    left: Floats
    right: Floats

    @classmethod
    def identity(cls, size: int) -> "Rotation":
        return cls(np.zeros((size, 0)), np.zeros((size, 0)))

    @classmethod
    def onto(cls, directions: Floats) -> "Rotation":
        """By one Householder reflection for each orthonormal column."""
        rotation = cls.identity(len(directions))
        for axis, direction in enumerate(directions.T):
            normal = rotation.undo(direction[:, None]).copy()
            normal[axis] += 1.0 if normal[axis] > -0.5 else -1.0
            normal *= np.sqrt(2) / np.linalg.norm(normal)
            rotation = cls(np.hstack([rotation.left, rotation.do(normal)]), np.hstack([rotation.right, normal]))
        return rotation

    def do(self, x: Floats) -> Floats:
        return x - self.left @ (self.right.T @ x) if self.left.size else x

    def undo(self, z: Floats) -> Floats:
        return z - self.right @ (self.left.T @ z) if self.left.size else z


class Drawn(NamedTuple):
    """With `log_weight`, the columns of `z` are a weighted sample of `start`, whose shares are the true ones."""

    z: Floats
    start: "Mixture"
    log_weight: Floats
    log_prior_ratio: Floats


@dataclass(frozen=True)
class Mixture:
    """Component k is `means[k] + scales[k] @ logistic` along the informed directions."""

    rotation: Rotation
    shares: Floats
    means: Floats
    scales: Floats
    reach: float = 40.0

    @classmethod
    def prior(cls, size: int) -> "Mixture":
        return cls(Rotation.identity(size), np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0)))

    @property
    def size(self) -> int:
        return len(self.rotation.left)

    @property
    def informed(self) -> int:
        return self.means.shape[1]

    @cached_property
    def _inverses(self) -> Floats:
        return np.linalg.inv(self.scales).astype(float)

    @cached_property
    def _log_heights(self) -> Floats:
        return np.log(self.shares) - np.linalg.slogdet(self.scales)[1]

    def counts(self, particles: int) -> Integers:
        """Particles for each component: at least one, and otherwise in proportion to its share."""
        edges = np.round(np.cumsum(self.shares) * (particles - len(self.shares))).astype(np.int64)
        return 1 + np.diff(edges, prepend=0)

    def widened(self, factor: float) -> "Mixture":
        """All but the last component, which stands for the prior."""
        return replace(self, scales=np.concatenate([self.scales[:-1] * factor, self.scales[-1:]]))

    def draw(self, streams: Streams, particles: int) -> Drawn:
        """For each stream, `particles` columns: one shifted lattice for each component.

        Components share the integrand by the squares of their densities (Veach's power heuristic). A small
        lattice then carries almost none of it where a large one reaches, and does not spoil its accuracy.
        """
        counts, informed = self.counts(particles), self.informed
        x = np.empty((self.size, len(streams), particles))
        for k, (end, count) in enumerate(zip(np.cumsum(counts), counts, strict=True)):
            cube = shifted_lattice(streams.fork(k), self.size, int(count))
            logistic = np.log(cube[:informed] / (1 - cube[:informed]))
            moved = self.scales[k] @ logistic.reshape(informed, cube[0].size) + self.means[k][:, None]
            x[:informed, :, end - count : end] = moved.reshape(logistic.shape)
            x[informed:, :, end - count : end] = ndtri(cube[informed:])
        start, flat = replace(self, shares=counts / particles), x.reshape(self.size, -1)
        if not informed:
            return Drawn(flat, start, np.zeros(flat.shape[1]), np.zeros(flat.shape[1]))
        rows, densities, log_prior_ratio = start._compare_with_prior(flat[:informed])
        own = rows.reshape(len(counts), -1, particles)[
            np.repeat(np.arange(len(counts)), counts), :, np.arange(particles)
        ]
        log_weight = own.T.ravel() + np.log(densities.sum(axis=0) / (densities * densities).sum(axis=0))
        z = self.rotation.do(flat)
        log_chance = self._log_chance(z)
        if log_chance.any():
            lost = np.log(streams.fork("roulette").uniform(1, particles).ravel()) >= log_chance
            log_weight = np.where(lost, -np.inf, log_weight - log_chance)
            z[:, lost] = np.clip(z[:, lost], -self.reach, self.reach)  # weightless, and safe to solve
        return Drawn(z, start, log_weight, log_prior_ratio)

    def _log_chance(self, z: Floats) -> Floats:
        return np.minimum(0.5 * (self.reach**2 - np.abs(z).max(axis=0) ** 2), 0.0)

    def _standardise(self, k: int, y: Floats) -> Floats:
        return self._inverses[k] @ (y - self.means[k][:, None])

    def _log_components(self, y: Floats) -> Floats:
        rows = np.empty((len(self.shares), y.shape[1]))
        for k, height in enumerate(self._log_heights):
            distance = np.abs(self._standardise(k, y))
            rows[k] = height - distance.sum(axis=0) - 2 * np.log((1 + np.exp(-distance)).prod(axis=0))
        return rows

    def memberships(self, z: Floats) -> Floats:
        """Prob(component | z), shape (components, points)."""
        return normalise(self._log_components(self.rotation.undo(z)[: self.informed]).T)[0].T

    def _compare_with_prior(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Each component's log density and density, relative to the largest, and the log prior ratio."""
        rows = self._log_components(y)
        top = rows.max(axis=0)
        rows -= top
        densities = np.exp(rows)
        log_prior = -0.5 * (np.einsum("rn,rn->n", y, y) + self.informed * np.log(2 * np.pi))
        return rows, densities, log_prior - top - np.log(densities.sum(axis=0))

    def log_prior_ratio(self, z: Floats) -> Floats:
        """log N(z; 0, I) − log mixture(z)."""
        return self._compare_with_prior(self.rotation.undo(z)[: self.informed])[2]

    def propose(self, z: Floats, step: float, streams: Streams) -> Floats:
        """Draw each point's component, and take a pCN step in that component's own normal coordinates.

        This is reversible for the mixture at any step in (0, 1]. At 1 it is a fresh draw from the component.
        """
        particles = z.shape[1] // len(streams)
        choice = streams.fork("component").uniform(1, particles).ravel()
        component = (np.cumsum(self.memberships(z), axis=0)[:-1] < choice).sum(axis=0)
        members = [component == k for k in range(len(self.shares))]
        x = self.rotation.undo(z).copy()
        y = x[: self.informed]
        for k, member in enumerate(members):
            y[:, member] = self._standardise(k, y[:, member])
        y[:] = np.copysign(ndtri_exp(log_expit(-np.abs(y))), y)
        x *= np.sqrt(1 - step**2)
        x += step * streams.fork("noise").normal(self.size, particles).reshape(x.shape)
        log_tail = log_ndtr(-np.abs(y))
        y[:] = np.copysign(np.log1p(-np.exp(log_tail)) - log_tail, y)
        for k, member in enumerate(members):
            y[:, member] = self.scales[k] @ y[:, member] + self.means[k][:, None]
        proposal = self.rotation.do(x)
        # The chance is the same in both directions, so the proposal stays reversible.
        log_chance = np.minimum(self._log_chance(z), self._log_chance(proposal))
        return np.where(np.log(streams.fork("roulette").uniform(1, particles).ravel()) < log_chance, proposal, z)
