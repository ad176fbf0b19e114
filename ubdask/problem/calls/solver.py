"""Calls the user's solver, and turns whatever goes wrong into a message that names the point.

A solver may change its copy of `u`, and may return a list, float32 or a buffer that it reuses. `max_level` and `vjp`
may be attributes of it.
"""

import copy
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError, SolverError, UbdaskError
from ubdask.problem.calls.batches import Batch
from ubdask.problem.calls.binding import BoundFunction
from ubdask.problem.calls.blame import users_code, users_traceback
from ubdask.problem.calls.caller import Caller, Timeout, checked_seconds
from ubdask.problem.calls.crash_record import name_point
from ubdask.problem.calls.fixed import Fixed
from ubdask.problem.calls.ledger import Ledger, Solved, books_of
from ubdask.problem.calls.outages import Doubtful, NotFinite, NothingSolves, Witnesses, name_worker
from ubdask.problem.parameters import Theta

__all__ = ["POLICIES", "REJECT_HINT", "Pullback", "Solver", "Timeout", "name_point", "users_code", "users_traceback"]

Pullback = Callable[[Floats], Floats]
POLICIES = ("auto", "raise", "reject")

_ONE_AT_A_TIME = "; for a solver that takes one u at a time, pass vectorized=False (in a run file, vectorized = false)"
_SEVERAL_EACH = "; return only what was measured, which for an ODE is what observe= picks"
_NO_WORKER = "\nSolvers run in child processes of the workers, unless Dask's setting ubdask.solver-processes is false"
_EVERYWHERE = "at every other point tried on that level,"
REJECT_HINT = 'If the model has no solution there, on_failure="reject" gives such points zero likelihood.'


def _refuse_nan(predicted: Floats, u: Floats, level: int, who: str, advice: str = f". {REJECT_HINT}") -> None:
    for row in np.flatnonzero(~np.isfinite(predicted).all(axis=1))[:1]:
        found = "NaN" if np.isnan(predicted[row]).any() else "an infinite value"
        raise SolverError(f"{who} returned {found} at {name_point(u[row], level)}{advice}")


def _joined(parts: list[Floats], batches: list[Batch], width: int) -> Floats:
    kept = [part[: batch.end - batch.first] for part, batch in zip(parts, batches, strict=True)]
    return kept[0] if len(kept) == 1 else np.concatenate([np.zeros((0, width)), *kept])


