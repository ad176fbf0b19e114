"""The distribution that islands start from.

The data usually inform some directions of the standard normal `z`. Along those the proposal is a mixture of the
components in `shapes.py`, and of one more that covers the whole prior; along the rest it is the prior. Heavy
tails bound the weights, and make the integrand fade smoothly at the edges of the unit cube, as lattice rules
like. With no informed direction the proposal is the prior itself.

Such tails would also hand a solver inputs tens of prior standard deviations out, where many overflow. So a
point beyond `reach` plays Russian roulette: it is kept with a chance that falls as the prior does, and its
weight is divided by that chance, which changes no expectation.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Floats, Integers
from ubdask.estimators.outputs import normalise
from ubdask.estimators.smc.chart import BoxChart
from ubdask.estimators.smc.lattice import resample, shifted_lattice
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.shapes import Shapes, log_tail_density, to_normal, to_tails
from ubdask.estimators.streams import Streams

# Up to this many components, each with this many particles on average, have a lattice each. Smaller ones would gain
# nothing.
_MOST_LATTICES, _LEAST_IN_LATTICE = 9, 4
# Densities are taken in pieces of 2 MiB, which stay in the processor's cache.
_NUMBERS_AT_ONCE = 2**18
# Points are drawn for each one that is wanted inside a chart's box. About half fall outside.
_OVERSAMPLING = 4


class Drawn(NamedTuple):
    """With `log_weight`, the columns of `z` are a weighted sample of `proposal`, whose shares are the true ones."""

    z: Floats
    proposal: "Mixture"
    log_weight: Floats
    log_prior_ratio: Floats


@dataclass(frozen=True)
class Mixture:
    """`shares` has one entry for each of `shapes`, and a last one for the component that covers the prior."""

    stored_as: ClassVar = {"tail_weight": "flare"}

    rotation: Rotation
    shares: Floats
    shapes: Shapes
    tail_weight: float
    reach: float = 40.0
    chart: BoxChart = field(default_factory=BoxChart)

    @classmethod
    def prior(cls, size: int) -> "Mixture":
        return cls(Rotation.identity(size), np.ones(1), Shapes.straight(np.zeros((0, 0)), np.zeros((0, 0, 0))), 1.0)

    @property
    def size(self) -> int:
        return len(self.rotation.left)

    @property
    def informed(self) -> int:
        return self.shapes.means.shape[1]

    @property
    def centres(self) -> Floats:
        """The `z` at which each component was put, as columns."""
        return self.chart.to_normals(self.rotation.do(np.eye(self.size, self.informed) @ self.shapes.means.T))

    def widened(self, factor: float) -> "Mixture":
        return replace(self, shapes=replace(self.shapes, spreads=self.shapes.spreads * factor))

    def has_lattice_each(self, particles: int) -> bool:
        return not self.chart.flat and len(self.shares) <= min(_MOST_LATTICES, max(1, particles // _LEAST_IN_LATTICE))

    def draw(self, streams: Streams, particles: int) -> Drawn:
        """For each stream, `particles` columns from shifted lattices.

        Components with a lattice each share the integrand by the squares of their densities (Veach's power
        heuristic). A small lattice then carries almost none of it where a large one reaches, and does not spoil
        its accuracy. Otherwise one lattice serves them all, and its first coordinate picks the component.
        """
        proposal, separate = self, self.has_lattice_each(particles)
        if separate:
            edges = np.round(np.cumsum(self.shares) * (particles - len(self.shares))).astype(np.int64)
            counts = 1 + np.diff(edges, prepend=0)
            lattices = [shifted_lattice(streams.fork(k), self.size, int(count)) for k, count in enumerate(counts)]
            cube, proposal = np.concatenate(lattices, axis=2), replace(self, shares=counts / particles)
            component = np.tile(np.repeat(np.arange(len(counts)), counts), len(streams))
        else:
            lattice = shifted_lattice(streams, self.size + 1, particles * (_OVERSAMPLING if self.chart.flat else 1))
            cube, component = lattice[1:], np.searchsorted(np.cumsum(self.shares)[:-1], lattice[0].ravel())
        x = ndtri(cube).reshape(self.size, -1)
        log_weight = np.zeros(x.shape[1])
        if not self.informed:
            return Drawn(x, proposal, log_weight, 0 * log_weight)
        x[: self.informed] = self._place(component, x[: self.informed])
        if self.chart.flat:
            x, log_weight = self._inside(x, streams.fork("inside"), particles)
        rows, densities, log_prior_ratio = proposal._compare_with_prior(x[: self.informed])
        if separate:
            own = rows[component, np.arange(len(component))]
            log_weight = own + np.log(densities.sum(axis=0) / (densities * densities).sum(axis=0))
        z = self.chart.to_normals(self.rotation.do(x))
        log_chance = self.log_chance(z)
        if log_chance.any():
            lost = np.log(streams.fork("roulette").uniform(1, particles).ravel()) >= log_chance
            log_weight = np.where(lost, -np.inf, log_weight - log_chance)
            z[:, lost] = np.clip(z[:, lost], -self.reach, self.reach)  # weightless, and safe to solve
        return Drawn(z, proposal, log_weight, log_prior_ratio)

    def _inside(self, x: Floats, streams: Streams, particles: int) -> tuple[Floats, Floats]:
        """For each stream, a resample of its points that are in the box, and the log of their share of all."""
        inside = self.chart.is_inside(x).reshape(len(streams), -1)
        share = inside.mean(axis=1)
        chosen = resample((inside | (share == 0)[:, None]).astype(float), streams, particles)
        with np.errstate(divide="ignore"):
            return x[:, chosen], np.repeat(np.log(share), particles)

    def log_chance(self, z: Floats) -> Floats:
        """Of surviving the roulette."""
        return np.minimum(0.5 * (self.reach**2 - np.abs(z).max(axis=0) ** 2), 0.0)

    def _pieces(self, points: int) -> list[slice]:
        width = len(self.shares) * (self.informed + 1) * (1 + self.informed // 2 if self.shapes.is_bent else 1)
        step = max(128, _NUMBERS_AT_ONCE // width)
        return [slice(first, first + step) for first in range(0, points, step)]

    def _place(self, component: Integers, normal: Floats) -> Floats:
        y = to_tails(normal, self.tail_weight)
        if len(self.shapes) == 1:
            for piece in self._pieces(len(component)):
                y[:, piece] = np.where(component[piece], y[:, piece], self.shapes.place(y[None, :, piece])[0])
        elif (fitted := component < len(self.shapes)).any():
            y[:, fitted] = self.shapes.place_each(component[fitted], y[:, fitted])
        return y

    def log_components(self, y: Floats) -> Floats:
        """Each component's log density along the informed directions, without its share or the factors of √2π."""
        rows = np.empty((len(self.shares), y.shape[1]))
        for piece in self._pieces(y.shape[1]):
            standard, log_jacobian = self.shapes.standardise(y[:, piece])
            rows[:-1, piece] = log_tail_density(standard, self.tail_weight) + log_jacobian
        rows[-1] = log_tail_density(y, self.tail_weight)
        return rows

    def _compare_with_prior(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Each component's log density and density, relative to the largest, and the log prior ratio."""
        rows = self.log_components(y) + np.log(self.shares)[:, None]
        top = rows.max(axis=0)
        rows -= top
        densities = np.exp(np.maximum(rows, -300))  # NumPy is slow to underflow
        return rows, densities, self.chart.log_prior(y) - top - np.log(densities.sum(axis=0))

    def coordinates(self, z: Floats) -> Floats:
        """Those in which the components lie: the informed directions, in the chart."""
        return self.rotation.undo(self.chart.from_normals(z))[: self.informed]

    def log_prior_ratio(self, z: Floats) -> Floats:
        """log N(z; 0, I) − log mixture(z)."""
        if not self.informed:
            return np.zeros(z.shape[1])
        return self._compare_with_prior(self.coordinates(z))[2]

    def to_normals(self, z: Floats, streams: Streams) -> tuple[Integers, Floats]:
        """Draw each point's component given the point, and find the normals that this component maps to it."""
        x = self.rotation.undo(z).copy()
        y = x[: self.informed]
        if not self.informed:
            return np.zeros(z.shape[1], dtype=np.int64), x
        chances = normalise(self.log_components(y).T + np.log(self.shares))[0].T
        choice = streams.uniform(1, z.shape[1] // len(streams)).ravel()
        component = (np.cumsum(chances, axis=0)[:-1] < choice).sum(axis=0)
        for k in np.unique(component[component < len(self.shapes)]):
            shape = self.shapes if len(self.shapes) == 1 else self.shapes[k : k + 1]
            y[:, component == k] = shape.standardise(y[:, component == k])[0][0]
        y[:] = to_normal(y, self.tail_weight)
        return component, x

    def from_normals(self, component: Integers, normals: Floats) -> Floats:
        x = normals.copy()
        if self.informed:
            x[: self.informed] = self._place(component, x[: self.informed])
        return self.rotation.do(x)

    def pull_back(self, component: Integers, normals: Floats, gradient: Floats) -> Floats:
        """From the gradient in `z` of a log density, that in the normals of its ratio to each point's component.

        Bends are left out, so this only guides a move.
        """
        pulled, n = self.rotation.undo(gradient).copy(), normals[: self.informed]
        along = pulled[: self.informed]
        for k in np.unique(component[component < len(self.shapes)]):
            along[:, component == k] = (self.shapes.scales[k] @ self.shapes.spreads[k]).T @ along[:, component == k]
        along[:] = along * np.cosh(self.tail_weight * n) + self.tail_weight * np.tanh(self.tail_weight * n)
        return pulled + normals
