"""What a surrogate is, and a target that solves by one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import inputs_of
from ubdask.estimators.codec import Kinded
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.joint.problem import with_theta_appended
from ubdask.estimators.solves import SolverWrapper, solving_by
from ubdask.problem.density.target import Target
from ubdask.problem.parameters import Theta


@dataclass(frozen=True)
class Surrogate(Kinded, ABC):
    """The solver's predictions for no solve, from its solves on the levels `first` to `top`. It is stored in a plan.

    Its inputs are rows of `u`, followed by the components of θ that the solver reads.
    """

    first: int = field(default=0, kw_only=True)

    @property
    def top(self) -> int:
        return self.first

    @abstractmethod
    def predict(self, inputs: Floats, level: int | None = None) -> Floats:
        """On one of its levels, or by default in the limit."""

    def corrected(self, inputs: Floats, solved: Floats, level: int) -> Floats:
        """True predictions on any level, plus the guess at what separates that from the limit."""
        return solved + self.predict(inputs) - self.predict(inputs, min(level, self.top))

    def shifted(self, predicted: Floats, shift: Floats) -> Floats:
        """With one of the `changes` or `misses` of its training added."""
        return predicted + np.pad(shift, (0, predicted.shape[1] - len(shift)))

    def describe(self) -> str:
        return f"a surrogate of the kind {self.kind}"


@dataclass(frozen=True)
class Trained(ABC):
    """A surrogate, with what its learner knows of its errors. Distances between inputs are taken in `coordinates`.

    For each level above the first, `changes` has the usual change in the predictions near the posterior, in units of
    about the noise, and `misses` what extrapolation from the levels below missed of that. Later changes are taken to
    shrink by `ratio`. `rough_mass` is the posterior mass in which the solver has been seen to jump.
    """

    surrogate: Surrogate
    coordinates: Coordinates
    changes: Sequence[Floats] = field(default=(), kw_only=True)
    misses: Sequence[Floats] = field(default=(), kw_only=True)
    ratio: float = field(default=0.0, kw_only=True)
    rough_mass: float = field(default=0.0, kw_only=True)

    @abstractmethod
    def errors_at(self, target: Target, inputs: Floats, level: int) -> Floats:
        """At each row, how far off the log-likelihood may be: for its first level, or for its step up to another."""

    def error_over(self, target: Target, inputs: Floats, level: int) -> float:
        return float(np.sqrt(np.mean(self.errors_at(target, inputs, level) ** 2)))

    def varied(self, inputs: Floats, predicted: Floats, level: int, times: float) -> list[Floats]:
        """The limit's `predicted`, with so many `times` the errors that this level may have. With none, only the picks
        check a quantity.
        """
        return []


class _Emulated:
    """Remembers its last call, since a change of θ in the noise or the prior asks for the same again."""

    def __init__(self, target: Target, surrogate: Surrogate, level: int | None):
        self._problem, self._surrogate, self._level = target.problem, surrogate, level
        self._last = np.zeros((0, 0)), np.zeros((0, 0))

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        inputs = inputs_of(self._problem, u, theta)
        if not np.array_equal(inputs, self._last[0]):
            self._last = inputs, self._surrogate.predict(inputs, self._level)
        return with_theta_appended(self._problem, u, self._last[1].copy())


class _Corrected(SolverWrapper):
    def __init__(self, target: Target, surrogate: Surrogate):
        super().__init__(target)
        self._surrogate = surrogate

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        return self._surrogate.corrected(
            inputs_of(self.inner.problem, u, theta), super().__call__(u, level, theta), level
        )


def without_derivatives(target: Target) -> Target:
    """A user's own derivatives would solve the true model."""
    twin = copy.copy(target)
    twin.problem = replace(target.problem, vjp=None, derivatives=None)
    return twin.scored(target.scoring)


def emulated(target: Target, surrogate: Surrogate, level: int | None = None) -> Target:
    """The same problem with the surrogate as an exact solver. Where the likelihood is not defined, it is zero."""
    twin = solving_by(without_derivatives(target), _Emulated(target, surrogate, level))
    solver = copy.copy(target.problem.solver)
    solver.on_failure = "reject"
    twin.problem = replace(twin.problem, max_level=0, exact=True, cost=None, solver=solver)
    return twin


def corrected(target: Target, surrogate: Surrogate) -> Target:
    """Any sequence of models that converges to the limit gives the same estimate, and this one starts close."""
    target = without_derivatives(target)
    return solving_by(target, _Corrected(target, surrogate))
