"""For a run that stopped short: what is kept, what to mend, and the command that takes it further."""

import json
import math
from collections.abc import Sequence
from typing import NamedTuple

from ubdask.arrays import Json
from ubdask.estimators.interface import LEAST_SAMPLES
from ubdask.runs.summary import progress
from ubdask.runs.summary.verdict import is_unbiased
from ubdask.wording import command_line, plural

# With less of a limit left than this share, there is no use in going on under it.
_LEFT_IF_STOPPED = 0.1
# A run ends before a limit if its next piece of work would not fit.
_LEFT_IF_FINISHED = 0.5
_FEWEST_SOLVES, _FEWEST_SECONDS, _FEWEST_STEPS, _LEAST_EMULATED_SAMPLES = 100, 10, 20, 32
_TO_MEND = {
    "SolverError": "Mend the model where the error says that it fails, and leave its other outputs as they are.",
    "StoreError": "Make room on the store's disk, or make it writable again.",
    "ClusterError": "Start the cluster again, or go on without it.",
}


class NextStep(NamedTuple):
    """`advice` leads up to `command`. That is None if this run cannot go on."""

    advice: str
    command: str | None


def next_step(status: Json, flags: Sequence[str] = ()) -> NextStep | None:
    """None if the run is under way or has done what was asked. `flags` say where the command is to compute."""
    state, setup = status["state"], status.get("setup", {})
    spent = _spent_limits(status)
    if state == "running" or (state == "finished" and not (spent and _is_short(status, spent))):
        return None
    if setup.get("error_kind") == "InputError" and not status["samples"]:
        return NextStep("Mend what the error names, and submit the run again.", None)
    said = [f"It has used {' and '.join(progress.counted(status, rule) for rule in spent)}."] if spent else []
    if not status["store"]:
        again = "start it again with a higher limit" if spent else "start it again"
        if more := progress.solves_to_reliable(status):
            again = f"start it again with {more:,} more solves ({status['solves'] + more:,} in all)"
        return NextStep(" ".join([*said, f"It has no store to go on from, so {again}, and give it a store."]), None)
    said.append(_what_is_kept(status))
    if status["error"]:
        said.append(_TO_MEND.get(setup.get("error_kind"), "Mend what the error names."))
    rules = _further_rules(status, spent)
    lead = _lead(status, spent, rules.get("solves"))
    if not setup.get("is_loadable", True):
        arguments = [json.dumps(status["store"], ensure_ascii=False), "problem"]
        arguments += [f"{rule}={json.dumps(value)}" for rule, value in rules.items()]
        advice = " ".join([*said, f"{lead} in Python, with the problem that you gave it:"])
        return NextStep(advice, f"ubdask.resume({', '.join(arguments)})")
    where = " (add --scheduler ADDRESS --detach to use a cluster)" if setup.get("is_detached") and not flags else ""
    words = [word for rule, value in rules.items() for word in (f"--{rule}", str(value))]
    command = command_line("ubdask", "resume", status["store"], *words, *flags)
    return NextStep(" ".join([*said, f"{lead} with this command{where}:"]), command)


def _lead(status: Json, spent: list[str], solves: int | None) -> str:
    """What going on is expected to buy. `solves` are those that the command allows."""
    more = progress.solves_to_reliable(status)
    if more and solves == more:
        aim = f"For a reliable answer, which {more:,} more solves should give"
    elif solves and "solves" not in spent:
        doubt = ", which may be too few for a reliable answer" if more and solves < more else ""
        aim = f"To use the {plural(solves, 'solve')} that it has left{doubt}"
    elif not spent:
        aim = "To finish the run"
    elif status.get("rough") and not more:
        aim = "For a better answer, though perhaps not yet a reliable one"
    elif not status["samples"] and not status.get("approximate"):
        aim = "For an answer with known errors"
    elif status.get("converged") is False:
        aim = "For the fit to converge"
    elif _has_another_fault(status):
        aim = "If the verdict asks for more solves"
    else:
        aim = "To reach the tolerance" if status.get("reliable") else "For a reliable answer"
    return f"Then, {aim[0].lower()}{aim[1:]}, go on" if status["error"] else f"{aim}, go on"


