"""Times a solver's calls, and says how long each may take.

A call cannot stop itself, so the limit is written to the trail, where the parent of a solver's process enforces it.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubdask.arrays import Floats
from ubdask.errors import UbdaskError
from ubdask.problem.calls.crash_record import CrashRecord, name_point

_MEMORY, _PATIENCE, _GROWTH = 0.9, 10, 4.0


class Overdue(UbdaskError):
    """A solve outlasted `solve_timeout`. It is no `SolverError` until the run has ended, so it is never rejected."""

    note = ""  # the last that its task made
    level: int | None = None  # where its process had to be ended

    @classmethod
    def at(cls, place: str, seconds: float, more: str = "") -> "Overdue":
        return cls(
            f"the solver did not return within its solve_timeout of {seconds:g} s at {place}. A timeout depends on "
            f"the machine, so it never counts as a rejected solve: mend the solver, or allow it more time{more}"
        )


@dataclass
class Oversight:
    """Set in a solver's own process. Rows whose marks are among the `suspects` are solved alone, or all if `singly`."""

    trail: CrashRecord | None = None
    scratch: str | None = None
    suspects: NDArray[np.float32] | None = None
    singly: bool = False


oversight = Oversight()
_current = threading.local()


def seconds_left() -> float | None:
    """For a solver that can stop itself, and then raises `Overdue` with whatever it has to add."""
    deadline = getattr(_current, "deadline", math.inf)
    return None if deadline == math.inf else max(deadline - time.monotonic(), 0.0)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Its value and its seconds, for a call that has no limit."""
    began = time.monotonic()
    return call(), time.monotonic() - began


class Clock:
    def __init__(self) -> None:
        self._recent: dict[int, tuple[float, float, float]] = {}

    def knows(self, level: int) -> bool:
        return level in self._recent

    def _usual(self, level: int, rows: int) -> float:
        """A small batch may take as long as a large one. A new level is guessed from the nearest below it."""
        if level not in self._recent:
            below = max((known for known in self._recent if known < level), default=None)
            return 0.0 if below is None else self._usual(below, rows) * _GROWTH ** (level - below)
        seconds, calls, solved = self._recent[level]
        return seconds * max(1 / calls, rows / solved)

    def time(self, call: Callable[[], Any], u: Floats, level: int, timeout: float) -> Any:
        """A batch is allowed one `timeout` more than its like need. If it overruns, its rows are tried alone."""
        rows, trail = max(len(u), 1), oversight.trail
        usual = self._usual(level, rows)
        allowed = min(rows * timeout, timeout + _PATIENCE * usual)
        began = time.monotonic()
        _current.deadline = began + rows * timeout
        if trail:
            trail.enter(began, allowed, usual, level, u)
        more = ""
        try:
            return call()
        except Overdue as error:
            more = f"\n{error}"
            raise
        finally:
            seconds, _current.deadline = time.monotonic() - began, math.inf
            if trail:
                trail.leave()
            # Also in place of the solver's own exception, which might be rejected.
            if more or seconds > rows * timeout:
                raise Overdue.at(name_point(u[0], level), timeout, more) from None
            before = self._recent.get(level, (0.0, 0.0, 0.0))
            self._recent[level] = _MEMORY * before[0] + seconds, _MEMORY * before[1] + 1, _MEMORY * before[2] + rows
