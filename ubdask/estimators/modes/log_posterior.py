"""The log posterior at one level, with its Gauss-Newton model around any point. Points are rows here."""

from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.modes.kinks import blurred_slope, see_past_kinks
from ubdask.estimators.modes.local import Local
from ubdask.estimators.solves import PriorSlopes, SolverWrapper, slopes_along
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Differences for a Jacobian, in prior sds, from what double precision allows to what a solver with few digits needs.
# The shortest that agrees this well with the next is taken, since it has the least truncation error.
_STEPS, _GOOD_ENOUGH = 10.0 ** np.arange(-6, 0), 1e-5
# The Jacobians of simultaneous climbs then take 128 MiB.
_NUMBERS_AT_ONCE = 2**24
# In prior sds: where a discrete unknown's next value may begin, to about a tenth.
_STAIR_WIDTHS = np.geomspace(1e-4, 4, 96)
# In one call of the solver. They take 8 MiB, so long outputs do not fill the memory.
_PREDICTIONS_AT_ONCE = 2**20


@dataclass(frozen=True)
class LogPosterior:
    """Jacobians are by differences of this `step`, or by pullbacks if the problem's vjp is `trusted` and cheaper."""

    target: Target
    level: int
    step: float = 1e-6
    trusted: bool = False

    @property
    def points_at_once(self) -> int:
        """How many Jacobians fit in memory."""
        problem = self.target.problem
        return max(1, _NUMBERS_AT_ONCE // (problem.unknowns * max(problem.unknowns, len(problem.data))))

    @property
    def jacobian_solves(self) -> int:
        problem = self.target.problem
        return min(problem.unknowns, len(problem.data) + 1) if self.trusted else problem.unknowns

    def look(self, z: Floats) -> tuple[Floats, Floats]:
        """The log density, with the prior's factors of √2π left out, and the predictions; NaN where it is zero."""
        rows = max(1, _PREDICTIONS_AT_ONCE // len(self.target.problem.data))
        if len(z) > rows:
            parts = [self.look(z[first : first + rows]) for first in range(0, len(z), rows)]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            predicted, _, log_likelihood, failed = self.target._observe(self.target.unknowns(z.T), self.level)
        self.target.note_failures(z.T, failed, self.level)
        predicted[log_likelihood == -np.inf] = np.nan
        return log_likelihood - 0.5 * np.einsum("nd,nd->n", z, z), predicted

    def slopes(self, predicted: Floats, directions: Floats, step: Floats | float = 1e-3) -> Floats:
        """As `slopes_along`, and zero for a failed solve."""
        solved = np.isfinite(predicted).all(axis=2, keepdims=True)
        return solved * slopes_along(
            self.target, np.where(solved, predicted, self.target.problem.data), directions, step
        )

    def gradient(self, local: Local, z: Floats, predicted: Floats) -> Floats:
        """At points near those of `local`, with its Jacobian."""
        lengths = np.sqrt(1 + np.einsum("np,npd->nd", local.stiffness, local.axes**2))
        slope = self.slopes(predicted[:, None], local.jacobian / lengths[:, :, None])[:, 0] * lengths
        if (kinked := (local.blur > 0) & np.isfinite(predicted).all(axis=1)).any():
            slope[kinked] = blurred_slope(self.target, local[kinked], predicted[kinked])
        return slope - z

    @property
    def discrete(self) -> Flags:
        return self.target.problem.prior_at(self.target.theta).discrete()

    def _steps(self, z: Floats) -> tuple[Floats, Floats]:
        """For each point and axis, a difference's step and the length that it stands for.

        A discrete unknown is a staircase in `z`. Its step reaches the nearer stair, and stands for a stair's width.
        """
        steps, lengths = np.full((2, *z.shape), self.step)
        for axis in np.flatnonzero(self.discrete):
            moves = np.outer([1, -1], _STAIR_WIDTHS)[..., None] * (np.arange(z.shape[1]) == axis)
            values = self.target.unknowns((z[:, None, None] + moves).reshape(-1, z.shape[1]).T)[axis]
            differs = values.reshape(len(z), 2, -1) != self.target.unknowns(z.T)[axis, :, None, None]
            up, down = np.where(differs.any(axis=2), _STAIR_WIDTHS[differs.argmax(axis=2)], _STAIR_WIDTHS[-1]).T
            steps[:, axis] = np.where(up < down, up, -down)
            lengths[:, axis] = np.sign(steps[:, axis]) * (up + down)
        return steps, lengths

    def _differences(self, z: Floats, predicted: Floats) -> Floats:
        (count, size), (steps, lengths) = z.shape, self._steps(z)
        shifts = steps.reshape(-1, 1) * np.tile(np.eye(size), (count, 1))
        points, centres = np.repeat(z, size, axis=0), np.repeat(predicted, size, axis=0)
        changes = self.look(points + shifts)[1] - centres
        if (failed := np.isnan(changes[:, 0])).any():
            changes[failed] = centres[failed] - self.look(points[failed] - shifts[failed])[1]
        return changes.reshape(count, size, -1) / lengths[:, :, None]

    def _pullbacks(self, z: Floats) -> Floats:
        target = self.target
        _, pullback = SolverWrapper(target).with_pullback(target.unknowns(z.T).T, self.level, target.theta)
        size = len(target.problem.data)
        rows = np.array([pullback(np.tile(np.eye(1, size, at), (len(z), 1))) for at in range(size)])
        return PriorSlopes(target).pull_back(z.T, rows).transpose(1, 2, 0)

    def linearise(self, z: Floats, log_density: Floats, predicted: Floats) -> Local:
        with np.errstate(all="ignore"):
            by_adjoint = self.jacobian_solves < z.shape[1]
            jacobian = self._pullbacks(z) if by_adjoint else self._differences(z, predicted)
        return self.with_jacobian(z, log_density, predicted, jacobian)

    def with_jacobian(self, z: Floats, log_density: Floats, predicted: Floats, jacobian: Floats) -> Local:
        """For any likelihood: its curvature in the predictions is measured along the directions that `z` moves them."""
        data = self.target.problem.data
        with np.errstate(all="ignore"):
            jacobian = np.where(np.abs(jacobian) < 1e100, jacobian, 0.0)
            # Steps are relative, so that a small positive prediction stays positive.
            sizes = np.abs(predicted) + 0.01 * np.abs(data)
            sizes += (
                1e-3 * sizes.mean(axis=1, keepdims=True) + 1e-6 * np.abs(jacobian).mean(axis=(1, 2))[:, None] + 1e-100
            )
            inputs, gains, outputs = np.linalg.svd(jacobian / sizes[:, None], full_matrices=False)
            directions = outputs * sizes[:, None]
            step = 1e-3 * np.minimum(1, np.sqrt((((predicted - data) / sizes) ** 2).mean(axis=1))) + 1e-6
            shifts = np.concatenate([0 * directions[:, :1], directions, -directions], axis=1) * step[:, None, None]
            slopes = self.slopes(predicted[:, None] + shifts, directions, step)
            up, down = np.split(slopes[:, 1:], 2, axis=1)
            bend = np.clip(np.nan_to_num((down - up) / (2 * step[:, None, None])), -1e100, 1e100)
            strengths, turned = np.linalg.eigh(bend + bend.transpose(0, 2, 1))
            mapped = inputs * gains[:, None]
            axes, roots, _ = np.linalg.svd(mapped @ (turned * np.sqrt(np.abs(strengths) / 2)[:, None]), False)
            gradient = np.einsum("ndp,np->nd", mapped, slopes[:, 0]) - z
        no_blur = np.zeros(len(z))
        local = Local(z, log_density, predicted, jacobian, gradient, axes.transpose(0, 2, 1), roots**2, no_blur)
        return local if self.target.problem.noise.is_smooth else see_past_kinks(self.target, local)

    def model_at(self, z: Floats) -> Local:
        """Of those points that have any density."""
        log_density, predicted = self.look(z)
        alive = log_density > -np.inf
        alive[0] |= not alive.any()
        return self.linearise(z[alive], log_density[alive], np.nan_to_num(predicted[alive]))


@dataclass(frozen=True)
class LogLikelihood(LogPosterior):
    """Without the prior's pull, so that a climb ends at the nearest good fit. Its unit of curvature stays."""

    def look(self, z: Floats) -> tuple[Floats, Floats]:
        log_density, predicted = LogPosterior(self.target, self.level).look(z)
        return log_density + 0.5 * np.einsum("nd,nd->n", z, z), predicted

    def gradient(self, local: Local, z: Floats, predicted: Floats) -> Floats:
        return super().gradient(local, z, predicted) + z

    def linearise(self, z: Floats, log_density: Floats, predicted: Floats) -> Local:
        local = super().linearise(z, log_density, predicted)
        return replace(local, gradient=local.gradient + z)


def calibrated(log_posterior: LogPosterior, z: Floats, streams: Streams) -> LogPosterior:
    """With the step that suits the solver's rounding at the point `z`, and its vjp trusted if that agrees."""
    target, direction = log_posterior.target, streams.normal(1, len(z)).ravel()
    direction /= np.linalg.norm(direction)
    predicted = log_posterior.look(z + np.append(0.0, _STEPS)[:, None] * direction)[1]
    slopes = np.nan_to_num((predicted[1:] - predicted[0]) / _STEPS[:, None])
    lengths = np.linalg.norm(slopes, axis=1)
    gaps = np.where(lengths[:-1] > 0, np.linalg.norm(np.diff(slopes, axis=0), axis=1) / (lengths[1:] + 1e-300), np.inf)
    # Among steps that all serve, rounding must not choose.
    best = int(np.argmin(np.maximum(gaps, _GOOD_ENOUGH))) if np.isfinite(gaps).any() else 3
    trusted = False
    if target.problem.vjp and lengths[best] > 0:
        _, pullback = SolverWrapper(target).with_pullback(
            target.unknowns(z[:, None]).T, log_posterior.level, target.theta
        )
        pulled = PriorSlopes(target).pull_back(z[:, None], pullback(slopes[best][None]))[0]
        trusted = bool(abs(pulled @ direction / lengths[best] ** 2 - 1) < 0.05 + 2 * gaps[best])
    return LogPosterior(target, log_posterior.level, float(_STEPS[best]), trusted)
