"""The two ways in which a pilot looks for posterior mass that a proposal lacks: wide draws, and ridge continuation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import Goal
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes
from ubdask.estimators.modes.occam import occam_slope_at
from ubdask.estimators.outputs import normalise
from ubdask.estimators.proposals.components import FEW_AXES
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.shapes import Shapes, curve_terms
from ubdask.estimators.smc.weight_diagnostics import HEAVY_WEIGHT, WeightDiagnostics
from ubdask.estimators.streams import Streams

# Continuation looks so many sds beyond a component, where its draws give out. A run on a surrogate has so many draws
# that its error bar is below the mass further on, so it looks there too.
_RIDGE_STEPS, _RIDGE_STEPS_IF_EMULATED = (3.0,), (3.0, 4.5, 6.0)
# It goes on from a round's births, and from as many older components, so that its solves do not grow with the proposal.
_NEWEST_CONTINUED = 24
# So many times the proposal's tail weight. With many axes, much more would leave no draw in the bulk.
_TAILS_IF_FEW, _TAILS_IF_MANY = 1.6, 1.1
# The corrector's steps, which go on while each gains this much log density, and their damping at a length of 1.
_CORRECTIONS, _LEAST_GAIN, _DAMPING = 3, 5, 100


class OverdispersedDraws(NamedTuple):
    """`log_ratio` is log(posterior / proposal), and `masses` sum to 1."""

    z: Floats
    log_ratio: Floats
    masses: Floats
    log_evidence: float

    def diagnostics(self, proposal: Mixture, missed: Modes) -> WeightDiagnostics:
        masses = np.append(self.masses, np.exp(np.minimum(missed.log_mass - self.log_evidence, 0)))
        overstated = _log_excess_at_mode(proposal) if proposal.informed > FEW_AXES else 0.0
        log_ratio = np.append(self.log_ratio, _log_ratios(proposal, missed.z, missed.log_density) - overstated)
        return WeightDiagnostics.of(self.log_evidence, log_ratio, masses, 1 / float(self.masses @ self.masses))


def cloud_of(z: Floats, masses: Floats, informed: int, streams: Streams) -> Floats:
    """Weighted draws without replacement."""
    with np.errstate(divide="ignore"):
        keys = np.log(masses) - np.log(-np.log(streams.uniform(1, len(masses)).ravel()))
    return z[:, np.argsort(-keys)[: min(4 * informed + 64, int((masses > 0).sum()), max(len(masses) * 3 // 4, 16))]]


def overdispersed(proposal: Mixture, evenness: float, tails: float) -> Mixture:
    """With shares that are this much of the way to even, and tails that are so many times as heavy."""
    even = np.append(np.ones(len(proposal.shapes)), 0.0) / len(proposal.shapes)
    return replace(
        proposal, shares=(1 - evenness) * proposal.shares + evenness * even, tail_weight=proposal.tail_weight * tails
    )


def draw_widely(log_posterior: LogPosterior, proposal: Mixture, count: int, streams: Streams) -> OverdispersedDraws:
    wider = overdispersed(proposal, 0.5, _TAILS_IF_FEW if proposal.informed <= FEW_AXES else _TAILS_IF_MANY)
    z, _, log_weight, log_prior_ratio = wider.draw(streams, count)
    log_likelihood = log_posterior.target.weigh(z, log_posterior.level).log_weight
    masses, log_evidence = normalise(log_weight + log_prior_ratio + log_likelihood)
    log_ratio = np.where(log_weight > -np.inf, log_likelihood + proposal.log_prior_ratio(z), -np.inf)
    return OverdispersedDraws(z, log_ratio, masses, float(log_evidence))


def _log_ratios(proposal: Mixture, z: Floats, log_density: Floats) -> Floats:
    return log_density + 0.5 * (z**2).sum(axis=1) + proposal.log_prior_ratio(z.T) if len(z) else log_density


def _log_excess_at_mode(proposal: Mixture) -> float:
    """Of the weight there over those around it. Every axis adds a little, through its heavy tails."""
    return float(np.sqrt(proposal.informed) / 1.5)


def out_of_reach(proposal: Mixture, modes: Modes, log_evidence: float) -> Modes:
    """Those with much more posterior than proposal."""
    modes = modes[modes.log_mass > log_evidence + LOG_NEGLIGIBLE]
    heavy = log_evidence + np.log(HEAVY_WEIGHT) + _log_excess_at_mode(proposal)
    return modes[_log_ratios(proposal, modes.z, modes.log_density) > heavy]


def _ridge_directions(shapes: Shapes, streams: Streams) -> Floats:
    """Unit vectors (components, axes, directions): the axis of each component's largest bend, and mixtures of such."""
    count, size = shapes.means.shape
    softest_first = 1e-6 * 4.0 ** np.maximum(np.arange(1 - size, 1), -3)  # decides where nothing bends
    bending = softest_first + (shapes.stretches**2).sum(axis=1)
    if shapes.is_bent:
        first, second, read = curve_terms(size)
        terms = np.nonzero(read)[1]
        for row, curves in zip(bending, shapes.curves, strict=True):
            row += sum(np.bincount(axes[terms], curves**2, size) for axes in (first, second))
    further = min(size - 2, 2)
    mixtures = streams.normal(count, size * further).reshape(count, size, further) * bending[:, :, None] ** 0.25
    directions = np.concatenate([np.eye(size)[bending.argmax(axis=1)][:, :, None], mixtures], axis=2)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def continue_ridges(
    log_posterior: LogPosterior, proposal: Mixture, best: Modes, log_evidence: float, streams: Streams, goal: Goal
) -> Modes:
    """Points on the floor of the valley beyond each component's ends, with the mass of a like component there.

    A thin ridge curves away from every tail, so that no draw lands on it; these are pulled back onto it. Where θ is
    integrated out the volume changes with it, so a mass is at most what the Occam factor makes of the `best` mode's.
    """
    size, older = proposal.informed, max(len(proposal.shapes) - _NEWEST_CONTINUED, 0)
    shuffled = np.argsort(streams.fork("which").bits(1, older).ravel())
    shapes = proposal.shapes[np.append(shuffled[:_NEWEST_CONTINUED], np.arange(older, len(proposal.shapes)))]
    units, steps = _ridge_directions(shapes, streams), _RIDGE_STEPS_IF_EMULATED if goal.is_emulated else _RIDGE_STEPS
    directions = np.concatenate([step * units for step in steps], axis=2)
    y = shapes.place(np.concatenate([directions, -directions, 0 * directions[:, :, :1]], axis=2))
    lengths = np.linalg.norm(y[:, :, :-1] - y[:, :, -1:], axis=1).ravel()
    z = y[:, :, :-1].transpose(0, 2, 1).reshape(-1, size) @ proposal.rotation.do(np.eye(proposal.size, size)).T
    tilt = occam_slope_at(log_posterior, best.z[0])
    log_volume = np.repeat(np.linalg.slogdet(shapes.scales @ shapes.spreads)[1], 2 * directions.shape[2])
    rows = np.flatnonzero(np.abs(z).max(axis=1) < proposal.reach)[: log_posterior.points_at_once]
    if not len(rows):
        return Modes.none(proposal.size)
    z, lengths, log_volume = z[rows], lengths[rows], log_volume[rows]
    log_density, predicted = log_posterior.look(z)
    fell = _log_ratios(proposal, z, log_density) < log_evidence - 2
    rows = np.flatnonzero(fell & (log_density > -np.inf))
    for _ in range(_CORRECTIONS):
        if not len(rows):
            break
        local = log_posterior.linearise(z[rows], log_density[rows], predicted[rows])
        # Damped so that it falls to the floor, and does not slide back along it.
        step = local.solve(local.gradient + tilt, _DAMPING / lengths[rows] ** 2)
        moved = np.clip(local.z + step, -proposal.reach, proposal.reach)
        new_density, new_predicted = log_posterior.look(moved)
        gain = new_density - log_density[rows] + (moved - local.z) @ tilt
        z[rows[gain > 0]], log_density[rows[gain > 0]] = moved[gain > 0], new_density[gain > 0]
        predicted[rows[gain > 0]], rows = new_predicted[gain > 0], rows[gain > _LEAST_GAIN]
    if tilt.any():
        log_volume = np.minimum(log_volume, best.log_mass[0] - best.log_density[0] + (z - best.z[0]) @ tilt)
    log_mass = log_density + log_volume
    return Modes(z, log_density, log_mass, np.zeros(len(z)))[np.argsort(-log_mass)]
