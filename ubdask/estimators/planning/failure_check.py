"""The end of a pilot that has met failed solves: it stops if they may matter, and otherwise says that it met them."""

import contextlib
from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.failures.edge import Failing
from ubdask.estimators.failures.verdict import matters, verdict
from ubdask.estimators.failures.weighing import hidden_mode
from ubdask.estimators.interface import Goal
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import MISSING, run_islands
from ubdask.estimators.solves import CountedSolves, OutOfBudget, solving_by
from ubdask.estimators.streams import Streams
from ubdask.problem.calls.solver import name_point
from ubdask.problem.density.failed_points import FailedPoints
from ubdask.problem.density.target import Target

# Enough that one stray failure among them is well short of a share that matters.
_PARTICLES = 256
# Of a budget of solves. The samples weigh their own failures, so a check that is cut short only delays the verdict.
_SHARE_OF_BUDGET = 0.08


def check_on_solver(target: Target, plan: UnbiasedPlan, draw: Floats, goal: Goal, streams: Streams) -> UnbiasedPlan:
    """`draw` is a point of the posterior."""
    met = target.failed_points.points
    if not met.shape[1]:
        return plan
    model = plan.model(solving_by(target, CountedSolves(target, _SHARE_OF_BUDGET * (goal.solves or np.inf))))
    share: float | None = 0.0
    with contextlib.suppress(OutOfBudget):
        if not goal.hurried:
            share, worst = _weigh(model, plan, draw, met[:-1], streams)
    warning = verdict(
        share,
        lambda: model.explain_failure(worst, plan.base_level),
        lambda: target.explain_failure(met[:-1, :1], int(met[-1, 0])),
    )
    return replace(plan, warnings=(*plan.warnings, warning))


def _weigh(
    model: Target, plan: UnbiasedPlan, draw: Floats, failed: Floats, streams: Streams
) -> tuple[float | None, Floats]:
    """The missing share, and the failure that matters most."""
    level, count = plan.base_level, -(-_PARTICLES // plan.recipe.final_particles)
    model.failed_points = FailedPoints(len(draw))
    share = run_islands(model, plan.recipe, (level,), streams.split(np.arange(count))).counts[:, MISSING].mean()
    if matters(share):
        near = model.failed_points.points[:-1]
        return share, near[:, [np.argmin(((near - draw[:, None]) ** 2).sum(axis=0))]]
    hidden = hidden_mode(model, draw, failed, level)
    return (share, failed[:, :1]) if hidden is None else (None, hidden)


def check_on_surrogate(typical: Target, failing: Failing | None) -> tuple[str, ...]:
    """The warnings. They only name a point, since its cause takes a slow solve, which is spent only to end the run."""
    problem = typical.problem
    if failing is None or not (problem.solver.weighs_failures and failing.edge.failed.any()):
        return ()
    (u, read), level = np.split(failing.nearest.inputs[0], [problem.unknowns]), int(failing.nearest.level[0])
    theta = {**typical.theta, **dict(zip(problem.solver.forward.reads, read, strict=True))}
    warning = verdict(
        failing.share if failing.is_confirmed else 0.0,
        lambda: Target(problem, list(theta.values())).explain_failure_at(u, level),
        lambda: f"the solver failed at {name_point(u, level)}",
    )
    return (warning,)
