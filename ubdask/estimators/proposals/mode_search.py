"""The pilot's first stage: batches of climbs, until another would be unlikely to find a new basin."""

from dataclasses import replace

import numpy as np

from ubdask.estimators.failures.verdict import zero_everywhere
from ubdask.estimators.interface import Goal, never
from ubdask.estimators.modes.gross_misfit import gross_misfit
from ubdask.estimators.modes.log_posterior import LogPosterior, calibrated
from ubdask.estimators.modes.multistart import (
    JACOBIANS_IN_A_CLIMB,
    LOG_NEGLIGIBLE,
    Modes,
    choose_starts,
    climb_again,
    multistart,
    spread,
)
from ubdask.estimators.modes.profiles import SAME_HEIGHT, coordinate_ascent, rough_axes, with_twins
from ubdask.estimators.proposals.findings import Ending, Findings, effort, solves_allowed
from ubdask.estimators.proposals.first_level import CLOSE, Gaps, finest_affordable, try_correcting
from ubdask.estimators.smc.chart import BoxChart
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# If none has any likelihood, the region that has is likely to be under a thousandth of the prior.
_MOST_PRIOR_DRAWS = 2048
# Climbs that reach the best mode. One as easy to find is then missed with a chance of about e^−3, or e^−6.
_CONFIRMING_HITS, _ENOUGH_HITS = 3, 6
# In log mass: a mode with a thousandth of the best one's competes with it, and a climb that ends there counts as a hit.
_LOG_COMPETING = -7
# Climbs that end at no more modes than this give no cause to look for a rough unknown.
_FEW_MODES = 3
# In prior sds: no climb starts further out.
_FAR_OUT = 4.0
# With fewer unknowns, components that tile a ridge do better. With more, a covariance takes too many draws to fit.
_SLOPPY_SIZES = range(6, 25)
# Curvatures of the log-likelihood, over the prior's. They leave about a third of its width, and a thirtieth.
_SOFT, _STIFF = 10.0, 1000.0
# Enough for three ascents over two periods that each have a few thousand modes.
_SCANNING_SOLVES, _MOST_ASCENTS = 1e6, 8
# The stage's solves grow as the cube of the unknowns. Its share of a budget is larger if it may end in an alarm.
_SOLVES_PER_CUBE, _MOST_SOLVES, _STAGE_SHARE, _SHARE_IN_DOUBT = 1000, 30_000, 0.15, 0.4
# Climbs for each unknown, and in all. Then the solves for one Jacobian of each climb, below and from `_MANY_UNKNOWNS`.
_CLIMBS_EACH, _FEWEST_CLIMBS, _MOST_CLIMBS = 12, 3, 96
_JACOBIAN_SOLVES, _JACOBIAN_SOLVES_IF_MANY, _MANY_UNKNOWNS = 400, 256, 24
# Prior draws screened for each climb. A sloppy model has plateaus, from which no climb gets anywhere.
_SCREENED, _SCREENED_IF_SLOPPY = 8, 24
# The search is saturated if under one climb in the first number is alone at its mode, with the second for each mode.
_CLIMBS_PER_LONE, _CLIMBS_PER_MODE = 64, 16
# Each mode that goes on to a finer level is climbed again there, so they are few. A solver that still fails everywhere
# on this level is taken to be at fault, and not its mesh.
_MODES_CARRIED, _LAST_LEVEL_TRIED = 8, 3

FEW_HITS = (
    "the posterior has many local peaks, and the pilot found the highest so seldom that it may have missed a "
    "higher one. Narrow the prior of the unknowns that cause them, such as periods or positions"
)
CUT_SHORT = (
    "the budget ended the pilot's search for modes before it was sure to have found them all. Run again with a "
    "larger budget"
)


def _search_allowance(target: Target, goal: Goal, in_doubt: bool = False) -> float:
    size = target.problem.unknowns
    return solves_allowed(
        goal, min(_SOLVES_PER_CUBE * size**3, _MOST_SOLVES), _SHARE_IN_DOUBT if in_doubt else _STAGE_SHARE
    )


def _is_seldom_hit(modes: Modes) -> bool:
    return bool(modes.within(_LOG_COMPETING).hits.sum() < _CONFIRMING_HITS)


def _is_in_doubt(found: Findings) -> bool:
    """Then the search takes more of a budget, since all the rest is wasted if it ends with an alarm."""
    return found.has_several_modes or (len(found.modes) > 1 and _is_seldom_hit(found.modes))


