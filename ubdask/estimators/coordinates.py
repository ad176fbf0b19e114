"""Coordinates for a solver's inputs, in which distances mean about the same along every axis."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.joint.problem import JointProblem
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# They give the prior's quantiles to about a twentieth of its spread.
# Very many unknowns have fewer, to save memory, since no single one of them matters much.
_PRIOR_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 1024, 64, 2**22


def _skew(values: Floats) -> Floats:
    """Kelly's measure, for each column."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    return np.abs(high + low - 2 * middle) / (high - low + 1e-300)


@dataclass(frozen=True)
class Coordinates:
    """A solver's inputs in units of the prior's spread, as logs where that makes the prior more symmetric.

    `signs` is 0 for an input that is taken as it is. Otherwise it is the side of `edges` on which the input lies.
    Each row of `orders` is an order of the inputs that changes no output. The one nearest the `anchor` is taken.
    """

    signs: Floats
    edges: Floats
    centre: Floats
    spread: Floats
    orders: Floats | None = None
    anchor: Floats | None = None

    @classmethod
    def choices(cls, target: Target) -> list["Coordinates"]:
        """Those that suit the prior and, if they differ, those with the log of every positive unknown."""
        usual, logs = cls.of(target), cls.of(target, all_logs=True)
        return [usual] if np.array_equal(usual.signs, logs.signs) else [usual, logs]

    @classmethod
    def of(cls, target: Target, all_logs: bool = False) -> "Coordinates":
        problem, size = target.problem, target.problem.unknowns
        count = int(np.clip(_MOST_NUMBERS // size, _FEWEST_DRAWS, _PRIOR_DRAWS))
        u = target.unknowns(Streams.from_seed(0).normal(size, count)[:, 0]).T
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
        return self._scaled(self.folded(inputs))

    def folded(self, inputs: Floats) -> Floats:
        if self.orders is None or self.anchor is None:
            return inputs
        orders, anchor = self.orders.astype(np.int64), self._scaled(self.anchor[None])
        squares = [((self._scaled(inputs[:, order]) - anchor) ** 2).sum(axis=1) for order in orders]
        return np.take_along_axis(inputs, orders[np.argmin(squares, axis=0)], axis=1)

    def _scaled(self, inputs: Floats) -> Floats:
        logs = self.signs != 0
        x = np.array(inputs)
        x[:, logs] = np.log(np.maximum(x[:, logs] - self.edges[logs], 1e-300))
        return np.clip((x - self.centre) / self.spread, -1e6, 1e6)

    def slopes(self, inputs: Floats) -> Floats:
        """Of each coordinate in its input."""
        return 1 / self.spread / np.where(self.signs != 0, np.maximum(inputs - self.edges, 1e-300), 1.0)


def nearest_is(flags: Flags, known: Floats, points: Floats) -> Flags:
    """For each row of `points`, the flag of the nearest row of `known`."""
    return flags[(np.einsum("kd,kd->k", known, known) - 2 * points @ known.T).argmin(axis=1)]
