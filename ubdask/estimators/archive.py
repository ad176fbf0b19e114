"""True solves as data: those that are wanted, those that are known, and a solver that answers from them.

A solve is keyed by its level and its *inputs*, which are `u` and then the components of θ that `forward` reads.
Inputs and outputs are those of the user's solver also where θ is integrated out, so any run can use another's.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from hashlib import blake2b, sha256
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.joint.problem import JointProblem, original_of, with_theta_appended
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Solve, Target
from ubdask.problem.parameters import Theta

Key = tuple[int, bytes]
# A point's outputs each time it was solved, the seconds that this takes, and whether the budget has been charged.
Kept = tuple[list[bytes], float, bool]
# A solve that is quicker than this costs no more than to look for it.
_WORTH_RECALLING_SECONDS = 1e-5
# Longer inputs are hashed, or their keys would double the memory that solves take.
_LONGEST_KEY = 64
# Of a float's 52, which leaves eleven digits.
_IGNORED_BITS = 14


def _key_of(inputs: Floats) -> bytes:
    return inputs.tobytes() if len(inputs) <= _LONGEST_KEY else sha256(inputs.tobytes()).digest()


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

    def keys(self) -> list[Key]:
        return [(int(level), _key_of(row)) for level, row in zip(self.level, self.inputs, strict=True)]

    def replay_keys(self) -> list[Key]:
        """Without each input's last bits. Those depend on the batch that it was drawn in, which a resume may change."""
        bits = np.ascontiguousarray(self.inputs, dtype=np.float64).view(np.int64) + 2 ** (_IGNORED_BITS - 1)
        return self._replace(inputs=(bits >> _IGNORED_BITS << _IGNORED_BITS).view(np.float64)).keys()

    def digests(self) -> Floats:
        """A whole number for each key, which a float holds exactly."""
        hashes = (blake2b(inputs, digest_size=6, salt=b"%d" % level).digest() for level, inputs in self.keys())
        return np.array([int.from_bytes(each) for each in hashes], dtype=float)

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
        self._outputs: dict[Key, Floats] = {}
        self.failures = 0
        self.add(known)

    def __len__(self) -> int:
        return len(self._outputs)

    def add(self, solved: Solves) -> None:
        solved = self.lacking(solved)
        self._outputs.update(zip(solved.keys(), solved.outputs, strict=True))
        self._parts.append(solved)
        self.failures += int((~solved.succeeded).sum())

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


class Replay:
    """A solver for a task that may have been under way before. `recall` looks up solves that are kept elsewhere.

    A task is a pure function of its seed, so it asks for the same points again, and goes on from where they end.
    A solver's rounding may depend on the batch, so a point that was solved twice gives each of its outputs in turn.
    """

    def __init__(
        self, problem: CheckedProblem, solver: Solve, recall: Callable[[list[Key]], list[Kept | None]], always: bool
    ):
        """Unless `always`, it stops looking on a level where solves turn out to be quick."""
        self._problem, self._solver, self._recall, self._always = problem, solver, recall, always
        self._quick_levels: set[int] = set()
        self._spared_seconds = 0.0
        self._turns: Counter[bytes] = Counter()

    @property
    def extra_seconds(self) -> float:
        """Whatever times the solver must not take a recalled solve for a quick one."""
        return self._spared_seconds + getattr(self._solver, "extra_seconds", 0.0)

    def _kept(self, u: Floats, level: int, theta: Theta) -> dict[int, Kept]:
        if level in self._quick_levels:
            return {}
        found = self._recall(Solves.wanted(level, inputs_of(self._problem, u, theta)).replay_keys())
        return {row: kept for row, kept in enumerate(found) if kept}

    def unpaid(self, u: Floats, level: int, theta: Theta) -> Floats:
        """Those of these that the budget has not been charged for already."""
        return np.delete(u, [row for row, (*_, is_paid) in self._kept(u, level, theta).items() if is_paid], axis=0)

    def _next_of(self, made: list[bytes]) -> Floats:
        if len(made) > 1:
            self._turns[made[0]] += 1
        return np.frombuffer(made[min(self._turns[made[0]], len(made)) - 1])

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        if not (kept := self._kept(u, level, theta)):
            began = time.perf_counter()
            predicted = self._solver(u, level, theta)
            if not self._always and time.perf_counter() - began < _WORTH_RECALLING_SECONDS * len(u):
                self._quick_levels.add(level)
            return predicted
        predicted, rows = np.empty((len(u), len(self._problem.data))), list(kept)
        outputs = np.array([self._next_of(made) for made, *_ in kept.values()])
        predicted[rows] = with_theta_appended(self._problem, u[rows], outputs)
        self._spared_seconds += sum(seconds for _, seconds, _ in kept.values())
        if len(lacking := np.setdiff1d(np.arange(len(u)), rows)):
            predicted[lacking] = self._solver(u[lacking], level, theta)
        return predicted
