"""The verdict on a run's samples: their alarms and warnings, and what their error bar is made of."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Floats, Json, plain
from ubdask.estimators.failures import verdict as failures
from ubdask.estimators.interface import Plan, in_quadrature
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.levels.convergence import stalls
from ubdask.estimators.outputs import Layout
from ubdask.estimators.tally import Tally
from ubdask.problem.checked import CheckedProblem

# Of an island's particles. With so few effective, an island of 25 rests on a single point.
_DEGENERATE_SHARE = 0.04
# Of the samples' variance. It matters only if their spread makes the second share of an error bar, beside allowances.
_DOMINANT_SHARE, _NOTABLE_SPREAD = 0.6, 1 / 3
# Samples on a level. Fewer do not give the size of its difference to within a quarter.
_WELL_SEEN = 10
# Below this, at about 7 times the usual evidence, a sample is within the scatter of small islands.
_LOG_HEAVY = 2.0
# Vehtari et al.'s limit for importance sampling ("Pareto smoothed importance sampling", JMLR 25, 2024).
_HEAVY_TAIL = 0.7
# Relative to the score's sd, or to a mean. Single precision leaves about this, so less is no sign of a fault.
_ROUNDING = 1e-5
# An sd with this relative error has only one sure digit. The warning names few, to stay one readable sentence.
_VAGUE_SD, _MOST_NAMED = 0.1, 4
# Of the error bar: a bias this large lowers a 95% interval's coverage by under one point.
_NOTABLE_BIAS = 0.25
# An error bar is itself known to a few percent.
_SHARE_DIGITS = 3
ONE_SAMPLE_DOMINATES = "the error bar rests on a few samples: one of them makes"


class Assessment(NamedTuple):
    """`alarms` say why the samples cannot be trusted, and come first among a result's warnings."""

    reliable: bool | None
    alarms: list[str]


def assess(plan: Plan, layout: Layout, tally: Tally, errors: Floats) -> Assessment:
    """`tally` holds the samples that the result rests on, and `errors` is each output's standard error."""
    alarms = [*(plan.alarms or ()), *sample_alarms(plan, tally, errors)]
    if alarms or not plan.is_unbiased or tally.count < plan.least_samples:
        return Assessment(False, alarms)
    if alarms := _swamping_alarms(layout, tally, errors):
        return Assessment(False, alarms)
    return Assessment(None if plan.alarms is None else True, alarms)


def diagnostics(tally: Tally | None, layout: Layout, mean: Floats, errors: Floats) -> Json:
    """The effective sample size is how many independent draws would give the worst posterior mean's error."""
    with np.errstate(all="ignore"):
        sizes = mean[layout.variance] / errors[layout.mean] ** 2
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return {"effective_sample_size": float(sizes.min()) if len(sizes) else None, "pareto_k": tally and tally.pareto_k}


def met_heavy_weight(plan: Plan, tally: Tally, errors: Floats) -> bool:
    """Whether one sample found so much evidence that the logarithm hides more of it than the error bar allows."""
    heaviest, size = np.log1p(plan.damped_share * np.expm1(min(tally.log_heaviest, 200))), len(plan.theta)
    hidden = (np.expm1(heaviest) - heaviest) / plan.damped_share / tally.count
    # A very heavy weight may itself have blown up the error bar.
    allowed = min(1.5 * errors[size * (size + 1)], 1e-3 if heaviest > 2 * _LOG_HEAVY else np.inf)
    return bool(heaviest > _LOG_HEAVY and hidden > allowed)


