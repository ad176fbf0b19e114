"""The stage that follows a gross misfit at the best mode: the search of `modes/far_out.py`, and what it changes."""

from dataclasses import replace

import numpy as np

from ubdask.estimators.fitting.reweighting import best_theta
from ubdask.estimators.interface import Goal
from ubdask.estimators.modes.far_out import UNSEARCHED, least_solves, search_far_out
from ubdask.estimators.modes.gross_misfit import GrossMisfit, gross_misfit
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.multistart import climb_again
from ubdask.estimators.proposals.findings import Ending, Findings, solves_allowed
from ubdask.estimators.proposals.mode_search import settle
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Probes, as a multiple of the fewest and as a share of a budget. A budget that the fewest would halve has no search.
_USUAL_MULTIPLE, _PROBING_SHARE, _MOST_SHARE = 8, 0.1, 0.5
_MOST_LEADS = 6
# In unconstrained coordinates: how far a fitted noise may shrink at once for a new mode.
_NOISE_REACH = 8.0


def unsearched_misfit(target: Target, found: Findings, best: Local, goal: Goal) -> GrossMisfit | None:
    """At the first point of `best`. While a fit seeks its θ, a misfit may be the fault of that."""
    if found.has_searched_far or UNSEARCHED in found.alarms or goal.rough or goal.is_emulated or not goal.explores:
        return None
    return gross_misfit(target, best.z[0], best.predicted[0], found.theta if goal.fits else None)


def search_far(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    log_posterior, least = found.log_posterior(target), least_solves(target.problem.unknowns)
    if least > solves_allowed(goal, np.inf, _MOST_SHARE):
        return found.alarmed(UNSEARCHED).ended()
    best = log_posterior.model_at(found.modes.z[:1])
    misfit, found = unsearched_misfit(target, found, best, goal), replace(found, has_searched_far=True)
    if misfit is None:
        return found.ended()
    probes = int(solves_allowed(goal, _USUAL_MULTIPLE * least, _PROBING_SHARE))
    far = search_far_out(log_posterior, best, misfit, probes, _MOST_LEADS)
    if not len(far.higher):
        return found.ended()
    if far.is_decisive:  # doubts about the poor modes no longer matter
        found = replace(found, alarms=(), is_far_out=True, rough=None)
    found = replace(found, modes=found.modes.with_ends(far.ends), corrections=None, pool=None)
    if goal.fits and misfit.is_free and far.higher[0] > 0:
        # The noise was fitted to the poor mode, and under so much of it the prior may still favour that one.
        reach = np.where(np.isin(target.problem.names, target.problem.noise.reads), _NOISE_REACH, 0.0)
        theta = best_theta(log_posterior.target, far.ends.z[:1].T, np.zeros(1), reach, found.level)
        return replace(found, moved_to=theta, seeks_theta=True, moves=0, metric=None).ended(Ending.MOVED)
    if log_posterior.target is not target:  # the corrections were for the poor mode
        modes = climb_again(found.log_posterior(target), found.modes)
        found = replace(found, modes=modes if len(modes) else found.modes)
    found = settle(target, found, streams.fork("settle"))
    return found if found.ending else found.ended()
