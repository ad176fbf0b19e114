"""How far a run has come, against the limits that it was given."""

import math

from ubdask.arrays import Json
from ubdask.wording import duration, plural

# Each stopping rule that is a limit, and the field of a status that counts towards it.
_COUNTERS = {"solves": "solves", "samples": "samples", "steps": "steps", "budget": "seconds"}
# The solves that an approximate answer lacks are measured, and need less of a margin than a rough one's guess.
_MARGIN_IF_APPROXIMATE, _MARGIN_IF_ROUGH = 1.2, 2


def rules(status: Json) -> Json:
    """The stopping rules in force."""
    return {rule: value for rule, value in status.get("setup", {}).get("stop", {}).items() if value}


def limits(status: Json) -> Json:
    return {rule: value for rule, value in rules(status).items() if rule in _COUNTERS}


def used(status: Json, rule: str) -> float:
    return status.get(_COUNTERS[rule]) or 0


def count(status: Json, rule: str) -> str:
    """Such as "86 of 200", or "86" where there is no limit."""
    shown = duration if rule == "budget" else "{:,}".format
    limit = limits(status).get(rule)
    return shown(used(status, rule)) + (f" of {shown(limit)}" if limit else "")


def counted(status: Json, rule: str) -> str:
    """Such as "86 of 200 solves"."""
    if rule == "budget":
        return count(status, rule)
    return f"{count(status, rule)} {rule}" if rule in limits(status) else plural(int(used(status, rule)), rule[:-1])


def round_up(value: float, digits: int = 1) -> int:
    unit = 10 ** max(math.floor(math.log10(value)) + 1 - digits, 0)
    return math.ceil(value / unit) * unit


def solves_to_reliable(status: Json) -> int | None:
    """How many more to allow, with a margin. The progress line, the verdict and the next command all name this."""
    if not (left := status.get("solves_left")):
        return None
    return round_up((_MARGIN_IF_APPROXIMATE if status.get("approximate") else _MARGIN_IF_ROUGH) * left, 2)


def share_done(status: Json) -> float:
    """By whichever will end the run first. It is 0 if there is nothing to go by."""
    shares = [used(status, rule) / limit for rule, limit in limits(status).items()]
    if (left := status["seconds_left"]) is not None:
        shares.append(status["seconds"] / max(status["seconds"] + left, 1e-9))
    elif "solves" not in limits(status) and (solves_left := status.get("solves_left")):
        shares.append(used(status, "solves") / (used(status, "solves") + solves_left))
    return min(max(shares, default=0.0), 1.0)


def time_left(status: Json) -> str | None:
    """The run's own forecast, or else what the solves that are left would take at the pace so far."""
    if status["state"] != "running":
        return None
    guesses = [] if status["seconds_left"] is None else [status["seconds_left"]]
    solves, limit = used(status, "solves"), limits(status).get("solves")
    left = max(limit - solves, 0) if limit else status.get("solves_left")
    if solves and left is not None and not (guesses and status["samples"]):
        guesses.append(status["seconds"] * left / solves)
    if not guesses:
        return None
    seconds = min(guesses)
    return f"about {duration(seconds if seconds < 120 else 60 * round(seconds / 60))}"