def _has_answer(status: Json) -> bool:
    """Of its own samples."""
    return bool(status["samples"]) and not (status.get("rough") or status.get("approximate"))


def _lacks_solves(status: Json) -> bool:
    """Whether its answer is approximate, and a reliable one is within reach."""
    return bool(status.get("approximate") and status.get("solves_left"))


def _is_emulated(status: Json) -> bool:
    return status.get("rounds") is not None


def _samples_lacking(status: Json) -> int:
    """To an error bar that can be trusted."""
    least = _LEAST_EMULATED_SAMPLES if _is_emulated(status) else LEAST_SAMPLES
    return max(least - status["samples"] + status.get("first_sample", 0), 0)


def _spent_limits(status: Json) -> list[str]:
    is_finished, limits = status["state"] == "finished", progress.limits(status)
    share = 1 - (_LEFT_IF_FINISHED if is_finished else _LEFT_IF_STOPPED)
    spent = [rule for rule, limit in limits.items() if progress.used(status, rule) >= share * limit]
    if is_finished and not spent and not _has_answer(status):
        return [rule for rule in limits if rule in ("solves", "budget")]
    return spent


def _has_another_fault(status: Json) -> bool:
    """Whether the run is unreliable with enough samples, which more of them need not mend."""
    has_enough = _has_answer(status) and status.get("converged") is not False and not _samples_lacking(status)
    return has_enough and not status.get("reliable")


def _is_short(status: Json, spent: list[str]) -> bool:
    """Whether a finished run would gain from higher limits."""
    if status.get("approximate") and status.get("converged") is not False:
        return _lacks_solves(status)
    if not _has_answer(status) or status.get("converged") is False:
        return True
    if not status.get("reliable"):
        return is_unbiased(status) and not (_has_another_fault(status) and spent == ["samples"])
    tolerance = progress.rules(status).get("tolerance")
    if not tolerance or "steps" in status:
        return False
    errors = status["gradient_se"] if status["parameters"] and not status.get("integrated") else []
    return any(error is None or error > tolerance for error in errors or [status["log_evidence_se"]])


def _what_is_kept(status: Json) -> str:
    solves, samples = status.get("solves") or 0, status["samples"]
    if solves and _is_emulated(status):
        return f"The store keeps its {plural(solves, 'solve')}, which need not be made again."
    if samples:
        source = f", from {plural(solves, 'solve')}" if solves else ""
        return f"The store keeps its {plural(samples, 'sample')}{source}."
    if solves:
        return f"The store keeps what it has learnt of the posterior in {plural(solves, 'solve')}."
    return "The store has its settings, and no work yet."


def _further_rules(status: Json, spent: list[str]) -> Json:
    """For `resume`, where any rule given replaces them all, and solves and time count from then on."""
    rules = progress.rules(status)
    if not spent and "solves" not in rules:
        return {}
    for rule in rules.keys() & {"solves", "budget"}:
        rules[rule] -= progress.used(status, rule)
    rules |= {rule: _wanted(status, rule) for rule in spent}
    if "budget" in spent and status.get("solves_left"):  # a better guide than the clock
        del rules["budget"]
        rules["solves"] = max(rules.get("solves", 0), _wanted(status, "solves"))
    if seconds := rules.get("budget"):
        unit, size = ("h", 3600) if seconds >= 7200 else ("m", 60) if seconds >= 120 else ("s", 1)
        rules["budget"] = f"{math.ceil(seconds / size)}{unit}"
    return rules


def _wanted(status: Json, rule: str) -> int:
    """Generous, since a run that falls short again has made its user wait twice."""
    so_far, samples = progress.used(status, rule), status["samples"]
    if rule == "samples":
        return progress.round_up(max(2 * samples, samples + _samples_lacking(status)))
    if rule == "steps":
        return progress.round_up(max(2 * so_far, _FEWEST_STEPS))
    if rule == "solves" and (more := progress.solves_to_reliable(status)):
        return more
    factor = min(max(1.5 * _samples_lacking(status) / samples, 1), 10) if samples else 3
    return progress.round_up(max(factor * so_far, _FEWEST_SOLVES if rule == "solves" else _FEWEST_SECONDS))