def sample_alarms(plan: Plan, tally: Tally, errors: Floats) -> list[str]:
    alarms = []
    if failures.matters(tally.missing_share):
        alarms.append(failures.too_much_missing(tally.missing_share))
    if met_heavy_weight(plan, tally, errors):
        alarms.append(
            f"one sample found {np.exp(min(tally.log_heaviest, 200)):.2g} times the usual evidence: the posterior has "
            "mass that the pilot missed, and the error bar does not cover it. A run with a tolerance or a budget "
            "plans again by itself; narrower priors help too"
        )
    if (shape := tally.pareto_k or 0.0) > _HEAVY_TAIL and tally.count >= plan.least_samples and not alarms:
        alarms.append(
            f"the samples' weights have a heavy tail (Pareto k = {shape:.2f} by Hill's estimator, above "
            f"{_HEAVY_TAIL}), so the error bar may be too small. Allow more solves, or narrow the priors"
        )
    if (plan.derivative_error > _NOTABLE_BIAS * errors[: len(plan.theta)]).any():
        alarms.append(
            f"finite differences in θ bias the gradient by about {plan.derivative_error.max():.1g}, and the "
            "Hessian by more, which the error bars leave out; give the problem derivatives="
        )
    if level := plan.unseen_jump(tally.count, errors):
        alarms.append(
            f"the solver converges unevenly: level {level}, which samples seldom draw, moves the result by too much "
            "for its error bar. Interpolate outputs between the nodes and make the mesh follow any interface, or start "
            "the hierarchy at a finer mesh"
        )
    if _levels_stall(plan, tally):
        alarms.append(
            "the solver may not converge: in this run its level differences do not shrink at the finest levels "
            "seen, so the error bar may be too small. Refine every error with the level, or give max_level"
        )
    return alarms


def _variances(layout: Layout, tally: Tally, errors: Floats) -> tuple[Floats, Floats]:
    """And their errors, which are 0 where they are only rounding, as for a discrete unknown that is certain."""
    variances, errors = tally.mean[layout.variance], errors[layout.variance]
    return variances, np.where(errors > (_ROUNDING * tally.mean[layout.mean]) ** 2, errors, 0.0)


def _swamping_alarms(layout: Layout, tally: Tally, errors: Floats) -> list[str]:
    variances, errors = _variances(layout, tally, errors)
    if not ((variances < 0) & (errors > 0)).any():
        return []
    return [
        "a few samples swamp the rest: a posterior variance came out below zero. Some level may differ far more than "
        "the pilot saw, as where a coarse mesh has a mode of its own; `ubdask check` shows each level's change"
    ]


def about_spreads(problem: CheckedProblem, plan: Plan, tally: Tally | None, errors: Floats) -> list[str]:
    """A summary shows the sds without their errors, so it must be told of large ones."""
    if tally is None or tally.count < plan.least_samples:
        return []
    variances, errors = _variances(Layout.of(problem), tally, errors)
    is_vague = (variances > 0) & (errors > 2 * _VAGUE_SD * variances)
    names = [name for name, vague in zip(problem.unknown_names, is_vague, strict=True) if vague]
    listed = ", ".join(names[:_MOST_NAMED]) + (" and others" if len(names) > _MOST_NAMED else "")
    warning = (
        f"the sd of {listed} has a Monte Carlo error of over {_VAGUE_SD:.0%}, as when a little mass lies far out. "
        "Quote the interval, or run more samples"
    )
    return [warning] if names else []


def _levels_stall(plan: Plan, tally: Tally) -> bool:
    """Corrections can leave the levels that the pilot fitted with less than those beyond, so only those count."""
    counts, _, squares = tally.by_level[plan.last_fitted_level + 1 :].T
    sizes = np.sqrt(squares / np.maximum(counts, 1))[counts >= _WELL_SEEN]
    is_above_rounding = len(sizes) >= 3 and sizes[-1] > _ROUNDING * np.sqrt(np.trace(plan.score_covariance))
    return bool(is_above_rounding and stalls(sizes) and not plan.stall_is_known)


def omissions(problem: CheckedProblem) -> list[str]:
    """What a program's templates leave out, which takes no solve to see."""
    problem = original_of(problem)
    find = getattr(problem.solver.forward.function, "omissions", None)
    places = [at for at in range(problem.unknowns + len(problem.fixed.places)) if at not in problem.fixed.places]
    return find(dict(zip(places, problem.unknown_names, strict=True)), problem.max_level != 0) if find else []


def about_problem(problem: CheckedProblem, plan: Plan) -> list[str]:
    finite = (
        f"the hierarchy is finite: this result is for its finest level, {problem.max_level}, and keeps "
        "that level's discretisation error"
    )
    rare = (
        f"the means of {', '.join(plan.uncertain)} are uncertain: they rest on rare excursions far out in the prior, "
        "which samples seldom make. Their errors include a rough guess at those. "
        "Quote their intervals, or narrow the prior"
    )
    is_finite = problem.max_level is not None and not problem.exact
    return [*omissions(problem), *plan.warnings, *([rare] if plan.uncertain else []), *([finite] if is_finite else [])]


