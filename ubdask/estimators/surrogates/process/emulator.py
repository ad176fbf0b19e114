"""The emulator: the solver's predictions on every level and in the limit, for no solve.

It emulates predictions and not the likelihood, so it serves any noise, prior and data. One process fits the coarsest
useful level. Each finer level adds a multiple of the step before and a small process of its own (Kennedy and O'Hagan,
*Biometrika* 87, 2000), and the levels beyond follow by Richardson extrapolation.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.archive import inputs_of
from ubdask.estimators.joint.problem import JointProblem, with_theta_appended
from ubdask.estimators.levels.richardson import steps_beyond
from ubdask.estimators.solves import SolverWrapper, solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.process.regression import Process
from ubdask.problem.density.target import Target
from ubdask.problem.parameters import Theta

_PRIOR_DRAWS = 1024
# Predictions are emulated in rows of this many, which stay in the processor's cache.
_ROWS_AT_ONCE = 256
_LARGEST_LOG = 300.0


def _skew(values: Floats) -> Floats:
    """Kelly's measure, for each column."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    return np.abs(high + low - 2 * middle) / (high - low + 1e-300)


@dataclass(frozen=True)
class Coordinates:
    """A solver's inputs in units of the prior's spread, as logs where that makes the prior more symmetric.

    `signs` is 0 for an input that is taken as it is. Otherwise it is the side of `edges` on which the input lies.
    """

    signs: Floats
    edges: Floats
    centre: Floats
    spread: Floats

    @classmethod
    def choices(cls, target: Target) -> list["Coordinates"]:
        """Those that suit the prior and, if they differ, those with the log of every positive unknown."""
        usual, logs = cls.of(target), cls.of(target, all_logs=True)
        return [usual] if np.array_equal(usual.signs, logs.signs) else [usual, logs]

    @classmethod
    def of(cls, target: Target, all_logs: bool = False) -> "Coordinates":
        problem, size = target.problem, target.problem.unknowns
        u = target.unknowns(Streams.from_seed(0).normal(size, _PRIOR_DRAWS)[:, 0]).T
        lower = problem.prior_at(target.theta).support()[0]
        edges = np.where(np.isfinite(lower), np.minimum(lower, 0.0), u.min(axis=0))
        logs = np.log(np.maximum(u - edges, 1e-300))
        signs = np.isfinite(lower) & (u > edges).all(axis=0) & ((_skew(logs) < _skew(u)) | (all_logs & (lower >= 0)))
        low, centre, high = np.quantile(np.where(signs, logs, u), [0.16, 0.5, 0.84], axis=0)
        columns = [*zip(signs * 1.0, edges, centre, np.where(high > low, (high - low) / 2, 1.0), strict=True)]
        if isinstance(problem, JointProblem):
            columns = [columns[at] for at in problem.input_columns]
        for name in problem.solver.forward.reads:
            parameter, value = problem.parameters[problem.names.index(name)], target.theta[name]
            if np.isfinite(parameter.lower) and np.isinf(parameter.upper):
                columns.append((1.0, parameter.lower, np.log(value - parameter.lower), 1.0))
            else:
                columns.append((0.0, 0.0, value, parameter.scale(value)))
        return cls(*np.array(columns).T)

    def __call__(self, inputs: Floats) -> Floats:
        logs = self.signs != 0
        x = np.array(inputs)
        x[:, logs] = np.log(np.maximum(x[:, logs] - self.edges[logs], 1e-300))
        return np.clip((x - self.centre) / self.spread, -1e6, 1e6)


@dataclass(frozen=True)
class OutputScale:
    """Predictions in units of the noise, and as logs where `logs` is 1, which keeps them positive."""

    logs: Floats
    unit: Floats

    def __call__(self, predicted: Floats) -> Floats:
        return np.where(self.logs > 0, np.log(np.maximum(predicted, 1e-300)), predicted) / self.unit

    def undo(self, scaled: Floats) -> Floats:
        values, logs = scaled * self.unit, self.logs > 0
        if logs.any():
            values[:, logs] = np.exp(np.minimum(values[:, logs], _LARGEST_LOG))
        return values

    def shifted(self, predicted: Floats, shift: Floats) -> Floats:
        """With `shift` added on this scale. The columns that an integrated θ appends are left as they are."""
        if predicted.shape[1] > (width := len(self.unit)):
            return np.hstack([self.shifted(predicted[:, :width], shift), predicted[:, width:]])
        change = shift * self.unit
        return np.where(self.logs > 0, predicted * np.exp(np.clip(change, -30, 30)), predicted + change)


