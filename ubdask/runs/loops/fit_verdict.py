"""What a fit's state amounts to: a θ with its errors, or the reason why there is none to trust."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.estimators.fitting.ascent import Ascent, Outlook, Pool, constrain
from ubdask.estimators.interface import LEAST_SAMPLES, Plan
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.parameters import Parameter
from ubdask.problem.target import Target
from ubdask.runs.result import name_outputs, plain

_FARTHEST_TRAVEL = 70.0  # a factor of 1e30
_MOST_EPOCHS = 200
_SETTLED_SAMPLES, _SETTLED_SPREAD = 60, 0.3**2


@dataclass(frozen=True)
class Verdict:
    """`hopeless` says that more steps will not help. `metric` turns a gradient into a relative change of θ,
    and is there once the maximum is near. Errors that cannot be trusted are NaN.
    """

    problem: CheckedProblem
    theta: Floats
    mc_error: Floats
    statistical_error: Floats
    relative_error: float
    metric: Floats | None
    converged: bool
    hopeless: bool
    warnings: list[str]

    def outputs(self, pool: Pool, plan: Plan, unseen: Floats) -> tuple[Json, Floats]:
        """The result's fields, and the gradient's Monte Carlo error where it was sampled.

        The pooled outputs belong to the mean point sampled. They are carried to θ where their slope is known,
        and their errors widened for the rest of the gap and for θ's own Monte Carlo error.
        """
        layout, means = Layout.of(self.problem), pool.means
        sampled_at = constrain(self.problem.parameters, means.point)[0]
        mean, error = means.outputs.copy(), np.sqrt(means.output_variance + unseen**2)
        gradient_se = error[layout.gradient].copy()
        if self.converged:
            gap = self.theta - sampled_at
            hessian = mean[layout.hessian].reshape(len(gap), -1)
            slope = (mean - hyperprior_outputs(Target(self.problem, sampled_at)))[layout.gradient]
            spread = np.hypot(gap, self.mc_error)
            # By Cauchy-Schwarz no posterior mean moves faster than its sd times the score's.
            moved = spread @ np.sqrt(np.diag(plan.score_covariance))
            variance = np.abs(mean[layout.variance])
            extra = np.zeros_like(error)
            steepness = np.sqrt(np.abs(np.diag(hessian)))
            extra[layout.hessian] = 2 * np.outer(steepness, steepness).ravel() * (spread / self._scales()).sum()
            curved = pool.spread(means.point) * np.abs(means.hessian).sum() + spread @ np.abs(hessian) @ spread
            extra[layout.log_evidence] = np.abs(slope) @ self.mc_error + curved
            extra[layout.mean], extra[layout.variance] = moved * np.sqrt(variance), 1.5 * moved * variance
            extra[layout.quantities] = moved * getattr(plan, "scales", 0 * mean)[layout.quantities]
            mean[layout.log_evidence] += (slope + hessian @ gap / 2) @ gap
            mean[layout.gradient] += hessian @ gap
            error = np.hypot(error, extra)
        else:  # the samples were taken at other θ than the one reported
            mean[:], error[:] = np.nan, np.nan
            if self.hopeless and pool.spread(self._free()) < 1e-4:
                mean, error = means.outputs, np.sqrt(means.output_variance + unseen**2)
        named = name_outputs(layout, list(self.problem.quantities), mean, error)
        errors = {"theta_mc_se": plain(self.mc_error), "theta_se": plain(self.statistical_error)}
        return {**named, **errors, "theta": plain(self.theta), "converged": self.converged}, gradient_se

    def _scales(self) -> Floats:
        return np.array([p.scale(value) for p, value in zip(self.problem.parameters, self.theta, strict=True)])

    def _free(self) -> Floats:
        pairs = zip(self.problem.parameters, self.theta, strict=True)
        return np.array([p.unconstrain(v) if p.lower < v < p.upper else np.inf for p, v in pairs])


def _boundary(parameter: Parameter, upward: bool) -> str:
    bound = parameter.upper if upward else parameter.lower
    return (
        f"the maximum is on the boundary: the objective keeps rising, or stays level, as {parameter.name} goes to "
        f"{bound:g}. The value given is only where the search stopped"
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


def _level_directions(problem: CheckedProblem, outlook: Outlook, pool: Pool, travel: Floats) -> list[str]:
    warnings = []
    for axis, rising in zip(outlook.axes.T[outlook.level], outlook.rising[outlook.level], strict=True):
        involved = np.flatnonzero(np.abs(axis) > 0.2)
        main = involved[0]
        if len(involved) == 1 and (rising or abs(travel[main]) > 1):
            upward = pool.means.gradient[main] > 0 if rising else travel[main] > 0
            warnings.append(_boundary(problem.parameters[main], bool(upward)))
        else:
            warnings.append(_flat([problem.names[index] for index in involved]))
    return warnings


def judge(problem: CheckedProblem, state: Ascent, outlook: Outlook, start: Floats, plain_steps: bool) -> Verdict:
    """With `plain_steps` θ is the last iterate, and its distance from the Newton point counts as error."""
    pool = state.pool
    assert pool
    travel = state.free - start
    theta, slope, _ = constrain(problem.parameters, np.clip(state.free, -200, 200))
    unknown = np.full(len(theta), np.nan)

    def without_answer(hopeless: bool, warnings: list[str], metric: Floats | None = None) -> Verdict:
        return Verdict(problem, theta, unknown, unknown, np.inf, metric, False, hopeless, warnings)

    inside = np.array([p.lower < value < p.upper for p, value in zip(problem.parameters, theta, strict=True)])
    escaped = np.flatnonzero((np.abs(travel) > _FARTHEST_TRAVEL) | ~inside)
    if len(escaped) and plain_steps:
        return without_answer(True, ["the fit has not converged: its steps diverged; use a smaller step size"])
    if len(escaped):
        return without_answer(True, [_escaped(problem.parameters[i], bool(travel[i] > 0)) for i in escaped])
    settled = pool.spread(outlook.free) < _SETTLED_SPREAD
    if outlook.level.any() and (outlook.level | outlook.peaked).all() and settled and pool.samples >= LEAST_SAMPLES:
        return without_answer(True, _level_directions(problem, outlook, pool, travel))

    statistical_error = slope * np.sqrt(np.abs(np.diag(outlook.inverse)))
    # An error relative to θ means nothing near zero, so a θ that may be zero goes by its statistical error too.
    spans_zero = np.array([parameter.lower < 0 < parameter.upper for parameter in problem.parameters])
    size = np.maximum(np.abs(theta), spans_zero * statistical_error)
    metric = (slope / size)[:, None] * outlook.inverse * slope if outlook.at_peak else None
    if not (outlook.at_peak and settled and pool.samples >= _SETTLED_SAMPLES):
        warning = "the fit has not converged: θ is only where the search stopped, and has no error bar"
        return without_answer(state.epoch > _MOST_EPOCHS and not plain_steps, [warning], metric)
    mc_error = slope * np.hypot(outlook.error, state.free - outlook.free)
    relative = float((mc_error / size).max())
    return Verdict(problem, theta, mc_error, statistical_error, relative, metric, True, False, [])