def _least_climbs(target: Target, goal: Goal) -> int:
    """Fewer where a Jacobian is dear."""
    size = target.problem.unknowns
    most = _JACOBIAN_SOLVES // size - 4 if size < _MANY_UNKNOWNS else _JACOBIAN_SOLVES_IF_MANY // size
    usual = min(_CLIMBS_EACH * size, _MOST_CLIMBS, max(_FEWEST_CLIMBS, most))
    affordable = _search_allowance(target, goal) / (2 * JACOBIANS_IN_A_CLIMB * (size + 1))
    return max(1 if goal.rough else _FEWEST_CLIMBS, int(min(usual * effort(goal), affordable)))


def _climb_batch(target: Target, found: Findings, count: int, streams: Streams) -> Findings:
    log_posterior, screened = (
        found.log_posterior(target),
        count * (_SCREENED_IF_SLOPPY if found.is_sloppy else _SCREENED),
    )
    z = choose_starts(log_posterior, count, screened, streams)
    while not len(z) and not len(found.modes) and screened < _MOST_PRIOR_DRAWS:
        screened = min(4 * screened, _MOST_PRIOR_DRAWS)
        z = choose_starts(log_posterior, count, screened, streams.fork(screened))
    if len(z) and found.difference_step is None:
        log_posterior = calibrated(log_posterior, z[0], streams.fork("step"))
        found = replace(found, difference_step=log_posterior.step, trusts_vjp=log_posterior.trusted)
    return replace(found, modes=multistart(log_posterior, found.modes, z, from_afar=True), climbs=found.climbs + count)


def at_level(target: Target, found: Findings, level: int, settled: bool = False) -> Findings:
    """Start again at a finer level, from the best modes of this one."""
    found = replace(
        found,
        level=level,
        settled=settled,
        corrections=None,
        climbs=0,
        rough=None,
        ascents=(),
        alarms=(),
        stages=(),
        recorrected=False,
        tried_integrating=False,
    )
    modes = climb_again(found.log_posterior(target), found.modes[:_MODES_CARRIED])
    unhit = replace(modes, hits=0 * modes.hits)
    return replace(found, modes=unhit, proposal=None, diagnostics=None).ended(Ending.NEW_LEVEL)


def settle(target: Target, found: Findings, streams: Streams) -> Findings:
    """Stay at this level, correct it, or climb. Corrections are fitted around one mode, and trusted only for one."""
    if found.settled or found.level >= finest_affordable(target):
        return found
    gaps, alone = Gaps(found.log_posterior(target), found.modes), not found.has_several_modes
    if gaps.after(found.level) <= CLOSE * (2 if found.corrections else 1):
        return found
    raw = replace(found, corrections=None).log_posterior(target)
    if found.corrections is None and alone and (mended := try_correcting(raw, found.modes, gaps, streams)):
        return replace(found, corrections=mended[0], modes=mended[1])
    gaps = Gaps(raw, found.modes) if found.corrections else gaps
    level = gaps.first_close_level(may_correct=alone and found.corrections is None)
    if level is None:
        return replace(found, settled=True)
    return at_level(target, found, max(level, found.level + 1))


def _is_sloppy(log_posterior: LogPosterior, modes: Modes) -> bool:
    """Whether the data fix some directions at the best mode, and leave others as wide as a mostly flat prior.

    Under other priors such directions fade out, and bent components follow them for far fewer solves.
    """
    size = modes.z.shape[1]
    if size not in _SLOPPY_SIZES or 2 * len(BoxChart.of(log_posterior.target).flat) < size:
        return False
    stiffness = log_posterior.model_at(modes.z[:1]).stiffness[0]
    return bool(stiffness.max() > _STIFF and (stiffness > _SOFT).sum() < size)


def _is_saturated(found: Findings, least: int) -> bool:
    """By Good and Turing, the share of climbs that are alone at their mode is the chance of finding a new one."""
    modes, climbs = found.modes, found.modes.hits.sum()
    if found.is_sloppy:  # climbs stall all over its plateaus, and the population goes on with the search
        return bool(modes.within(_LOG_COMPETING).hits.sum() >= 2)
    often = modes.within(_LOG_COMPETING).hits.sum() >= min(_ENOUGH_HITS, least / 2)
    few_alone = (modes.hits == 1).sum() <= climbs / _CLIMBS_PER_LONE
    return bool(often and few_alone and climbs >= min(_CLIMBS_PER_MODE * (len(modes) - 1), 4 * least))


