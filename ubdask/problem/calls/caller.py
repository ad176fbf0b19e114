"""One of a model's functions, called in batches and against the clock."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.batches import Batch, compilations, cut
from ubdask.problem.calls.blame import users_code
from ubdask.problem.calls.clock import Clock

Timeout = float | Callable[[int], float] | None


def checked_seconds(name: str, seconds: Any) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) > 0:
        raise InputError(f"{name} must be a positive number of seconds, not {seconds!r:.80}")
    return float(seconds)


class Caller:
    """Once JAX has compiled in a call, batches have a few fixed sizes."""

    def __init__(self, vectorized: bool, timeout: Timeout):
        self._vectorized, self._timeout = vectorized, timeout
        self._clock, self._compiles = Clock(), False

    def cut(self, u: Floats, level: int) -> list[Batch]:
        # A batch's time limit rests on what a solve at its level takes.
        untimed = self._timeout is not None and not self._clock.knows(level)
        return cut(u, not self._vectorized, untimed, self._compiles)

    def _seconds(self, level: int) -> float:
        if not callable(self._timeout):
            return self._timeout or math.inf
        with users_code("solve_timeout"):
            return checked_seconds(f"solve_timeout({level})", self._timeout(level))

    def call(self, function: Callable[[Floats], Any], given: Floats, u: Floats, level: int) -> Any:
        """`function` gets a copy of `given`, which has a row for each of `u`, since some write to their input."""
        before, argument = compilations(), np.array(given if self._vectorized else given[0], order="C")

        def to_the_end() -> Any:
            output = function(argument)
            # JAX returns at once, and computes meanwhile.
            return output.block_until_ready() if hasattr(output, "block_until_ready") else output

        output = self._clock.time(to_the_end, u, level, self._seconds(level))
        self._compiles |= compilations() > before
        return output
