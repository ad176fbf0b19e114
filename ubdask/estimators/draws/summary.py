"""The fields of a result that come from the posterior draws, or from them and the run's own estimates together."""

import hashlib
from functools import lru_cache

import numpy as np

from ubdask.arrays import Floats, Json, plain
from ubdask.estimators.draws.by_group import group_fields
from ubdask.estimators.draws.evidence_curve import about_best
from ubdask.estimators.draws.sensitivity import widening
from ubdask.estimators.draws.series import on_grid
from ubdask.estimators.draws.vouching import vouch
from ubdask.estimators.interface import Plan
from ubdask.estimators.joint.problem import JointProblem, original_of
from ubdask.estimators.levels.mesh_errors import with_theta_shifts
from ubdask.estimators.surrogates.reach import why_no_early_answer
from ubdask.problem.checked import CheckedProblem

PREDICTIONS = {
    "mean": "predicted_mean",
    "sd": "predicted_sd",
    "lower": "predicted_lower",
    "upper": "predicted_upper",
    "noisy_lower": "noisy_lower",
    "noisy_upper": "noisy_upper",
}
_OF_THETA = {
    "posterior_mean": "theta",
    "posterior_mean_se": "theta_mc_se",
    "posterior_sd": "theta_se",
    "posterior_sd_se": "theta_se_mc_se",
    "posterior_interval": "theta_interval",
    "posterior_interval_se": "theta_interval_se",
}
_MOST_PREDICTIONS = 2000
# A gap of this many standard errors between the draws' mean and the unbiased one is its level's doing.
_EVIDENT = 3.0
# A marginal whose median is more sds than this from its mean is too skewed to be moved as a whole.
_SKEWED = 0.2
# Fixing θ misleads where not knowing it widens an sd by this factor: a 95% interval then covers less than 88%.
_MISLEADING = 1.25
_PILOTS_DRAWS = (
    "the intervals, the quantities' sds, the predictions and the draws are approximate, since they come from the "
    "pilot's surrogate. The means, the unknowns' sds and the evidence are unbiased"
)


def is_current(posterior: Json | None) -> bool:
    """The first release's posterior samples hold draws and a band, and nothing that a result could use."""
    return posterior is not None and "summary" in posterior


def with_interval_errors(summary: Json, answer: Json) -> Json:
    """The summary of an approximate `answer`'s draws. No moment could mend the shape of their marginals."""
    errors = [*answer["posterior_interval_se"], *answer["quantities_interval_se"].values()]
    return {key: summary[key] for key in summary.keys() - {"end_slopes", "residual_se"}} | {"interval_se": errors}


def posterior_fields(
    problem: CheckedProblem, posterior: Json | None, outputs: Json, theta: list[float], plan: Plan | None = None
) -> Json:
    """`outputs` are the result's fields so far, and `theta` is the run's own unless they have one. Never solves."""
    fields = _from_draws(problem, posterior, outputs, theta)
    hints = [*(posterior or {}).get("hints", []), *_about_fixing_theta(problem, outputs | fields)]
    # Until there are samples, the only warning is that the budget ran out.
    if outputs.get("warnings") and not outputs.get("samples") and (reason := why_no_early_answer(problem)):
        hints.insert(0, reason)
    if outputs.get("reliable") and (posterior or {}).get("is_rough"):
        hints.append(_PILOTS_DRAWS)
    if hints:
        fields["warnings"] = [*outputs.get("warnings", []), *hints]
    if posterior and is_current(posterior):
        fields |= vouch(outputs | fields, posterior, plan)
    if isinstance(problem, JointProblem):
        return fields | _with_theta_apart(problem, posterior or {}, outputs | fields)
    return fields


