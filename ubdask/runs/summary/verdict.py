"""Whether to trust a result, which every display says first."""

from typing import Literal, NamedTuple

from ubdask.arrays import Json
from ubdask.estimators.draws.vouching import DOUBTFUL
from ubdask.estimators.reliability import ONE_SAMPLE_DOMINATES
from ubdask.estimators.surrogates.process.rounding import SMOOTHED
from ubdask.runs.summary.progress import solves_to_reliable
from ubdask.wording import sentence

# These never make a result unreliable, so they must not head one that is.
_NO_REASONS = ("slow task: ", ONE_SAMPLE_DOMINATES, DOUBTFUL)
_BUDGET_RAN_OUT, _IS_APPROXIMATE = "the budget ran out", "this answer is approximate"
_WITHOUT_ANSWER = {
    "running": "the run has no answer so far",
    "cancelled": "the run was cancelled before it had one",
    "interrupted": "the run was interrupted before it had one",
    "failed": "the run failed before it had one",
}
_UNCHECKED = (
    "this run was made by a release that did not check its results; `ubdask submit` it again to have it checked"
)


class Verdict(NamedTuple):
    """`word` is for lists. `warnings` are those of the result that `reason` does not already give."""

    tone: Literal["good", "doubt", "bad"]
    word: str
    headline: str
    reason: str | None
    misfit: list[str]
    warnings: list[str]


def judge(status: Json) -> Verdict:
    """`reliable` is about the computation and `misfit` about the model, so each can fail alone."""
    warnings, misfit = list(status.get("warnings") or []), status.get("misfit") or []
    if status["state"] == "finished" and not status.get("samples"):  # the next step says so, with the numbers
        warnings = [warning for warning in warnings if not warning.startswith(_BUDGET_RAN_OUT)]
    if status.get("reliable") is None and status.get("samples"):
        return Verdict("doubt", "unchecked", "Not checked", _UNCHECKED, misfit, warnings)
    if status.get("rough"):
        return _rough(status, warnings)
    if status.get("approximate"):
        return _approximate(status, misfit, warnings)
    if not status.get("reliable"):
        lasting = [warning for warning in warnings if not warning.startswith(_NO_REASONS)]
        reason = lasting[0] if lasting else _plain_reason(status)
        rest = [warning for warning in warnings if warning != reason]
        if status["state"] == "running":
            return Verdict("doubt", "not reliable yet", "Not reliable yet", reason, misfit, rest)
        advice = "do not quote these numbers" if status.get("samples") else "there is no answer yet"
        return Verdict("bad", "not reliable", f"Not reliable: {advice}", reason, misfit, rest)
    if misfit:
        headline = "The computation is reliable, but the model does not fit the data"
        return Verdict("doubt", "misfit", headline, None, misfit, warnings)
    headline = "The computation is reliable"
    if doubtful := status.get("doubtful_quantities"):
        headline += f", except for {doubtful[0] if len(doubtful) == 1 else f'{len(doubtful):,} quantities'}"
    elif warnings:
        headline += ", subject to the warnings below" if len(warnings) > 1 else ", subject to the warning below"
    if status.get("misfit") is not None:
        headline += ", and there is no sign that the model misfits the data"
    whole = "size" in (status.get("draws") or {}).get("checks", ["size"])
    reason = None if whole else "with your own likelihood, outliers, runs and the size of the noise are not checked"
    return Verdict("good", "reliable", headline, reason, misfit, warnings)


def _rough(status: Json, warnings: list[str]) -> Verdict:
    """Its findings of misfit are left out: a poor fit may only mean that the search has not ended."""
    doubts = status.get("setup", {}).get("doubts", [])
    warnings = [warning for warning in warnings if warning not in doubts]
    reason = " ".join(map(sentence, ["it is the best so far, and its errors are unknown", *doubts])).removesuffix(".")
    reason += _way_to_reliable(status)
    if status["state"] == "running":
        return Verdict("doubt", "rough", "Not reliable yet: this is a rough answer", reason, [], warnings)
    headline = "Not reliable: this is a rough answer, so do not quote it"
    return Verdict("bad", "rough", headline, reason, [], warnings)


def _way_to_reliable(status: Json) -> str:
    more = solves_to_reliable(status)
    return f". About {more:,} more solves should make it reliable" if more else ""


def approximation(status: Json) -> str:
    """What an approximate answer comes from."""
    is_smoothed = any(warning.startswith(SMOOTHED) for warning in status.get("warnings") or [])
    return "smoothing" if is_smoothed else "linearisation"


def _approximate(status: Json, misfit: list[str], warnings: list[str]) -> Verdict:
    is_running = status["state"] == "running"
    reason = f"it comes from a {approximation(status)} of the model, and its errors include an estimate of the bias"
    if status.get("converged") is False:
        reason += ". The fit has not converged, so θ is only the best so far"
    if further := _way_to_reliable(status):
        reason += further
    elif not is_running and approximation(status) == "linearisation":
        reason += ". A reliable answer is out of reach, since the model is too large or too far from linear"
    headline = f"Approximate{' so far' * is_running}: this answer is not unbiased"
    rest = [warning for warning in warnings if not warning.startswith(_IS_APPROXIMATE)]
    return Verdict("doubt", "approximate", headline, reason, misfit, rest)


def _plain_reason(status: Json) -> str:
    if not status.get("samples"):
        return _WITHOUT_ANSWER.get(status["state"], "its budget ran out before it had one")
    if status.get("converged") is False:
        return "the fit has not converged"
    return "the run has not passed its checks" if is_unbiased(status) else f"method {status['method']} is biased"


def is_unbiased(status: Json) -> bool:
    return bool(status["method"] == "unbiased")
