"""The joint problem, put together from its parts."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.joint.hyperprior import hyperprior_of
from ubdask.estimators.joint.noise import JointNoise, appended_components
from ubdask.estimators.joint.prior import JointPrior
from ubdask.estimators.joint.solver import JointSolver
from ubdask.problem.calls.binding import BoundFunction
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target
from ubdask.problem.parameters import Theta


@dataclass(eq=False, kw_only=True)
class JointProblem(CheckedProblem):
    """Its unknowns are those of `original`, and then θ.

    `observations` and the groups are the user's, without θ and without the zeros of `data`.
    """

    original: CheckedProblem
    prior: JointPrior

    def __post_init__(self) -> None:
        """The solver's witnesses stay those of the original problem."""

    @property
    def input_columns(self) -> list[int]:
        """The unknowns that the user's solver takes: `u`, and then the components of θ that it reads."""
        size, names = self.original.unknowns, self.original.names
        return [*range(size), *(size + names.index(name) for name in self.original.solver.forward.reads)]


class _Quantity(BoundFunction):
    def __init__(self, quantity: BoundFunction, original: CheckedProblem):
        self.function, self.reads = quantity, ()
        self._widths = (original.unknowns, len(original.data))

    def __call__(self, theta: Theta, *leading: Floats) -> Any:
        return self.function(theta, *(array[:, :width] for array, width in zip(leading, self._widths, strict=False)))


def joint_problem(problem: CheckedProblem) -> JointProblem:
    """Refuses a problem whose hyperprior is missing or improper."""
    hyperprior = hyperprior_of(problem)
    appended = len(appended_components(problem, hyperprior))
    maps = {
        name: replace(field, part=slice(*field.part.indices(problem.unknowns)))
        for name, field in problem.fields.items()
    }
    changes: dict[str, Any] = {
        "data": np.append(problem.data, np.zeros(appended)),
        "parameters": (),
        "default_theta": None,
        "solver": JointSolver(problem, hyperprior),
        "prior": JointPrior(problem, hyperprior),
        "noise": JointNoise(problem, hyperprior) if appended else problem.noise,
        "hyperprior": None,
        "hyperprior_marginals": {},
        "derivatives": None,
        "vjp": None if problem.solver.forward.reads else problem.vjp,
        "quantities": {name: (_Quantity(one, problem), count) for name, (one, count) in problem.quantities.items()},
        "unknown_names": problem.unknown_names + problem.names,
        "fields": maps,
    }
    kept = {field.name: getattr(problem, field.name) for field in fields(problem) if field.init}
    return JointProblem(original=problem, **kept | changes)


def original_of(problem: CheckedProblem) -> CheckedProblem:
    """The problem as the user gave it."""
    return problem.original if isinstance(problem, JointProblem) else problem


def with_theta_appended(problem: CheckedProblem, rows: Floats, predicted: Floats) -> Floats:
    """What `problem`'s solver gives at these rows, from what the user's does."""
    return problem.solver.extended(rows, predicted) if isinstance(problem.solver, JointSolver) else predicted


def at_typical_theta(target: Target, z: Floats) -> Target:
    """The user's own problem, with an integrated θ held at its median over the draws `z`."""
    if not isinstance(problem := target.problem, JointProblem):
        return target
    theta = problem.prior.hyperprior.transform(np.median(z[problem.original.unknowns :], axis=1, keepdims=True))
    return Target(problem.original, theta[:, 0])
