"""The pilot's second stage: makes a proposal from the modes, and mends it until fresh draws find no heavy weight.

Each round's draws are overdispersed. Components are refitted to the draws, and a new one is born
wherever a draw or a mode has much more posterior than proposal. So the proposal creeps along a ridge to both its ends.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.interface import Goal
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes
from ubdask.estimators.outputs import normalise
from ubdask.estimators.proposals.components import (
    FEW_AXES,
    MOST_BENT_AXES,
    informed_directions,
    make_components,
)
from ubdask.estimators.proposals.far_search import unsearched_misfit
from ubdask.estimators.proposals.findings import (
    UNCOVERED,
    Ending,
    Findings,
    solves_allowed,
)
from ubdask.estimators.proposals.overdispersed import (
    OverdispersedDraws,
    cloud_of,
    continue_ridges,
    draw_widely,
    out_of_reach,
)
from ubdask.estimators.proposals.refitting import (
    FIRST_COMPONENTS,
    REFIT_PROGRESS,
    REFIT_SHARE,
    assemble,
    reach_of,
    refit,
)
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.shapes import Shapes
from ubdask.estimators.smc.weight_diagnostics import WeightDiagnostics
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Every particle pays for every component's density, and every birth for a Jacobian. The rounds are enough to fill a
# proposal a few times over, since a ridge is followed only a step at a time.
_MOST_COMPONENTS, _MOST_BIRTHS, _MOST_ROUNDS, _MOST_THOROUGH_ROUNDS = 160, 24, 20, 26
# Heavy weights may make this much of the second moment in a proposal that is done, and in one that is trusted.
_CLEAN_EXCESS, _ALARMING_EXCESS = 0.15, 3.0
# With more, `_MOST_AXES` leaves room for too few components to follow a ridge.
_MOST_TILED_AXES = 48
# Over all components. A proposal that has this many, and still lacks mass, is dearer than integrating.
_TWISTED_AXES = 280
# Of the evidence: a lighter stretch of ridge gets no component, since a ten-millionth is below any usual error bar.
_LOG_LEAST_BIRTH = -16.0
# Axes over all components, and over a round's new ones, each of which costs a Jacobian and perhaps a bend.
_MOST_AXES, _MOST_AXES_BORN, _FEWEST_BORN = 1000, 200, 4
# A draw is heavy from this many times the mean weight, and gets a component if it adds this to the second moment.
_HEAVY, _LEAST_GAIN, _LOG_HEAVIEST = 3, 2e-3, 11.5
# A round's draws for each axis: if there are few axes, for one Gaussian, or otherwise; and more for each component. One
# Gaussian needs only a check, and a refit needs many more.
_DRAWS_IF_FEW, _DRAWS_IF_PLAIN, _DRAWS_OTHERWISE, _DRAWS_PER_COMPONENT = 192, 8, 64, 24
# The stage's solves grow with a bend's, as the square of the axes. A budget's share holds five rounds.
_SOLVES_PER_SQUARE, _MOST_SOLVES, _ROUND_SHARE = 6000, 120_000, 0.04
# Second moments of the weights: of a Gaussian that will do, of a bend that will do, and beyond a refit's help.
_PLAIN_MOMENT, _GOOD_MOMENT, _BAD_MOMENT = 1.6, 2, 3
# Diagnostics are trusted if one draw in so many is effective. They say nothing under the second count of them.
_WELL_SEEN, _FEWEST_EFFECTIVE = 20, 10
# A proposal that so many refits have not mended has the wrong shape, and needs more components or annealing.
_REFITTING_ROUNDS = 3


class _Round(NamedTuple):
    """The diagnostics `before` this round's, and the modes and the ridges' points that the proposal does not reach."""

    before: WeightDiagnostics | None
    draws: OverdispersedDraws
    missed: Modes
    ahead: Modes


def _at_best(log_posterior: LogPosterior, modes: Modes) -> Local:
    most = min(FIRST_COMPONENTS // 2 if modes.z.shape[1] > FEW_AXES else FIRST_COMPONENTS, log_posterior.points_at_once)
    return log_posterior.model_at(modes.within(LOG_NEGLIGIBLE).z[:most])


def _afresh(log_posterior: LogPosterior, found: Findings, local: Local, bent: bool, tiles: bool = False) -> Findings:
    """With a new proposal, of one component at each of these modes."""
    rotation, informed = informed_directions(local)
    tiles = tiles or informed <= FEW_AXES
    shapes, log_masses = make_components(log_posterior, rotation, informed, local, bent)
    widest = min(float(np.abs(shapes.scales).max()), 1.0)
    proposal = assemble(rotation, shapes, normalise(log_masses)[0], reach_of(np.abs(local.z) + 3 * widest))
    return replace(found, proposal=proposal, tiles=tiles, diagnostics=None)


def _one_each_side(proposal: Mixture, z: Floats) -> Integers:
    """Of the columns of `z`, the first on each side of each component."""
    if not z.size:
        return np.arange(0)
    y = proposal.rotation.undo(z)[: proposal.informed]
    nearest = (proposal.log_components(y)[:-1] + np.log(proposal.shares[:-1, None])).argmax(axis=0)
    standard = proposal.shapes.standardise(y)[0][nearest, :, np.arange(len(nearest))]
    side = np.hstack([standard, -standard]).argmax(axis=1)
    return np.sort(np.unique(nearest * 2 * proposal.informed + side, return_index=True)[1])


def _hottest(proposal: Mixture, draws: OverdispersedDraws, count: int) -> Integers:
    """The draws that add most to the second moment."""
    weights = np.exp(np.minimum(draws.log_ratio - draws.log_evidence, _LOG_HEAVIEST))
    gains = np.where(weights > _HEAVY, draws.masses * weights, 0.0)
    heaviest = np.argsort(-gains)[: min(8 * count, int((gains > _LEAST_GAIN).sum()))]
    return heaviest[_one_each_side(proposal, draws.z[:, heaviest])][:count]


def _refit(proposal: Mixture, draws: OverdispersedDraws) -> tuple[Shapes, Floats, float]:
    """Components, masses and reach."""
    reach = reach_of(draws.z[:, draws.masses > 0.01 * draws.masses @ draws.masses])
    return *refit(proposal, draws.z, draws.masses), max(proposal.reach, reach)


def _most_components(found: Findings, goal: Goal) -> int:
    """A component's density takes the cube of its axes in operations."""
    assert found.proposal
    if not found.tiles:
        return FIRST_COMPONENTS
    most = min(_MOST_COMPONENTS, _MOST_AXES // found.proposal.informed)
    return most + most // 2 if goal.thorough else most


def _grown(
    log_posterior: LogPosterior, found: Findings, draws: OverdispersedDraws, missed: Modes, goal: Goal
) -> Mixture:
    assert found.proposal
    proposal, size = found.proposal, found.proposal.informed
    most = _most_components(found, goal)
    most_births = 2 * _MOST_BIRTHS if goal.thorough else _MOST_BIRTHS
    affordable = min(most_births, max(_FEWEST_BORN, _MOST_AXES_BORN // size), log_posterior.points_at_once)
    room = min(most - len(proposal.shapes), affordable)
    heaviest = draws.z[:, _hottest(proposal, draws, max(_FEWEST_BORN, len(proposal.shapes)) if found.tiles else 0)].T
    births = np.vstack([missed.z[: max(room - len(heaviest), 2 * room // 3)], heaviest])[: max(room, 0)]
    shapes, masses, reach = _refit(proposal, draws)
    if not len(births):
        return assemble(proposal.rotation, shapes, masses, reach)
    local = log_posterior.model_at(births)
    born, log_masses = make_components(log_posterior, proposal.rotation, size, local, proposal.shapes.is_bent)
    top = max(draws.log_evidence, log_masses.max())
    masses = np.append(masses * np.exp(draws.log_evidence - top), 0.5 * np.exp(log_masses - top))
    return assemble(proposal.rotation, Shapes.join([shapes, born]), masses, max(reach, reach_of(births) + 0.5))


def _draw_count(proposal: Mixture, goal: Goal) -> int:
    size, plain = proposal.informed, len(proposal.shapes) == 1 and not proposal.shapes.is_bent
    usual = size * (_DRAWS_IF_FEW if size <= FEW_AXES else _DRAWS_IF_PLAIN if plain else _DRAWS_OTHERWISE)
    if size <= FEW_AXES or not plain:
        usual += _DRAWS_PER_COMPONENT * size * len(proposal.shapes)
    usual = min(usual, 4096 + 32 * len(proposal.shapes))
    return int(max(4 * size + 28, solves_allowed(replace(goal, thorough=False), usual, _ROUND_SHARE)))


def _is_bendable(log_posterior: LogPosterior, size: int) -> bool:
    """A staircase has no second differences."""
    return 1 < size <= MOST_BENT_AXES and not log_posterior.discrete.any()


def _is_done(found: Findings, before: WeightDiagnostics | None, draws: int, is_bendable: bool) -> bool:
    """A Gaussian at each mode passes on one round of draws, and any other proposal on two."""
    assert found.proposal and found.diagnostics
    proposal, diagnostics, size = found.proposal, found.diagnostics, found.proposal.informed
    if len(proposal.shapes) <= len(found.modes) and not proposal.shapes.is_bent:
        good = diagnostics.moment < _PLAIN_MOMENT + size / 100 and diagnostics.excess < _CLEAN_EXCESS / 8
        if good and diagnostics.effective > draws / _WELL_SEEN:
            return True
    is_one_bend_each = proposal.shapes.is_bent and not found.tiles
    if is_one_bend_each and diagnostics.moment < _GOOD_MOMENT and diagnostics.excess < _CLEAN_EXCESS:
        return True
    # With many axes the weights scatter more, though the proposal lacks nothing.
    clean = _CLEAN_EXCESS * max(1, size / 8) ** 1.5
    is_final_kind = proposal.shapes.is_bent or not is_bendable
    return is_final_kind and before is not None and before.excess < 2 * clean and diagnostics.excess < clean


def shape(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    log_posterior, crippled = found.log_posterior(target), not goal.explores
    if found.conditional and not found.tried_integrating:  # it served at another θ or level
        return found.ended(Ending.TWISTED)
    if found.is_sloppy and found.pool and not goal.hurried:  # and so did this
        return found.ended(Ending.SLOPPY)
    if found.proposal is None:
        best = _at_best(log_posterior, found.modes[:1] if crippled else found.modes)
        if unsearched_misfit(target, found, best, goal):
            return found.ended(Ending.MISFIT)
        found = _afresh(log_posterior, found, best, bent=False)
    assert found.proposal
    proposal, before = found.proposal, found.diagnostics
    size, count = proposal.informed, _draw_count(proposal, goal)
    draws = draw_widely(log_posterior, proposal, count, streams.fork("probes"))
    if draws.log_evidence == -np.inf:
        return replace(found, proposal=Mixture.prior(proposal.size), diagnostics=None).ended(Ending.POOR_FIT)
    missed = out_of_reach(proposal, found.modes, draws.log_evidence)
    ahead = missed[:0]
    if size > 1:
        ahead = continue_ridges(log_posterior, proposal, found.modes, draws.log_evidence, streams.fork("feelers"), goal)
    ahead = out_of_reach(proposal, ahead, draws.log_evidence)
    diagnostics = draws.diagnostics(proposal, missed.plus(ahead))
    found = replace(found, diagnostics=diagnostics, cloud=cloud_of(draws.z, draws.masses, size, streams))

    if _is_done(found, before, count, _is_bendable(log_posterior, size)) and not len(missed):
        if before is None and not proposal.shapes.is_bent:  # Laplace's Gaussians are a little off, which lattices feel
            found = replace(found, proposal=assemble(proposal.rotation, *_refit(proposal, draws)))
        return _finished(found, goal)
    if found.is_sloppy and diagnostics.excess > _ALARMING_EXCESS and not (crippled or goal.hurried):
        return replace(found, diagnostics=None, pool=None).ended(Ending.SLOPPY)
    allowed = solves_allowed(goal, min(_SOLVES_PER_SQUARE * size**2, _MOST_SOLVES), REFIT_SHARE)
    is_hopeless = len(proposal.shapes) >= _most_components(found, goal) and diagnostics.excess > 10 * _ALARMING_EXCESS
    is_over = (found.tiles and is_hopeless) or found.stage_solves + 2 * count > allowed
    is_over |= found.rounds > (_MOST_THOROUGH_ROUNDS if goal.thorough else _MOST_ROUNDS)
    is_twisted = diagnostics.excess > _ALARMING_EXCESS and (is_over or len(proposal.shapes) * size > _TWISTED_AXES)
    if found.tiles and is_twisted and not (found.tried_integrating or crippled or goal.hurried or goal.solves):
        return found.ended(Ending.TWISTED)
    if crippled or is_over:
        return _finished(found, goal)
    may_bend = _is_bendable(log_posterior, size) and found.stage_solves + size**2 < allowed
    return _mended(log_posterior, found, _Round(before, draws, missed, ahead), goal, may_bend)


def _mended(log_posterior: LogPosterior, found: Findings, seen: _Round, goal: Goal, may_bend: bool) -> Findings:
    """The least that may help: a refit, then bends, then more components."""
    assert found.proposal and found.diagnostics
    proposal, diagnostics, (before, draws, missed, ahead) = found.proposal, found.diagnostics, seen
    is_well_seen = diagnostics.effective > len(draws.masses) / _WELL_SEEN
    fits_the_bulk = diagnostics.moment - diagnostics.excess < _GOOD_MOMENT
    lacks_only_modes = len(missed) and fits_the_bulk and diagnostics.effective > 4 * _FEWEST_EFFECTIVE
    if may_bend and not proposal.shapes.is_bent and not lacks_only_modes:
        if before or diagnostics.moment > _BAD_MOMENT or not is_well_seen:
            return _afresh(log_posterior, found, _at_best(log_posterior, found.modes), bent=True)
        return replace(found, proposal=assemble(proposal.rotation, *_refit(proposal, draws)))
    has_stalled = before and not len(missed) and diagnostics.moment > REFIT_PROGRESS * before.moment
    if not found.tiles and before and (found.rounds > _REFITTING_ROUNDS or has_stalled):
        may_tile = proposal.shapes.is_bent and proposal.informed <= _MOST_TILED_AXES
        if may_tile and diagnostics.excess > _ALARMING_EXCESS / 3:
            return _afresh(log_posterior, found, _at_best(log_posterior, found.modes), bent=True, tiles=True)
        # Annealing is so much dearer that one unlucky round should not lead to it.
        if not (proposal.shapes.is_bent and _is_poor(found) and found.rounds < _MOST_ROUNDS // 3):
            return _finished(found, goal)
    ahead = ahead[found.tiles & (ahead.log_mass > draws.log_evidence + _LOG_LEAST_BIRTH)]
    births = missed.plus(ahead[_one_each_side(proposal, ahead.z.T)])
    return replace(found, proposal=_grown(log_posterior, found, draws, births, goal))


def _is_poor(found: Findings) -> bool:
    assert found.proposal and found.diagnostics
    alarming = _ALARMING_EXCESS * max(1, found.proposal.informed / FEW_AXES)
    return found.diagnostics.effective < _FEWEST_EFFECTIVE or found.diagnostics.excess > alarming


def _finished(found: Findings, goal: Goal) -> Findings:
    assert found.proposal
    may_go_on = not goal.hurried and goal.explores
    if goal.options.get("start") == "prior":
        return replace(found, proposal=Mixture.prior(found.proposal.size)).ended(Ending.POOR_FIT)
    if _is_poor(found):
        # Moves mend what is a little wrong along many axes, but not the ends of a ridge.
        anneals = may_go_on and not found.tiles
        return found.ended(Ending.POOR_FIT) if anneals else found.alarmed(UNCOVERED).ended()
    return found.ended()
