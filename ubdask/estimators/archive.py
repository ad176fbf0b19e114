"""True solves as data: those that are wanted, those that are known, and a solver that answers from them.

A solve is keyed by its level and its *inputs*, which are `u` and then the components of θ that `forward` reads.
Inputs and outputs are those of the user's solver also where θ is integrated out, so any run can use another's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.joint.problem import JointProblem, original_of, with_theta_appended
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target
from ubdask.problem.parameters import Theta


class Solves(NamedTuple):
    """One row for each solve. One that is only wanted has no outputs, and one that failed has NaN."""

    level: Integers
    inputs: Floats
    outputs: Floats

    @classmethod
    def wanted(cls, level: Integers | int, inputs: Floats) -> "Solves":
        return cls(np.zeros(len(inputs), dtype=np.int64) + level, inputs, np.zeros((len(inputs), 0)))

    @classmethod
    def none(cls, problem: CheckedProblem) -> "Solves":
        problem = original_of(problem)
        width = problem.unknowns + len(problem.solver.forward.reads)
        return cls(np.zeros(0, dtype=np.int64), np.zeros((0, width)), np.zeros((0, len(problem.data))))

    @classmethod
    def join(cls, parts: Sequence["Solves"]) -> "Solves":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.level)

    @property
    def succeeded(self) -> Flags:
        return np.asarray(np.isfinite(self.outputs).all(axis=1))

    def select(self, rows: slice | Flags | Integers | list[int]) -> "Solves":
        return Solves(self.level[rows], self.inputs[rows], self.outputs[rows])

    def keys(self) -> list[tuple[int, bytes]]:
        return [(int(level), row.tobytes()) for level, row in zip(self.level, self.inputs, strict=True)]

    def in_order(self) -> "Solves":
        """In an order that does not depend on when each ended."""
        return self.select(np.lexsort([*self.inputs.T, self.level]))


def inputs_of(problem: CheckedProblem, u: Floats, theta: Theta) -> Floats:
    if isinstance(problem, JointProblem):
        return u[:, problem.input_columns]
    read = [theta[name] for name in problem.solver.forward.reads]
    return np.hstack([u, np.tile(read, (len(u), 1))])


def inputs_at(target: Target, z: Floats) -> Floats:
    return inputs_of(target.problem, target.unknowns(z).T, target.theta)


def solve(problem: CheckedProblem, wanted: Solves, theta: Theta) -> Solves:
    """`theta` supplies the components that the solver does not read."""
    if isinstance(problem, JointProblem):
        theta = problem.original.named(problem.prior.median_theta)
    problem = original_of(problem)
    outputs, names = np.empty((wanted.size, len(problem.data))), problem.solver.forward.reads
    settings = np.column_stack([wanted.level, wanted.inputs[:, problem.unknowns :]])
    for setting in np.unique(settings, axis=0):
        rows, at = (settings == setting).all(axis=1), {**theta, **dict(zip(names, setting[1:].tolist(), strict=True))}
        outputs[rows] = problem.solver(wanted.inputs[rows, : problem.unknowns], int(setting[0]), at)
    return wanted._replace(outputs=outputs)


class Archive:
    """Solves by their keys. Called as a solver, it solves only what it lacks."""

    def __init__(self, problem: CheckedProblem, known: Solves):
        self._problem, self._parts = problem, [Solves.none(problem)]
        self._outputs: dict[tuple[int, bytes], Floats] = {}
        self.add(known)

    def __len__(self) -> int:
        return len(self._outputs)

    def add(self, solved: Solves) -> None:
        solved = self.lacking(solved)
        self._outputs.update(zip(solved.keys(), solved.outputs, strict=True))
        self._parts.append(solved)

    def lacking(self, wanted: Solves) -> Solves:
        """Each once."""
        rows = {key: row for row, key in enumerate(wanted.keys()) if key not in self._outputs}
        return wanted.select(sorted(rows.values()))

    def answers(self, wanted: Solves) -> Solves:
        """Those that are known."""
        wanted = wanted.select(np.array([key in self._outputs for key in wanted.keys()], dtype=bool))  # noqa: SIM118
        outputs = np.array([self._outputs[key] for key in wanted.keys()])  # noqa: SIM118
        return wanted._replace(outputs=outputs.reshape(wanted.size, len(original_of(self._problem).data)))

    def everything(self) -> Solves:
        self._parts = [Solves.join(self._parts)]
        return self._parts[0]

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        wanted = Solves.wanted(level, inputs_of(self._problem, u, theta))
        if (lacking := self.lacking(wanted)).size:
            self.add(solve(self._problem, lacking, theta))
        return with_theta_appended(self._problem, u, self.answers(wanted).outputs)
