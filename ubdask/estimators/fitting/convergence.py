"""What a fit's state amounts to: a θ with its errors, or the reason why there is none to trust."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.fitting.ascent import LARGEST_SPREAD
from ubdask.estimators.fitting.newton import NewtonStep
from ubdask.estimators.fitting.optimiser import Optimiser
from ubdask.estimators.interface import Plan
from ubdask.problem.parameters import Parameter

# In ξ: a factor of 1e30, which no choice of units explains.
_FARTHEST_TRAVEL = 70.0
# Several times what the farthest travel takes at the first trust radius.
_MOST_EPOCHS = 400
# From this many on, an error bar is itself known to a tenth.
_SETTLED_SAMPLES = 60
# So many samples may try to show which way a component at its bound leans, before it counts as level.
PATIENCE = 4096
# Of the log objective: more than a provisional plan's error bar can be wrong by.
_SURELY_HIGHER = 1.0
# A statistical error that is less certain than this has no second digit.
_VAGUE_ERROR = 0.1

_STOPPED = "the fit has not converged: θ is only the best point that the search had tried, and has no error bar"
_STOPPED_PLAIN = "the fit has not converged: θ is only where the search stopped, and has no error bar"
_DIVERGED = "the fit has not converged: its steps diverged; use a smaller step size"
_DESCENDED = (
    "the fit has not converged: it ended at a maximum that is lower than a point on its way, which is the θ given. "
    "Start again from there"
)


@dataclass(frozen=True)
class Convergence:
    """`free` is θ's ξ. `hopeless` says that more steps will not help. `metric` turns a gradient into a relative change
    of θ, and is there once the maximum is near. Errors that cannot be trusted are NaN. `differences_matter` if the
    error of finite differences in θ, which `mc_error` includes, is more than a small part of the error wanted.
    No run could bring the `relative_error` below `least_error`.
    """

    free: Floats
    mc_error: Floats
    statistical_error: Floats
    at_bound: Flags
    warnings: list[str]
    relative_error: float = np.inf
    least_error: float = 0.0
    metric: Floats | None = None
    differences_matter: bool = False
    converged: bool = False
    hopeless: bool = False

    def alarmed(self) -> "Convergence":
        unknown = np.full(len(self.free), np.nan)
        return replace(self, mc_error=unknown, statistical_error=unknown, converged=False)


def _boundary(parameter: Parameter, upward: bool) -> str:
    bound = parameter.upper if upward else parameter.lower
    return (
        f"the maximum is on the boundary: the objective keeps rising, or stays level, as {parameter.name} goes to "
        f"{bound:g}. The value given for it is only where the search stopped"
    )


def _escaped(parameter: Parameter, upward: bool) -> str:
    return (
        f"the fit has not converged: the objective was still rising when {parameter.name} had come as near to "
        f"{parameter.upper if upward else parameter.lower:g} as the search goes. The maximum is on the boundary, or "
        "the start was absurdly far from it"
    )


def _flat(names: list[str]) -> str:
    what = names[0] if len(names) == 1 else f"a combination of {' and '.join(names)}"
    return (
        f"the objective is flat along {what}: near this θ the data do not determine it, and the value given is "
        "arbitrary. Fix it, give it a hyperprior, or try another start"
    )


def _vague_errors(parameters: Sequence[Parameter], newton_step: NewtonStep) -> list[str]:
    shares = newton_step.inverse_noise / (2 * np.abs(np.diag(newton_step.inverse)) + 1e-300)
    return [
        f"the statistical error of {parameter.name} is itself uncertain by {share:.0%}, since the Hessian's Monte "
        "Carlo error is large. A tighter tolerance sharpens it"
        for parameter, share in zip(parameters, shares, strict=True)
        if share > _VAGUE_ERROR
    ]


def judge(optimiser: Optimiser, plan: Plan, plain_steps: bool) -> Convergence:
    """With `plain_steps` θ is the last iterate, and its distance from the Newton point counts as error."""
    state, newton_step, parameters = optimiser.state, optimiser.newton_step, optimiser.problem.parameters
    assert state.pool and newton_step and state.highest
    travel, (theta, slope, _) = state.free - optimiser.start, optimiser.slopes(state.free)
    unknown = np.full(len(theta), np.nan)
    unsure = Convergence(state.free, unknown, unknown, np.zeros(len(theta), dtype=bool), [])

    inside = np.array([p.lower < value < p.upper for p, value in zip(parameters, theta, strict=True)])
    if len(escaped := np.flatnonzero((np.abs(travel) > _FARTHEST_TRAVEL) | ~inside)):
        warnings = [_DIVERGED] if plain_steps else [_escaped(parameters[i], bool(travel[i] > 0)) for i in escaped]
        return replace(unsure, hopeless=True, warnings=warnings)

    way = (
        np.where(newton_step.uphill != 0, newton_step.uphill, np.sign(travel) * (np.abs(travel) > 1)) * newton_step.held
    )
    at_bound, settled = way != 0, newton_step.beyond_linear.max() < LARGEST_SPREAD and not newton_step.pushed
    settled &= not (at_bound & (newton_step.uphill == 0)).any() or state.pool.samples >= PATIENCE
    bounds = [_boundary(parameters[i], bool(way[i] > 0)) for i in np.flatnonzero(at_bound)]
    level_axes = [*np.eye(len(theta))[newton_step.held & ~at_bound], *newton_step.axes.T[newton_step.level]]
    flats = [_flat([parameters[i].name for i in np.flatnonzero(np.abs(axis) > 0.2)]) for axis in level_axes]
    is_over = settled and (newton_step.level | newton_step.peaked).all() and state.pool.samples >= plan.least_samples
    if is_over and (flats or at_bound.all()):
        return replace(unsure, at_bound=at_bound, hopeless=True, warnings=flats + bounds)

    statistical_error = slope * np.sqrt(np.abs(np.diag(newton_step.inverse)))
    # An error relative to θ means nothing near zero, so a θ that may be zero goes by its statistical error too.
    spans_zero = np.array([parameter.lower < 0 < parameter.upper for parameter in parameters])
    size = np.where(newton_step.held, np.inf, np.maximum(np.abs(theta), spans_zero * statistical_error) + 1e-300)
    metric = (
        (slope / size)[:, None] * newton_step.inverse * slope
        if newton_step.concave.all() and at_bound.sum() < len(theta)
        else None
    )
    if flats or not (
        newton_step.at_peak and settled and state.pool.samples >= min(_SETTLED_SAMPLES, plan.least_samples)
    ):
        if plain_steps:
            return replace(unsure, metric=metric, warnings=[_STOPPED_PLAIN])
        hopeless = state.epoch > _MOST_EPOCHS
        return replace(unsure, free=state.highest.point, metric=metric, hopeless=hopeless, warnings=[_STOPPED])
    if not plain_steps and state.highest.least > optimiser.height.most + _SURELY_HIGHER:
        return replace(unsure, free=state.highest.point, hopeless=bool(is_over), metric=metric, warnings=[_DESCENDED])
    mc_error = slope * np.hypot(newton_step.error, state.free - newton_step.free)
    differences = np.abs(newton_step.inverse) @ (plan.derivative_error * slope) * slope
    lasting = (plan.least_error + np.zeros(optimiser.layout.width))[optimiser.layout.gradient]
    return Convergence(
        state.free,
        np.where(at_bound, np.nan, np.hypot(mc_error, differences)),
        np.where(at_bound, np.nan, statistical_error),
        at_bound,
        bounds + _vague_errors(parameters, newton_step),
        relative_error=float((mc_error / size).max()),
        least_error=0.0 if metric is None else float(np.sqrt(metric**2 @ lasting**2).max()),
        metric=metric,
        differences_matter=bool((differences > np.maximum(mc_error / 4, 10 * optimiser.negligible * size)).any()),
        converged=True,
    )