def _with_theta_apart(problem: JointProblem, posterior: Json, joint: Json) -> Json:
    """The joint problem's last unknowns are θ, and its data end in zeros that are no observations."""
    original, hyperprior, size = problem.original, problem.prior.hyperprior, problem.original.unknowns
    fields: Json = {"unknown_names": list(original.unknown_names), "observations": _count(original)}
    fields |= dict.fromkeys(("gradient", "gradient_se", "hessian", "hessian_se"))
    for key, name in _OF_THETA.items():
        if joint.get(key) is not None:
            fields[key], fields[name] = joint[key][:size], joint[key][size:]
    if joint.get("by_mesh"):
        fields["by_mesh"] = [
            {key: value[:size] if key.startswith("mean") else value for key, value in row.items()}
            for row in joint["by_mesh"]
        ]
    sizes = posterior.get("noise_sd", {})
    fields["noise_sd"] = {label: mean for label, (mean, _) in sizes.items()}
    fields["noise_sd_se"] = {label: sd for label, (mean, sd) in sizes.items() if sd > 1e-9 * mean}
    if hyperprior.mass != 1:
        rescaled = (
            f"the hyperprior's total mass is {hyperprior.mass:.5g}, not 1, so the evidence is for it divided by that"
        )
        fields["warnings"] = [*joint.get("warnings", []), rescaled]
        if joint.get("log_evidence_se") is not None:
            fields["log_evidence_se"] = float(np.hypot(joint["log_evidence_se"], hyperprior.mass_error))
    return fields


def _about_fixing_theta(problem: CheckedProblem, status: Json) -> list[str]:
    if not status.get("converged"):
        return []
    factors = dict(zip(problem.unknown_names, status.get("posterior_widening") or [], strict=False))
    factors = {name: factor for name, factor in (factors | status.get("quantities_widening", {})).items() if factor}
    widest = max(factors, key=factors.__getitem__, default="")
    rows = zip(problem.parameters, status["theta"], status["theta_se"], strict=True)
    vague = [one.name for one, value, error in rows if error and min(value - one.lower, one.upper - value) < error]
    if status.get("at_bound"):
        cause = f"{', '.join(status['at_bound'])} is held at its bound, though the data may allow other values"
    elif widest and factors[widest] > _MISLEADING:
        cause = f"the sd of {widest} is {factors[widest] - 1:.0%} larger once θ's own error is allowed for"
    elif spreads := [name for name in vague if name in problem.prior_reads]:
        cause = f"{spreads[0]} shapes the prior, and is within one standard error of its bound"
    else:
        return []
    return [
        f"fixing θ at its best value may make the posterior too narrow: {cause}. To average over θ, use "
        "ubdask.integrate, or --integrate, with a hyperprior"
    ]


def _evidence_curves(problem: CheckedProblem, posterior: Json, outputs: Json) -> Json:
    curves = {}
    for one, best, error in zip(problem.parameters, outputs["theta"], outputs["theta_se"], strict=True):
        if error and (traced := posterior["curves"].get(one.name)) and (curve := about_best(traced, one, best, error)):
            curves[one.name] = curve
    intervals = [curves[name].pop("interval") if name in curves else [None, None] for name in problem.names]
    return {"evidence_curve": curves, "theta_interval": intervals} if curves else {}


def _from_draws(problem: CheckedProblem, posterior: Json | None, outputs: Json, theta: list[float]) -> Json:
    theta = outputs.get("theta") or theta if problem.names else []
    covariance = _theta_covariance(outputs)
    fields: Json = {
        "unknown_names": list(problem.unknown_names),
        "units": _units(problem),
        "observations": _count(problem),
        "data_sha256": _digest(original_of(problem)),
    }
    if None not in theta and outputs.get("converged") is not False:
        fields |= _noise(problem, np.array(theta), covariance)
    if outputs.get("by_mesh") and covariance is not None:
        fields["by_mesh"] = with_theta_shifts(outputs["by_mesh"], problem.parameters, theta, covariance)
    if posterior is None or not is_current(posterior):
        return fields
    fields |= {"misfit": posterior["misfit"], "draws": {key: posterior[key] for key in ("theta", "level", "checks")}}
    fields["draws"] |= {"effective": posterior["effective_particles"], "corrected": posterior.get("corrected", False)}
    fields |= group_fields(posterior)
    if outputs.get("rough"):
        marginals = _marginals(problem, posterior, outputs, None)
        return fields | _predictions(posterior) | {key: marginals[key] for key in marginals if not key.endswith("_se")}
    if outputs.get("approximate"):
        marginals = _marginals(problem, posterior, outputs, None)
        return fields | _predictions(posterior) | {key: marginals[key] for key in marginals if key not in outputs}
    if outputs.get("log_evidence") is None:
        return fields
    if "hyperprior" in posterior:
        value, slope = posterior["hyperprior"]["value"], posterior["hyperprior"]["slope"]
        fields["log_hyperprior"] = plain(value + np.dot(slope, np.subtract(theta, posterior["theta"])))
    if outputs.get("converged") and posterior.get("curves"):
        fields |= _evidence_curves(problem, posterior, outputs)
    return fields | _predictions(posterior) | _marginals(problem, posterior, outputs, covariance)