def about_tolerance(tolerance: float, alarms: list[str], error: float, least_error: float) -> str:
    """Why a run that has ended does not meet it. No number of samples would bring its `error` below `least_error`."""
    if alarms:
        return f"the tolerance of {tolerance:g} is not met, since the error bar cannot be trusted"
    if error < 2 * least_error:
        return (
            f"the tolerance of {tolerance:g} is out of reach: the error bar has an allowance of {least_error:.2g} that "
            "more samples do not reduce, as for parts of the posterior that the pilot may have missed. Narrower priors "
            "may help"
        )
    return f"the run stopped before it reached its tolerance of {tolerance:g}"


def left_unspent(solves: float) -> str:
    return (
        f"the run left {solves:,.0f} of its solves unspent, since they would hardly have reduced its error: the "
        "emulator is so good that most of that is from sampling the emulator itself. For less, give a tolerance"
    )


def about_solves(problem: CheckedProblem, plan: Plan, tally: Tally, counted: Tally | None = None) -> list[str]:
    """`tally` has all of a run's samples, and `counted` those that its result rests on, if they are fewer."""
    if not tally.failures:
        return []
    share = (counted or tally).missing_share
    return [failures.about_failures(problem, tally.failures, tally.solves, share, plan.names_solves)]


def of_failures(plan: Plan, tally: Tally | None) -> dict[str, Floats]:
    """The error for what failed solves leave out. More samples do not reduce that, so no tolerance waits for it."""
    if tally is None or not tally.missing:
        return {}
    scales = np.ones(len(tally.mean)) if plan.output_scales is None else plan.output_scales
    return {"failed_solves": failures.missing_error(tally.missing_share, scales)}


def error_shares(errors: Mapping[str, Floats]) -> dict[str, Floats]:
    """Each source's share of the squared error bar. One that is negligible in every output is left out."""
    with np.errstate(all="ignore"):
        shares = {name: np.round((error / in_quadrature(errors)) ** 2, _SHARE_DIGITS) for name, error in errors.items()}
    return {name: share for name, share in shares.items() if name == "samples" or (share > 0).any()}


def error_budget(layout: Layout, quantities: list[str], errors: Mapping[str, Floats]) -> Json:
    """For each output of a result, those shares in its own shape."""

    def shares(columns: slice | int, shaped: Callable[[Floats], Any] = plain) -> Json:
        found = error_shares({name: error[columns] for name, error in errors.items()})
        return {name: shaped(share) for name, share in found.items()}

    return {
        "gradient": shares(layout.gradient),
        "hessian": shares(layout.hessian, lambda share: plain(share.reshape(layout.parameters, layout.parameters))),
        "log_evidence": shares(layout.log_evidence),
        "posterior_mean": shares(layout.mean),
        "posterior_sd": shares(layout.variance),
        "quantities": shares(layout.quantities, lambda share: dict(zip(quantities, plain(share), strict=True))),
    }


def about_samples(tally: Tally, plan: Plan, gradient_se: Floats) -> list[str]:
    """`tally` holds the samples that the error bar rests on."""
    warnings, is_mostly_allowance = [], tally.standard_error[: len(gradient_se)] < _NOTABLE_SPREAD * gradient_se
    if tally.count < plan.least_samples:
        warnings.append(
            f"the error bar rests on a few samples: only {tally.count} so far, "
            f"and it takes {plan.least_samples} to trust it"
        )
    elif tally.largest_share > _DOMINANT_SHARE and not is_mostly_allowance.all():
        warnings.append(
            f"{ONE_SAMPLE_DOMINATES} {tally.largest_share:.0%} of the gradient's variance, so it may be too small; "
            "run more"
        )
    share = tally.effective_shares / tally.count
    if share < _DEGENERATE_SHARE:
        warnings.append(
            f"the weights are degenerate: on average {share:.1%} of an island's particles count, so the error bar "
            "may be too small"
        )
    return warnings
