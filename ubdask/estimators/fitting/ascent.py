"""Steps of stochastic gradient ascent in unconstrained coordinates ξ, as pure functions of a state.

The default is Robbins-Monro with a Newton preconditioner, in its averaged form: with ξ̄, ḡ and H̄ the weighted
means of the points, gradients and Hessians so far, the iterate is ξ̄ − H̄⁻¹ḡ. A gradient counts together with
the point where it was taken, so a late one is as good as a prompt one.

That formula is exact only to first order in the spread of the points. While the iterate travels, the run
therefore keeps starting a new *epoch*, whose steps outweigh all earlier ones; once it has arrived, epochs
stop and every step counts by its samples. A step's epoch is fixed when it is submitted, so the time it takes
cannot change its weight. The trust radius is idle near the maximum and leaves the limit unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.outputs import Layout
from ubdask.problem.parameters import Parameter

EPOCH_DISCOUNT = 1e-4
LARGEST_RADIUS = 2.0
_SIGNIFICANT = 3.0
# The objective is level along a direction if a unit step in ξ changes it by less than this.
_LEVEL = 0.01
_TINY = 1e-7


def constrain(parameters: Sequence[Parameter], free: Floats) -> Floats:
    """Rows θ, dθ/dξ and d²θ/dξ²."""
    return np.array([parameter.constrain(value) for parameter, value in zip(parameters, free, strict=True)]).T


@dataclass(frozen=True)
class Pool:
    """Sums over steps. Fields up to `outputs` carry a step's weight, and the later ones its square."""

    weight: float
    point: Floats
    point_square: Floats
    gradient: Floats
    hessian: Floats
    outputs: Floats
    gradient_covariance: Floats
    hessian_covariance: Floats
    output_variance: Floats
    inverse_samples: float

    @classmethod
    def of_step(cls, free: Floats, slopes: Floats, layout: Layout, values: Floats, before: "Pool | None") -> "Pool":
        """The sums of a step's samples. A lone sample's noise is judged against the means `before` it."""
        _, slope, bend = slopes
        count, gradients = len(values), values[:, layout.gradient]
        hessians = values[:, layout.hessian] * np.outer(slope, slope).ravel()
        hessians[:, :: len(free) + 1] += gradients * bend
        rows = {"gradient": gradients * slope, "hessian": hessians, "outputs": values}
        if count > 1:
            gaps = {name: (row - row.mean(axis=0)) * np.sqrt(count / (count - 1)) for name, row in rows.items()}
        else:
            gaps = {name: row - np.ravel(getattr(before.means, name) if before else 0) for name, row in rows.items()}
        return cls(
            weight=float(count),
            point=count * free,
            point_square=count * free**2,
            gradient=rows["gradient"].sum(axis=0),
            hessian=hessians.sum(axis=0).reshape(len(free), -1),
            outputs=values.sum(axis=0),
            gradient_covariance=gaps["gradient"].T @ gaps["gradient"],
            hessian_covariance=(gaps["hessian"].T @ gaps["hessian"]).reshape(4 * [len(free)]),
            output_variance=(gaps["outputs"] ** 2).sum(axis=0),
            inverse_samples=float(count),
        )

    def scaled(self, factor: float) -> "Pool":
        values = [getattr(self, field.name) for field in fields(self)]
        return Pool(*(value * factor ** (1 if index < 6 else 2) for index, value in enumerate(values)))

    def plus(self, other: "Pool | None") -> "Pool":
        if other is None:
            return self
        return Pool(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    @cached_property
    def means(self) -> "Pool":
        """Weighted means, and the variances of those means."""
        return self.scaled(1 / self.weight)

    @property
    def samples(self) -> float:
        """The effective number of samples in the means."""
        return 1 / self.means.inverse_samples

    def spread(self, free: Floats) -> float:
        """The mean squared distance from `free` of the points where gradients were taken."""
        centre = self.means.point
        return float(np.maximum(self.means.point_square - centre**2, 0).sum() + ((centre - free) ** 2).sum())


@dataclass(frozen=True)
class Outlook:
    """What a pool says. The flags are for the Hessian's eigendirections, which are the columns of `axes`."""

    free: Floats
    step: Floats
    axes: Floats
    peaked: Flags
    level: Flags
    rising: Flags
    inverse: Floats
    noise: Floats
    error: Floats

    @property
    def at_peak(self) -> bool:
        return bool(self.peaked.all())


def look(pool: Pool, radius: float, unseen: Floats) -> Outlook:
    """The guarded Newton point. `unseen` is error in the gradient beyond its samples' spread."""
    means = pool.means
    covariance = means.gradient_covariance + np.diag(unseen**2)
    curvature, axes = np.linalg.eigh(-means.hessian)
    slope = axes.T @ means.gradient
    slope_noise = np.sqrt(np.abs(np.einsum("ia,ij,ja->a", axes, covariance, axes))) + _TINY
    outers = np.einsum("ia,ja->ija", axes, axes)
    curvature_variance = np.einsum("ija,ijkl,kla->a", outers, means.hessian_covariance, outers)
    curvature_noise = np.sqrt(np.abs(curvature_variance)) + 10 * _TINY

    concave = curvature > _SIGNIFICANT * curvature_noise
    sloped = np.abs(slope) > _SIGNIFICANT * slope_noise
    far = sloped & (np.abs(slope) > radius * (curvature + curvature_noise))
    most = np.maximum(np.abs(slope) + _SIGNIFICANT * slope_noise, np.abs(curvature) + _SIGNIFICANT * curvature_noise)
    level = (most < _LEVEL) & ~far
    # Where neither the slope nor the curvature stands out from the noise, wait for more samples.
    divisor = np.where(concave, curvature, np.maximum(curvature, 0) + curvature_noise)
    moves = np.where((concave | sloped) & ~level, np.clip(slope / divisor, -radius, radius), 0.0)
    peaked = concave & ~level & (np.abs(moves) < min(radius, 0.5))

    step = axes @ moves
    inverse = (axes * np.where(concave & ~level, 1 / divisor, 0.0)) @ axes.T
    noise = np.sqrt(np.abs(np.diag(inverse @ covariance @ inverse)))
    # To the gradient's noise add the Hessian's, and a bound on what the linear formula leaves out.
    from_hessian = np.abs(np.diag(inverse @ np.einsum("j,ijkl,l->ik", step, means.hessian_covariance, step) @ inverse))
    error = np.sqrt(noise**2 + from_hessian + pool.spread(means.point + step) ** 2)
    return Outlook(means.point + step, step, axes, peaked, level, sloped, inverse, noise, error)


@dataclass(frozen=True)
class Ascent:
    """The optimiser's state. `fresh` says that no step of this epoch has been applied yet."""

    free: Floats
    last_move: Floats
    pool: Pool | None = None
    epoch: int = 0
    fresh: bool = True
    radius: float = LARGEST_RADIUS


def before_step(state: Ascent, outlook: Outlook | None, new_plan: bool) -> Ascent:
    """Start an epoch if the pooled points are too far from the iterate for the linear formula."""
    if state.pool is None or outlook is None or (state.fresh and not new_plan):
        return state
    spread, noise = state.pool.spread(state.free), float(np.linalg.norm(outlook.noise)) + 1e-10
    if not new_plan and spread < max(0.1 * noise, min(4 * noise, 0.3) ** 2):
        return state
    move = state.free - state.pool.means.point
    length = float(np.linalg.norm(move))
    bounced = move @ state.last_move < -0.5 * state.last_move @ state.last_move and length > 0.2
    radius = length / 2 if bounced else min(LARGEST_RADIUS, 1.5 * state.radius)
    return Ascent(state.free, move, state.pool.scaled(EPOCH_DISCOUNT), state.epoch + 1, True, radius)


def absorb(state: Ascent, step: Pool, epoch: int) -> Ascent:
    """Add a step that was submitted in `epoch`."""
    pool = step.scaled(EPOCH_DISCOUNT ** (state.epoch - epoch)).plus(state.pool)
    return replace(state, pool=pool, fresh=state.fresh and epoch != state.epoch)


def plain_step(free: Floats, step: Pool, size: float) -> Floats:
    """The paper's Algorithm 4, but ascending: ξ + α × gradient × dθ/dξ."""
    return free + size * step.means.gradient