def _predictions(posterior: Json) -> Json:
    layout = posterior["layout"]
    if not layout["whole"] or np.prod(layout["shape"]) > _MOST_PREDICTIONS:
        return {}
    return {
        "predictions": {
            name: plain(on_grid(layout, posterior[key])) for name, key in PREDICTIONS.items() if key in posterior
        }
    }


def _count(problem: CheckedProblem) -> int:
    return int(problem.noise.counted(len(problem.data)).sum())


@lru_cache(maxsize=1)
def _digest(problem: CheckedProblem) -> str:
    return hashlib.sha256(problem.observations.observed.values.astype("<f8").tobytes()).hexdigest()


def _units(problem: CheckedProblem) -> dict[str, str]:
    """A unit given for an entry of the prior holds for each of its unknowns."""
    if not problem.units:
        return {}
    names = [*problem.unknown_names, *problem.quantities]
    found = {name: problem.units.get(name, problem.units.get(name.rpartition("[")[0])) for name in names}
    return {name: unit for name, unit in found.items() if unit}


def _theta_covariance(outputs: Json) -> Floats | None:
    """Of a converged fit. A component with no statistical error, as at a bound, counts as fixed."""
    if not outputs.get("converged") or not outputs.get("hessian") or not outputs.get("theta_se"):
        return None
    hessian = np.array(outputs["hessian"], dtype=float)
    free = np.ix_(*[np.isfinite(np.array(outputs["theta_se"], dtype=float))] * 2)
    sizes = np.sqrt(np.abs(np.diag(hessian[free])))
    if not np.isfinite(hessian[free]).all() or not sizes.all():
        return None
    scaled, covariance = -hessian[free] / np.outer(sizes, sizes), np.zeros_like(hessian)
    if (np.linalg.eigvalsh(scaled) <= 0).any():
        return None
    covariance[free] = np.linalg.inv(scaled) / np.outer(sizes, sizes)
    return covariance


def _noise(problem: CheckedProblem, theta: Floats, covariance: Floats | None) -> Json:
    if not all(p.lower < value < p.upper for p, value in zip(problem.parameters, theta, strict=True)):
        return {}
    sds = problem.noise.sds(problem.named(theta))
    if covariance is None or not sds:
        return {"noise_sd": sds}
    steps = np.array([1e-6 * p.scale(value) for p, value in zip(problem.parameters, theta, strict=True)])
    moved = [list(problem.noise.sds(problem.named(theta + step)).values()) for step in np.diag(steps)]
    slopes = (np.array(moved) - list(sds.values())).T / steps
    errors = np.sqrt(np.einsum("ia,ab,ib->i", slopes, covariance, slopes))
    return {"noise_sd": sds, "noise_sd_se": dict(zip(sds, plain(np.where(errors > 0, errors, np.nan)), strict=True))}


