"""The pilot's second stage: makes a start from the peaks, and mends it until fresh probes find no heavy weight.

Each round probes more widely than the start draws. Components are refitted to the probes, and a new one is born
wherever a probe or a peak has much more posterior than start. So the start creeps along a ridge to both its ends.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.interface import Goal
from ubdask.estimators.outputs import normalise
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.shapes import Shapes
from ubdask.estimators.smc.tempering import share_of
from ubdask.estimators.streams import Streams
from ubdask.estimators.unbiased.audit import Audit
from ubdask.estimators.unbiased.pilot.components import (
    MOST_BENT_AXES,
    MOST_TILED_AXES,
    informed_directions,
    make_components,
)
from ubdask.estimators.unbiased.pilot.findings import ANNEALING, CONFIRMING, SHAPING, SURVEYING, Findings, allowance
from ubdask.estimators.unbiased.pilot.refitting import assemble, refit
from ubdask.estimators.unbiased.pilot.scouting import scouting_allowance, send_wave
from ubdask.estimators.unbiased.pilot.scouts import LOG_NEGLIGIBLE, Peaks, feel_ahead
from ubdask.estimators.unbiased.pilot.terrain import Terrain
from ubdask.problem.target import Target

_MOST_COMPONENTS, _MOST_BIRTHS = 160, 24
# Heavy weights may make this much of the second moment in a start that is done, and in one that is trusted.
_CLEAN_EXCESS, _ALARMING_EXCESS = 0.15, 3.0
_NEEDS_ANNEALING = 25.0
_MOST_SURPRISES, _LOG_LEAST_BIRTH = 3, -16.0

UNCOVERED = (
    "the pilot could not fit a start to the whole posterior: some of it lies where samples almost never land, so "
    "the result may be off by more than its error bar. Narrower priors help, and so do unknowns that the data "
    "determine separately, such as a ratio or a logarithm"
)
MORE_MODES = (
    "the posterior has more modes than the pilot could find: each new search found more. Narrow the priors, or "
    "order unknowns that can change places"
)


class Probes(NamedTuple):
    """`log_ratio` is log(posterior / start), and `masses` sum to 1."""

    z: Floats
    log_ratio: Floats
    masses: Floats
    log_evidence: float


def _probe(terrain: Terrain, start: Mixture, count: int, streams: Streams) -> Probes:
    even = np.append(np.ones(len(start.shapes)), 0.0) / len(start.shapes)
    flare = start.flare * (1.6 if start.informed <= MOST_TILED_AXES else 1.1)
    z, _, log_weight, log_prior_ratio = replace(start, shares=(start.shares + even) / 2, flare=flare).draw(
        streams, count
    )
    log_likelihood = terrain.target.weigh(z, terrain.level).log_weight
    masses, log_evidence = normalise(log_weight + log_prior_ratio + log_likelihood)
    log_ratio = np.where(log_weight > -np.inf, log_likelihood + start.log_prior_ratio(z), -np.inf)
    return Probes(z, log_ratio, masses, float(log_evidence))


def _peak_ratios(start: Mixture, peaks: Peaks) -> Floats:
    return peaks.log_density + 0.5 * (peaks.z**2).sum(axis=1) + start.log_prior_ratio(peaks.z.T)


def _missed(start: Mixture, peaks: Peaks, log_evidence: float) -> Peaks:
    """Those that the start does not reach."""
    peaks = peaks[peaks.log_mass > log_evidence + LOG_NEGLIGIBLE]
    return peaks[_peak_ratios(start, peaks) > log_evidence + np.log(8) + start.informed / 3] if len(peaks) else peaks


def _audit(start: Mixture, probes: Probes, missed: Peaks) -> Audit:
    masses = np.append(probes.masses, np.exp(np.minimum(missed.log_mass - probes.log_evidence, 0)))
    log_ratio = np.append(probes.log_ratio, _peak_ratios(start, missed) if len(missed) else [])
    return Audit.of(probes.log_evidence, log_ratio, masses, 1 / float(probes.masses @ probes.masses))


def _reach(z: Floats) -> float:
    return max(5.0, float(np.abs(z).max()) + 1.5)


def _from_peaks(terrain: Terrain, peaks: Peaks, bent: bool) -> Mixture:
    few = peaks.z.shape[1] > MOST_TILED_AXES
    local = terrain.model_at(peaks.within(LOG_NEGLIGIBLE).z[: min(4 if few else 8, terrain.points_at_once)])
    rotation, informed = informed_directions(local)
    shapes, log_masses = make_components(terrain, rotation, informed, local, bent and 1 < informed <= MOST_BENT_AXES)
    far = np.abs(local.z).max() + 3 * np.abs(rotation.do(np.eye(local.z.shape[1], informed)) @ shapes.scales).max()
    return assemble(rotation, shapes, normalise(log_masses)[0], max(5.0, min(far, np.abs(local.z).max() + 3) + 1.5))


def _one_each_side(start: Mixture, z: Floats) -> Integers:
    """Of the columns of `z`, the first on each side of each component."""
    if not z.size:
        return np.arange(0)
    y = start.rotation.undo(z)[: start.informed]
    nearest = (start.log_components(y)[:-1] + np.log(start.shares[:-1, None])).argmax(axis=0)
    standard = start.shapes.standardise(y)[0][nearest, :, np.arange(len(nearest))]
    side = np.hstack([standard, -standard]).argmax(axis=1)
    return np.sort(np.unique(nearest * 2 * start.informed + side, return_index=True)[1])


def _hottest(start: Mixture, probes: Probes, count: int) -> Integers:
    """The probes that add most to the second moment."""
    weights = np.exp(np.minimum(probes.log_ratio - probes.log_evidence, 11.5))
    gains = probes.masses * weights * (weights > 3)
    hot = np.argsort(-gains)[: min(8 * count, int((gains > 2e-3).sum()))]
    return hot[_one_each_side(start, probes.z[:, hot])][:count]


def _tempered(masses: Floats, effective: float) -> Floats:
    """The masses to the highest power that leaves this many points effective."""
    with np.errstate(divide="ignore"):
        logs = np.log(masses)
    power = next((p for p in 0.8 ** np.arange(30) if share_of(p * logs) * len(logs) >= effective), 0.001)
    return normalise(power * logs)[0]


def _mended(terrain: Terrain, start: Mixture, probes: Probes, missed: Peaks, may_grow: bool) -> Mixture:
    # What is far out of a component's reach is left to a new one.
    capped = probes.masses * np.exp(np.minimum(0, 3 + probes.log_evidence - probes.log_ratio) * may_grow)
    shapes, masses = refit(start, probes.z, _tempered(capped, min(3 * start.informed, len(capped) / 8)))
    tiles = start.informed <= MOST_TILED_AXES
    room = (min(_MOST_COMPONENTS - len(shapes), _MOST_BIRTHS) if tiles else min(8 - len(shapes), 4)) * may_grow
    room = min(room, terrain.points_at_once)
    hot = probes.z[:, _hottest(start, probes, max(4, len(shapes)) * tiles)].T
    births = np.vstack([missed.z[: max(room - len(hot), 2 * room // 3)], hot])[:room]
    reach = max(start.reach, _reach(probes.z[:, probes.masses > 0.01 * probes.masses @ probes.masses]))
    if len(births):
        born, log_masses = make_components(
            terrain, start.rotation, start.informed, terrain.model_at(births), shapes.is_bent
        )
        top = max(probes.log_evidence, log_masses.max())
        masses = np.append(masses * np.exp(probes.log_evidence - top), 0.5 * np.exp(log_masses - top))
        shapes, reach = Shapes.join([shapes, born]), max(reach, _reach(births) + 0.5)
    return assemble(start.rotation, shapes, masses, reach)


def cloud_of(z: Floats, masses: Floats, informed: int, streams: Streams) -> Floats:
    """Weighted draws without replacement."""
    with np.errstate(divide="ignore"):
        keys = np.log(masses) - np.log(-np.log(streams.uniform(1, len(masses)).ravel()))
    return z[:, np.argsort(-keys)[: min(4 * informed + 64, int((masses > 0).sum()), max(len(masses) * 3 // 4, 16))]]


def _probe_count(start: Mixture, goal: Goal, rounds: int) -> int:
    size = start.informed
    usual = 192 * size + 24 * size * len(start.shapes) if size <= MOST_TILED_AXES else 64 * size if rounds else 6 * size
    most = 8192 if size > MOST_TILED_AXES or len(start.shapes) > 64 else 4096
    return int(max(4 * size + 28, allowance(replace(goal, thorough=False), min(usual, most), 0.04)))


def shape(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    terrain, crippled = found.terrain(target), goal.options.get("exploration") == "none"
    start = found.start or _from_peaks(terrain, found.peaks[:1] if crippled else found.peaks, bent=False)
    count = _probe_count(start, goal, found.rounds + start.shapes.is_bent)
    probes = _probe(terrain, start, count, streams.fork("probes"))
    if probes.log_evidence == -np.inf:
        return replace(found, start=Mixture.prior(start.size), audit=None).entering(ANNEALING)
    missed = _missed(start, found.peaks, probes.log_evidence)
    tiles, ahead = start.informed <= MOST_TILED_AXES, missed[:0]
    if tiles and start.informed > 1:
        ahead = _missed(start, feel_ahead(terrain, start, streams.fork("feelers")), probes.log_evidence)
    audit = _audit(start, probes, missed.plus(ahead))
    ahead = ahead[ahead.log_mass > probes.log_evidence + _LOG_LEAST_BIRTH]
    was_clean = found.audit is not None and found.audit.excess < 2 * _CLEAN_EXCESS
    before = found.audit.moment if found.audit else np.inf
    found = replace(found, start=start, audit=audit, cloud=cloud_of(probes.z, probes.masses, start.informed, streams))

    is_plain = len(start.shapes) <= len(found.peaks) and not start.shapes.is_bent
    well_seen = audit.effective > count / 20 and not len(missed)
    if is_plain and well_seen and audit.moment < 1.6 + start.informed / 100 and audit.excess < _CLEAN_EXCESS / 8:
        return _finished(replace(found, start=_mended(terrain, start, probes, missed, False)), goal)
    if tiles and audit.excess < _CLEAN_EXCESS and was_clean and not is_plain and not len(missed):
        return _finished(found, goal)
    good = start.shapes.is_bent and audit.moment < 2 and audit.excess < _CLEAN_EXCESS
    stalled = found.rounds > 2 and (audit.moment > 0.8 * before or found.rounds > 5)
    stalled = (good or stalled) and not tiles and not len(missed)
    allowed = allowance(goal, min(4000 * start.informed**2, 80_000), 0.2)
    if crippled or stalled or found.stage_solves + 2 * count > allowed or found.rounds > 15 + 15 * goal.thorough:
        return _finished(found, goal)
    may_bend = 1 < start.informed <= MOST_BENT_AXES and found.stage_solves + start.informed**2 < allowed
    if may_bend and not start.shapes.is_bent and not len(missed[: len(missed) * (audit.moment < 2)]):
        if found.rounds or audit.moment > 3 or not well_seen:
            return replace(found, start=_from_peaks(terrain, found.peaks, bent=True), audit=None)
        return replace(found, start=_mended(terrain, start, probes, missed, False))
    return replace(
        found, start=_mended(terrain, start, probes, missed.plus(ahead[_one_each_side(start, ahead.z.T)]), True)
    )


def _finished(found: Findings, goal: Goal) -> Findings:
    assert found.start and found.audit
    tiles, audit = found.start.informed <= MOST_TILED_AXES, found.audit
    may_go_on = not goal.hurried and goal.options.get("exploration") != "none"
    poor = audit.moment > _NEEDS_ANNEALING or audit.effective < 10
    if goal.options.get("start") == "prior":
        return replace(found, start=Mixture.prior(found.start.size)).entering(ANNEALING)
    if poor and not tiles and may_go_on:
        return found.entering(ANNEALING)
    if poor or (tiles and audit.excess > _ALARMING_EXCESS):
        return found.alarmed(UNCOVERED).entering(SURVEYING)
    several = len(found.peaks.within(LOG_NEGLIGIBLE)) > 1
    return found.entering(CONFIRMING if several and may_go_on and not goal.rough else SURVEYING)


def confirm(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    """Scouts that had no part in the start must find nothing that it lacks."""
    assert found.start and found.audit
    affordable = scouting_allowance(target, goal) / (100 * (target.problem.unknowns + 1))
    found = send_wave(target, found, int(max(2, min(found.scouts // 3, affordable))), streams)
    assert found.start and found.audit
    missed = _missed(found.start, found.peaks, found.audit.log_evidence)
    if not len(missed):
        return found.entering(SURVEYING)
    found = replace(found, surprises=found.surprises + 1)
    if found.surprises <= _MOST_SURPRISES:
        return found.entering(SHAPING)
    weighty = missed.log_mass[0] > found.audit.log_evidence + np.log(1e-4)  # type: ignore[union-attr]
    return (found.alarmed(MORE_MODES) if weighty else found).entering(SURVEYING)
