"""From a result and its draws to an explanation, or to the reason why it has none."""

import numpy as np

from ubdask.arrays import Json
from ubdask.errors import InputError
from ubdask.estimators.draws import WeightedDraws
from ubdask.estimators.draws.baseline import MOST_EXPLAINED, Baseline
from ubdask.estimators.explaining import Accuracy, explain_draws
from ubdask.runs.result import Result, stored_draws, weighted_draws
from ubdask.runs.summary.explanation import Explanation
from ubdask.runs.summary.next_step import next_step
from ubdask.store.reader import StoreReader
from ubdask.wording import sentence

_FEWEST_DRAWS, _MOST_STAND_INS = 32, 8
# An approximate interval's ends are off by about this times the error of its mean.
_END_SHIFT = 1.7
# A correlation's error over a mean's, in sds. `benchmarks/explaining.py` shows how it covers.
_OF_MEANS_ERROR = 0.2
# So many solves for each unknown fix every slope. With none, a correlation with the unknowns is off by about this.
_SOLVES_A_SLOPE, _OF_NO_SLOPES = 1.25, 0.35
_APPROXIMATE = (
    "the draws come from a surrogate of the model, so all of this is approximate. The errors include an estimate "
    "of what that costs"
)


def explain_result(result: Result, reader: StoreReader | None = None) -> Explanation:
    """`reader` is the commit that the result was read from, if it was."""
    if reader:
        picture, draws = stored_draws(reader), weighted_draws(reader)
    else:
        picture = vars(result).get("_drawn") or {}
        draws = picture.get("weighted")
    if reason := _refusal(result, picture, draws):
        raise InputError(reason)
    assert draws
    baseline, size = Baseline.read(picture["baseline"]), draws.u.shape[1]
    unknowns, first = picture["names"][:size], size + picture.get("integrated", 0)
    names, values, rows = picture["names"][first:], draws.quantities, np.arange(first, len(picture["names"]))
    warnings = _about_draws(result, picture, draws)
    if not names and size <= _MOST_STAND_INS:
        names, values, rows = unknowns, draws.u, np.arange(size)
        warnings.append("the problem has no quantities, so each unknown stands in for one")
    elif not names:
        warnings.append("the problem has no quantities, so there is only contraction: run it with some for the rest")
    varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
    if not varies.all():
        warnings.append(
            f"{', '.join(np.array(names)[~varies])}: the same in every draw, so there is nothing to explain"
        )
    accuracy = Accuracy(effective_draws(picture, draws), not (result.failed_solves or result.integrated))
    if picture.get("is_rough"):
        summary = picture["summary"]
        with np.errstate(all="ignore"):
            in_sds = np.nan_to_num(np.array(summary["interval_se"], dtype=float)[:, 0] / summary["sd"] / _END_SHIFT)
        # Its covariances come from a sample of solves, and curvature bends them less than it moves a mean.
        correlations = np.hypot(max(result.solves or 0, 1) ** -0.5, _OF_MEANS_ERROR * in_sds[rows[varies]])
        variances = np.sqrt(2) * in_sds[:size]
        unlearnt = _OF_NO_SLOPES * max(1 - (result.solves or 0) / (_SOLVES_A_SLOPE * size), 0.0) ** 0.5
        accuracy = Accuracy(accuracy.effective, accuracy.is_plain, correlations, variances, unlearnt)
    kept = [name for name, flag in zip(names, varies, strict=True) if flag]
    found = explain_draws(draws._replace(quantities=values[:, varies]), baseline, accuracy, unknowns, kept)
    return Explanation(
        problem=result.problem,
        approximate=bool(picture.get("is_rough")),
        effective_draws=accuracy.effective,
        **found | {"warnings": warnings + found["warnings"]},
    )


def effective_draws(picture: Json, draws: WeightedDraws) -> float:
    """A linearisation's draws are antithetic pairs, which say no more of a variance than one of them does."""
    count = min(picture["effective_particles"], float(1 / (draws.weight @ draws.weight)))
    return min(count, picture["particles"] / 2) if picture.get("is_rough") else count


def is_only_rough(result: Result, picture: Json) -> bool:
    return bool(result.rough or (picture.get("is_rough") and "residual_se" in picture["summary"]))


def _refusal(result: Result, picture: Json, draws: WeightedDraws | None) -> str | None:
    is_rough = is_only_rough(result, picture)
    if is_rough or not picture:
        lack = "its draws are only rough" if is_rough else "it has no posterior draws"
        return f"this run cannot be explained, since {lack}. {how_to_go_on(result)}"
    if picture.get("baseline") == {}:
        return f"a run can be explained with up to {MOST_EXPLAINED:,} unknowns and as many outputs, and this has more"
    if "baseline" not in picture:
        return "this run's draws were taken by an earlier release, which kept too little to explain them: run it again"
    if draws is None:
        return f"this run cannot be explained, since its draws are not stored yet. {how_to_go_on(result)}"
    if (count := effective_draws(picture, draws)) < _FEWEST_DRAWS:
        cause = f"this run's draws are worth only {count:.0f}, and it takes {_FEWEST_DRAWS} to explain it"
        if draws.room < 4 * _FEWEST_DRAWS:
            return f"{cause}. A run has no room for more of such size, so run it again with fewer outputs"
        return f"{cause}. Run it again with --draws 1000, or draws=1000 in Python, and solves enough for those"
    return None


def how_to_go_on(result: Result) -> str:
    if result.state == "running":
        return "Try again when it has ended"
    if step := next_step(result._shown()):
        return f"{step.advice}\n  {step.command}" if step.command else step.advice
    return sentence("run it again with the default method, --draws 1000 (draws=1000 in Python) and more solves")


def _about_draws(result: Result, picture: Json, draws: WeightedDraws) -> list[str]:
    gaps = zip(picture["theta"], result.theta, result.theta_se or [], strict=False)
    has_moved = any(drawn and best and error and abs(drawn - best) > error / 2 for drawn, best, error in gaps)
    levels = len(result.solves_by_level or [])
    doubts = {
        _APPROXIMATE: picture.get("is_rough"),
        "the run is not reliable, and the errors here leave out whatever its own warnings name": not (
            result.reliable or result.approximate
        ),
        "the model misfits the data, and all of this takes the model and its noise to be right": result.misfit,
        f"the draws are on level {draws.level}, and the errors leave out that mesh's own": (
            not picture.get("corrected") and levels > draws.level + 1
        ),
        "θ is integrated out, but the noise is taken at its median, and is not learnt again": result.integrated,
        "the draws were taken at an earlier θ than the fit's last": has_moved
        or (result.converged is False and not result.approximate),
    }
    return [doubt for doubt, holds in doubts.items() if holds]
