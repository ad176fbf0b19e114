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
from ubdask.estimators.streams import Streams
from ubdask.estimators.unbiased.pilot.findings import (
    ANNEALING,
    INTEGRATING,
    SURVEYING,
    TEMPERING,
    UNCOVERED,
    Findings,
    allowance,
)
from ubdask.estimators.unbiased.pilot.geometry.components import (
    FEW_AXES,
    MOST_BENT_AXES,
    informed_directions,
    make_components,
)
from ubdask.estimators.unbiased.pilot.geometry.log_posterior import LogPosterior
from ubdask.estimators.unbiased.pilot.geometry.multistart import LOG_NEGLIGIBLE, Modes
from ubdask.estimators.unbiased.pilot.geometry.overdispersed import (
    OverdispersedDraws,
    cloud_of,
    continue_ridges,
    out_of_reach,
    probe,
)
from ubdask.estimators.unbiased.pilot.geometry.refitting import assemble, refit
from ubdask.estimators.unbiased.weight_diagnostics import WeightDiagnostics
from ubdask.problem.density.target import Target

_MOST_COMPONENTS, _MOST_BIRTHS, _MOST_ROUNDS, _MOST_THOROUGH_ROUNDS = 160, 24, 20, 26
# Heavy weights may make this much of the second moment in a start that is done, and in one that is trusted.
_CLEAN_EXCESS, _ALARMING_EXCESS = 0.15, 3.0
_MOST_TILED_AXES = 48
# Over all components. A start that has this many, and still lacks mass, is dearer than integrating.
_TWISTED_AXES = 280
_LOG_LEAST_BIRTH = -16.0


class _Round(NamedTuple):
    """The audit `before` this round's, and the peaks and the ridges' points that the start does not reach."""

    before: WeightDiagnostics | None
    probes: OverdispersedDraws
    missed: Modes
    ahead: Modes


def _reach(z: Floats) -> float:
    return max(5.0, float(np.abs(z).max()) + 1.5)


def _afresh(log_posterior: LogPosterior, found: Findings, peaks: Modes, bent: bool, tiles: bool = False) -> Findings:
    """With a new start, of one component at each of the best peaks."""
    most = min(4 if peaks.z.shape[1] > FEW_AXES else 8, log_posterior.points_at_once)
    local = log_posterior.model_at(peaks.within(LOG_NEGLIGIBLE).z[:most])
    rotation, informed = informed_directions(local)
    tiles = tiles or informed <= FEW_AXES
    shapes, log_masses = make_components(log_posterior, rotation, informed, local, bent, tiles)
    widest = min(float(np.abs(shapes.scales).max()), 1.0)
    start = assemble(rotation, shapes, normalise(log_masses)[0], _reach(np.abs(local.z) + 3 * widest))
    return replace(found, start=start, tiles=tiles, audit=None)


def _one_each_side(start: Mixture, z: Floats) -> Integers:
    """Of the columns of `z`, the first on each side of each component."""
    if not z.size:
        return np.arange(0)
    y = start.rotation.undo(z)[: start.informed]
    nearest = (start.log_components(y)[:-1] + np.log(start.shares[:-1, None])).argmax(axis=0)
    standard = start.shapes.standardise(y)[0][nearest, :, np.arange(len(nearest))]
    side = np.hstack([standard, -standard]).argmax(axis=1)
    return np.sort(np.unique(nearest * 2 * start.informed + side, return_index=True)[1])


def _hottest(start: Mixture, probes: OverdispersedDraws, count: int) -> Integers:
    """The probes that add most to the second moment."""
    weights = np.exp(np.minimum(probes.log_ratio - probes.log_evidence, 11.5))
    gains = np.where(weights > 3, probes.masses * weights, 0.0)
    hot = np.argsort(-gains)[: min(8 * count, int((gains > 2e-3).sum()))]
    return hot[_one_each_side(start, probes.z[:, hot])][:count]


def _refit(start: Mixture, probes: OverdispersedDraws) -> tuple[Shapes, Floats, float]:
    """Components, masses and reach."""
    reach = _reach(probes.z[:, probes.masses > 0.01 * probes.masses @ probes.masses])
    return *refit(start, probes.z, probes.masses), max(start.reach, reach)


