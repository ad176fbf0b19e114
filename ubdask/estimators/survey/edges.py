"""Measures how the edge of the region of zero likelihood moves with the level.

The sliver of posterior between two levels' edges is soon too thin for a few particles to land in. So the edge is
found by bisection along a few rays, and a sliver's mass is its width times the density there.
"""

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.levels.discrepancy import corrected
from ubdask.estimators.streams import Streams
from ubdask.estimators.survey.rates import ISLANDS, Rates

# The halvings find an edge to about 1e-5 posterior standard deviations.
_RAYS, _HALVINGS = 4, 18
# Of the posterior. A sliver this large is well measured by the particles, and the proposal must be fitted beyond it.
LARGE_SLIVER = 0.05


def _rays(rates: Rates, streams: Streams) -> tuple[Floats, Floats]:
    """The most central point that has weight on every level, and steps from it to the nearest that have least."""
    design, z = rates.design, rates.particles.z
    empty = np.array([view.empty.ravel() for view in rates.views])
    if design.thins:  # resampling has removed the points of no weight
        drawn = design.recipe.proposal.draw(streams.split(np.arange(ISLANDS)), ISLANDS).z
        drawn = drawn[:, design.target.weigh(drawn, design.level).log_weight == -np.inf]
        z, empty = np.hstack([z, drawn]), np.hstack([empty, np.ones((len(empty), drawn.shape[1]), dtype=bool)])
    distances = np.linalg.norm(rates.corrections.features(design.target.unknowns(z).T, np.inf), axis=1)
    order, is_empty = np.lexsort((distances, -empty.sum(axis=0))), empty.sum(axis=0) > 0
    inner, outer = order[~is_empty[order]][:1], order[is_empty[order]][:_RAYS]
    return z[:, inner], z[:, outer] - z[:, inner] if len(inner) else z[:, :0]


def _slivers_along_rays(rates: Rates, centre: Floats, rays: Floats) -> tuple[Floats, Floats]:
    """Their masses, and their widths in posterior standard deviations."""
    design, levels = rates.design, range(rates.design.level, rates.top + 1)
    model = corrected(design.target, rates.corrections)

    def log_density(at: Floats, level: int) -> Floats:
        z = centre + at * rays
        return model.weigh(z, level).log_weight - 0.5 * (z**2).sum(axis=0)

    edges, densities, tick = [], [], 0.5**_HALVINGS
    edge = np.zeros(rays.shape[1])
    for level in levels:
        if not np.isfinite(log_density(edge, level)).all() or np.isfinite(log_density(edge + tick, level)).any():
            edge = 0 * edge
            for step in 0.5 ** np.arange(1, _HALVINGS + 1):
                edge = np.where(np.isfinite(log_density(edge + step, level)), edge + step, edge)
        edges.append(edge)
        densities.append(np.exp(np.minimum(log_density(edge, level) - log_density(0 * edge, level), 0)))
    ends = [rates.corrections.features(model.unknowns(z).T, np.inf) for z in (centre, centre + rays)]
    lengths = np.maximum(np.linalg.norm(ends[1] - ends[0], axis=1), np.linalg.norm(rays, axis=0))
    widths = np.abs(np.diff(edges, axis=0)) * lengths
    return np.minimum(widths * np.maximum(densities[1:], densities[:-1]), 1.0).max(axis=1), widths.max(axis=1)


def measure_slivers(rates: Rates, streams: Streams, may_bisect: bool) -> tuple[Floats, Floats]:
    """For each measured level, the posterior mass that has weight on only one of it and the level below, and a
    number that is proportional to how far the edge has moved.
    """
    counted = np.array([measure.sliver for measure in rates.levels])
    if not (may_bisect and rates.levels):
        return counted, counted
    centre, rays = _rays(rates, streams)
    masses, widths = _slivers_along_rays(rates, centre, rays) if rays.size else (counted, counted)
    return (np.where(counted > LARGE_SLIVER, counted, masses), widths) if masses.any() else (counted, counted)
