"""Affine fits of the steps between levels, from which `discrepancy.py` makes its corrections."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.levels.discrepancy import Discrepancy, takes_any_prediction
from ubdask.estimators.levels.richardson import step_ratio
from ubdask.estimators.smc.tempering import share_of
from ubdask.estimators.solves import PriorSlopes, log_likelihood
from ubdask.problem.density.target import Target

# Two models agree if one's draws keep this effective share on the other: weights then add under half the variance.
AGREEING_SHARE = 0.7
# Every task carries the fits, and this many numbers take about a millisecond to send.
_MOST_FITTED_NUMBERS = 2**18
# Enough to tell a step's size and direction.
_FEW_POINTS = 16
# A fit with more terms must leave under this share of the squared errors, or its gain may be chance.
_CLEARLY_BETTER = 0.9


class Regression:
    """Affine fits over some of the posterior's `draws`, whose predictions are solved level by level.

    With many unknowns the fits read only the directions `basis`.
    """

    def __init__(self, target: Target, first: int, draws: Floats, basis: Floats, points_each: int):
        self._target, self._first = target, first
        self._fits = len(target.problem.data) <= _MOST_FITTED_NUMBERS // 4  # every task carries the fits
        u = target.unknowns(draws).T
        centre = u.mean(axis=0)
        if basis.shape[1] * len(target.problem.data) > _MOST_FITTED_NUMBERS or len(u) < 2 * basis.shape[1] + 4:
            basis = basis[:, :0]
        if basis.shape[1] < len(basis):
            slopes = PriorSlopes(target).pull_back(draws.mean(axis=1, keepdims=True), np.eye(len(basis))[:, None])[:, 0]
            basis = np.linalg.solve(slopes.T + 1e-300 * np.eye(len(basis)), basis).astype(float)
        projected = (u - centre) @ basis
        sizes = projected.std(axis=0) + 1e-300
        _, spreads, axes = np.linalg.svd(projected / sizes / np.sqrt(len(u)), full_matrices=False)
        whitener = (axes[spreads > 1e-9] / spreads[spreads > 1e-9, None] / sizes) @ basis.T
        self._frame = Discrepancy(
            first, centre, whitener, np.zeros((0, len(whitener) + 1, len(target.problem.data))), 0
        )
        self.z = draws[:, : points_each * len(whitener) + 12]
        self._features = self._frame.features(u[: self.z.shape[1]], np.inf)
        self._solved: dict[int, Floats] = {}
        self._few = _FEW_POINTS if len(self._features) > 3 * _FEW_POINTS else len(self._features)

    def solved(self, level: int, count: int | None = None) -> Floats:
        """At the first `count` points, or at all."""
        known = self._solved.get(level, np.zeros((0, len(self._target.problem.data))))
        if (more := self.z[:, len(known) : count]).size:
            with np.errstate(all="ignore"):
                known = self._solved[level] = np.vstack([known, self._target.predict(more, level)])
        return known[:count]

    def points_solved(self, level: int) -> int:
        return len(self._solved.get(level, ()))

    def _fit(self, values: Floats, may_be_zero: bool = True) -> tuple[Floats, Floats, Flags]:
        """Of no fit, a constant and an affine one, whichever predicts best; its errors at points left out of it."""
        usable = np.abs(values).max(axis=1) < 1e100
        best = np.zeros((self._features.shape[1], values.shape[1]))
        errors = values = values[usable]
        for terms in (1, len(best)) if self._fits else ():
            if len(values) > terms + 2:
                features = self._features[usable, :terms]
                inverse = np.linalg.pinv(features)
                leverage = np.einsum("nf,fn->n", features, inverse)
                left_out = (values - features @ (inverse @ values)) / np.maximum(1 - leverage, 1e-3)[:, None]
                if not may_be_zero or (left_out**2).sum() < _CLEARLY_BETTER * (errors**2).sum():
                    best[:terms], errors = inverse @ values, left_out
        return best, errors, usable

    def step(self, level: int, count: int | None = None) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.solved(level, count) - self.solved(level - 1, count)

    def some_steps(self, level: int) -> Floats:
        """Enough to tell their size and direction, though not to fit them."""
        return self.step(level, self._few)

    def agreement(self, plausible: Floats) -> float:
        """The effective share of the next corrected level on the first's draws, whose predictions are `plausible`."""
        _, errors, usable = self._fit(self.step(self._first + 1))
        return self._share(plausible[usable], errors)

    def _share(self, predicted: Floats, errors: Floats) -> float:
        if not len(errors):
            return 0.0
        with np.errstate(invalid="ignore"):
            change = log_likelihood(self._target, predicted + errors) - log_likelihood(self._target, predicted)
        return share_of(np.where(np.isfinite(change), change, -np.inf))

    def ratio(self, top: int) -> float:
        """Of each step to the one before; 0 unless the last two are alike but for their size."""
        if top < self._first + 2:
            return 0.0
        coarse, fine = self.some_steps(top - 1), self.some_steps(top)
        usable = (np.abs(coarse) + np.abs(fine)).max(axis=1) < 1e100
        return step_ratio(coarse[usable], fine[usable])

    def _share_missed(self, top: int, ratio: float) -> float:
        """Of the step to `top`, by `ratio` times the step before."""
        step = self.some_steps(top)
        with np.errstate(invalid="ignore"):
            missed = step - ratio * self.some_steps(top - 1) if ratio else step
        usable = np.abs(missed).max(axis=1) < 1e100
        return float(np.linalg.norm(missed[usable]) / (np.linalg.norm(step[usable]) + 1e-300))

    def corrections(self, top: int, ratio: float | None = None) -> Discrepancy:
        """A level is solved at every point only if a fit of its own would be clearly better than the last, scaled."""
        steps: list[Floats] = []
        unexplained = 0.0
        for level in range(self._first + 1, top + 1) if self._fits else ():
            scale = self.ratio(level) if self._few < len(self._features) else 0.0
            if scale and self._share_missed(level, scale) < unexplained:
                steps.append(scale * steps[-1])
                continue
            fit, errors, usable = self._fit(step := self.step(level))
            unexplained = float(np.linalg.norm(errors) / (np.linalg.norm(step[usable]) + 1e-300))
            steps.append(fit)
        ratio = self.ratio(top) if ratio is None else ratio
        return replace(self._frame, steps=np.array(steps) if steps else self._frame.steps, ratio=ratio)

    def with_free_level(self, corrections: Discrepancy) -> Discrepancy:
        """If the corrected solver is nearly affine over the posterior, and θ acts outside it."""
        problem = self._target.problem
        if not takes_any_prediction(problem) or problem.derivatives or problem.solver.forward.reads:
            return corrections
        values = self.solved(self._first) + self._features @ corrections.to_limit(self._first, problem.max_level)
        free, errors, usable = self._fit(values, may_be_zero=False)
        fits = usable.all() and len(free) > 1 and self._share(values, -errors) > AGREEING_SHARE
        return replace(corrections, free=free) if fits else corrections