def _most_components(found: Findings, goal: Goal) -> int:
    """A component's density takes the cube of its axes in operations."""
    assert found.start
    return (
        int(min(_MOST_COMPONENTS, 1000 // found.start.informed) * (1.5 if goal.thorough else 1)) if found.tiles else 8
    )


def _grown(
    log_posterior: LogPosterior, found: Findings, probes: OverdispersedDraws, missed: Modes, goal: Goal
) -> Mixture:
    assert found.start
    start, size = found.start, found.start.informed
    most = _most_components(found, goal)
    most_births = 2 * _MOST_BIRTHS if goal.thorough else _MOST_BIRTHS
    room = min(most - len(start.shapes), most_births, max(4, 200 // size), log_posterior.points_at_once)
    hot = probes.z[:, _hottest(start, probes, max(4, len(start.shapes)) if found.tiles else 0)].T
    births = np.vstack([missed.z[: max(room - len(hot), 2 * room // 3)], hot])[: max(room, 0)]
    shapes, masses, reach = _refit(start, probes)
    if not len(births):
        return assemble(start.rotation, shapes, masses, reach)
    local = log_posterior.model_at(births)
    born, log_masses = make_components(log_posterior, start.rotation, size, local, start.shapes.is_bent, found.tiles)
    top = max(probes.log_evidence, log_masses.max())
    masses = np.append(masses * np.exp(probes.log_evidence - top), 0.5 * np.exp(log_masses - top))
    return assemble(start.rotation, Shapes.join([shapes, born]), masses, max(reach, _reach(births) + 0.5))


def _probe_count(start: Mixture, goal: Goal) -> int:
    size, plain = start.informed, len(start.shapes) == 1 and not start.shapes.is_bent
    usual = 192 * size if size <= FEW_AXES else 8 * size if plain else 64 * size
    if size <= FEW_AXES or not plain:
        usual += 24 * size * len(start.shapes)
    usual = min(usual, 4096 + 32 * len(start.shapes))
    return int(max(4 * size + 28, allowance(replace(goal, thorough=False), usual, 0.04)))


def _is_bendable(log_posterior: LogPosterior, size: int) -> bool:
    """A staircase has no second differences."""
    return 1 < size <= MOST_BENT_AXES and not log_posterior.discrete.any()


def _is_done(found: Findings, before: WeightDiagnostics | None, probes: int, is_bendable: bool) -> bool:
    """A Gaussian at each peak passes on one audit, and any other start on two."""
    assert found.start and found.audit
    start, audit, size = found.start, found.audit, found.start.informed
    if len(start.shapes) <= len(found.peaks) and not start.shapes.is_bent:
        good = audit.moment < 1.6 + size / 100 and audit.excess < _CLEAN_EXCESS / 8
        if good and audit.effective > probes / 20:
            return True
    if not found.tiles and start.shapes.is_bent and audit.moment < 2 and audit.excess < _CLEAN_EXCESS:
        return True
    # With many axes the weights scatter more, though the start lacks nothing.
    clean = _CLEAN_EXCESS * max(1, size / 8) ** 1.5
    is_final_kind = start.shapes.is_bent or not is_bendable
    return is_final_kind and before is not None and before.excess < 2 * clean and audit.excess < clean


def shape(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    log_posterior, crippled = found.log_posterior(target), goal.options.get("exploration") == "none"
    if found.conditional and not found.tried_integrating:  # it served at another θ or level
        return replace(found, stage=INTEGRATING)
    if found.is_sloppy and found.pool and not goal.hurried:  # and so did this
        return found.entering(TEMPERING)
    if found.start is None:
        found = _afresh(log_posterior, found, found.peaks[:1] if crippled else found.peaks, bent=False)
    assert found.start
    start, before, size, count = found.start, found.audit, found.start.informed, _probe_count(found.start, goal)
    probes = probe(log_posterior, start, count, streams.fork("probes"))
    if probes.log_evidence == -np.inf:
        return replace(found, start=Mixture.prior(start.size), audit=None).entering(ANNEALING)
    missed = out_of_reach(start, found.peaks, probes.log_evidence)
    ahead = missed[:0]
    if size > 1:
        ahead = continue_ridges(log_posterior, start, found.peaks, probes.log_evidence, streams.fork("feelers"))
    ahead = out_of_reach(start, ahead, probes.log_evidence)
    audit = probes.audit(start, missed.plus(ahead))
    found = replace(found, audit=audit, cloud=cloud_of(probes.z, probes.masses, size, streams))

    if _is_done(found, before, count, _is_bendable(log_posterior, size)) and not len(missed):
        if before is None and not start.shapes.is_bent:  # Laplace's Gaussians are a little off, which lattices feel
            found = replace(found, start=assemble(start.rotation, *_refit(start, probes)))
        return _finished(found, goal)
    if found.is_sloppy and audit.excess > _ALARMING_EXCESS and not (crippled or goal.hurried):
        return replace(found, audit=None, pool=None).entering(TEMPERING)
    allowed = allowance(goal, min(6000 * size**2, 120_000), 0.2)
    is_hopeless = len(start.shapes) >= _most_components(found, goal) and audit.excess > 10 * _ALARMING_EXCESS
    is_over = (found.tiles and is_hopeless) or found.stage_solves + 2 * count > allowed
    is_over |= found.rounds > (_MOST_THOROUGH_ROUNDS if goal.thorough else _MOST_ROUNDS)
    is_twisted = audit.excess > _ALARMING_EXCESS and (is_over or len(start.shapes) * size > _TWISTED_AXES)
    if found.tiles and is_twisted and not (found.tried_integrating or crippled or goal.hurried or goal.solves):
        return replace(found, stage=INTEGRATING)
    if crippled or is_over:
        return _finished(found, goal)
    may_bend = _is_bendable(log_posterior, size) and found.stage_solves + size**2 < allowed
    return _mended(log_posterior, found, _Round(before, probes, missed, ahead), goal, may_bend)


def _mended(log_posterior: LogPosterior, found: Findings, seen: _Round, goal: Goal, may_bend: bool) -> Findings:
    """The least that may help: a refit, then bends, then more components."""
    assert found.start and found.audit
    start, audit, (before, probes, missed, ahead) = found.start, found.audit, seen
    is_well_seen = audit.effective > len(probes.masses) / 20
    lacks_only_peaks = len(missed) and audit.moment - audit.excess < 2 and audit.effective > 40
    if may_bend and not start.shapes.is_bent and not lacks_only_peaks:
        if before or audit.moment > 3 or not is_well_seen:
            return _afresh(log_posterior, found, found.peaks, bent=True)
        return replace(found, start=assemble(start.rotation, *_refit(start, probes)))
    if not found.tiles and before and (found.rounds > 3 or (not len(missed) and audit.moment > 0.7 * before.moment)):
        if audit.excess > _ALARMING_EXCESS / 3 and start.shapes.is_bent and start.informed <= _MOST_TILED_AXES:
            return _afresh(log_posterior, found, found.peaks, bent=True, tiles=True)
        # Annealing is so much dearer that one unlucky round should not lead to it.
        if not (start.shapes.is_bent and _is_poor(found) and found.rounds < _MOST_ROUNDS // 3):
            return _finished(found, goal)
    ahead = ahead[found.tiles & (ahead.log_mass > probes.log_evidence + _LOG_LEAST_BIRTH)]
    births = missed.plus(ahead[_one_each_side(start, ahead.z.T)])
    return replace(found, start=_grown(log_posterior, found, probes, births, goal))


def _is_poor(found: Findings) -> bool:
    assert found.start and found.audit
    return found.audit.effective < 10 or found.audit.excess > _ALARMING_EXCESS * max(1, found.start.informed / FEW_AXES)


def _finished(found: Findings, goal: Goal) -> Findings:
    assert found.start
    may_go_on = not goal.hurried and goal.options.get("exploration") != "none"
    if goal.options.get("start") == "prior":
        return replace(found, start=Mixture.prior(found.start.size)).entering(ANNEALING)
    if _is_poor(found):
        # Moves mend what is a little wrong along many axes, but not the ends of a ridge.
        anneals = may_go_on and not found.tiles
        return found.entering(ANNEALING) if anneals else found.alarmed(UNCOVERED).entering(SURVEYING)
    return found.entering(SURVEYING)