def _marginals(problem: CheckedProblem, posterior: Json, outputs: Json, covariance: Floats | None) -> Json:
    size, quantities = problem.unknowns, list(problem.quantities)
    interval, error = _intervals(problem, posterior, outputs)
    fields = {
        "posterior_interval": plain(interval[:size]),
        "posterior_interval_se": plain(error[:size]),
        "quantities_sd": dict(zip(quantities, posterior["summary"]["sd"][size:], strict=True)),
        "quantities_interval": dict(zip(quantities, plain(interval[size:]), strict=True)),
        "quantities_interval_se": dict(zip(quantities, plain(error[size:]), strict=True)),
        "correlation": posterior["correlation"],
        "correlation_names": [posterior["names"][at] for at in posterior["correlated"]],
    }
    if covariance is not None and "sensitivity" in posterior:
        factors = widening(posterior["sensitivity"], covariance)
        # Where the solver reads θ, a quantity of its output also moves at a fixed u, which the score does not see.
        direct = [count == 2 and bool(problem.solver.forward.reads) for _, count in problem.quantities.values()]
        fields["posterior_widening"] = plain(factors[:size])
        fields["quantities_widening"] = dict(
            zip(quantities, plain(np.where(direct, np.nan, factors[size:])), strict=True)
        )
    return fields


def _intervals(problem: CheckedProblem, posterior: Json, outputs: Json) -> tuple[Floats, Floats]:
    """The draws' intervals and their errors, corrected by the unbiased moments.

    A small gap between those and the draws' own moments is a control variate. An evident one moves the whole marginal.
    """
    own = {key: np.array(values, dtype=float) for key, values in posterior["summary"].items()}
    interval, error, count = own["interval"], own["interval_se"], posterior["effective_particles"]

    def unbiased(key: str, of_quantities: str = "") -> Floats:
        given = outputs.get(of_quantities) or {}
        unknowns = [None] * problem.unknowns if outputs.get(key) is None else outputs[key]
        return np.array([*unknowns, *map(given.get, problem.quantities)], dtype=float)

    mean, mean_se = unbiased("posterior_mean", "quantities"), unbiased("posterior_mean_se", "quantities_se")
    sd, sd_se = unbiased("posterior_sd"), unbiased("posterior_sd_se")
    with np.errstate(invalid="ignore", divide="ignore"):
        shifted = np.abs(mean - own["mean"]) > _EVIDENT * np.hypot(mean_se, own["sd"] / np.sqrt(count))
        scaled = np.abs(sd - own["sd"]) > _EVIDENT * np.hypot(sd_se, own["sd"] / np.sqrt(2 * count))
        stretch = np.where(scaled & (own["sd"] > 0), sd / own["sd"], 1.0)[:, None]
    moved = np.where(shifted, mean, own["mean"])[:, None] + stretch * (interval - own["mean"][:, None])
    lower, upper = np.array(posterior["support"], dtype=float).T[:, :, None]
    skewed = np.abs(own["mean"] - own["median"]) > _SKEWED * own["sd"]
    movable = (~skewed & ~((moved < lower) | (moved > upper)).any(axis=1))[:, None]
    # A level that stretches a marginal may skew it by about as much, which no moment here shows.
    reshaped = np.hypot(2 * sd_se, (sd - own["sd"]) / 2)
    unsure = np.where(shifted, mean_se, 0.0)[:, None] + np.where(scaled, reshaped, 0.0)[:, None]
    mended, wider = np.where(movable, moved, interval), np.hypot(error, np.where(movable, unsure, moved - interval))
    if "end_slopes" not in own:
        return mended, wider
    with np.errstate(invalid="ignore", divide="ignore"):
        gap, gap_se, ratio = (mean - own["mean"]) / own["sd"], mean_se / own["sd"], sd / own["sd"]
        gaps = np.array([gap, ratio**2 + gap**2 - 1]).T[:, None]
        errors = np.array([gap_se, 2 * ratio * sd_se / own["sd"]]).T[:, None]
        used = own["end_slopes"] != 0
        adjusted = interval + np.where(used, own["end_slopes"] * gaps, 0.0).sum(axis=2)
        # The two moments' errors may be correlated, so they are added as they are.
        left = np.hypot(own["residual_se"], np.where(used, np.abs(own["end_slopes"]) * errors, 0.0).sum(axis=2))
    better = ~(shifted | scaled)[:, None] & (left < error) & ~((adjusted < lower) | (adjusted > upper))
    return np.where(better, adjusted, mended), np.where(better, left, wider)
