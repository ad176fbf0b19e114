"""The outputs of a fit, carried from where they were sampled to the best θ."""

import numpy as np

from ubdask.arrays import Floats, Json, plain
from ubdask.estimators.failures.verdict import missing_error
from ubdask.estimators.fitting.convergence import Convergence
from ubdask.estimators.fitting.optimiser import Optimiser
from ubdask.estimators.interface import Plan, in_quadrature
from ubdask.estimators.outputs import hyperprior_outputs
from ubdask.estimators.reliability import error_budget, error_shares, of_failures
from ubdask.estimators.tally import Tally
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target


def _carried(optimiser: Optimiser, verdict: Convergence, plan: Plan) -> tuple[Floats, Floats]:
    """The pooled outputs belong to the mean point sampled. They are carried to θ where their slope is known, and
    have a further error for the rest of the gap and for θ's own Monte Carlo error.
    """
    pool, problem, layout = optimiser.state.pool, optimiser.problem, optimiser.layout
    assert pool
    theta, sampled_at, mean = (
        optimiser.theta(verdict.free),
        optimiser.theta(pool.means.point),
        pool.means.outputs.copy(),
    )
    gap, mc_error = theta - sampled_at, np.nan_to_num(verdict.mc_error)
    hessian = mean[layout.hessian].reshape(len(gap), -1)
    slope = mean[layout.gradient].copy()
    if problem.hyperprior:
        slope -= hyperprior_outputs(Target(problem, sampled_at))[layout.gradient]
    spread, variance, extra = np.hypot(gap, mc_error), np.abs(mean[layout.variance]), np.zeros(layout.width)
    # By Cauchy-Schwarz no posterior mean moves faster than its sd times the score's; where u follows θ, it moves too.
    follows = np.array([name in plan.scoring.follows for name in problem.names])
    steepness = np.sqrt(np.abs(np.diag(hessian)))
    moved = spread @ np.sqrt(np.diag(plan.score_covariance))
    scales = np.array([p.scale(value) for p, value in zip(problem.parameters, theta, strict=True)])
    extra[layout.hessian] = 2 * np.outer(steepness, steepness).ravel() * (spread / scales).sum()
    curved = pool.spreads(pool.means.point) @ np.abs(pool.means.hessian).sum(axis=1) + spread @ np.abs(hessian) @ spread
    extra[layout.log_evidence] = np.abs(slope) @ mc_error + curved
    if follows.any():
        moved = moved + _shift_of_prior(problem, theta, spread * follows)
    extra[layout.mean], extra[layout.variance] = moved * np.sqrt(variance), 1.5 * moved * variance
    if plan.output_scales is not None:
        extra[layout.quantities] = np.max(moved) * plan.output_scales[layout.quantities]
    mean[layout.log_evidence] += (slope + hessian @ gap / 2) @ gap
    mean[layout.gradient] += hessian @ gap
    return mean, extra


def _shift_of_prior(problem: CheckedProblem, theta: Floats, changes: Floats) -> Floats:
    """For each unknown, how many of its prior's standard deviations these changes of θ may move it by."""
    z = np.tile([-1.0, 1.0], (problem.unknowns, 1))
    before, shift = problem.prior_at(problem.named(theta)).transform(z), np.zeros(problem.unknowns)
    for index in np.flatnonzero(changes):
        step = 1e-6 * problem.parameters[index].scale(theta[index])
        after = problem.prior_at(problem.named(theta + step * (np.arange(len(theta)) == index))).transform(z)
        shift += np.abs(after - before).max(axis=1) * changes[index] / step
    return 2 * shift / (np.abs(before[:, 1] - before[:, 0]) + 1e-300)


def _errors_of_theta(optimiser: Optimiser, verdict: Convergence, tally: Tally | None) -> dict[str, Floats]:
    """By source. The search's is what the gradient's errors do not explain."""
    step, gradient, slope = optimiser.newton_step, optimiser.layout.gradient, optimiser.slopes(verdict.free)[1]
    assert step and optimiser.state.pool
    noise = step.inverse @ optimiser.state.pool.means.gradient_covariance @ step.inverse
    errors = {"samples": slope * np.sqrt(np.abs(np.diag(noise)))}
    for name, error in optimiser.allowed.items():
        errors[name] = slope * np.sqrt(step.inverse**2 @ (error[gradient] * slope) ** 2)
    errors["search"] = np.sqrt(np.maximum(verdict.mc_error**2 - in_quadrature(errors) ** 2, 0))
    sds = np.nan_to_num(verdict.statistical_error, posinf=0.0)
    return errors | {"failed_solves": missing_error(tally.missing_share if tally else 0.0, sds)}


def at_best_theta(
    optimiser: Optimiser, verdict: Convergence, plan: Plan, tally: Tally | None
) -> tuple[Floats, Floats, Json]:
    """The outputs, their errors, and the result's fields about θ and those errors."""
    pool, problem, layout = optimiser.state.pool, optimiser.problem, optimiser.layout
    assert pool
    mean, errors = pool.means.outputs, {"samples": np.sqrt(pool.means.output_variance), **optimiser.allowed}
    if verdict.converged:
        mean, errors["search"] = _carried(optimiser, verdict, plan)
    elif pool.spreads(verdict.free).sum() >= (1e-4 if verdict.hopeless else 1e-12):  # samples were taken at other θ
        mean = errors["samples"] = np.full(layout.width, np.nan)
    errors, of_theta = errors | of_failures(plan, tally), _errors_of_theta(optimiser, verdict, tally)
    shares = {"theta": {name: plain(share) for name, share in error_shares(of_theta).items()}}
    fields = {
        "theta": plain(optimiser.theta(verdict.free)),
        "theta_mc_se": plain(np.hypot(verdict.mc_error, of_theta["failed_solves"])),
        "theta_se": plain(verdict.statistical_error),
        "converged": verdict.converged,
        "at_bound": [problem.names[index] for index in np.flatnonzero(verdict.at_bound)],
        "error_budget": shares | error_budget(layout, list(problem.quantities), errors),
    }
    return mean, in_quadrature(errors), fields
