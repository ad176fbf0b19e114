"""Stand-ins for a target's solver, and the derivatives in `z` that pilots and moves take through it."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Replay
from ubdask.problem.density.target import Solve, Target
from ubdask.problem.parameters import Theta

# The level below the coarsest: an affine fit of the solver, which takes no solve.
FREE = -1
Pullback = Callable[[Floats], Floats]


class OutOfBudget(BaseException):
    """A pilot may solve no more. It is no `Exception`, so that it is never blamed on the user's code."""


class SolverWrapper:
    """Solves for `target`, and is the base of whatever counts or changes its solves."""

    changes_output = False

    def __init__(self, target: Target):
        self.inner = target

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        return self.inner.solve(u, level, theta)

    def with_pullback(self, u: Floats, level: int, theta: Theta) -> tuple[Floats, Pullback]:
        if isinstance(self.inner.solve, SolverWrapper):
            return self.inner.solve.with_pullback(u, level, theta)
        problem = self.inner.problem
        assert problem.vjp
        return problem.solver.linearise(problem.vjp, u, level, theta)


def as_given(target: Target) -> Target:
    """Without a stand-in that changes what the solver gives."""
    return target.solve.inner if isinstance(target.solve, SolverWrapper) and target.solve.changes_output else target


def solving_by(target: Target, solve: Solve) -> Target:
    twin = copy.copy(target)
    twin.solve = solve
    return twin


class CountedSolves(SolverWrapper):
    """Adds up what it is asked for. A pullback counts as a solve. It refuses more than `most`.

    Some may have been `paid` for by a step that was cut short. Those add to `solves`, but not to `cost` or to `most`.
    """

    def __init__(self, target: Target, most: float = np.inf, must_stop: Callable[[], bool] = lambda: False):
        super().__init__(target)
        self.cost, self.solves, self._most, self._must_stop = 0.0, 0.0, most, must_stop
        self.paid = 0

    def _charge(self, count: int, level: int, paid: int = 0) -> None:
        if self.solves + count - self.paid - paid > self._most or self._must_stop():
            raise OutOfBudget
        self.cost += (count - paid) * self.inner.cost(level)
        self.solves, self.paid = self.solves + count, self.paid + paid

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        unpaid = u
        if isinstance(replay := self.inner.solve, Replay):
            unpaid, room = replay.unpaid(u, level, theta), self._most - self.solves + self.paid
            if 1 <= room < len(unpaid):  # or else budgets that are smaller than this batch would never get past it
                self._charge(int(room), level)
                replay(unpaid[: int(room)], level, theta)
                raise OutOfBudget
        self._charge(len(u), level, len(u) - len(unpaid))
        return super().__call__(u, level, theta)

    def with_pullback(self, u: Floats, level: int, theta: Theta) -> tuple[Floats, Pullback]:
        self._charge(len(u), level)
        predicted, pullback = super().with_pullback(u, level, theta)

        def counted(w: Floats) -> Floats:
            self._charge(len(u), level)
            return pullback(w)

        return predicted, counted


class RememberedSolves(SolverWrapper):
    """Answers a batch that it has lately solved from memory."""

    def __init__(self, target: Target, most_numbers: int = 2**23):
        super().__init__(target)
        self._known: dict[Any, Floats] = {}
        self._room = most_numbers

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        key = (u.tobytes(), level, *(theta[name] for name in self.inner.problem.solver.forward.reads))
        if key not in self._known:
            self._known[key] = super().__call__(u, level, theta)
            self._room -= self._known[key].size
        predicted = self._known[key].copy()
        while self._room < 0:
            self._room += self._known.pop(next(iter(self._known))).size
        return predicted


def log_likelihood(target: Target, predicted: Floats) -> Floats:
    """Of each row of predictions, with no solve; NaN where it is not defined."""
    with np.errstate(all="ignore"):
        return target._log_likelihood(target.problem.noise.statistic(predicted, target.problem.data), target.theta)


def slopes_along(target: Target, predicted: Floats, directions: Floats, step: Floats | float = 1e-3) -> Floats:
    """The log-likelihood's derivatives (sets, rows, directions), at predictions (sets, rows, observations) and along
    directions (sets, directions, observations). They are zero where it is not defined.
    """
    sets, rows, size = predicted.shape
    with np.errstate(all="ignore"):
        exact = target.problem.noise.slope(predicted.reshape(-1, size), target.problem.data, target.theta)
        if exact is not None:
            slopes = exact.reshape(predicted.shape) @ directions.transpose(0, 2, 1)
        else:
            slopes = np.empty((sets, rows, directions.shape[1]))
            for k in range(directions.shape[1]):
                shift = (directions[:, k] * np.reshape(step, (-1, 1)))[:, None]
                up, down = (log_likelihood(target, (predicted + s).reshape(-1, size)) for s in (shift, -shift))
                slopes[..., k] = (up - down).reshape(sets, rows) / (2 * np.reshape(step, (-1, 1)))
    return np.where(np.isfinite(slopes), slopes, 0.0)


class PriorSlopes:
    """The Jacobian of the map from `z` to `u`."""

    def __init__(self, target: Target):
        self.pull_back = target._anchor.pull_back


def posterior_gradient(target: Target, level: int) -> Callable[[Floats], Floats]:
    """The gradient of the log posterior at each column of `z`, for one solve and one pullback each."""
    prior, solve, data = PriorSlopes(target), SolverWrapper(target), target.problem.data

    def gradient(z: Floats) -> Floats:
        with np.errstate(all="ignore"):
            predicted, pullback = solve.with_pullback(target.unknowns(z).T, level, target.theta)
            predicted = np.where(np.isfinite(predicted), predicted, data)
            slope = target.problem.noise.slope(predicted, data, target.theta)
            if slope is None:
                sizes = np.abs(data) + np.abs(data).mean() + 1e-12
                slope = slopes_along(target, predicted[None], np.diag(sizes)[None], 1e-6)[0] / sizes
            return prior.pull_back(z, pullback(np.nan_to_num(slope))).T - z

    return gradient