class Solver:
    """Unless `on_failure` is "raise", a failed solve is a row that is not finite.

    A `forward` whose own attribute `vectorized` is false is given one point a call.
    """

    def __init__(
        self,
        forward: BoundFunction,
        observations: int,
        vectorized: bool,
        on_failure: str,
        timeout: Timeout = None,
        fixed: Fixed | None = None,
    ):
        self.forward, self.observations, self.on_failure = forward, observations, on_failure
        self.vectorized = vectorized and getattr(forward.function, "vectorized", True) is not False
        self.timeout = timeout if timeout is None or callable(timeout) else checked_seconds("solve_timeout", timeout)
        self._solves, self._adjoints, self._pullbacks = (Caller(self.vectorized, self.timeout) for _ in range(3))
        self.witnesses, self.fixed = Witnesses(), fixed or Fixed()

    @property
    def reject(self) -> bool:
        """Whether a failed solve is given zero likelihood."""
        return self.on_failure != "raise"

    @property
    def weighs_failures(self) -> bool:
        """Whether a run must show that its failed solves cannot matter."""
        return self.on_failure == "auto"

    def with_timeout(self, timeout: Timeout) -> "Solver":
        twin = Solver(self.forward, self.observations, self.vectorized, self.on_failure, timeout, self.fixed)
        twin.witnesses = self.witnesses
        return twin

    def with_policy(self, on_failure: str) -> "Solver":
        twin = copy.copy(self)
        twin.on_failure = on_failure
        return twin

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        """Predictions for each row of `u`."""
        whole = self.fixed.fill(u)
        batches, parts = self._solves.cut(whole, level), []
        ledger, outbox = books_of(self.witnesses)
        for batch, rows in zip(batches, self._asked(batches, whole, level), strict=True):
            began, count = time.perf_counter(), batch.end - batch.first
            parts.append(self._attempt(rows, level, theta, whole))
            if outbox and count and (seconds := time.perf_counter() - began) >= count * outbox.least_seconds:
                inputs = self._inputs(u[batch.first : batch.end], theta)
                outbox.add(Solved(int(level), count, inputs, parts[-1][:count].tobytes(), seconds))
        predicted = _joined(parts, batches, self.observations)
        if ledger and level not in ledger.examples:
            for row in np.flatnonzero(np.isfinite(predicted).all(axis=1))[:1]:
                ledger.examples[int(level)] = self._inputs(u[[row]], theta), predicted[row].tobytes()
        return predicted

    def _inputs(self, u: Floats, theta: Theta) -> bytes:
        read = np.tile([theta[name] for name in self.forward.reads], (len(u), 1))
        return np.hstack([u, read], dtype=float).tobytes()

    @property
    def ledger(self) -> Ledger | None:
        """That of the task under way. It goes by the witnesses, which a solver shares with all its twins."""
        return books_of(self.witnesses)[0]

    def _asked(self, batches: list[Batch], rows: Floats, level: int) -> Iterator[Floats]:
        """Each batch's rows. Those that only fill it up are not counted as solves."""
        for batch in batches:
            if ledger := self.ledger:
                ledger.asked += batch.end - batch.first
            self._count(batch.end - batch.first - batch.size, level)
            yield batch.of(rows)

    def _count(self, solves: int, level: int) -> None:
        if ledger := self.ledger:
            ledger.solves[int(level)] += solves

    def linearise(self, vjp: BoundFunction, u: Floats, level: int, theta: Theta) -> tuple[Floats, Pullback]:
        """The predictions of `vjp`, and the map from `w` (n, observations) to Jᵀw (n, unknowns).

        A rejected solve is a row that is not finite. Its Jᵀw is zero, as is any other that is not finite.
        """
        u = self.fixed.fill(u)
        batches = self._adjoints.cut(u, level)
        parts = [self._linearised(vjp, rows, level, theta) for rows in self._asked(batches, u, level)]
        predicted = _joined([part for part, _ in parts], batches, self.observations)
        solved = np.isfinite(predicted).all(axis=1, keepdims=True)

        def pullback(w: Floats) -> Floats:
            w = np.where(solved, w, 0.0)
            pieces = [pull(rows) for (_, pull), rows in zip(parts, self._asked(batches, w, level), strict=True)]
            pulled = self.fixed.free(_joined(pieces, batches, u.shape[1]))
            return np.where(solved & np.isfinite(pulled).all(axis=1, keepdims=True), pulled, 0.0)

        return predicted, pullback

    def _linearised(
        self, vjp: BoundFunction, u: Floats, level: int, theta: Theta, tries: int = 16
    ) -> tuple[Floats, Pullback]:
        self._count(len(u), level)
        try:
            given = self._adjoints.call(lambda rows: vjp(theta, rows, level), u, u, level)
        except (UbdaskError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            if len(u) > 1:
                half = len(u) // 2
                (top, upper), (bottom, lower) = (self._linearised(vjp, v, level, theta) for v in (u[:half], u[half:]))
                return np.concatenate([top, bottom]), lambda w: np.concatenate([upper(w[:half]), lower(w[half:])])
            if isinstance(error, Doubtful) and np.isfinite(self._attempt(u, level, theta, u)).all():
                if tries > 1:
                    return self._linearised(vjp, u, level, theta, tries - 1)
            elif self.reject:
                return np.full((1, self.observations), np.nan), lambda w: np.zeros_like(u)
            raise SolverError(
                f"vjp raised an exception at {name_point(u[0], level)}:\n{users_traceback(error)}"
            ) from None
        if not (isinstance(given, tuple | list) and len(given) == 2 and callable(given[1])):
            raise InputError(f"vjp must return (predicted, pullback), the second a function, not {given!r:.80}")
        predicted = self._shaped(given[0], u, level, "vjp")
        if not self.reject:
            _refuse_nan(predicted, u, level, "vjp")
        if not np.isfinite(predicted).all(axis=1).any():
            return predicted, lambda w: np.zeros_like(u)
        shape = np.shape(given[0])
        return predicted, lambda w: self._pulled(lambda rows: given[1](rows.reshape(shape)), w, u, level)

    def _pulled(self, pullback: Pullback, w: Floats, u: Floats, level: int) -> Floats:
        self._count(len(u), level)
        with users_code(f"the pullback of vjp, at level {level},"):
            output = self._pullbacks.call(pullback, w, u, level)
            # JAX gives a tuple, with an entry for each argument.
            pulled = np.array(output[0] if isinstance(output, tuple) and len(output) == 1 else output, dtype=float)
        if pulled.squeeze().shape != u.squeeze().shape:
            wanted = u.shape if self.vectorized else u.shape[1:]
            raise InputError(f"the pullback of vjp returned shape {pulled.shape}, and u has shape {wanted}")
        return pulled.reshape(u.shape)

    def _solve(self, u: Floats, level: int, theta: Theta) -> Floats:
        self._count(len(u), level)
        output = self._solves.call(lambda rows: self.forward(theta, rows, level), u, u, level)
        return self._shaped(output, u, level, "forward")

    def _solve_or_raise(self, u: Floats, level: int, theta: Theta) -> Floats:
        predicted = self._solve(u, level, theta)
        if not np.isfinite(predicted).all():
            raise NotFinite
        return predicted

    def _attempt(self, u: Floats, level: int, theta: Theta, wanted: Floats) -> Floats:
        """`u` is part of the `wanted` points."""
        try:
            predicted = self._solve(u, level, theta)
        except (UbdaskError, MemoryError):  # trouble with the machinery says nothing about u
            raise
        except (Exception, SystemExit) as error:
            failure = error
        else:
            return self._with_nan_tested(predicted, u, level, theta, wanted)
        if len(u) == 1:
            return self._after_exception(failure, u, level, theta, wanted)
        parts = np.array_split(u, len(u) if isinstance(failure, Doubtful) else 2)
        predicted = np.concatenate([self._attempt(part, level, theta, wanted) for part in parts])
        if np.isfinite(predicted).all() and not isinstance(failure, Doubtful):
            raise SolverError(
                f"the solver raised an exception at level {level} for {len(u)} points together, and none for the "
                f"same points in smaller groups, on {name_worker()}:\n{users_traceback(failure)}"
            )
        return predicted

    def _with_nan_tested(self, predicted: Floats, u: Floats, level: int, theta: Theta, wanted: Floats) -> Floats:
        solved = np.isfinite(predicted).all(axis=1)
        if solved.all():
            self.witnesses.note(u, level, theta)
            return predicted
        if not self.reject:
            _refuse_nan(predicted, u, level, "the solver")
        self.witnesses.note(u[solved], level, theta)
        for row in np.flatnonzero(~solved) if self.witnesses.doubts_nan(level) else ():
            try:
                again = self._settle(NotFinite("it returns NaN or an infinity"), u[[row]], level, theta, wanted)
            except NothingSolves:
                _refuse_nan(predicted, u, level, "the solver", f", and failed {_EVERYWHERE} on {name_worker()}")
            if again is not None:
                predicted[row] = again[0]
            elif not self.witnesses.is_shaky:
                break
        return predicted

    def _settle(self, failure: Exception, u: Floats, level: int, theta: Theta, wanted: Floats) -> Floats | None:
        waits = self.on_failure == "reject"
        return self.witnesses.settle(self._solve_or_raise, u, level, theta, failure, waits, wanted)

    def _after_exception(self, failure: Any, u: Floats, level: int, theta: Theta, wanted: Floats) -> Floats:
        is_doubtful, extent, hint = isinstance(failure, Doubtful), "", ""
        if self.reject or is_doubtful:
            try:
                again = (
                    self._settle(failure, u, level, theta, wanted)
                    if self.reject
                    else self._retry(failure, u, level, theta)
                )
            except NothingSolves:
                extent = f", and failed {_EVERYWHERE} on {name_worker()}"
            else:
                if again is not None:
                    return again
                if self.reject:
                    return np.full((1, self.observations), np.nan)
        if not is_doubtful and self._takes_one(u[0], level, theta):
            hint = f"\nIt works on a flat u{_ONE_AT_A_TIME}"
        if "No worker found" in str(failure):
            hint += _NO_WORKER
        raise SolverError(
            f"the solver raised an exception at {name_point(u[0], level)}{extent}:\n{users_traceback(failure)}{hint}"
        )

    def _retry(self, failure: Doubtful, u: Floats, level: int, theta: Theta) -> Floats | None:
        """Where the run stops either way, no witness is looked for."""
        if self.witnesses.knows(level):
            return self._settle(failure, u, level, theta, u)
        try:
            return self._solve_or_raise(u, level, theta)
        except (Doubtful, NotFinite):
            return None

    def _takes_one(self, u: Floats, level: int, theta: Theta) -> bool:
        """Whether a solver that is said to take rows, and failed on one, was written for a flat `u`."""
        if not self.vectorized:
            return False
        self._count(1, level)
        try:
            output = self._solves.call(lambda rows: self.forward(theta, rows[0], level), u[None], u[None], level)
            return np.size(output) == self.observations
        except (Exception, SystemExit):
            return False

    def _shaped(self, output: Any, u: Floats, level: int, role: str) -> Floats:
        try:
            if output is None or np.iscomplexobj(output):
                raise TypeError
            # A copy, since some solvers reuse their output buffer. Masked entries are failures.
            masked = isinstance(output, np.ma.MaskedArray)
            predicted = output.astype(float).filled(np.nan) if masked else np.array(output, dtype=float)
        except (TypeError, ValueError):
            hint = (
                "; complex predictions go with complex data"
                if getattr(getattr(output, "dtype", None), "kind", "") == "c"
                else ""
            )
            raise InputError(f"{role} must return an array of real numbers, not {output!r:.80}{hint}") from None
        wanted = (len(u), self.observations) if self.vectorized else (self.observations,)
        if not self.vectorized:
            if not predicted.ndim and np.isnan(predicted):  # a bare NaN is a failed solve
                return np.full((1, self.observations), np.nan)
            if predicted.squeeze().shape != np.empty(wanted).squeeze().shape:
                raise InputError(
                    f"{role} returned shape {predicted.shape} at {name_point(u[0], level)}, and the data call for "
                    f"{wanted}. A program's `outputs` must pick one number for each datum, and a solve that stops "
                    "early must raise an exception or return NaN"
                )
        elif predicted.shape != wanted and not (self.observations == 1 and predicted.shape == wanted[:-1]):
            hint = _SEVERAL_EACH if predicted.shape[:2] == wanted else _ONE_AT_A_TIME
            raise InputError(
                f"{role} returned shape {predicted.shape} for u of shape {u.shape}, and the data call for "
                f"{wanted}{hint}"
            )
        return predicted.reshape(len(u), self.observations)
