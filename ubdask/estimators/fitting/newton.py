"""What a pool of samples says about the maximum: a guarded Newton point, and its error.

With ξ̄, ḡ and H̄ the means of the points, gradients and Hessians, the Newton point is ξ̄ − H̄⁻¹ḡ. That is Robbins-Monro
with a Newton preconditioner, in its averaged form. The guards are idle near a maximum and leave the limit unchanged.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.fitting.sums import EpochSums

# In standard errors. Noise passes for a slope or a curvature about once in 400 times.
SIGNIFICANT = 3.0
# The objective is level along a direction if a unit step in ξ changes it by less than this.
LEVEL = 0.01
# The least noise of a slope, which finite differences leave, and the least error of ξ, which rounding leaves.
_TINY, _ROUNDING = 1e-7, 1e-12
# A slope that would last for this far in ξ leads somewhere, however slight it is.
_FAR = 2.5
# The gradient's noise explains the Hessian's if under this share of that is left, at a rate of at least this.
_UNEXPLAINED, _LEAST_RATE = 0.2, 0.2


@dataclass(frozen=True)
class NewtonStep:
    """Components along which the objective is level are `held`, and `uphill` is the sign of the way up, if known.

    The columns of `axes` are the Hessian's eigendirections in the other components, and `peaked` and `level` are
    for those. `beyond_linear` bounds what the Newton formula leaves out. `pushed` says that a held component moves,
    and `damped` that the trust radius cut the step. `fading` is the sign of the way to a bound, for components that
    seem to have little left to gain but there. `vagueness` is the iterate's noise, in the doubtful directions too.
    `inverse` is that of minus the Hessian, and `inverse_noise` the Monte Carlo error of its diagonal.
    """

    free: Floats
    held: Flags
    uphill: Floats
    pushed: bool
    damped: bool
    fading: Floats
    axes: Floats
    peaked: Flags
    level: Flags
    concave: Flags
    slope_noise: Floats
    vagueness: Floats
    inverse: Floats
    inverse_noise: Floats
    covariance: Floats
    beyond_linear: Floats
    error: Floats

    @property
    def at_peak(self) -> bool:
        return bool(len(self.peaked) and self.peaked.all() and not self.pushed)

    @property
    def noise(self) -> float:
        return float(np.sqrt(np.abs(np.trace(self.covariance))))

    def leads_from(self, pool: EpochSums, site: Floats) -> bool:
        """Whether the samples show, beyond their noise, that `site` is not the maximum."""
        slope = self.axes.T @ (pool.means.gradient + pool.means.hessian @ (site - pool.means.point))
        # Stricter than elsewhere: this is asked of each direction after each step, and few samples hide their tails.
        significant = SIGNIFICANT * (1 + 4 / pool.samples) + 0.3 * np.log(len(site))
        return self.pushed or bool((np.abs(slope) > significant * self.slope_noise)[~self.level].any())


class _Directions(NamedTuple):
    """The objective along each of some directions."""

    slope: Floats
    slope_noise: Floats
    curvature: Floats
    curvature_noise: Floats

    @classmethod
    def along(cls, axes: Floats, means: EpochSums, covariance: Floats) -> "_Directions":
        def quadratic(matrices: Floats) -> Floats:
            return (matrices @ axes * axes).sum(axis=-2)

        return cls(
            axes.T @ means.gradient,
            np.sqrt(np.abs(quadratic(covariance))) + _TINY,
            -quadratic(means.hessian),
            np.linalg.norm(quadratic(means.hessian_scatter), axis=0) + 10 * _TINY,
        )

    @property
    def sloped(self) -> Flags:
        return np.abs(self.slope) > SIGNIFICANT * self.slope_noise

    @property
    def concave(self) -> Flags:
        return self.curvature > SIGNIFICANT * self.curvature_noise

    @property
    def level(self) -> Flags:
        steepest = np.abs(self.slope) + SIGNIFICANT * self.slope_noise
        most_bent = np.abs(self.curvature) + SIGNIFICANT * self.curvature_noise
        far = self.sloped & (np.abs(self.slope) > _FAR * (self.curvature + self.curvature_noise))
        return (np.maximum(steepest, most_bent) < LEVEL) & ~far


def _damped(axes: Floats, slope: Floats, curvature: Floats, radius: float) -> tuple[Floats, bool]:
    """The Newton step, with the least damping that keeps it within the radius; and whether it needed any."""

    def step(damping: float) -> Floats:
        return axes @ (slope / (curvature + damping))

    if np.abs(step(0.0)).max() <= radius:
        return step(0.0), False
    enough = float(np.linalg.norm(slope)) / radius
    low, high = np.log(enough) - 40, np.log(enough)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if np.abs(step(np.exp(middle))).max() <= radius else (middle, high)
    return step(np.exp(high)), True


def _way_up(means: EpochSums, alone: _Directions) -> tuple[Floats, Flags]:
    """For components that are level: the sign of the way up, or 0, and whether the objective grows faster that way.

    Where a prior's sd is s = exp(qξ) and small, the objective is c + b·s². The gradient's noise is of order s, and
    hides b. The Hessian has q times the same noise, so H − q·g = 2q²·b·s² shows it.
    """
    shared, own = means.diagonal_moments
    rate = shared / (np.diag(means.gradient_covariance) + 1e-300)
    clean, left = -alone.curvature - rate * alone.slope, np.maximum(own - rate * shared, 1e-14 * own)
    shows = (left < _UNEXPLAINED * own) & (np.abs(rate) > _LEAST_RATE) & (np.abs(clean) > SIGNIFICANT * np.sqrt(left))
    uphill = np.where(alone.sloped, np.sign(alone.slope), shows * np.sign(rate * clean))
    return uphill, ~alone.sloped & shows & (clean > 0)


def _fading(alone: _Directions, step: Floats) -> Floats:
    is_slight = (np.abs(alone.slope) < 1) & (alone.curvature > 0) & (np.abs(alone.slope) > 0.25 * alone.curvature)
    return np.sign(alone.slope) * (alone.sloped & is_slight & (step * alone.slope >= 0))


def _beyond_linear(pool: EpochSums, free: Floats, held: Flags) -> Floats:
    """Second-order terms are taken to be the squared distance, in ξ or in units that even out the curvatures."""
    spreads, stiffness = pool.spreads(free) * ~held, np.abs(np.diag(pool.means.hessian))
    weights = np.maximum(1, stiffness / max(1.0, stiffness[~held].min(initial=np.inf)))
    return np.maximum(spreads.sum(), weights @ spreads / np.sqrt(weights))


def look(pool: EpochSums, radius: float, unseen: Floats, negligible: float) -> NewtonStep:
    """`unseen` is error in the gradient beyond its spread, and `negligible` an error in ξ too small to mind."""
    means, size = pool.means, len(unseen)
    covariance = means.gradient_covariance + np.diag(unseen**2)
    alone = _Directions.along(np.eye(size), means, covariance)
    coupled = means.hessian**2 > LEVEL * np.maximum(np.abs(alone.curvature), LEVEL)
    held = alone.level & ~coupled.any(axis=1)
    axes = np.eye(size)[:, ~held] @ np.linalg.eigh(-means.hessian[~held][:, ~held])[1]
    along = _Directions.along(axes, means, covariance)

    concave, level = along.concave & ~along.level, along.level
    divisor = np.where(concave, along.curvature, np.maximum(along.curvature, 0) + along.curvature_noise)
    # Where neither the slope nor the curvature stands out from the noise, wait for more samples.
    slope = np.where((concave | along.sloped) & ~level, along.slope, 0.0)
    step, was_damped = _damped(axes, slope, divisor, radius)
    peaked = concave & (np.abs(slope / divisor) < 0.5) & (not was_damped)
    inverse = (axes * np.where(concave, 1 / divisor, 0.0)) @ axes.T
    vagueness = np.linalg.norm(axes * ~level * along.slope_noise / divisor, axis=1)
    covariance = inverse @ covariance @ inverse
    noise = np.sqrt(np.abs(np.diag(covariance)))

    # The rest of a held component's way to its bound would move the others by at most this.
    drag = np.abs(inverse @ means.hessian) * held
    uphill, growing = _way_up(means, alone)
    matters = (alone.sloped & (np.abs(alone.slope) > LEVEL / 10)) | (drag > noise[:, None] / 2 + negligible).any(axis=0)
    push = uphill * held * (growing | matters) * radius

    beyond_linear = _beyond_linear(pool, means.point + step, held)
    from_hessian = np.linalg.norm(means.hessian_scatter @ step @ inverse, axis=0)
    error = np.linalg.norm([noise, from_hessian, beyond_linear, drag.sum(axis=1)], axis=0) + _ROUNDING
    return NewtonStep(
        free=means.point + step + push,
        held=held,
        uphill=uphill * held,
        pushed=bool(push.any()),
        damped=was_damped,
        fading=_fading(alone, step) * ~held,
        axes=axes,
        concave=concave,
        vagueness=vagueness,
        peaked=peaked,
        level=level,
        slope_noise=along.slope_noise,
        inverse=inverse,
        inverse_noise=np.linalg.norm((inverse @ means.hessian_scatter * inverse).sum(axis=-1), axis=0),
        covariance=covariance,
        beyond_linear=beyond_linear,
        error=error,
    )