def search_modes(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    if found.is_far_out and len(found.modes):  # no climb from the prior would reach it
        found = settle(target, found, streams.fork("settle"))
        return found if found.ending else found.ended()
    least, allowed = _least_climbs(target, goal), _search_allowance(target, goal, _is_in_doubt(found))
    each = found.stage_solves / max(found.climbs, 1)
    if not found.climbs:
        count = max(1, least // 3)
    else:
        count = int(np.clip((allowed - found.stage_solves) / (each + 1), 1, max(found.climbs, least - found.climbs)))
    if goal.leads is not None and not found.steps:
        found = replace(found, modes=multistart(found.log_posterior(target), found.modes, goal.leads))
    found = _climb_batch(target, found, count, streams)
    if not len(found.modes):
        if found.settled or found.level >= min(finest_affordable(target), _LAST_LEVEL_TRIED):
            raise zero_everywhere(target, f"{_MOST_PRIOR_DRAWS} prior draws", found.level)
        return at_level(target, found, found.level + 1)
    found = settle(target, found, streams.fork("settle"))
    if not found.climbs:
        return found
    allowed = _search_allowance(target, goal, _is_in_doubt(found))
    if goal.explores and found.rough is None and len(found.modes) > _FEW_MODES:
        found = replace(found, rough=tuple(rough_axes(found.log_posterior(target), found.modes.z[0])))
    if found.rough and found.climbs >= least:
        return replace(found, corrections=None).ended(Ending.MANY_PEAKS)
    found = replace(found, is_sloppy=not found.is_second_try and _is_sloppy(found.log_posterior(target), found.modes))
    is_saturated = found.climbs >= least and _is_saturated(found, least)
    if not is_saturated and found.stage_solves + count * each < 0.9 * allowed:
        return found
    unlimited = replace(goal, solves=None, is_late=never)
    if not goal.rough and allowed < _search_allowance(target, unlimited):
        # One mode that every climb reached needs few of them; several call for the usual search.
        unsure = found.has_several_modes and not _is_saturated(found, _least_climbs(target, unlimited))
        if (found.modes.hits[0] < 2 and not is_saturated) or unsure:
            return found.alarmed(CUT_SHORT).ended()
    doubtful = not is_saturated and len(found.modes) > _FEW_MODES and _is_seldom_hit(found.modes)
    # Climbs from the prior seldom reach a mode that a learner has found far out in it.
    is_led = goal.is_emulated and np.abs(found.modes.z[0]).max() > _FAR_OUT
    return (found.alarmed(FEW_HITS) if doubtful and not is_led else found).ended()


def scan(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    """One ascent over the rough unknowns from a fresh point. Most such ascents must reach the best mode known.

    With one rough unknown a scan sees every mode, and the second only checks the first. Several may be coupled, as
    a frequency and its drift are, and ascents then end at random.
    """
    assert found.rough
    log_posterior, rough, size = found.log_posterior(target), list(found.rough), target.problem.unknowns
    base = spread(size, 1, streams.fork("base"))[0] if found.ascents else found.modes.z[0]
    most_points = (solves_allowed(goal, _SCANNING_SOLVES, 0.5) - found.stage_solves) / (size + 2)
    met = coordinate_ascent(log_posterior, base, rough, most_points)
    if met is not None:
        modes = multistart(log_posterior, found.modes, met.within(2 * LOG_NEGLIGIBLE).z)
        found = replace(found, modes=modes, ascents=(*found.ascents, met.log_density.max(initial=-1e300)))
    agreeing = sum(height > found.modes.log_density.max() - SAME_HEIGHT for height in found.ascents)
    needed = 1 if goal.rough else min(len(rough) + 1, _CONFIRMING_HITS)
    is_sure = agreeing >= needed and 2 * agreeing > len(found.ascents)
    # Ascents can agree on a side lobe, which then misfits the data.
    best = found.modes.z[:1]
    is_in_doubt = not is_sure or (not goal.rough and gross_misfit(target, best[0], log_posterior.look(best)[1][0]))
    if is_in_doubt and met is not None and len(found.ascents) < _MOST_ASCENTS:
        return found
    found = replace(found, modes=with_twins(log_posterior, found.modes, rough))
    found = settle(target, found, streams.fork("settle"))
    if found.ending:
        return found
    alarm = CUT_SHORT if met is None and (goal.solves or goal.hurried) else FEW_HITS
    return (found if is_sure else found.alarmed(alarm)).ended()
