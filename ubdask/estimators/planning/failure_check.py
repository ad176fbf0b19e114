"""The end of a pilot that has met failed solves: it stops if they may matter, and otherwise says that it met them."""

import contextlib
from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.failures import MOST_MISSING, hidden_mode, may_matter, met_in_pilot
from ubdask.estimators.interface import Goal
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import MISSING, run_islands
from ubdask.estimators.solves import CountedSolves, OutOfBudget, solving_by
from ubdask.estimators.streams import Streams
from ubdask.problem.density.failed_points import FailedPoints
from ubdask.problem.density.target import Target

# Enough that one stray failure among them is well short of `MOST_MISSING`.
_PARTICLES = 256
# Of a budget of solves. The samples weigh their own failures, so a check that is cut short only delays the verdict.
_SHARE_OF_BUDGET = 0.08


def check_failures(target: Target, plan: UnbiasedPlan, draw: Floats, goal: Goal, streams: Streams) -> UnbiasedPlan:
    """`draw` is a point of the posterior."""
    met = target.failed_points.points
    if not met.shape[1] or goal.rough:
        return plan
    counter = CountedSolves(target, _SHARE_OF_BUDGET * (goal.solves or np.inf))
    with contextlib.suppress(OutOfBudget):
        if not goal.hurried:
            _stop_if_they_matter(plan.model(solving_by(target, counter)), plan, draw, met[:-1], streams)
    warning = met_in_pilot(target.explain_failure(met[:-1, :1], int(met[-1, 0])))
    return replace(plan, warnings=(*plan.warnings, warning))


def _stop_if_they_matter(target: Target, plan: UnbiasedPlan, draw: Floats, failed: Floats, streams: Streams) -> None:
    level, count = plan.base_level, -(-_PARTICLES // plan.recipe.final_particles)
    target.failed_points = FailedPoints(len(draw))
    share = run_islands(target, plan.recipe, (level,), streams.split(np.arange(count))).counts[:, MISSING].mean()
    if share > MOST_MISSING:
        near = target.failed_points.points[:-1]
        nearest = np.argmin(((near - draw[:, None]) ** 2).sum(axis=0))
        raise may_matter(target.explain_failure(near[:, [nearest]], level), min(share, 1.0))
    if (hidden := hidden_mode(target, draw, failed, level)) is not None:
        raise may_matter(target.explain_failure(hidden, level), None)
