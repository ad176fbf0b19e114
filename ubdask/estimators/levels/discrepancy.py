"""Corrected levels: each level plus the pilot's affine fit of what separates it from the limit.

Any sequence of models that converges to the solver's limit gives the same unbiased estimate. The corrected one
converges from much closer, so a coarse mesh can be the base and the finer ones have little left to add.
"""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.levels.richardson import steps_beyond
from ubdask.estimators.solves import FREE, Pullback, SolverWrapper, log_likelihood, solving_by
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target
from ubdask.problem.noise import GaussianNoise, StudentNoise
from ubdask.problem.parameters import Theta

# In posterior standard deviations: a fit is held constant beyond, so that it cannot invent a distant mode.
_TRUSTED = 8.0


@dataclass(frozen=True)
class Discrepancy:
    """The features of `u` are 1 and `whitener @ (u − centre)`, and each fit is a matrix (features, observations).

    `steps[k]` is the fit of level first + k + 1 less level first + k. Each later step is taken to be `ratio` times
    the one before. `free`, if there is one, is the fit of the corrected level `first` itself.
    """

    first: int
    centre: Floats
    whitener: Floats
    steps: Floats
    ratio: float
    free: Floats | None = None

    def features(self, u: Floats, reach: float = _TRUSTED) -> Floats:
        return np.column_stack([np.ones(len(u)), np.clip((u - self.centre) @ self.whitener.T, -reach, reach)])

    def to_limit(self, level: int, finest: int | None) -> Floats:
        """The sum of the steps above `level`."""
        total = self.steps[level - self.first :].sum(axis=0)
        if len(self.steps) and self.ratio and level != finest:
            total = total + self.steps[-1] * steps_beyond(self.ratio, self.first + len(self.steps), level, finest)
        return total

    def offset_by(self, offset: Floats, level: int, finest: int | None) -> "Discrepancy":
        """For this level alone, with a constant more."""
        total = self.to_limit(level, finest).copy()
        total[0] += offset
        return Discrepancy(level, self.centre, self.whitener, total[None], 0.0)


def takes_any_prediction(problem: CheckedProblem) -> bool:
    """False where a likelihood or a quantity may count on the solver's output being, say, positive."""
    is_unbounded = type(original_of(problem).noise.underlying) in (GaussianNoise, StudentNoise)
    return is_unbounded and all(n == 1 for _, n in problem.quantities.values())


class CorrectedSolves(SolverWrapper):
    changes_output = True

    def __init__(self, target: Target, corrections: Discrepancy):
        super().__init__(target)
        self._corrections = corrections

    def _added_to(self, solved: Floats, u: Floats, level: int) -> Floats:
        added = self._corrections.features(u) @ self._corrections.to_limit(level, self.inner.problem.max_level)
        if takes_any_prediction(self.inner.problem):
            return solved + added
        usable = np.asarray(np.isfinite(solved).all(axis=1))
        room, corrected = np.abs(solved[usable]) / 2, solved.copy()
        corrected[usable] += np.clip(added[usable], -room, room)
        if usable.any():
            usable[usable] = np.isfinite(log_likelihood(self.inner, corrected[usable]))
        return np.where(usable[:, None], corrected, solved)

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        if level == FREE:
            assert self._corrections.free is not None
            return self._corrections.features(u, np.inf) @ self._corrections.free
        return self._added_to(super().__call__(u, level, theta), u, level)

    def with_pullback(self, u: Floats, level: int, theta: Theta) -> tuple[Floats, Pullback]:
        solved, pullback = super().with_pullback(u, level, theta)
        slopes = self._corrections.to_limit(level, self.inner.problem.max_level)[1:]
        inside = np.abs(self._corrections.features(u)[:, 1:]) < _TRUSTED
        return self._added_to(
            solved, u, level
        ), lambda w: pullback(w) + (w @ slopes.T * inside) @ self._corrections.whitener


def corrected(target: Target, corrections: Discrepancy | None) -> Target:
    return target if corrections is None else solving_by(target, CorrectedSolves(target, corrections))