@dataclass(frozen=True)
class Emulator:
    """`coarse` fits level `first`. The step to level first + k + 1 is `carries[k]` times the one before, plus
    `steps[k]`. Each step beyond those is `ratio` times the last, up to the `finest` level if there is one.
    """

    coordinates: Coordinates
    scale: OutputScale
    first: int
    finest: int | None
    coarse: Process
    steps: tuple[Process, ...] = ()
    carries: tuple[float, ...] = ()
    ratio: float = 0.0

    @property
    def top(self) -> int:
        return self.first + len(self.steps)

    def steps_at(self, x: Floats) -> list[Floats]:
        found: list[Floats] = []
        for process, carry in zip(self.steps, self.carries, strict=True):
            found.append(process(x) + carry * (found[-1] if found else 0.0))
        return found

    def to_limit(self, x: Floats, level: int) -> Floats:
        """The sum of the steps above `level`."""
        total, steps = np.zeros((len(x), len(self.scale.unit))), self.steps_at(x)
        if steps and self.ratio:
            total = steps[-1] * steps_beyond(self.ratio, self.top, level, self.finest)
        return sum(steps[level - self.first :], total)

    def __call__(self, inputs: Floats) -> Floats:
        """The limit's predictions."""
        x = self.coordinates(inputs)
        pieces = (x[first : first + _ROWS_AT_ONCE] for first in range(0, max(len(x), 1), _ROWS_AT_ONCE))
        return self.scale.undo(np.vstack([self.coarse(piece) + self.to_limit(piece, self.first) for piece in pieces]))

    def corrected(self, inputs: Floats, solved: Floats, level: int) -> Floats:
        """True predictions on a level, plus the guess at what separates that from the limit."""
        return self.scale.shifted(solved, self.to_limit(self.coordinates(inputs), level))


class _Emulated:
    """Remembers its last call, since a change of θ in the noise or the prior asks for the same again."""

    def __init__(self, target: Target, emulator: Emulator):
        self._problem, self._emulator = target.problem, emulator
        self._last = np.zeros((0, 0)), np.zeros((0, 0))

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        inputs = inputs_of(self._problem, u, theta)
        if not np.array_equal(inputs, self._last[0]):
            self._last = inputs, self._emulator(inputs)
        return with_theta_appended(self._problem, u, self._last[1].copy())


class _Corrected(SolverWrapper):
    def __init__(self, target: Target, emulator: Emulator):
        super().__init__(target)
        self._emulator = emulator

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        return self._emulator.corrected(
            inputs_of(self.inner.problem, u, theta), super().__call__(u, level, theta), level
        )


def without_derivatives(target: Target) -> Target:
    """A user's own derivatives would solve the true model."""
    twin = copy.copy(target)
    twin.problem = replace(target.problem, vjp=None, derivatives=None)
    return twin.scored(target.scoring)


def emulated(target: Target, emulator: Emulator) -> Target:
    """The same problem with the emulator as an exact solver. Where the likelihood is not defined, it is zero."""
    twin = solving_by(without_derivatives(target), _Emulated(target, emulator))
    solver = copy.copy(target.problem.solver)
    solver.on_failure = "reject"
    twin.problem = replace(twin.problem, max_level=0, exact=True, cost=None, solver=solver)
    return twin


def corrected(target: Target, emulator: Emulator) -> Target:
    """Any sequence of models that converges to the limit gives the same estimate, and this one starts close."""
    target = without_derivatives(target)
    return solving_by(target, _Corrected(target, emulator))


def nearest_is(flags: Flags, known: Floats, points: Floats) -> Flags:
    """For each row of `points`, the flag of the nearest row of `known`."""
    return flags[(np.einsum("kd,kd->k", known, known) - 2 * points @ known.T).argmin(axis=1)]
