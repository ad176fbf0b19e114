"""Calls the user's solver, and turns whatever goes wrong into a message that names the point."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError, SolverError, UbdaskError
from ubdask.problem.binding import BoundFunction
from ubdask.problem.parameters import Theta

_PACKAGE = str(Path(__file__).parent.parent) + "/"
_ONE_AT_A_TIME = "; for a solver that takes one u at a time, pass vectorized=False"
REJECT_HINT = 'If the model has no solution there, on_failure="reject" gives such points zero likelihood.'


def name_point(u: Floats, level: int) -> str:
    return f"level {level}, u = {np.asarray(u).tolist()}"


def users_traceback(error: BaseException) -> str:
    """The traceback without ubdask's own frames or the import machinery's."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((_PACKAGE, "<frozen "))
    ]
    return "".join(traceback.format_list(frames) + traceback.format_exception_only(error)).rstrip()


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Report an exception from the user's `what` as theirs."""
    try:
        yield
    except (UbdaskError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise SolverError(f"{what} raised an exception:\n{users_traceback(error)}") from None


@dataclass(frozen=True)
class Solver:
    forward: BoundFunction
    observations: int
    vectorized: bool
    reject: bool

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        """Predictions for each row of `u`. A rejected solve is a row that is not finite."""
        if self.vectorized:
            return self._attempt(u, level, theta)
        return np.concatenate([self._attempt(row[None], level, theta) for row in u])

    def _attempt(self, u: Floats, level: int, theta: Theta) -> Floats:
        try:
            # The solver gets a copy, since some write to their input.
            output = self.forward(theta, np.array(u if self.vectorized else u[0], order="C"), level)
        except (UbdaskError, MemoryError):  # trouble with the machinery says nothing about u
            raise
        except (Exception, SystemExit) as error:
            failure = error
        else:
            return self._checked(output, u, level)
        if len(u) > 1:
            halves = np.concatenate([self._attempt(half, level, theta) for half in np.array_split(u, 2)])
            if np.isfinite(halves).all():
                raise SolverError(
                    f"the solver raised an exception at level {level} for {len(u)} points together, and "
                    f"none for the same points in smaller groups:\n{users_traceback(failure)}"
                )
            return halves
        if self.reject:
            return np.full((1, self.observations), np.nan)
        hint = f"\nIt works on a flat u{_ONE_AT_A_TIME}" * self._takes_one(u[0], level, theta)
        raise SolverError(
            f"the solver raised an exception at {name_point(u[0], level)}:\n{users_traceback(failure)}{hint}"
        )

    def _takes_one(self, u: Floats, level: int, theta: Theta) -> bool:
        """Whether a solver that is said to take rows, and failed on one, was written for a flat `u`."""
        try:
            return self.vectorized and np.size(self.forward(theta, u.copy(), level)) == self.observations
        except (Exception, SystemExit):
            return False

    def _checked(self, output: Any, u: Floats, level: int) -> Floats:
        predicted = self._shaped(output, u, level)
        if not self.reject and not np.isfinite(predicted).all():
            row = np.flatnonzero(~np.isfinite(predicted).all(axis=1))[0]
            found = "NaN" if np.isnan(predicted[row]).any() else "an infinite value"
            raise SolverError(f"the solver returned {found} at {name_point(u[row], level)}. {REJECT_HINT}")
        return predicted

    def _shaped(self, output: Any, u: Floats, level: int) -> Floats:
        try:
            if output is None or np.iscomplexobj(output):
                raise TypeError
            # A copy, since some solvers reuse their output buffer. Masked entries are failures.
            masked = isinstance(output, np.ma.MaskedArray)
            predicted = output.astype(float).filled(np.nan) if masked else np.array(output, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"forward must return an array of real numbers, not {output!r:.80}") from None
        wanted = (len(u), self.observations) if self.vectorized else (self.observations,)
        if not self.vectorized:
            if not predicted.ndim and np.isnan(predicted):  # a bare NaN is a failed solve
                return np.full((1, self.observations), np.nan)
            if predicted.squeeze().shape != np.empty(wanted).squeeze().shape:
                raise InputError(
                    f"forward returned shape {predicted.shape} at {name_point(u[0], level)}, and the data call for "
                    f"{wanted}; a solve that stops early must raise an exception or return NaN"
                )
        elif predicted.shape != wanted and not (self.observations == 1 and predicted.shape == wanted[:-1]):
            raise InputError(
                f"forward returned shape {predicted.shape} for u of shape {u.shape}, and the data call for "
                f"{wanted}{_ONE_AT_A_TIME}"
            )
        return predicted.reshape(len(u), self.observations)
