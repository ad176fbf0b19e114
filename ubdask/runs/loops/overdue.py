"""When a pilot's round may go on without its slowest solves, and the account of those that it has left behind."""

import hashlib
from collections import defaultdict, deque

import numpy as np

from ubdask.arrays import Json
from ubdask.estimators.archive import Key, Solves

# A level whose usual solve is quicker has none overdue. Its delays are the machine's, and must not change an answer.
_QUICK_SECONDS = 1.0
# A solve is overdue after so many times this quantile of the latest on its level.
_PATIENCE, _QUANTILE = 2.0, 0.9
_FEWEST_TIMED, _MOST_TIMED = 2, 32
# What must be in: of a round's solves, and of each level's points.
_OF_ROUND, _OF_LEVEL = 0.75, 0.5

_ABANDONED = (
    "the run did not wait for {count} of its pilot's solves, being overdue. Each is counted, and no sample is lost"
)
_LEFT_OUT = (
    "this answer leaves out {count} of the pilot's solves, being overdue. If the solver is slow in one region, the "
    "answer may be biased there. A reliable result is not, since its samples wait for every solve"
)
FAILED_LATE = "an overdue solve failed after the pilot had gone on without it: {error}"


class Stopwatch:
    """Times the solves under way. `limits` has the seconds after which one is overdue, on the levels that have any."""

    def __init__(self, limits: Json):
        self.limits = {int(level): seconds for level, seconds in limits.items()}
        self._began: dict[Key, float | None] = {}
        self._times: dict[int, deque[tuple[float, float]]] = defaultdict(lambda: deque(maxlen=_MOST_TIMED))

    def submitted(self, key: Key) -> None:
        self._began[key] = None

    def all_have_begun(self, now: float) -> None:
        """Until there is a worker for every task, nobody knows which of them are in a queue."""
        self._began = {key: now if began is None else began for key, began in self._began.items()}

    def forget(self, key: Key) -> None:
        self._began.pop(key, None)

    def ended(self, key: Key, seconds: float, now: float) -> None:
        """`seconds` are the solver's own. The wait for it also holds what all solves suffer, such as a cold start."""
        if key not in self._began:
            return
        began, times = self._began.pop(key), self._times[key[0]]
        times.append((seconds, seconds if began is None else max(seconds, now - began)))
        if len(times) >= _FEWEST_TIMED:
            own, waited = map(sorted, zip(*times, strict=True))
            self.limits.pop(key[0], None)
            if own[(len(own) - 1) // 2] >= _QUICK_SECONDS:
                self.limits[key[0]] = _PATIENCE * waited[int(_QUANTILE * len(waited))]

    def overdue(self, now: float) -> list[Key]:
        timed = ((key, began) for key, began in self._began.items() if began is not None)
        return [key for key, began in timed if now - began > self.limits.get(key[0], np.inf)]


def can_do_without(whole_round: Solves, missing: list[Key]) -> bool:
    """A level teaches by its step from those below, so a point that lacks one of them is lost to it too."""
    keys = whole_round.keys()
    is_lost = np.array([any(inputs == at and below <= level for below, at in missing) for level, inputs in keys])
    shares = [1 - is_lost[whole_round.level == level].mean() for level in np.unique(whole_round.level)]
    return 1 - len(missing) / len(keys) >= _OF_ROUND and min(shares) >= _OF_LEVEL


def _name(key: Key) -> str:
    """Short enough to be stored with every commit, however many unknowns there are."""
    return f"{key[0]}-{hashlib.blake2b(key[1], digest_size=12).hexdigest()}"


def _without(solves: Solves, names: set[str]) -> Solves:
    if not names:
        return solves
    return solves.select(np.array([_name(key) not in names for key in solves.keys()], dtype=bool))  # noqa: SIM118


class Stragglers:
    """The overdue solves that are still out, and those that were when the pilot's latest step began.

    A step that is taken `again`, as after a kill, does without the same ones, even if they have ended since.
    One that was out at a kill stays out.
    """

    def __init__(self, saved: Json):
        self._out, self._left_out = set(saved.get("out", ())), set(saved.get("left_out", ()))

    def save(self) -> Json:
        return {"out": sorted(self._out), "left_out": sorted(self._left_out)}

    def add(self, missing: list[Key]) -> None:
        self._out.update(map(_name, missing))

    def ended(self, key: Key) -> None:
        self._out.discard(_name(key))

    def to_ask_for(self, wanted: Solves, again: bool) -> Solves:
        return _without(wanted, self._left_out if again else self._out)

    def for_step(self, known: Solves, again: bool) -> Solves:
        self._left_out = self._out | (self._left_out if again else set())
        return _without(known, self._left_out - self._out)

    def warnings(self, has_ended: bool, is_learners_answer: bool) -> list[str]:
        abandoned = [_ABANDONED.format(count=len(self._out))] if has_ended and self._out else []
        return abandoned + (
            [_LEFT_OUT.format(count=len(self._left_out))] if is_learners_answer and self._left_out else []
        )
