"""How much of the emulator's posterior may lie where the solver fails.

The emulator goes on smoothly across a failing region, so it tells what mass would be there. A draw is *suspect* if the
nearest solve failed. That overstates a region whose edge is far from any solve, so suspects are solved before they
count for much.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators import failures
from ubdask.estimators.archive import Solves
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.sampling.picks import EmulatedPlan
from ubdask.estimators.surrogates.accuracy import Accuracy
from ubdask.estimators.surrogates.edge import Edge
from ubdask.estimators.surrogates.process.design import as_inputs
from ubdask.estimators.surrogates.process.search import Round
from ubdask.problem.calls.solver import name_point
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target

# One or two failures among the posterior's draws may be strays, such as a mesher's, with no region around them.
_CONFIRMING = 3


class Failing(NamedTuple):
    """The `suspects` are columns of `z` with this `share` of the posterior. The `sliver` is the mass that may be on
    the wrong side of the `edge`, over that of the rest. `inside` counts the failures that are no further out than
    the posterior's draws, and `nearest` is one of them if there are any.
    """

    edge: Edge
    nearest: Solves
    share: float
    sliver: float
    suspects: Floats
    inside: int

    @property
    def is_in_doubt(self) -> bool:
        return self.share > failures.MOST_MISSING and self.inside < _CONFIRMING


def find_failing(now: Round, model: Target, first: int, z: Floats) -> Failing | None:
    """None if no solve has failed from level `first` up. The columns of `z` are equally weighted draws of `model`."""
    solved = now.solved.select(now.solved.level >= first)
    finest_of_each = {row.tobytes(): at for at, row in enumerate(solved.inputs)}
    known = solved.select(list(finest_of_each.values()))
    failed = ~(failures.log_likelihood_if_solved(at_typical_theta(model, z), known.outputs) < np.inf)
    if not failed.any():
        return None
    draws = now.coordinates(as_inputs(model, z))[:, : len(z)]
    edge = Edge.of(now.coordinates(known.inputs), failed, draws)
    is_suspect, distances = edge.is_beyond(draws), np.where(failed, np.linalg.norm(edge.points, axis=1), np.inf)
    inside = int((distances <= np.linalg.norm(edge.whitened(draws), axis=1).max()).sum())
    share, suspects = float(is_suspect.mean()), np.unique(z[:, is_suspect], axis=1)
    sliver = min(share, float(edge.is_close(draws).mean()) / 2) / max(1 - share, 1 / len(draws))
    return Failing(edge, known.select([int(distances.argmin())]), share, sliver, suspects, inside)


def stop_if_it_matters(target: Target, failing: Failing) -> None:
    """The cause takes one more true solve of the user's own problem, which is then the run's last."""
    problem = target.problem
    if problem.solver.weighs_failures and failing.share > failures.MOST_MISSING and failing.inside >= _CONFIRMING:
        u, read = np.split(failing.nearest.inputs[0], [problem.unknowns])
        theta = {**target.theta, **dict(zip(problem.solver.forward.reads, read, strict=True))}
        cause = Target(problem, list(theta.values())).explain_failure_at(u, int(failing.nearest.level[0]))
        raise failures.may_matter(cause, failing.share)


def as_error(accuracy: Accuracy, failing: Failing) -> Accuracy:
    """A pick on the wrong side of the edge has a weight that is wrong by all of itself."""
    errors = accuracy.errors.copy()
    errors[0] = np.sqrt(errors[0] ** 2 + failing.sliver)
    return accuracy._replace(errors=errors)


def with_failures(plan: EmulatedPlan, problem: CheckedProblem, failing: Failing) -> EmulatedPlan:
    """The warning only names a point, since the cause would take another dear solve."""
    plan = replace(plan, rough_mass=max(plan.rough_mass, failing.sliver))
    if not problem.solver.weighs_failures:
        return replace(plan, edge=failing.edge if failing.share > failures.MOST_MISSING else None)
    point = name_point(failing.nearest.inputs[0, : problem.unknowns], int(failing.nearest.level[0]))
    return replace(plan, warnings=(*plan.warnings, failures.met_in_pilot(f"the solver failed at {point}")))
