"""Integrates a density over a box of up to three dimensions, by Gauss-Legendre rules on cells that halve."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from ubdask.arrays import Floats

# From points (n, dimensions) to their log density (n,) and the values (n, k) whose means are wanted.
Integrand = Callable[[Floats], tuple[Floats, Floats]]
_ORDER = 10
_NODES, _WEIGHTS = leggauss(_ORDER)
_LAST_COEFFICIENTS = (legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (np.arange(_ORDER) + 0.5))[:, -2:]
_NEGLIGIBLE_DEPTH, _WIDEST_STEP = 7.0, 3.0
_BATCH, _MOST_POINTS = 2000, 6e7


class NotConverged(ArithmeticError):
    pass


def _mesh(axes: Sequence[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _hidden(logs: Floats, top: float) -> Floats:
    """For each cell and axis, the longest step between nodes that could hide a ridge which matters.

    Near a ridge, √(2 (top − log density)) is the distance from it in its own widths, which changes steadily
    even where the density itself is zero at every node.
    """
    depth, found = np.sqrt(2 * (top - logs)), []
    for axis in range(1, logs.ndim):
        along = np.moveaxis(depth, axis, -1).reshape(len(logs), -1, _ORDER)
        # The nodes crowd towards a cell's ends, so slopes are compared over the middle's spacing.
        step = np.abs(np.diff(along)) * np.diff(_NODES).max() / np.diff(_NODES)
        near = np.minimum(along[..., 1:], along[..., :-1]) - 0.75 * step < _NEGLIGIBLE_DEPTH
        found.append((step * near).max(axis=(1, 2)))
    return np.transpose(found)


def _unresolved(density: Floats) -> Floats:
    """For each cell and axis, the size of the density's last two Legendre coefficients."""
    tails = (np.moveaxis(density, axis, -1) @ _LAST_COEFFICIENTS for axis in range(1, density.ndim))
    return np.transpose([np.abs(tail).reshape(len(density), -1).mean(axis=1) for tail in tails])


def integrate(integrand: Integrand, edges: Sequence[Floats], tolerance: float, top: float) -> tuple[float, Floats]:
    """The log of the integral, and the means. `edges` cut the axes into first cells; `top` is any point's log density.

    A cell is halved while it could hide a ridge, or while its unresolved share of the integral exceeds `tolerance`.
    """
    size = len(edges)
    nodes, weights = _mesh([_NODES] * size), _mesh([_WEIGHTS] * size).prod(axis=1)
    centres, halves = _mesh([(e[1:] + e[:-1]) / 2 for e in edges]), _mesh([np.diff(e) / 2 for e in edges])
    finished: list[tuple[float, float, Floats]] = []
    points = 0
    while len(centres):
        if (points := points + len(centres) * len(nodes)) > _MOST_POINTS:
            raise NotConverged(f"the integral needs more than {_MOST_POINTS:g} points")
        logs, means = _evaluate(integrand, centres, halves, nodes, weights)
        top = max(top, logs.max())
        density, volumes = np.exp(logs - top), halves.prod(axis=1)
        masses = density @ weights * volumes
        total = masses.sum() + sum(mass * np.exp(then - top) for then, mass, _ in finished)
        shape = (len(logs), *[_ORDER] * size)
        hidden = _hidden(logs.reshape(shape), top) / _WIDEST_STEP
        rough = _unresolved(density.reshape(shape)) * volumes[:, None] * 2**size / (tolerance * total + 1e-300)
        need = np.where(hidden.max(axis=1, keepdims=True) > 1, hidden, rough)
        split = need.max(axis=1) > 1
        finished.append((top, masses[~split].sum(), masses[~split] @ means[~split]))
        shift = np.eye(size)[need[split].argmax(axis=1)] * halves[split] / 2
        centres = np.vstack([centres[split] - shift, centres[split] + shift])
        halves = np.vstack([halves[split] - shift] * 2)
    total, sums = (sum(np.exp(part[0] - top) * part[k] for part in finished) for k in (1, 2))
    return top + np.log(total), sums / total


def _evaluate(
    integrand: Integrand, centres: Floats, halves: Floats, nodes: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The log density at each cell's nodes, and the values' means within each cell."""
    logs, means, batch = [], [], max(1, _BATCH // len(nodes))
    for first in range(0, len(centres), batch):
        points = centres[first : first + batch, None] + halves[first : first + batch, None] * nodes
        found, values = integrand(points.reshape(-1, nodes.shape[1]))
        if not (np.isfinite(found).all() and np.isfinite(values).all()):
            raise NotConverged("the integrand is not finite")
        logs.append(found.reshape(len(points), -1))
        shares = np.exp(logs[-1] - logs[-1].max(axis=1, keepdims=True)) * weights
        shares /= shares.sum(axis=1, keepdims=True)
        means.append((shares[:, None] @ values.reshape(*shares.shape, -1))[:, 0])
    return np.vstack(logs), np.vstack(means)
