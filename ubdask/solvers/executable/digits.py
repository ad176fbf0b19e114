"""Whether a program is given, and prints, enough digits for the posterior at hand. It takes no solve to tell.

Outputs are judged by the solves of the worker that takes the draws, so not at all if that has made fewer than two.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.parameters import Theta
from ubdask.solvers.executable.numerals import Numeral

# Rounding to this many sds adds under 1% to a variance.
_COARSEST_HARMLESS = 0.3
_SOLVES_KEPT = 15


class PrintedDigits:
    """What the solves in this process have shown of how each output is printed."""

    def __init__(self) -> None:
        self._steps: deque[Floats] = deque(maxlen=_SOLVES_KEPT)
        self._first, self._varies = np.zeros(0), np.zeros(0, dtype=bool)

    def note(self, numerals: Sequence[Numeral]) -> None:
        values, steps = np.array(numerals, dtype=float).reshape(-1, 2).T
        if not self._steps:
            self._first, self._varies = values, np.zeros(len(values), dtype=bool)
        if len(values) == len(self._first):  # any other length is refused further on
            self._varies = self._varies | (values != self._first)
            self._steps.append(steps)

    def steps(self) -> Floats:
        """The usual worth of each output's last digit. One that never changes, such as a plain 0, tells nothing."""
        return np.median(list(self._steps), axis=0) * self._varies if self._steps else np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return PrintedDigits, ()


def too_few_digits(problem: CheckedProblem, theta: Theta, draws: Floats, level: int) -> list[str]:
    """Warnings, if the solver is a program. The rows of `draws` are equally weighted draws of the unknowns."""
    program: Any = problem.solver.forward.function
    if not hasattr(program, "_last_digits"):
        return []
    centre = problem.fixed.fill(np.median(draws, axis=0)[None])[0]
    written, printed = program._last_digits(centre, level, theta)
    written, warnings = problem.fixed.free(written), []
    if (at := _worst(written, sds := _given_the_others(draws))) is not None:
        warnings.append(
            f"too few digits: {problem.unknown_names[at]} reaches the program in steps of {written[at]:.1g}, and the "
            f"data fix it to {sds[at]:.1g}. The result is for that rounded model: widen the field in its template"
        )
    up, down = (problem.noise.scatter(problem.data[None], np.full((1, 1), sign), theta) for sign in (1.0, -1.0))
    if up is not None and down is not None and len(printed) == problem.observations.size:
        printed, sds = printed[problem.observations.kept], np.abs(up - down)[0] / 2 / problem.noise.gain(theta)
        if (at := _worst(printed, sds)) is not None:
            warnings.append(
                f"too few digits: the program prints {problem.observations.describe(at)} in steps of "
                f"{printed[at]:.1g}, and its noise is {sds[at]:.1g}. The result is for that rounded model: have the "
                "program print more digits"
            )
    return warnings


def _given_the_others(draws: Floats) -> Floats:
    """Each unknown's sd with the others held, since rounding moves it across a ridge as well as along one."""
    sds = draws.std(axis=0)
    if not sds.all() or len(np.unique(draws, axis=0)) < 4 * len(sds):
        return sds
    return sds / np.sqrt(np.diag(np.linalg.pinv(np.atleast_2d(np.corrcoef(draws.T)), hermitian=True)))


def _worst(steps: Floats, sds: Floats) -> int | None:
    ratios = np.divide(steps, sds, out=np.zeros(len(steps)), where=sds > 0)
    return int(np.argmax(ratios)) if ratios.max() > _COARSEST_HARMLESS else None
